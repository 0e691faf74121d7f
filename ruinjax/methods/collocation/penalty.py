"""What a penalty w(x, deficit) adds to the equation: the mean of w(x, Y - x) over the claims Y above x."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.types import Real, Scalar, Tensor, Vector
from ruinjax.models.net import NetProcess
from ruinjax.numerics.quadrature import gauss
from ruinjax.problems.endings import PenaltyForm

_DEFICITS = 2.0 ** np.r_[-36:-8:4, -8:8:0.5, 8:48]
_JUMPS = 2


def _slope(function: Callable[[Array], Array], at: Array) -> Array:
    return jnp.nan_to_num(jax.jvp(function, (at,), (jnp.ones_like(at),))[1])


def _unexplained(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The part of a function's change that its derivative misses, as at a jump or a kink."""
    nodes, weights = gauss(4)
    inner = jnp.stack([_slope(function, low + (high - low) * node) for node in nodes], axis=-1)
    return function(high) - function(low) - (high - low) * (inner @ weights)


def rough_points(function: Callable[[Array], Array], edges: Array, weights: Real) -> Array:
    """For each row of `edges`, the two places between them at which `function` jumps or bends most."""
    worst = lax.top_k(jnp.abs(_unexplained(function, edges[:, :-1], edges[:, 1:])) * weights, _JUMPS)[1]

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        is_below = jnp.abs(_unexplained(function, low, middle)) > jnp.abs(_unexplained(function, middle, high))
        return jnp.where(is_below, low, middle), jnp.where(is_below, middle, high)

    ends = tuple(jnp.take_along_axis(edges, worst + side, axis=1) for side in (0, 1))
    return lax.stop_gradient(lax.fori_loop(0, 36, halve, ends)[1])


def jumps_in_surplus(form: PenaltyForm, scale: Scalar, atom: Scalar) -> Array:
    """Where the expected penalty jumps: where the penalty does, or an `atom` leaves a deficit at which it does."""
    if form.own is None:
        return jnp.zeros(0)
    edges = lax.stop_gradient(scale) * _DEFICITS[None] * 1.01
    weights = 1 / (1 + edges[:, 1:] / scale) ** 6
    own = rough_points(lambda x: form.at(x, scale * 0.7) + form.at(x, scale * 70), edges, weights)[0]
    by_atom = rough_points(
        lambda x: form.at(x, jnp.maximum(atom - x, 0)), jnp.linspace(0, atom, 64)[None] * 0.999, 1.0
    )[0]
    return jnp.concatenate([own[:1], by_atom[:1], own[1:], by_atom[:1] + atom, own[:1] + atom])


def expected_penalty(form: PenaltyForm, net: NetProcess, x: Vector, tail: Vector) -> Tensor:
    """By parts: w(x, 0+) P(Y > x), where `tail` stands for the latter, plus the integral of P(Y > x + d) dw(x, d)."""
    if form.own is None:
        return jnp.asarray(tail) if form.name == "one" else net.stop_loss(x)
    before = x[:, None]

    def penalty(deficit: Array) -> Array:
        return form.at(before, deficit)

    edges = lax.stop_gradient(net.scale) * _DEFICITS * 1.01 + jnp.zeros_like(before)
    rough = rough_points(penalty, edges, net.tail(before + edges[:, :-1]))
    breaks = jnp.array([net.main_break(jnp.inf), jnp.minimum(net.ceiling, 1e100)]) - before
    extra = jnp.concatenate([rough * (1 - 1e-9), rough * (1 + 1e-9), breaks], axis=1)
    edges = jnp.sort(jnp.concatenate([edges, jnp.clip(extra, edges[:, :1], edges[:, -1:])], axis=1))
    low, high, (nodes, weights) = edges[:, :-1], edges[:, 1:], gauss(5)
    inner = low[..., None] + (high - low)[..., None] * nodes
    tails = net.tail(before[..., None] + inner)
    slopes = _slope(lambda deficit: form.at(before[..., None], deficit), inner)
    smooth = jnp.where(tails > 0, tails * slopes, 0) @ weights * (high - low)
    missed = jnp.where(
        tails[..., 2] > 0, (penalty(high) - penalty(low) - slopes @ weights * (high - low)) * tails[..., 2], 0
    )
    return penalty(edges[:, :1])[:, 0] * tail + (smooth + missed).sum(1)
