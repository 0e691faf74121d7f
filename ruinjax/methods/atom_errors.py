"""The errors that refining cannot see on a finite horizon, when claims have atoms or are nearly constant.

With whole multiples of one amount, the rate of ruin jumps whenever the premium has earned that amount again, so the
answer oscillates about a smooth curve. Every grid that is too coarse for that finds the same curve.
"""

import numpy as np

from ruinjax.claims.law import Law
from ruinjax.core.arrays import xp
from ruinjax.core.kernels import set_up
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Real, Scalar, Tensor, Vector
from ruinjax.methods.claims_on_grid.atoms import atoms_of
from ruinjax.methods.safety import (
    KINK_HEIGHT,
    LATTICE_RIPPLE_RISE,
    LIGHT_ATOMS,
    RESOLVED_RIPPLE,
    RIPPLE_HEIGHT,
    STEPS_MISSED,
)
from ruinjax.models.net import NetProcess

_HARMONICS = np.arange(1, 65)
_KINK_ATOMS, _KINK_REPEATS = 3, np.arange(3.0)
_NEGLIGIBLE_TIE = 0.01


def lattice_spacing(net: Law | NetProcess, claims: Scalar) -> Scalar:
    """The spacing of the lattice that the sum of about this many claims keeps to, times the chance that it does."""
    if not len(net.breaks()):
        return 0.0
    sizes, masses = atoms_of(net)
    spacings = xp.maximum(sizes[xp.argmax(masses)], 1e-100) / _HARMONICS
    in_phase = xp.cos(2 * np.pi * sizes / spacings[:, None]) @ masses
    stays = (xp.exp(claims * (in_phase - 1)) - xp.exp(-claims)) / -xp.expm1(-claims)
    return (spacings * stays).max() * xp.clip(2 * (masses.sum() - LIGHT_ATOMS), 0, 1)


def periodic_error(net: NetProcess, horizon: Scalar, step: Scalar, rise: Real, resolved: float = 1.0) -> Tensor:
    """What a grid of this `step` may miss, where the answer grows with the horizon at the rate `rise`.

    A grid that follows the ripple only rounds its kinks, and counts down to the part `resolved` of their width.
    """
    net, horizon, step, rise = stop_gradient((net, horizon, step, rise))
    if net.law.has_infinite_mass:
        return 0 * xp.asarray(rise)
    claims, missed = net.rate * horizon + 1e-100, STEPS_MISSED * step
    noise = 0.0 if net.sigma is None else net.sigma**2 * horizon

    def sharpness(variance: Scalar, spacing: Scalar) -> Scalar:
        """Blurred kinks flatten out, or else the grid resolves them."""
        return xp.exp(-variance * (2 * np.pi**2 / (spacing**2 + 1e-200) + 1 / missed**2))

    spacing = lattice_spacing(net, claims)
    # The deviation of nearly constant claims, from their mean excess over the mean.
    deviation = np.sqrt(2 * np.pi) * net.stop_loss(net.scale)
    nearly_constant = net.scale * sharpness(noise + xp.maximum(claims, 1) * deviation**2, net.scale)
    period = xp.maximum(spacing * sharpness(noise, spacing), nearly_constant)
    width = xp.minimum(period, missed * xp.clip(missed / (period + 1e-100), resolved, 1))
    return RIPPLE_HEIGHT * rise * xp.minimum(width / (xp.abs(net.premium) + 1e-100), horizon)


def usual_rise(value: Tensor, horizon: Scalar) -> Tensor:
    """For `periodic_error`, where the rate at which the answer grows with the horizon is not known."""
    size = stop_gradient(xp.abs(value))
    return LATTICE_RIPPLE_RISE * size * (1 - xp.log(xp.clip(size, 1e-300, 1))) / horizon


def _near_kinks(net: NetProcess, times: Vector, step: Scalar, u: Tensor) -> Tensor:
    """What a grid may miss, at each time and `u`, beside the kinks that single atoms send along the characteristics.

    At u = k a - c t, ruin by time t just needs k claims of size a and no other, so the derivative in u jumps there.
    """
    if not len(net.breaks()) or net.law.has_infinite_mass:
        return np.zeros(())
    net, times, step, u = stop_gradient((net, times, step, u))
    sizes, masses = atoms_of(net).heaviest(_KINK_ATOMS)
    rates, time = net.rate * masses[:, None], xp.reshape(times, (-1, *[1] * (xp.ndim(u) + 2)))
    earlier = xp.exp(-net.rate * time) * (rates * time) ** _KINK_REPEATS / np.maximum(_KINK_REPEATS, 1)
    stray = KINK_HEIGHT * rates * earlier * xp.minimum(step / (xp.abs(net.premium) + 1e-100), time)
    distance = xp.asarray(u)[..., None, None] - (_KINK_REPEATS + 1) * sizes[:, None] + net.premium * time
    blur = 0.0 if net.sigma is None else net.sigma**2 * time / step**2
    return (stray * xp.exp(-((distance / (STEPS_MISSED * step)) ** 2) - blur)).sum((-2, -1))


def _recent_rise(by_time: Tensor, horizon: Scalar) -> Tensor:
    """For values at equal steps from time 0, the steepest rise over the last four steps before each."""
    rises = xp.abs(xp.diff(by_time, axis=0, prepend=by_time[:1])) * (len(by_time) - 1) / horizon
    earlier = [rises[np.maximum(np.arange(len(rises)) - lag, 0)] for lag in range(4)]
    return xp.stack(earlier).max(0)


def unseen_error(net: NetProcess, times: Vector, step: Scalar, u: Tensor, by_time: Tensor) -> Tensor:
    """What ripples and kinks hide from a grid whose answers at the `times` are `by_time`."""
    horizon = times[-1]
    ripples = periodic_error(net, horizon, step, _recent_rise(by_time, horizon), RESOLVED_RIPPLE)
    return ripples + _near_kinks(net, times, step, u) * xp.maximum(xp.abs(by_time), 1)


@set_up()
def chance_of_a_tie(net: NetProcess, period: Scalar) -> Scalar:
    """About that of a surplus of exactly 0 at a check, half of which a lattice counts as ruin; 0 if it is small."""
    if not len(net.breaks()):
        return 0.0
    _, masses = stop_gradient(atoms_of(net))
    expected = stop_gradient(net.rate * period)
    chance = xp.exp(-expected * (1 - masses.sum())) * masses.max() / xp.sqrt(1 + expected)
    return chance * (chance > _NEGLIGIBLE_TIE) * (expected > 0)
