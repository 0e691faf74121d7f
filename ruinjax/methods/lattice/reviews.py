"""The recursion over the reviews of a rule.

A period's actions form a curve in the plane of share and retention. The period is solved for some treaties on that
curve, and each surplus takes the mean of its two neighbours, weighted by the distance along the curve.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ruinjax.claims.law import Law
from ruinjax.core.batches import any_in_batch
from ruinjax.core.kernels import compiled
from ruinjax.core.spec import Node
from ruinjax.core.types import Matrix, Scalar, Tensor, Vector, present
from ruinjax.covers.prices import Ceded
from ruinjax.methods.lattice.following import placed
from ruinjax.methods.lattice.period import period_of, survive
from ruinjax.models.net import NetProcess, net_processes
from ruinjax.numerics.compound import cubic_stencil, interpolate
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Action, Rule

_NODES_FOR_A_TREATY, _SHARED_TREATIES = 16, 64


class Count(enum.IntEnum):
    """What a recursion gives the chance of meeting, in place of the problem's answer."""

    NOTHING = 0
    FAULTS = 1
    TOP = 2


class Reviews(Node):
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

    def place(self, action: Action) -> Array:
        return jnp.stack(placed(jnp.asarray(action.share), jnp.asarray(action.retention), 2 * self.net.scale))

    def over_a_period(self, net: NetProcess, step: Scalar, size: int, ticks: int | None) -> Callable[[Vector], Vector]:
        """From values at the next review to those at this one, under one treaty."""
        checks = max(self.checks, 1)
        period = period_of(net, self.length / checks, step, size, ticks)
        return lambda later: lax.scan(lambda now, _: (survive(period, now, ticks), None), later, length=checks)[0]

    def reviewed(
        self,
        period: Array,
        x: Vector,
        action: Action,
        faults: Array,
        expected: Array,
        counted: Scalar,
        extent: "Extent",
    ) -> tuple[Array, Array]:
        """The value at a review, from what is `expected` at the next. Also the fault nearest to u, and where it is."""
        discounted = action.dividend + jnp.exp(-self.problem.discount * self.length) * expected
        worth = expected if self.problem.is_probability else discounted
        worst = jnp.argmin(jnp.where(faults > 0, jnp.abs(x - self.problem.u.mean()), jnp.inf))
        fault = jnp.array([faults[worst], period * self.length, x[worst]])
        is_met = jnp.where(counted == Count.TOP, x >= extent.highest, faults > 0)
        return jnp.where(counted == Count.NOTHING, worth, jnp.where(is_met, 1, expected)), lax.stop_gradient(fault)

    def at_the_end(self, count: int, counted: Scalar) -> Array:
        return jnp.full(count, 1.0 * self.problem.is_probability) * (counted == Count.NOTHING)


class Extent(NamedTuple):
    highest: Scalar
    """Of the surplus at a review."""
    reach: Scalar
    """What one period can add to it."""
    ends: Matrix
    """The least and the most that the rule's treaties retain, as `Reviews.place` counts."""

    @property
    def span(self) -> Scalar:
        return 1.03 * (self.highest + self.reach)


@compiled(brief_below=10**6)
def extent_of(reviews: Reviews) -> Extent:
    reviews = lax.stop_gradient(reviews)
    reach = reviews.net.reach(reviews.length)

    def later(highest: Array, period: Array) -> tuple[Array, PyTree]:
        x = highest * np.linspace(0, 1, 1024)
        action = reviews.at(period, x)[0]
        place = reviews.place(action)
        return 1.002 * jnp.max(x - action.dividend) + reach, (highest, place.min(1), place.max(1))

    by_period: PyTree
    last, by_period = lax.scan(later, jnp.max(reviews.problem.u), jnp.arange(reviews.periods))
    before, least, most = by_period
    highest = jnp.maximum(jnp.maximum(before.max(), last * (reviews.problem.discount > 0)), reach)
    return Extent(highest, reach, jnp.stack([least.min(0), most.max(0)]))


def _anchored(place: Matrix, count: int, used: Scalar, is_spread: bool = False) -> tuple[Array, Array]:
    """Which points of a curve lend their treaties; and where each point lies among the first `used` of those.

    Both sides of a jump are anchors. With `is_spread` so are points of one treaty, whose derivatives may differ.
    """
    place = lax.stop_gradient(place[0] + 2j * place[1])
    moves = jnp.abs(jnp.diff(place, prepend=place[0]))
    arc, index = jnp.cumsum(moves + is_spread * (moves.sum() + 1e-6) / len(moves) / 2), np.arange(count)
    found = jnp.searchsorted(arc, (arc[0] + (arc[-1] - arc[0]) * index / (used - 2)) * (1 - 1e-12)) - index % 2
    nodes = jnp.sort(jnp.where(index < used - 1, jnp.maximum(found, 0), jnp.argmax(arc)))
    before = jnp.clip(jnp.searchsorted(arc[nodes], arc, side="right") - 1, 0, used - 2)
    gap = arc[nodes[before + 1]] - arc[nodes[before]]
    return nodes, before + jnp.where(gap > 0, (arc - arc[nodes[before]]) / jnp.where(gap > 0, gap, 1), 0)


@compiled("size", "ticks", "is_spread")
def review_by_review(
    reviews: Reviews, extent: Extent, counted: Scalar, size: int, ticks: int | None, is_spread: bool
) -> tuple[Array, Array]:
    """At each u: survival, or dividends, or the chance of what is `counted`. Also a fault and its place by period."""
    u, step, count = jnp.ravel(reviews.problem.u), extent.span / size, size // _NODES_FOR_A_TREATY
    nodes, order = jnp.arange(max(size, len(u))), jnp.argsort(u)

    @jax.checkpoint
    def under(net: NetProcess, later: Vector, at: Vector) -> Tensor:
        return interpolate(reviews.over_a_period(net, step, size, ticks)(later), at / step)

    def back(later: Array, period: Array) -> tuple[Array, Array]:
        x = jnp.where(period > 0, jnp.minimum(step * nodes, extent.highest), u[order][jnp.minimum(nodes, len(u) - 1)])
        action, faults = reviews.at(period, x)
        anchors, position = _anchored(reviews.place(action), count, count, is_spread)
        terms = jnp.take(action.share, anchors), jnp.take(action.retention, anchors)
        nets = net_processes(reviews.problem.model, *terms, reviews.rule.price)

        def add(total: Array, pair: tuple[NetProcess, Array]) -> tuple[Array, None]:
            weight = jnp.maximum(1 - jnp.abs(position - pair[1]), 0)
            is_used = any_in_batch((weight != 0) & ((period > 0) | (nodes < len(u))))
            return lax.cond(
                is_used, lambda: total + weight * under(pair[0], later[:size], x - action.dividend), lambda: total
            ), None

        expected = lax.scan(add, jnp.zeros(len(x)), (nets, jnp.arange(count)))[0]
        return reviews.reviewed(period, x, action, faults, expected, counted, extent)

    last = reviews.at_the_end(len(nodes), counted)
    first, faults = lax.scan(back, last, jnp.arange(reviews.periods), reverse=True)
    return first[jnp.argsort(order)], faults


def _on_one_curve(
    reviews: Reviews, extent: Extent, x: Vector, used: Scalar
) -> tuple[Matrix, Callable[[Action], Array]]:
    """The terms of treaties that serve every review, and where the actions at `x` lie among them."""
    if reviews.rule.uses_time:
        least, most = extent.ends
        share, place = least[:, None] + (most - least)[:, None] * jnp.minimum(
            np.arange(_SHARED_TREATIES) / (used - 1), 1
        )
        retention = jnp.where(place < 1, 2 * reviews.net.scale * place / (1 - place), jnp.inf)
        return jnp.stack(
            [share, retention]
        ), lambda action: (used - 1) * (reviews.place(action) - least[:, None]).sum(0) / ((most - least).sum() + 1e-300)
    order = jnp.argsort(x)
    action = reviews.at(jnp.zeros((), int), x[order])[0]
    anchors, position = _anchored(reviews.place(action), _SHARED_TREATIES, used)
    position = jnp.zeros(len(x)).at[order].set(position)
    return jnp.array([action.share, action.retention])[:, anchors], lambda _: position


@compiled("size", "ticks", "edge")
def with_shared_treaties(
    reviews: Reviews, extent: Extent, counted: Scalar, coarser: Scalar, size: int, ticks: int | None, edge: int
) -> tuple[Array, Array]:
    """`review_by_review` for many reviews of a rule that ignores the time, or varies one term only.

    No path that passes below zero in a period ends it at node `edge` or above. So what a treaty makes of the nodes
    up to that one tells what it makes of any values: from there on it is a convolution.
    """
    step, used = coarser * extent.span / size, _SHARED_TREATIES // coarser
    x = jnp.append(jnp.minimum(step * jnp.arange(size), extent.highest), jnp.ravel(reviews.problem.u))
    terms, position_of = _on_one_curve(reviews, extent, x, used)
    nets = net_processes(reviews.problem.model, *terms, reviews.rule.price)

    def for_each_treaty(function: Callable[[Array], Array]) -> Array:
        blank = jnp.zeros((_SHARED_TREATIES, *jax.eval_shape(function, jnp.asarray(0)).shape))
        return lax.fori_loop(0, used, lambda k, table: table.at[k].set(function(k)), blank)

    def responses_under(treaty: Array) -> Array:
        earlier = reviews.over_a_period(jax.tree.map(lambda leaf: leaf[treaty], nets), step, size, ticks)
        return lax.map(lambda node: earlier(1.0 * (jnp.arange(size) == node)), jnp.arange(edge + 1)).T

    responses = for_each_treaty(responses_under)
    spectra = jnp.fft.rfft(responses[..., edge], 2 * size)

    def back(later: Array, period: Array) -> tuple[Array, Array]:
        action, faults = reviews.at(period, x)
        position = jnp.clip(position_of(action), 0, used - 1)
        before = jnp.minimum(position.astype(int), used - 2)
        treaties, shares = before[:, None] + np.arange(2), jnp.stack([before + 1 - position, position - before], 1)
        nodes, weights = cubic_stencil((x - action.dividend) / step, size)
        at, spectrum = (treaties[:, :, None], nodes[:, None]), jnp.fft.rfft(later[edge:size], 2 * size)
        far = for_each_treaty(lambda k: jnp.fft.irfft(spectra[k] * spectrum)[:size])[at]
        near = (responses[at] * later[: edge + 1].at[edge].set(0)).sum(-1)
        expected = ((far + near) * shares[:, :, None] * weights[:, None]).sum((1, 2))
        return reviews.reviewed(period, x, action, faults, expected, counted, extent)

    last = reviews.at_the_end(len(x), counted)
    first, faults = lax.scan(back, last, jnp.arange(reviews.periods), reverse=True)
    return first[size:], faults
