"""Stop-loss premiums from a table, for matrices that need millions of them."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.types import Real, Scalar, Tensor
from ruinjax.models.net import NetProcess


def stop_loss_table(net: NetProcess, top: Scalar, size: int) -> Callable[[Real], Tensor]:
    """E (Y - y)+ for y up to `top`, cubic between knots of the gross law. Its largest atom lies on a knot."""
    reach = jnp.minimum(top, net.ceiling) / net.share
    unit = lax.stop_gradient(1e-8 * jnp.minimum(net.law.mean, top / net.share))
    spacing = lax.stop_gradient(jnp.log1p((reach + unit) / unit)) / (size - 2)
    atom = jnp.log1p(dataclasses.replace(net, cap=None).main_break(reach * net.share) / net.share / unit)
    count = jnp.floor(lax.stop_gradient(atom) / spacing)
    spacing = jnp.where(count > 0, atom / jnp.maximum(count, 1), spacing)
    x = unit * jnp.expm1(spacing * np.arange(size))
    values, gaps = net.law.stop_loss(x), jnp.diff(x)
    left, right = -net.law.tail(jnp.stack([jnp.maximum(x[:-1] * (1 + 1e-12), x[1] / 2), x[1:] * (1 - 1e-12)])) * gaps
    rise = jnp.diff(values)
    columns = (x[:-1], 1 / gaps, values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise)

    def gross(z: Tensor) -> Array:
        index = jnp.clip((jnp.log1p(z / unit) / spacing).astype(jnp.int32), 0, size - 2)
        start, per_width, a, b, c, d = (column[index] for column in columns)
        t = (z - start) * per_width
        return a + t * (b + t * (c + t * d))

    at_reach = 0.0 if net.cap is None else net.stop_loss(reach * net.share) / net.share - gross(reach)
    return lambda y: net.share * (gross(jnp.clip(y / net.share, 0, reach)) + at_reach)
