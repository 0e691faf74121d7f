"""A user's rule, reviewed by period, on the lattice.

A period's actions form a curve in the plane of share and retention. The period is solved for some treaties on that
curve, and each surplus takes the mean of its two neighbours, weighted by the distance along the curve.
"""

import functools
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.claims.law import Law
from ruinjax.claims.pricing_table import PricingTable
from ruinjax.core.errors import InputError
from ruinjax.core.features import Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result
from ruinjax.core.tracing import to_numpy
from ruinjax.core.types import Matrix, Scalar, Tensor, Vector
from ruinjax.covers.prices import Ceded
from ruinjax.methods.error_control import Grid, rare_tolerance, refine, status_code
from ruinjax.methods.lattice.extrapolation import richardson
from ruinjax.methods.lattice.period import period_of, survive
from ruinjax.methods.lattice.periods import Settings, schedule
from ruinjax.models.net import NetProcess, net_process, net_processes
from ruinjax.numerics.compound import interpolate
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Action, Rule

_NODES_FOR_A_TREATY = 16
_FORGOTTEN = 13.0
_MOST_PERIODS = 2000


class _Review(NamedTuple):
    action: Action
    faults: Tensor


@compiled()
def _judged(rule: Rule, net: NetProcess, law: Law, time: Scalar, surplus: Vector) -> tuple[Action, Array]:
    return rule.judged(time, surplus, Ceded(net.rate, law, 1.0, math.inf), net.premium)[::2]


@compiled("size", "checks", "ticks")
def _one_period(
    nets: NetProcess,
    weights: Matrix,
    later: Vector,
    at: Vector,
    length: Scalar,
    step: Scalar,
    size: int,
    checks: int,
    ticks: int | None,
) -> Array:
    def one(net: NetProcess) -> Tensor:
        period = period_of(net, length / checks, step, size, ticks)
        return interpolate(
            lax.scan(lambda now, _: (survive(period, now, ticks), None), later, length=checks)[0], at / step
        )

    def add(total: Array, pair: tuple[NetProcess, Array]) -> tuple[Array, None]:
        return lax.cond(pair[1].any(), lambda: total + pair[1] * one(pair[0]), lambda: total), None

    return lax.scan(add, jnp.zeros(len(at)), (nets, weights))[0]  # type: ignore[arg-type]


def _anchors(action: Action, scale: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes lend their treaties, and a row of weights for each. Both sides of a jump are among them."""
    place = np.asarray(action.share) + 2j * (1 - 1 / (1 + np.asarray(action.retention) / (2 * scale)))
    distinct, first, index = np.unique(place, return_index=True, return_inverse=True)
    if len(distinct) <= count:
        return np.resize(first, count), 1.0 * (index == np.arange(count)[:, None])
    arc = np.append(0, np.cumsum(np.abs(np.diff(place))))
    found = np.searchsorted(arc, np.linspace(0, arc[-1], count - 1) * (1 - 1e-12)) - np.arange(count - 1) % 2
    nodes = np.unique(np.r_[np.maximum(found, 0), np.argmax(arc)])
    weights = np.array([np.interp(arc, arc[nodes], row) for row in np.eye(len(nodes))])
    return np.resize(nodes, count), np.pad(weights, ((0, count - len(nodes)), (0, 0)))


class _Recursion:
    def __init__(self, problem: SurplusProblem) -> None:
        self.problem, self.rule, self.net = (
            problem,
            cast(Rule, problem.reinsurance),
            to_numpy(net_process(problem.model, None)),
        )
        self.law, self.length, self.u = PricingTable.of(self.net.law), float(self.rule.review), np.ravel(problem.u)
        self.periods, self.checks = periods_of(problem)
        self.reach, self.extent, highest = float(self.net.reach(self.length)), 0.0, float(self.u.max())
        for period in range(self.periods):
            x = np.linspace(0, highest, 1024)
            self.extent = max(self.extent, highest)
            highest = 1.002 * float(np.max(x - self.review(period, x).action.dividend)) + self.reach
        self.extent = max(self.extent, highest if problem.discount else 0, self.reach)

    def review(self, period: int, x: np.ndarray) -> _Review:
        """An action that is not admissible gives way to none, and is reported if a path can meet it."""
        action, faults = to_numpy(_judged(self.rule, self.net, self.law, period * self.length, x))
        return _Review(
            Action(*(np.where(faults > 0, idle, part) for idle, part in zip(Action(), action, strict=True))), faults
        )

    def values(self, size: int, counts_faults: bool = False) -> np.ndarray:
        """Survival, or dividends, or the chance of meeting a fault."""
        step = 1.03 * (self.extent + self.reach) / size
        ticks = None if self.checks else min(size, 1 << int(self.reach / step + 2).bit_length())
        later, first_fault = np.full(size, float(self.problem.is_probability and not counts_faults)), None
        for period in reversed(range(self.periods)):
            x = (
                np.minimum(step * np.arange(size), self.extent)
                if period
                else np.resize(np.sort(self.u), max(size, len(self.u)))
            )
            action, faults = self.review(period, x)
            nodes, weights = _anchors(action, float(self.net.scale), size // _NODES_FOR_A_TREATY)
            nets = net_processes(
                self.problem.model, np.take(action.share, nodes), np.take(action.retention, nodes), self.rule.price
            )
            later = np.asarray(
                _one_period(
                    nets, weights, later, x - action.dividend, self.length, step, size, max(self.checks, 1), ticks
                )
            )
            if faults.any():
                worst = np.argmin(np.where(faults > 0, np.abs(x - self.u.mean()), np.inf))
                first_fault = self.rule.refusal(int(faults[worst]), period * self.length, float(x[worst]))
            if counts_faults:
                later = np.where(faults > 0, 1, later)
            elif not self.problem.is_probability:
                later = action.dividend + math.exp(-self.problem.discount * self.length) * later
        if first_fault is not None and not counts_faults and self.values(size, True).max() > 1e-8:
            raise first_fault
        return later[np.searchsorted(np.sort(self.u), self.u)]


def periods_of(problem: SurplusProblem) -> tuple[int, int]:
    """The number of review periods, and of checks in each; 0 checks means continuously."""
    if problem.finite_horizon is not None:
        return schedule(cast(RuinProbability, problem))
    return math.ceil(_FORGOTTEN / (problem.discount * float(cast(Rule, problem.reinsurance).review))), 0


def beyond_the_lattice(method: Settings, problem: SurplusProblem) -> str | None:
    if method.approximation != "exact":
        return "the approximations are for tables of treaties"
    if Has.DIFFUSION in problem.features and problem.check_period is None:
        return "it needs check dates for a rule under diffusion"
    try:
        return f"it takes at most {_MOST_PERIODS:,} periods" if periods_of(problem)[0] > _MOST_PERIODS else None
    except InputError as error:
        return str(error)


def under_rule(method: Settings, problem: SurplusProblem) -> Result:
    recursion, shape = _Recursion(problem), np.shape(problem.u)
    level = functools.cache(recursion.values)
    masses = recursion.net.law.atoms()[1]
    expected = float(recursion.net.rate * problem.checked_every)
    # The lattice counts half of a tie at a check as ruin.
    ties = math.exp(-expected * (1 - masses.sum())) * masses.max(initial=0) / math.sqrt(1 + expected) * bool(expected)

    def on(size: int) -> Result:
        fine, middle, coarse = (level(size // coarser) for coarser in (1, 2, 4))
        value, error = map(np.asarray, richardson(fine, middle, coarse))
        # A rule that jumps leaves errors of first order.
        error = error + np.maximum(np.abs(fine - middle), np.abs(middle - coarse) / 4)
        if problem.is_probability:
            value = np.clip(1 - value, 0, 1)
            error, allowed = (
                error + np.minimum(4 * value, 1) * ties * (ties > 0.01),
                rare_tolerance(method.tolerance, value),
            )
        else:
            error, allowed = (
                error + math.exp(-_FORGOTTEN) * (recursion.extent + recursion.net.premium / problem.discount),
                method.tolerance * np.maximum(value, recursion.net.scale),
            )
        return Result(
            value.reshape(shape),
            error.reshape(shape),
            status_code(error, allowed),
            method.name,
            Grid(size, recursion.extent / size),
        )

    return refine(
        on,
        [method.steps]
        if method.steps
        else [1024, 2048, 4096, 8192][: 2 if recursion.periods > 50 else 3 if not recursion.checks else 4],
        0,
    )
