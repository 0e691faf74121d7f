"""One period on the lattice j * step: from the survival probability at its end to that at its start."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc

from ruinjax.claims.gamma_jumps import GammaJumps
from ruinjax.core.types import Scalar, Tensor, Vector, present
from ruinjax.models.net import NetProcess
from ruinjax.numerics.compound import CUBIC, interpolate
from ruinjax.numerics.quadrature import panels

# Damping over twice the lattice: wrap-around is exp(-23), and rounding grows by at most exp(23 / 2).
_DAMPING = 23.0
ROUNDING = 5e-10
_CLIP_BINS = 8


def jump_at(values: Vector, position: Vector) -> Array:
    """The gap between the values there and those that the nodes further on lead up to."""
    return lax.stop_gradient(
        jnp.abs(interpolate(values, position[:, None] + np.array([0, 3, 6, 9])) @ np.array([1, -3, 3, -1]))
    )


def _shifted(values: Vector, fraction: Scalar) -> Vector:
    """`interpolate` at j - 1 + fraction for every j, by slices, which is several times faster."""
    padded = jnp.concatenate([interpolate(values, np.array([-2.0, -1.0])), values, values[-1:]])
    weights = jnp.polyval(CUBIC, fraction + 1)
    return jnp.asarray(sum(weights[k] * padded[k : k + len(values)] for k in range(4)))


def _damping(size: int) -> np.ndarray:
    return np.exp(-_DAMPING / (2 * size) * np.arange(size))


def _transform(values: Vector) -> Vector:
    return jnp.fft.rfft(values * _damping(len(values)), 2 * len(values))


def _coefficients(spectrum: Vector) -> Vector:
    size = len(spectrum) - 1
    return jnp.fft.irfft(spectrum)[:size] / _damping(size)


def claim_rates(net: NetProcess, step: Scalar, size: int) -> Vector:
    """Rates of claims of j steps, less the total at j = 0. Cubic weights keep each cell's first two moments."""
    x = step * jnp.arange(size + 2)
    excess = net.rate * net.stop_loss(x)
    edges = jnp.minimum(jnp.concatenate([step * np.r_[0, 2.0 ** np.arange(-16, 0, 0.5)], x[1:]]), net.ceiling)
    pieces = net.rate * panels(net.stop_loss, edges, 3)
    areas = jnp.append(pieces[:-size].sum(), pieces[-size:])
    # Splitting a claim between its two neighbours keeps its mean and adds this variance, in squared steps.
    added = (excess[:-1] + excess[1:] - 2 * areas / step) / step
    removed = jnp.append(0, (added[:-1] + added[1:]).at[0].add(added[0]) / 4)
    return jnp.diff(jnp.diff(excess[:-1] / step - removed), prepend=0)


class Period(NamedTuple):
    """Transforms of the claims. The premium of the period is `shift + fraction` steps."""

    whole: Tensor
    shift: Tensor
    fraction: Tensor
    quiet: Tensor
    """The chance of no claim: over the period with check dates, and otherwise over the fraction."""
    remainder: Tensor | None = None
    tick: Tensor | None = None
    """The change of surplus while the premium earns one step."""
    clipped: Tensor | None = None
    clip: Tensor | None = None


def period_of(
    net: NetProcess, length: Scalar, step: Scalar, size: int, ticks: int | None, floor: Scalar | None = None
) -> Period:
    """`ticks` bounds the steps of premium in a period, and is None if ruin counts at its end only.

    With `floor`, `net` is a translated gamma process whose claims up to t are held at or above floor * t.
    """
    z = np.exp(-(_DAMPING + 2j * np.pi * np.arange(size + 1)) / (2 * size))
    rates = claim_rates(net, step, size)
    exponent = _transform(rates)
    if net.sigma is not None:
        exponent += net.sigma**2 / (2 * step**2) * (z + 1 / z - 2)
    income = net.premium * length / step
    shift = jnp.floor(income + 1e-9)
    whole, fraction = jnp.exp(length * exponent), income - shift
    if floor is not None:
        least, index = floor * length / step, jnp.arange(size)
        moved = _coefficients(whole) * (index < least)
        whole += _transform(moved.sum() * jnp.maximum(1 - jnp.abs(index - least), 0) - moved)
    if ticks is None:
        return Period(whole, shift.astype(int), fraction, jnp.exp(length * rates[0]) * (net.sigma is None))
    pace = step / jnp.where(shift > 0, net.premium, jnp.inf)
    period = Period(whole, shift.astype(int), fraction, jnp.exp(fraction * pace * rates[0]))
    period = period._replace(remainder=jnp.exp(fraction * pace * exponent), tick=jnp.exp(pace * exponent) / z)
    if floor is None:
        return period
    times = pace * (jnp.arange(ticks) + fraction)[:, None] + 1e-100
    levels = floor * times * (np.arange(_CLIP_BINS) + 0.5) / _CLIP_BINS / cast(GammaJumps, net.law).scale
    return period._replace(clipped=gammainc(net.rate * times + 1e-12, levels), clip=floor * pace / step)


def survive(period: Period, survival: Vector, ticks: int | None) -> Vector:
    """E survival(U) over the paths not ruined in the period. The last `shift` nodes are out of range."""
    size, fraction = len(survival), period.fraction
    index = jnp.arange(size)
    # Entry x + 1 is for a surplus of x + fraction steps, from x = -1.
    ends = _shifted(survival, fraction)
    if ticks is None:
        # The trapezoid rule from exactly 0, which the lattice straddles.
        weights = jnp.where(index == 0, fraction**2 / 2, jnp.where(index == 1, 1 - (1 - fraction) ** 2 / 2, 1))
    else:
        weights = index > 0
    landing = index + period.shift + 1
    free = jnp.where(
        landing < 0, 0, _coefficients(period.whole * _transform(ends * weights))[jnp.clip(landing, 0, size - 1)]
    )
    if ticks is None:
        return free + jnp.where(landing == 1, period.quiet * (1 - weights[1]) * ends[1], 0)
    return free - _recovered(period, survival, jnp.append(ends[1:], 0), ticks)


def _recovered(period: Period, survival: Vector, ends: Vector, ticks: int) -> Vector:
    """Seal's correction: the paths that were ruined, climbed back through 0, and then stayed above it.

    By the ballot theorem a path from 0 that ends at x after earning y has stayed above 0 with probability x / y. Both
    sums over ticks are polynomials in `period.tick`; with powers split as a * width + b, each is a matrix product.
    """
    size, width = len(ends), math.isqrt(ticks - 1) + 1
    tick = present(period.tick)
    one = jnp.ones_like(tick)
    stride, small = lax.scan(lambda power, _: (power * tick, power), one, length=width)
    large = lax.scan(lambda power, _: (power * stride, power), one, length=width)[1]
    earned = jnp.arange(width**2) + period.fraction
    spectrum = present(period.remainder) * _transform(ends * (jnp.arange(size) + period.fraction))
    left = large * spectrum * (np.r_[1, np.full(size - 1, 2), 1] / (2 * size))
    from_zero = (left.real @ small.real.T - left.imag @ small.imag.T).ravel()[:ticks]
    if period.clipped is not None:
        x = earned[:ticks, None] * (1 - present(period.clip) * np.linspace(0, 1, _CLIP_BINS + 1))
        from_zero += (jnp.diff(x * interpolate(survival, x)) * period.clipped).sum(1)
    from_zero = (from_zero / earned[:ticks].at[0].set(1)).at[0].set(period.quiet * ends[0])
    left_over = period.shift - 1 - jnp.arange(width**2)
    weights = jnp.where(left_over >= 0, from_zero[jnp.clip(left_over, 0, ticks - 1)], 0).reshape(width, width)
    return _coefficients(tick * (large * lax.complex(weights @ small.real, weights @ small.imag)).sum(0))
