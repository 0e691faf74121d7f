"""A user's rule, reviewed by period, on the lattice.

A period's actions form a curve in the plane of share and retention. The period is solved for some treaties on that
curve, and each surplus takes the mean of its two neighbours, weighted by the distance along the curve.
"""

import functools
import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.claims.law import Law
from ruinjax.claims.pricing_table import PricingTable
from ruinjax.core.batches import any_in_batch
from ruinjax.core.devices import in_threads
from ruinjax.core.errors import InputError
from ruinjax.core.features import Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result
from ruinjax.core.slopes import refusing
from ruinjax.core.spec import Node, swapped
from ruinjax.core.tracing import absolute, has_tracers, hidden_as, on_host, peek, without_slope
from ruinjax.core.types import Scalar, Tensor, Truth, Vector, present
from ruinjax.covers.prices import Ceded
from ruinjax.methods.atom_errors import chance_of_a_tie
from ruinjax.methods.error_control import Grid, rare_tolerance, refine, with_status
from ruinjax.methods.lattice.extrapolation import richardson
from ruinjax.methods.lattice.period import period_of, survive
from ruinjax.methods.lattice.periods import Settings, checks_in_a_period, schedule
from ruinjax.models.net import NetProcess, net_process, net_processes
from ruinjax.numerics.compound import interpolate
from ruinjax.problems.dates import without_stairs
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Action, Rule

_NODES_FOR_A_TREATY, _NODES_FOR_A_STEADY_TREATY = 16, 4
_FORGOTTEN = 13.0
_MOST_PERIODS, _TRACED_SIZE = 2000, 2048


def _anchored(action: Action, scale: Scalar, count: int, is_spread: bool) -> tuple[Array, Array, Array]:
    """Which nodes lend their treaties; and for each node, the anchor before it and the weight of the one after.

    Both sides of a jump are anchors. With `is_spread` so are nodes of one treaty, whose derivatives may differ.
    """
    place = action.share + 2j * (1 - 1 / (1 + action.retention / (2 * scale)))
    moves = jnp.abs(jnp.diff(lax.stop_gradient(place), prepend=lax.stop_gradient(jnp.ravel(place)[0])))
    arc = jnp.cumsum(moves + is_spread * (moves.sum() + 1e-6) / len(moves) / 2)
    found = jnp.searchsorted(arc, jnp.linspace(arc[0], arc[-1], count - 1) * (1 - 1e-12)) - np.arange(count - 1) % 2
    nodes = jnp.sort(jnp.append(jnp.maximum(found, 0), jnp.argmax(arc)))
    before = jnp.clip(jnp.searchsorted(arc[nodes], arc, side="right") - 1, 0, count - 2)
    gap = arc[nodes[before + 1]] - arc[nodes[before]]
    return nodes, before, jnp.where(gap > 0, (arc - arc[nodes[before]]) / jnp.where(gap > 0, gap, 1), 0)


class _Reviews(Node):
    """A problem under a rule, with what every lattice for it shares."""

    problem: SurplusProblem
    net: NetProcess
    prices: Law
    periods: int = eqx.field(static=True)
    checks: int = eqx.field(static=True)

    @property
    def rule(self) -> Rule:
        return cast(Rule, self.problem.reinsurance)

    @property
    def length(self) -> Scalar:
        return present(self.rule.period)

    def at(self, period: Array, x: Vector) -> tuple[Action, Array]:
        """An action that is not admissible gives way to none, and is reported if a path can meet it."""
        gross = Ceded(self.net.rate, self.prices, 1.0, math.inf)
        action, _, faults = self.rule.judged(period * self.length, x, gross, self.net.premium)
        return Action(*(jnp.where(faults > 0, idle, part) for idle, part in zip(Action(), action, strict=True))), faults


@compiled(brief_below=10**6)
def _extent(reviews: _Reviews) -> tuple[Array, Array]:
    """The highest surplus at a review, and how far one period can add to it."""
    reviews = lax.stop_gradient(reviews)
    reach = reviews.net.reach(reviews.length)

    def later(highest: Array, period: Array) -> tuple[Array, Array]:
        x = highest * np.linspace(0, 1, 1024)
        return 1.002 * jnp.max(x - reviews.at(period, x)[0].dividend) + reach, highest

    last, before = lax.scan(later, jnp.max(reviews.problem.u), jnp.arange(reviews.periods))
    return jnp.maximum(jnp.maximum(before.max(), last * (reviews.problem.discount > 0)), reach), reach  # type: ignore[return-value]


@compiled("size", "ticks", "is_spread")
def _values(
    reviews: _Reviews,
    extent: Scalar,
    reach: Scalar,
    counts_faults: Truth,
    size: int,
    ticks: int | None,
    is_spread: bool,
) -> tuple[Array, Array]:
    """At each u: survival, or dividends, or the chance of meeting a fault. Also a fault, time and surplus by period."""
    problem, checks, step = reviews.problem, max(reviews.checks, 1), 1.03 * (extent + reach) / size
    u = jnp.ravel(problem.u)
    nodes, order = jnp.arange(max(size, len(u))), jnp.argsort(u)

    @jax.checkpoint
    def under(net: NetProcess, later: Vector, at: Vector) -> Tensor:
        period = period_of(net, reviews.length / checks, step, size, ticks)
        return interpolate(
            lax.scan(lambda now, _: (survive(period, now, ticks), None), later, length=checks)[0], at / step
        )

    def back(later: Array, period: Array) -> tuple[Array, Array]:
        x = jnp.where(period > 0, jnp.minimum(step * nodes, extent), u[order][jnp.minimum(nodes, len(u) - 1)])
        action, faults = reviews.at(period, x)
        anchors, before, part = _anchored(action, reviews.net.scale, size // _NODES_FOR_A_TREATY, is_spread)
        nets = net_processes(
            problem.model, jnp.take(action.share, anchors), jnp.take(action.retention, anchors), reviews.rule.price
        )

        def add(total: Array, pair: tuple[NetProcess, Array]) -> tuple[Array, None]:
            weight = jnp.where(before == pair[1], 1 - part, 0) + jnp.where(before + 1 == pair[1], part, 0)
            is_used = any_in_batch((weight != 0) & ((period > 0) | (nodes < len(u))))
            return lax.cond(
                is_used, lambda: total + weight * under(pair[0], later[:size], x - action.dividend), lambda: total
            ), None

        now = lax.scan(add, jnp.zeros(len(x)), (nets, jnp.arange(len(anchors))))[0]
        worth = now if problem.is_probability else action.dividend + jnp.exp(-problem.discount * reviews.length) * now
        worst = jnp.argmin(jnp.where(faults > 0, jnp.abs(x - u.mean()), jnp.inf))
        return jnp.where(counts_faults, jnp.where(faults > 0, 1, now), worth), jnp.array(
            [faults[worst], period * reviews.length, x[worst]]
        )

    last = jnp.full(len(nodes), 1.0 * problem.is_probability) * (1 - counts_faults)
    first, faults = lax.scan(back, last, jnp.arange(reviews.periods), reverse=True)
    return first[jnp.argsort(order)], lax.stop_gradient(faults)


@compiled("size", "ticks")
def _steady_values(
    reviews: _Reviews, extent: Scalar, reach: Scalar, counts_faults: Truth, size: int, ticks: int | None
) -> tuple[Array, Array]:
    """`_values` for a rule that ignores the time. Every period is then one matrix, whose rows are found once."""
    problem, checks, step = reviews.problem, max(reviews.checks, 1), 1.03 * (extent + reach) / size
    x = jnp.append(jnp.minimum(step * jnp.arange(size), extent), jnp.ravel(problem.u))
    order = jnp.argsort(x)
    action, faults = reviews.at(jnp.zeros((), int), x)
    in_order = jax.tree.map(lambda part: part[order], action)
    anchors, before, part = _anchored(in_order, reviews.net.scale, size // _NODES_FOR_A_STEADY_TREATY, False)
    nets = net_processes(problem.model, in_order.share[anchors], in_order.retention[anchors], reviews.rule.price)
    table = lax.map(lambda net: period_of(net, reviews.length / checks, step, size, ticks), nets)

    def row(treaty: Array, start: Array) -> Array:
        period = jax.tree.map(lambda leaf: leaf[treaty], table)

        def value(later: Vector) -> Tensor:
            now = lax.scan(lambda now, _: (survive(period, now, ticks), None), later, length=checks)[0]
            return interpolate(now, start / step)

        return jax.grad(value)(jnp.zeros(size))

    def mixed_row(given: tuple[Array, Array, Array]) -> Array:
        return jnp.array([1 - given[1], given[1]]) @ lax.map(lambda k: row(given[0] + k, given[2]), jnp.arange(2))

    back = jnp.argsort(order)
    matrix = lax.map(mixed_row, (before[back], part[back], x - action.dividend))

    def earlier(_: Array, later: Array) -> Array:
        now = matrix @ later[:size]
        worth = now if problem.is_probability else action.dividend + jnp.exp(-problem.discount * reviews.length) * now
        return jnp.where(counts_faults, jnp.where(faults > 0, 1, now), worth)

    last = jnp.full(len(x), 1.0 * problem.is_probability) * (1 - counts_faults)
    worst = jnp.argmin(jnp.where(faults > 0, jnp.abs(x - problem.u.mean()), jnp.inf))
    return lax.fori_loop(0, reviews.periods, earlier, last)[size:], jnp.array([[faults[worst], 0, x[worst]]])


def periods_of(problem: SurplusProblem) -> tuple[int, int]:
    """The number of review periods, and of checks in each; 0 checks means continuously."""
    if problem.finite_horizon is not None:
        return schedule(cast(RuinProbability, problem))
    if (fading := peek(problem.discount * present(cast(Rule, problem.reinsurance).period))) is None:
        raise InputError("discount and review fix the number of periods, so keep them out of the traced arguments")
    return math.ceil(_FORGOTTEN / fading), checks_in_a_period(cast(RuinProbability, problem))


def beyond_the_lattice(method: Settings, problem: SurplusProblem) -> str | None:
    if method.approximation != "exact":
        return "the approximations are for tables of treaties"
    if Has.DIFFUSION in problem.features and problem.check_period is None:
        return "it needs check dates for a rule under diffusion"
    try:
        return f"it takes at most {_MOST_PERIODS:,} periods" if periods_of(problem)[0] > _MOST_PERIODS else None
    except InputError as error:
        return str(error)


def without_jumps(problem: SurplusProblem) -> SurplusProblem:
    rule = cast(Rule, problem.reinsurance)
    if not (
        has_tracers(rule) and rule.traced.jumps_in((False, False, jax.tree.map(lambda _: True, rule.numbers)), True)
    ):
        return problem
    reason = "the rule compares or rounds a parameter, so it may jump; use clip or a sigmoid"
    return swapped(
        problem, reinsurance=refusing(rule, lambda field: None if field.startswith("price") else reason, "reinsurance.")
    )


def under_rule(method: Settings, problem: SurplusProblem) -> Result:
    (periods, checks), shape, is_traced = periods_of(problem), np.shape(problem.u), Has.TRACED in problem.features
    problem = without_jumps(without_stairs(problem))
    net, library = net_process(problem.model, None), jnp if is_traced else np
    reviews = _Reviews(problem, net, PricingTable.of(net.law), periods, checks)
    extent, reach = on_host(_extent(reviews))
    ties = on_host(chance_of_a_tie(net, problem.checked_every))

    is_steady = periods > 50 and not is_traced and np.size(problem.u) <= 1024 and not reviews.rule.uses_time

    def run(size: int, counts_faults: bool = False) -> tuple[Tensor, Tensor]:
        part = hidden_as(reach / (extent + reach), 0.5)
        ticks = None if checks else min(size, 1 << int(part * size + 2).bit_length())
        stated = without_slope(reviews) if counts_faults else reviews
        if is_steady:
            return on_host(_steady_values(stated, extent, reach, np.asarray(counts_faults), size, ticks))
        return on_host(_values(stated, extent, reach, np.asarray(counts_faults), size, ticks, is_traced))

    level = functools.cache(run)

    def on(size: int) -> Result:
        tasks = [functools.partial(level, size // coarser) for coarser in (4, 2, 1)]
        coarse, middle, fine = (found[0] for found in ([task() for task in tasks] if is_traced else in_threads(tasks)))
        faults = level(size // 4)[1] if is_traced else level(size)[1]
        if not is_traced and faults[:, 0].any() and run(size, True)[0].max() > 1e-8:
            fault, time, surplus = faults[np.argmax(faults[:, 0] > 0)]
            raise reviews.rule.refusal(int(fault), float(time), float(surplus))
        value, error = on_host(richardson(fine, middle, coarse))
        # A rule that jumps leaves errors of first order.
        error = error + library.maximum(absolute(fine - middle), absolute(middle - coarse) / 4)
        if problem.is_probability:
            value = library.clip(1 - value, 0, 1)
            error, allowed = error + library.minimum(4 * value, 1) * ties, rare_tolerance(method.tolerance, value)
        else:
            if problem.finite_horizon is None:
                error = error + math.exp(-_FORGOTTEN) * (extent + net.premium / problem.discount)
            allowed = method.tolerance * library.maximum(value, net.scale)
        is_sound = (
            lax.cond(faults[:, 0].any(), lambda: run(size // 4, True)[0].max() < 1e-6, lambda: True)
            if is_traced
            else np.True_
        )
        parts = (part.reshape(shape) for part in (value, error, allowed))
        return with_status(method.name, swapped(net, admissible=is_sound), *parts, Grid(size, extent / size))

    if method.steps or is_traced:
        return on(method.steps or _TRACED_SIZE)
    return refine(on, [1024, 2048, 4096, 8192][: 2 + is_steady if periods > 50 else 3 if not checks else 4], 0)
