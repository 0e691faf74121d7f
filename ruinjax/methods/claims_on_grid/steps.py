"""Steps that put round amounts on the nodes of an even grid."""

from fractions import Fraction

import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.kernels import set_up
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Real, Scalar, Tensor, Vector
from ruinjax.methods.claims_on_grid.atoms import TIE

_MOST_PARTS = 4096


def step_through(amount: Scalar, least: Scalar) -> Tensor:
    """The least step from `least` up that goes into the amount, and moves with it. For a smaller amount, `least`."""
    count = xp.floor(stop_gradient(amount) / stop_gradient(least) * (1 + TIE))
    return xp.where(count > 0, amount / xp.maximum(count, 1), least)


def common_unit(amounts: np.ndarray, least: float) -> float | None:
    """The largest amount, not below `least`, of which all are whole multiples."""
    amounts = np.unique(np.abs(amounts))
    amounts = amounts[amounts > 1e-9 * least]
    unit = float(amounts[0]) if len(amounts) else 0.0
    while unit >= least:
        misses = np.abs(amounts / unit - np.round(amounts / unit))
        if misses.max() < 1e-8:
            return unit
        ratio = Fraction(float(amounts[np.argmax(misses > 1e-8)]) / unit).limit_denominator(max(int(unit / least), 1))
        if ratio.denominator == 1:
            return None
        unit /= ratio.denominator
    return None


def is_multiple(amounts: Real, unit: Real) -> Tensor:
    return xp.abs(amounts / unit - xp.round(amounts / unit)) < 1e-8


@set_up()
def unit_of_most(amounts: Vector, least: Scalar) -> Scalar:
    """The whole part of the first amount, not below `least`, that goes into most. Earlier amounts count for more."""
    amounts = xp.append(xp.where(xp.isfinite(amounts), xp.abs(amounts), 0), least)
    units = amounts[xp.argmax(amounts >= least)] / np.arange(1, _MOST_PARTS + 1)
    scores = np.arange(len(amounts) - 1, 0, -1.0) ** 2 @ is_multiple(amounts[:-1, None], units)
    return units[xp.argmax(xp.where(units >= least, scores, -1))]
