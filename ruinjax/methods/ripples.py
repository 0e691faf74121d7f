"""The error that refining cannot see when claims are whole multiples of one amount, or nearly so.

The rate of ruin then jumps whenever the premium has earned that amount again, so on a finite horizon the answer
ripples about a smooth curve. Every grid that is too coarse for the ripples finds the same curve.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.core.types import Scalar, Tensor, Vector
from ruinjax.models.net import NetProcess

_HARMONICS = np.arange(1, 65)
# A sawtooth of period p, integrated, strays from its mean by p / 8 of its jump, which may be twice its mean.
_STRAY = 0.25
# A kink is missed by at most this many steps' worth of ripple.
_STEPS_MISSED = 6.0


def atoms_of(net: NetProcess) -> tuple[Vector, Vector]:
    """The breaks of the retained claims, and the probability that each one holds."""
    sizes = jnp.asarray(net.breaks())
    sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
    masses = net.tail(sizes * (1 - 1e-12)) - net.tail(sizes * (1 + 1e-12))
    ordered = jnp.argsort(sizes)
    sizes, masses = sizes[ordered], masses[ordered]
    return sizes, jnp.where(jnp.diff(sizes, prepend=0) > 1e-12 * sizes, masses, 0)


def _lattice_spacing(net: NetProcess, claims: Scalar) -> Scalar:
    """The spacing of the lattice that the sum of about this many claims keeps to, times the chance that it does."""
    if not len(net.breaks()):
        return 0.0
    sizes, masses = atoms_of(net)
    spacings = jnp.maximum(sizes[jnp.argmax(masses)], 1e-100) / _HARMONICS
    in_phase = jnp.cos(2 * np.pi * sizes / spacings[:, None]) @ masses
    stays = (jnp.exp(claims * (in_phase - 1)) - jnp.exp(-claims)) / -jnp.expm1(-claims)
    # The kinks of a light atom are few and far apart, and there the levels do differ.
    return (spacings * stays).max() * jnp.clip(2 * masses.sum() - 0.6, 0, 1)


def ripple(net: NetProcess, horizon: Scalar, step: Scalar, rise: Tensor) -> Tensor:
    """What a grid of this `step` may miss, where the answer grows with the horizon at the rate `rise`."""
    net, horizon, step, rise = lax.stop_gradient((net, horizon, step, rise))
    claims, missed = net.rate * horizon + 1e-100, _STEPS_MISSED * step
    noise = 0.0 if net.sigma is None else net.sigma**2 * horizon

    def sharpness(variance: Scalar, spacing: Scalar) -> Scalar:
        """Blurred kinks flatten out, or else the grid resolves them."""
        return jnp.exp(-variance * (2 * np.pi**2 / (spacing**2 + 1e-200) + 1 / missed**2))

    spacing = _lattice_spacing(net, claims)
    # The deviation of nearly constant claims, from their mean excess over the mean.
    deviation = np.sqrt(2 * np.pi) * net.stop_loss(net.scale)
    nearly_constant = net.scale * sharpness(noise + jnp.maximum(claims, 1) * deviation**2, net.scale)
    width = jnp.minimum(jnp.maximum(spacing * sharpness(noise, spacing), nearly_constant), missed)
    return _STRAY * rise * jnp.minimum(width / (jnp.abs(net.premium) + 1e-100), horizon)


def recent_rise(by_time: Tensor, horizon: Scalar) -> Tensor:
    """For values at equal steps from time 0, the steepest slope over the last four steps before each."""
    slopes = jnp.abs(jnp.diff(by_time, axis=0, prepend=by_time[:1])) * (len(by_time) - 1) / horizon
    earlier = [slopes[np.maximum(np.arange(len(slopes)) - lag, 0)] for lag in range(4)]
    return jnp.stack(earlier).max(0)
