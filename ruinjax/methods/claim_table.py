"""Stop-loss premiums from a table, for matrices that need millions of them."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.types import Real, Scalar, Tensor, Vector
from ruinjax.methods.ripples import atoms_of
from ruinjax.models.net import NetProcess

_EXACT_ATOMS = 8


def _heaviest_atoms(net: NetProcess) -> tuple[Vector, Vector]:
    if len(net.law.breaks()) < 2:
        return np.zeros(0), np.zeros(0)
    sizes, masses = atoms_of(dataclasses.replace(net, share=np.ones(()), cap=None))
    heaviest = jnp.argsort(-masses)[:_EXACT_ATOMS]
    return sizes[heaviest], masses[heaviest]


def stop_loss_table(net: NetProcess, top: Scalar, size: int) -> Callable[[Real], Tensor]:
    """E (Y - y)+ for y up to `top`, cubic between knots of the gross law. Its largest atom lies on a knot.

    The kinks of the next few are taken out of the table and added exactly, since round amounts fall right on them.
    """
    reach = jnp.minimum(top, net.ceiling) / net.share
    unit = lax.stop_gradient(1e-8 * jnp.minimum(net.law.mean, top / net.share))
    spacing = lax.stop_gradient(jnp.log1p((reach + unit) / unit)) / (size - 2)
    atom = jnp.log1p(dataclasses.replace(net, cap=None).main_break(reach * net.share) / net.share / unit)
    count = jnp.floor(lax.stop_gradient(atom) / spacing)
    spacing = jnp.where(count > 0, atom / jnp.maximum(count, 1), spacing)
    x = unit * jnp.expm1(spacing * np.arange(size))
    sizes, masses = _heaviest_atoms(net)

    def kinks(z: Tensor) -> Real:
        return sum(mass * jnp.maximum(size - z, 0) for size, mass in zip(sizes, masses, strict=True))

    values, gaps = net.law.stop_loss(x) - kinks(x), jnp.diff(x)
    ends = jnp.stack([jnp.maximum(x[:-1] * (1 + 1e-12), x[1] / 2), x[1:] * (1 - 1e-12)])
    left, right = ((ends[..., None] < sizes) @ masses - net.law.tail(ends)) * gaps
    rise = jnp.diff(values)
    columns = (x[:-1], 1 / gaps, values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise)

    def gross(z: Tensor) -> Array:
        index = jnp.clip((jnp.log1p(z / unit) / spacing).astype(jnp.int32), 0, size - 2)
        start, per_width, a, b, c, d = (column[index] for column in columns)
        t = (z - start) * per_width
        return a + t * (b + t * (c + t * d)) + kinks(z)

    at_reach = 0.0 if net.cap is None else net.stop_loss(reach * net.share) / net.share - gross(reach)
    return lambda y: net.share * (gross(jnp.clip(y / net.share, 0, reach)) + at_reach)
