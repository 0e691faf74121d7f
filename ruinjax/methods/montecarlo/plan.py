"""Which walker estimates which points of a problem."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ruinjax.claims.gamma_jumps import GammaJumps
from ruinjax.errors import NotApplicableError
from ruinjax.methods.montecarlo.arrivals import tilted_arrivals, tilted_walker, with_arrivals
from ruinjax.methods.montecarlo.controlled import Controlled, Table
from ruinjax.methods.montecarlo.crude import HighestLoss
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.escape import BURSTS, escape_level
from ruinjax.methods.montecarlo.flow import as_compound_poisson, atomic_mass, plain_flow
from ruinjax.methods.montecarlo.gamma import GammaIncrements
from ruinjax.methods.montecarlo.heavy import LargestClaim, PollaczekKhinchine
from ruinjax.methods.montecarlo.surplus import Reviews, Surplus, Terms
from ruinjax.methods.montecarlo.tilting import TiltedLadder, Tilts
from ruinjax.methods.montecarlo.tracks import tracked
from ruinjax.methods.montecarlo.worst_case import WorstCaseReserve, bounded_counts
from ruinjax.problems.dividends import BarrierProblem, DividendValue
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.worst_case import WorstCaseRuin
from ruinjax.reinsurance.net import NetProcess, checked_net_process
from ruinjax.reinsurance.policy import ReviewPolicy
from ruinjax.reinsurance.surplus_policy import SurplusPolicy
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.reinsurance.worst_case import WorstCasePolicy
from ruinjax.tracing import Real

# Below about this probability, "auto" leaves path counting for an estimator made for rare events.
_RARE = 2e-3
# Tilted paths longer than this go from record to record instead of from claim to claim.
_MOST_CLAIMS = 1500


class Run(NamedTuple):
    """A walker whose scores, times `factor`, estimate the answers at the indices `points`."""

    estimator: str
    walker: Walker
    points: np.ndarray
    factor: Real = 1.0
    beyond: float = 0.0
    """The estimated ruin probability of the paths that escape."""


def plan(
    problem: RuinProbability | BarrierProblem,
    net: NetProcess,
    estimator: str,
    points: np.ndarray,
    negligible: float = 1e-5,
) -> list[Run]:
    u = np.ravel(problem.u)[points]
    if isinstance(problem, WorstCaseRuin) or isinstance(problem.reinsurance, WorstCasePolicy):
        return [Run("crude", worst_case_walker(problem, net, u), points)]
    if isinstance(problem.reinsurance, SurplusPolicy):
        return [controlled_run(problem, net, points, negligible)]
    if not problem.model.is_levy:
        return _other_arrivals(problem, net, estimator, points, negligible)
    if isinstance(problem, BarrierProblem) or _needs_surplus(problem):
        if estimator not in ("auto", "crude"):
            raise NotApplicableError(f"estimator = {estimator!r}: barriers, check dates and policies need 'crude'")
        return [Run("crude", _counting_walker(problem, net, u), points)]
    horizon = float(problem.horizon)
    # A cap beyond every u leaves a heavy tail heavy, as far as these points can tell.
    heavy = float(net.law.mgf_limit) == 0 and (net.cap is None or float(net.cap) > u.max())
    if estimator == "tilted" and not net.is_light:
        raise NotApplicableError("estimator = 'tilted': heavy-tailed claims without a retention cannot be tilted")
    conditional = estimator == "conditional" or (estimator == "auto" and heavy and net.outflow > 0)
    if math.isinf(horizon):
        if conditional:
            return [Run("conditional", PollaczekKhinchine.of(net, u), points)]
        return [_tilted_forever(net, u, points)]
    crude = np.full(len(u), estimator in ("auto", "crude"))
    runs = []
    if conditional and _has_largest_claim(net):
        crude &= _one_claim_chance(net, u, horizon) > _RARE
        walker = LargestClaim(plain_flow(net, 1 / horizon), net, u[~crude], horizon)
        runs = [] if crude.all() else [Run("conditional", walker, points[~crude])]
    elif estimator == "conditional":
        raise NotApplicableError("estimator = 'conditional': a finite horizon needs continuous claims and no diffusion")
    elif estimator != "crude" and not conditional:
        runs, crude = _tilted_until(Tilts(net), u, points, horizon, crude)
    if crude.any():
        runs.append(Run("crude", _counting_walker(problem, net, u[crude]), points[crude]))
    return runs


def _other_arrivals(problem: Any, net: NetProcess, estimator: str, points: np.ndarray, negligible: float) -> list[Run]:
    u, model = np.ravel(problem.u)[points], problem.model
    is_forever = isinstance(problem, RuinProbability) and problem.finite_horizon is None
    if estimator not in ("auto", "tilted" if is_forever and net.is_light else "crude"):
        raise NotApplicableError(f"estimator = {estimator!r} does not suit this {type(model).__name__}; use 'auto'")
    if isinstance(problem, DividendValue):
        return [Run("crude", tracked(problem.replace({"u": u}), net)[0], points)]
    if not is_forever:
        return [Run("crude", with_arrivals(_counting_walker(problem, net, u), model), points)]
    if net.is_light:
        tilted = tilted_arrivals(model, net)
        return [] if tilted is None else [Run("tilted", tilted_walker(tilted, u), points, np.exp(-tilted.theta * u))]
    level, beyond = escape_level(net, u.min(), negligible, BURSTS)
    walker = HighestLoss(plain_flow(net, 1.0), u, np.inf, level - u.min())
    return [Run("escape", with_arrivals(walker, model), points, beyond=beyond)]


def controlled_run(problem: Any, net: NetProcess, points: np.ndarray, negligible: float) -> Run:
    u, policy = np.ravel(problem.u)[points], problem.reinsurance
    plain, level, beyond = surplus_walker(problem, net, u), np.inf, 0.0
    table, is_continuous = Table.of(problem.model, policy, problem.barrier), policy.review == "continuous"
    if plain.quantity == "ruin" and np.isinf(plain.horizon):
        if policy.invested[-1]:
            raise NotApplicableError("invested: ultimate ruin can be simulated only if the table ends on 0")
        level, beyond = escape_level(final_process(problem), max(table.steady, 0), negligible)
        level = max(level, 1.5 * u.max())
    walker = Controlled(
        plain.flow, table, policy.stock, u, plain.horizon, level, plain.quantity, is_continuous, plain.survival
    )
    return Run("escape" if beyond else "crude", walker, points, beyond=beyond)


def final_process(problem: Any) -> NetProcess:
    """The net process under the last entry of a policy of the surplus."""
    policy = problem.reinsurance
    return checked_net_process(problem.model, Treaty(policy.share[-1], policy.retention[-1], price=policy.price))


def worst_case_walker(problem: Any, net: NetProcess, u: np.ndarray) -> WorstCaseReserve:
    flow = plain_flow(net, float(problem.model.rate))
    if not isinstance(problem, WorstCaseRuin):
        return WorstCaseReserve(flow, problem.reinsurance, u, problem.horizon)
    bounds = problem.bounds
    counts = bounded_counts(problem.rate * bounds.horizon, bounds.max_claims)
    return WorstCaseReserve(flow, None if problem.treaty else bounds.policy, u, bounds.horizon, counts)


def _counting_walker(problem: RuinProbability | BarrierProblem, net: NetProcess, u: np.ndarray) -> Walker:
    """The cheapest walker that follows the process as it is."""
    if isinstance(problem, BarrierProblem) or problem.has_policy or problem.finite_barrier is not None:
        return surplus_walker(problem, net, u)
    if isinstance(net.law, GammaJumps) and net.cap is None:
        return GammaIncrements(
            net.rate, net.law.scale * net.share, net.premium, u, problem.horizon, problem.check_period
        )
    if problem.check_period is not None:
        return surplus_walker(problem, net, u)
    return HighestLoss(plain_flow(net, 1 / problem.horizon), u, problem.horizon)


def _needs_surplus(problem: RuinProbability) -> bool:
    return problem.has_policy or problem.finite_barrier is not None or problem.check_period is not None


def _has_largest_claim(net: NetProcess) -> bool:
    return net.sigma is None and not atomic_mass(net.law) and not isinstance(net.law, GammaJumps)


def _one_claim_chance(net: NetProcess, u: np.ndarray, horizon: float) -> np.ndarray:
    """A rough size of the ruin probability: that of one ruinous claim, or a normal one if that is more."""
    gain = max(float(net.drift), 0) * horizon * np.linspace(0, 1, 33)
    jump = float(net.rate) * horizon * np.asarray(net.tail(u[:, None] + gain)).mean(1)
    variance = float(net.rate * net.share**2) * np.asarray(net.law.limited_moment((u + net.scale) / net.share / 4, 2))
    return np.maximum(
        jump, np.exp(-((u[:, None] + gain[1:]) ** 2) / (2 * np.outer(variance, np.arange(1, 33)) * horizon / 32)).max(1)
    )


def _tilted_forever(net: NetProcess, u: np.ndarray, points: np.ndarray) -> Run:
    tilts = Tilts(net)
    theta = tilts.best(0.0, math.inf)
    if net.outflow == 0:
        # At the adjustment coefficient every Brownian path would score the closed form, and check nothing.
        theta *= 1 - 0.1 / (1 + math.sqrt(theta * u.max()))
    is_slow = tilts.rate * (u.max() + 10 * float(net.scale)) > _MOST_CLAIMS * tilts.speed(theta)
    walker = TiltedLadder.of(net, u) if is_slow else tilts.walker(theta, u, math.inf)
    return Run("tilted", walker, points, np.exp(walker.log_bound))


def _tilted_until(
    tilts: Tilts, u: np.ndarray, points: np.ndarray, horizon: float, may_count: np.ndarray
) -> tuple[list[Run], np.ndarray]:
    """Runs from the largest u down, each shared by the points whose Chernoff bound it nearly attains."""
    runs, left = [], np.ones(len(u), bool)
    while left.any():
        top = u[left].max()
        theta = tilts.best(top, horizon)
        kappa = tilts.kappa(theta)
        if may_count.all() and kappa * horizon - theta * top > math.log(10 * _RARE):
            break
        rivals = theta * np.linspace(0, 1, 41)
        credits = np.array([max(tilts.kappa(rival), 0) for rival in rivals]) * horizon
        bounds = credits - np.outer(u, rivals)
        served = left & ((bounds[:, -1] <= bounds.min(1) + 1.5) | (u == top))
        walker = tilts.walker(theta, u[served], horizon)
        runs.append(Run("tilted", walker, points[served], np.exp(walker.log_bound)))
        left &= ~served
    return runs, left


def surplus_walker(problem: RuinProbability | BarrierProblem, net: NetProcess, u: np.ndarray) -> Surplus:
    if isinstance(problem, RuinProbability):
        reviews = _reviews(problem, problem.reinsurance) if isinstance(problem.reinsurance, ReviewPolicy) else None
        flow, slack = plain_flow(net, 1 / min(problem.horizon, 1e100)), 1e-6 * net.scale
        return Surplus(
            flow, u, problem.horizon, "ruin", problem.finite_barrier, problem.check_period, reviews, slack=slack
        )
    if not isinstance(problem, DividendValue):
        return Surplus(
            plain_flow(net, float((abs(net.premium) + net.scale) / net.scale)), u, np.inf, "time", problem.barrier
        )
    flow = plain_flow(net, 10 * problem.discount)
    mortal = eqx.tree_at(lambda f: f.rate, flow, flow.rate + problem.discount)
    return Surplus(mortal, u, np.inf, "dividends", problem.barrier, survival=flow.rate / mortal.rate)


def _reviews(problem: RuinProbability, policy: ReviewPolicy) -> Reviews:
    nets, choice = policy.net_processes(problem.model)
    gross = checked_net_process(problem.model, None)
    small_jumps = as_compound_poisson(gross)[2] * nets.share * (nets.outflow > 0)
    periods = np.inf if policy.rolling else math.ceil(problem.horizon / policy.review - 1e-9)
    terms = Terms(nets.premium - small_jumps, nets.share, nets.cap)
    return Reviews(policy.review, policy.step, choice, jax.tree.map(np.asarray, terms), float(periods))
