"""Which estimator answers which points of a problem, for a surplus that is walked from each start in turn."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.core.errors import InputError, NotApplicableError, wrong
from ruinjax.core.features import BY_YEAR, REVIEWS_OF_ANY_KIND, Has
from ruinjax.methods.montecarlo import shifted
from ruinjax.methods.montecarlo.dynamics.arrivals import Bounded
from ruinjax.methods.montecarlo.dynamics.assembly import dynamics_of, is_shiftable, stream_of, summed_below
from ruinjax.methods.montecarlo.dynamics.books import lines_of
from ruinjax.methods.montecarlo.dynamics.contracts import FixedTerms, Terms
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.methods.montecarlo.escape import escape_for, far_process
from ruinjax.methods.montecarlo.estimators.controlled import controlled, is_controllable
from ruinjax.methods.montecarlo.estimators.crude import Crude, stride_for
from ruinjax.methods.montecarlo.estimators.exponents import Exponents
from ruinjax.methods.montecarlo.estimators.mixed import Mixed, Onset, scenarios_for
from ruinjax.methods.montecarlo.run import RARE, Plan, Request, Run
from ruinjax.methods.montecarlo.scores.dividends import Dividends
from ruinjax.methods.montecarlo.scores.payoff import Payoff
from ruinjax.methods.montecarlo.scores.ruin import Penalty, Ruin, RuinTime
from ruinjax.methods.montecarlo.scores.score import Score
from ruinjax.methods.montecarlo.tally import Tally
from ruinjax.models.book import Book
from ruinjax.problems.dividends import DividendValue, ExpectedRuinTime
from ruinjax.problems.endings import Expected, RuinPenalty
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.problems.worst_case import WorstCaseRuin

# A book with more claims on a path than this has its small ones stood in for.
_MANY_CLAIMS = 30_000
# An endless discounted path ends where the discount factor is exp(-_FORGOTTEN).
_FORGOTTEN = 18.0
MAX_STEPS = 30_000_000


def plan_ruin(problem: RuinProbability, request: Request) -> Plan:
    u, stream = np.ravel(problem.u), stream_of(problem)
    is_noisy, payout = stream.sigma is not None, problem.all_payouts
    bound = math.inf if payout is None else payout.bound
    is_certain = is_noisy & (problem.check_period is None) & ((u == 0) | (bound == 0))
    is_safe = not stream.net.risky and not problem.features & (REVIEWS_OF_ANY_KIND | {Has.THRESHOLD})
    if problem.finite_horizon is None:
        is_certain |= np.asarray(far_process(problem).doomed(u, bound))
    known, points = is_certain.astype(float), np.flatnonzero(~is_certain & (not is_safe))
    if not len(points):
        return Plan(known, [])
    is_plain = problem.model.is_levy and not problem.has_policy and Has.YEARLY_TERMS not in problem.features
    if is_plain and is_shiftable(problem):
        return Plan(known, _plain_runs(problem, stream, points, request))
    if problem.features & BY_YEAR and any(leasts := summed_below(problem)):
        return Plan(known, _with_sums(problem, stream, points, request, leasts))
    if is_shiftable(problem):
        return Plan(known, shifted.with_memory(problem, _within_limit(problem, stream), points, request))
    if is_plain and _is_large_book(problem, stream, request):
        stream = Stream.thinned(stream.net, float(problem.horizon))
    runs = _from_each_start(problem, stream, points, request, Ruin())
    return Plan(known, _with_bias(runs, problem, stream))


def _with_sums(
    problem: RuinProbability, stream: Stream, points: np.ndarray, request: Request, leasts: list[float]
) -> list[Run]:
    """The missed fourth cumulant enters the error as in Edgeworth's series."""
    lines, kurtosis = lines_of(Book.of(problem.model, problem.treaty), leasts)
    events = _within_limit(problem, dataclasses.replace(stream, rate=float(lines.rates.sum()))).rate * problem.horizon

    def bias(ruin: np.ndarray) -> np.ndarray:
        return ruin * kurtosis * (1 - np.log(np.clip(ruin, 1e-300, 1))) ** 2 / 6

    return [
        run._replace(bias=bias, events=float(events)) for run in shifted.with_memory(problem, stream, points, request)
    ]


def _is_large_book(problem: RuinProbability, stream: Stream, request: Request) -> bool:
    claims = float(stream.net.rate) * float(problem.horizon)
    return bool((_MANY_CLAIMS if request.estimator == "auto" else MAX_STEPS / 20) < claims < math.inf)


def _with_bias(runs: list[Run], problem: RuinProbability, stream: Stream) -> list[Run]:
    if not stream.stand_in_rate:
        return runs
    u = np.ravel(problem.u)
    bias = functools.partial(stream.bias, horizon=float(problem.horizon), has_dates=problem.check_period is not None)
    return [run._replace(bias=functools.partial(bias, u=np.minimum(u[run.points], problem.level))) for run in runs]


def _plain_runs(problem: RuinProbability, stream: Stream, points: np.ndarray, request: Request) -> list[Run]:
    if problem.finite_horizon is None:
        return shifted.ultimate(problem, stream, points, request)
    runs: list[Run] = []
    if _is_large_book(problem, stream, request):
        if problem.check_period is None and request.estimator != "crude":
            runs, points = shifted.as_good_as_ultimate(problem, stream, points, request)
        if not shifted.has_exact_increments(problem, stream) or request.estimator == "auto":
            stream = Stream.thinned(stream.net, float(problem.horizon))
    if not len(points):
        return runs
    if not shifted.has_exact_increments(problem, stream):
        _within_limit(problem, stream)
    return runs + _with_bias(shifted.finite(problem, stream, points, request), problem, stream)


def _within_limit(problem: SurplusProblem, stream: Stream) -> Stream:
    if problem.finite_horizon is not None and (claims := stream.event_rate * problem.horizon) > MAX_STEPS:
        raise wrong("horizon", problem.horizon, f"means {claims:.3g} claims on a path, past the limit of {MAX_STEPS:,}")
    return stream


def plan_dividends(problem: DividendValue, request: Request) -> Plan:
    u, stream = np.ravel(problem.u), stream_of(problem)
    if stream.sigma is not None and problem.level == 0:
        if problem.injection_cost is not None:
            raise wrong("barrier", 0.0, "needs endless injections under diffusion; raise it above 0")
        return Plan(u, [])
    score = Dividends(problem.discount, problem.injection_cost)
    runs = _from_each_start(problem, stream, np.arange(len(u)), request, score, may_be_rare=False)
    if is_controllable(problem, stream, request):
        runs = [controlled(run, problem, stream, request) for run in runs]
    return Plan(0 * u, runs)


def plan_ruin_time(problem: ExpectedRuinTime, request: Request) -> Plan:
    u, stream = np.ravel(problem.u), stream_of(problem)
    if not stream.net.risky and not problem.has_policy:
        raise InputError("reinsurance: everything is ceded, so ruin never comes; retain something")
    if Has.THRESHOLD in problem.features and far_process(problem).drift >= 0:
        raise wrong("barrier", problem.barrier, "lets the surplus grow, so the expected time to ruin is infinite")
    if stream.sigma is not None and problem.level == 0:
        return Plan(0 * u, [])
    return Plan(0 * u, _from_each_start(problem, stream, np.arange(len(u)), request, RuinTime(), may_be_rare=False))


def plan_payoff(problem: Expected, request: Request) -> Plan:
    score, stream = Payoff(problem.traced, problem.discount_rate), stream_of(problem)
    count, size = sum(leaf.size for leaf in jax.tree.leaves(problem.shapes)), np.size(problem.u)
    runs = _from_each_start(problem, stream, np.arange(size), request, score, may_be_rare=False)
    return Plan(np.zeros(size * count), [run._replace(points=count * run.points + np.arange(count)) for run in runs])


def plan_penalty(problem: RuinPenalty, request: Request) -> Plan:
    u, stream = np.ravel(problem.u), stream_of(problem)
    points = np.arange(len(u))
    if not stream.net.risky and not problem.has_policy:
        return Plan(0 * u, [])
    is_plain = problem.model.is_levy and is_shiftable(problem) and not problem.has_policy
    is_plain &= problem.finite_horizon is None and Has.YEARLY_TERMS not in problem.features
    if is_plain and (runs := shifted.ultimate_penalty(problem, stream, request)):
        return Plan(0 * u, runs)
    return Plan(0 * u, _from_each_start(problem, stream, points, request, Penalty(problem.form, problem.discount)))


def plan_worst_case(problem: WorstCaseRuin, request: Request) -> Plan:
    bounds, u = problem.bounds, np.ravel(problem.u)
    ruin = RuinProbability(problem.model, u, bounds.horizon, problem.treaty or bounds.policy)
    stream = stream_of(ruin)
    arrivals = Bounded.of(float(problem.rate), float(bounds.horizon), int(bounds.max_claims), stream.sampler())
    dynamics = dataclasses.replace(dynamics_of(ruin, stream, 0.0), arrivals=arrivals)
    return Plan(0 * u, [shifted.counted(dynamics, stream, u, np.arange(len(u)))])


def _from_each_start(
    problem: SurplusProblem,
    stream: Stream,
    points: np.ndarray,
    request: Request,
    score: Score,
    may_be_rare: bool = True,
) -> list[Run]:
    """The same seed serves each start, so they see the same claims."""
    u = np.ravel(problem.u)
    can_mix = may_be_rare and problem.model.is_levy and not problem.features & {Has.YEARLY_TERMS, Has.WORST_CASE_POLICY}
    if request.estimator == "conditional" or (request.estimator == "tilted" and not can_mix):
        raise NotApplicableError(f"estimator = {request.estimator!r} does not suit this problem; use 'auto'")
    base = dynamics_of(problem, _within_limit(problem, stream), float(u.max()))
    base = score.prepared(base, stream.event_rate)
    runs = []
    for point in points:
        dynamics, beyond = dataclasses.replace(base, start=float(u[point])), 0.0
        if problem.finite_horizon is None and score.ends_at_ruin_only:
            if problem.discount_rate is not None:
                dynamics = dataclasses.replace(dynamics, horizon=_FORGOTTEN / problem.discount)
            elif may_be_rare or Has.RULE not in problem.features:
                level, beyond = escape_for(problem, dynamics, request.negligible)
                dynamics = dataclasses.replace(dynamics, escape=level)
        walker: Crude = Crude(dynamics, score, steps_at_once=stride_for(dynamics, score, stream.event_rate))
        run = Run("escape" if beyond else "crude", walker, np.array([point]), beyond=beyond)
        if (
            can_mix
            and request.estimator != "crude"
            and (request.estimator == "tilted" or _is_rare(request.pilot(walker)))
        ):
            run = mixed_run(problem, stream, run, walker, request)
        if dynamics.stepping is not None:
            coarser = eqx.tree_at(lambda one: one.dynamics.stepping, run.walker, dynamics.stepping.coarser())
            run = run._replace(coarser=coarser)
        runs.append(run._replace(events=stream.event_rate * float(dynamics.horizon)))
    return runs


def _is_rare(pilot: Tally) -> bool:
    return bool(pilot.hits.max() < max(RARE * pilot.paths, 4) and not pilot.unfinished)


def mixed_run(problem: SurplusProblem, stream: Stream, run: Run, crude: Crude, request: Request) -> Run:
    """The scenarios take the terms that are in force at four surpluses on the way down."""
    dynamics, net = crude.dynamics, stream.net
    distance = float(min(dynamics.start, problem.level))
    levels, gross = distance * np.array([1, 0.6, 0.3, 0.6]), Exponents.of(stream, 1e-280 if net.is_light else 1e-40)
    if not problem.has_policy:
        # The table holds retained claims.
        dynamics = dataclasses.replace(dynamics, contract=FixedTerms(Terms(stream.premium, 1.0, math.inf)))
    dynamics_there = jax.tree.map(jnp.asarray, dynamics)
    contract, flow, payout = dynamics_there.contract, dynamics_there.flow, dynamics_there.payout
    found = contract.in_force(contract.reviewed(None, np.zeros(4), levels).terms, levels)
    speed = flow.speed(levels, found.premium)
    outflow = None if payout is None else payout.rate_at(levels, speed)
    columns = np.broadcast_arrays(levels, speed - (0.0 if outflow is None else outflow), found.share, found.cap)[1:]
    terms = [Terms(*map(float, row)) for row in zip(*columns, strict=True)]  # type: ignore[arg-type]
    is_heavy = float(net.law.mgf_limit) == 0 and min(net.ceiling, max(one.cap for one in terms)) > distance / 4
    scenarios, log_size = scenarios_for(
        gross, terms, distance, float(dynamics.horizon), problem.check_period, bool(is_heavy)
    )
    if dynamics.escape is not None:
        level, beyond = escape_for(problem, dynamics, request.negligible * min(math.exp(log_size), RARE))
        dynamics, run = dataclasses.replace(dynamics, escape=level), run._replace(beyond=beyond)
    soon = min(scenario.duration for scenario in scenarios)
    end = float(dynamics.horizon) if dynamics.horizon < math.inf else 100 * soon
    onset = Onset(0.2 if problem.all_payouts else 0.5, soon, end)
    walker = Mixed.of(dynamics, crude.score, gross, scenarios, onset, 0.0 if is_heavy else float(log_size))
    return run._replace(estimator="mixed", walker=walker, factor=math.exp(walker.log_bound))


def plain_run(problem: SurplusProblem, request: Request) -> Run:
    """The unweighted walk from a problem's one start, whose shape no small change of the problem alters."""
    problem, request = problem.with_finite_mean(), request._replace(estimator="crude")
    if problem.is_probability:
        return _from_each_start(problem, stream_of(problem), np.arange(1), request, Ruin())[0]
    runs = PLANNERS[type(problem)](problem, request).runs
    if not runs or len(runs[0].points) > 1:
        raise NotApplicableError("problem: needs one number that varies from path to path")
    return runs[0]


PLANNERS: dict[type[Problem], Callable[..., Plan]] = {
    RuinProbability: plan_ruin,
    DividendValue: plan_dividends,
    ExpectedRuinTime: plan_ruin_time,
    RuinPenalty: plan_penalty,
    Expected: plan_payoff,
    WorstCaseRuin: plan_worst_case,
}
