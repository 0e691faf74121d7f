"""A stretched grid in the surplus, and piecewise quintics on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.types import Matrix, Real, Scalar, Tensor, Vector
from ruinjax.models.net import NetProcess
from ruinjax.numerics.linear import lagrange_coefficients

POWERS = np.arange(6)
_UNIFORM_WEIGHT = 8.0


class Nodes(NamedTuple):
    """Only the first `active` cells count; the rest is padding, so that several resolutions share one kernel."""

    x: Vector
    active: Array | int
    stencils: Matrix
    """For each cell, the six nodes whose quintic stands for the solution there."""
    polynomials: Tensor
    """For each cell, from the values at its stencil to the coefficients in t, which runs from 0 to 1 across it."""

    def interpolate(self, values: Tensor, at: Vector) -> Tensor:
        """`values` has the nodes on its last axis."""
        cell = jnp.clip(jnp.searchsorted(self.x, at, side="right") - 1, 0, self.active - 1)
        t = (at - self.x[cell]) / jnp.diff(self.x)[cell]
        powers = jnp.stack([t ** int(power) for power in POWERS], axis=1)
        return jnp.einsum("pq,pqk,...pk->...p", powers, self.polynomials[cell], values[..., self.stencils[cell]])


def nodes_for(
    net: NetProcess,
    horizon: Scalar,
    focus: Scalar,
    top: Scalar,
    anchor: Scalar,
    size: int,
    active: Array | int,
    at_barrier: bool,
) -> Nodes:
    """Geometric towards 0, about uniform up to `focus`, geometric again up to `top`, with a node at `anchor`.

    The solution has a kink at the anchor, so no stencil crosses it.
    """
    finest = jnp.minimum(net.scale, top) * (1e-6 if net.law.has_infinite_mass else 0.03)
    echo: Real = 0.0
    if net.sigma is not None:
        layer = jnp.minimum(net.sigma**2 / (2 * jnp.abs(net.premium) + 1e-100), net.sigma * jnp.sqrt(horizon) / 4)
        # An atom repeats the boundary layer at its own size. A small grid has no nodes to spare for that.
        is_thin = (anchor > 0) & (layer > 0) & (layer < net.scale) & (size >= 512)
        echo = lax.stop_gradient(jnp.where(is_thin, 1 / jnp.maximum(layer, 1e-5 * net.scale), 0))
        finest = jnp.where(layer > 0, jnp.clip(layer, 1e-7 * finest, finest), finest)
    near_top = jnp.minimum(net.scale, top) / 2
    finest, near_top, focus, end, pivot = lax.stop_gradient((finest, near_top, focus + near_top, top, anchor))

    def stretch(x: Real) -> Tensor:
        barrier = jnp.log(end + near_top) - jnp.log(end - x + near_top) if at_barrier else 0
        layers = jnp.log1p(x / finest) + (jnp.arcsinh((x - pivot) * echo) + jnp.arcsinh(pivot * echo)) / 4
        return layers + _UNIFORM_WEIGHT * jnp.arcsinh(x / focus) + barrier

    index = jnp.arange(size + 1)
    split = jnp.round(active * stretch(pivot) / stretch(end)).astype(int)
    aligned = (split >= 5) & (split <= active - 5)
    split, anchor, pivot = jnp.where(aligned, split, 0), jnp.where(aligned, anchor, 0), jnp.where(aligned, pivot, 0)
    goal = jnp.interp(index, jnp.array([0, split, active]), jnp.array([0, stretch(pivot), stretch(end)]))

    def halve(step: Scalar, low: Vector) -> Vector:
        trial = low + jnp.log1p(end / finest) * 0.5 ** (step + 1)
        return jnp.where(stretch(finest * jnp.expm1(trial)) <= goal, trial, low)

    x = finest * jnp.expm1(lax.fori_loop(0, 50, halve, jnp.zeros(size + 1)))
    # The nodes move with the anchor and the top, which carries the derivatives in a retention and a barrier.
    x = jnp.where(
        index < split, x * anchor / jnp.where(aligned, pivot, 1), anchor + (x - pivot) * (top - anchor) / (end - pivot)
    )
    x = jnp.where(index == split, anchor, jnp.where(index >= active, top * (1 + index - active), x))
    cell = index[:-1]
    first = jnp.clip(cell - 2, jnp.where(cell < split, 0, split), jnp.where(cell < split, split, active) - 5)
    stencils = first[:, None] + POWERS
    t = jnp.where((cell < active)[:, None], (x[stencils] - x[:-1, None]) / jnp.diff(x)[:, None], POWERS)
    # With quintics right up to the anchor or the top, the drift has a growing mode there. One quartic removes it.
    quartics = jnp.pad(lagrange_coefficients(t[:, 1:]), ((0, 0), (0, 1), (1, 0)))
    is_quartic = (cell == split - 2) | (cell == active - 2)
    return Nodes(x, active, stencils, jnp.where(is_quartic[:, None, None], quartics, lagrange_coefficients(t)))
