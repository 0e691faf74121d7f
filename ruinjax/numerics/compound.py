"""Compound sums on a lattice by FFT. The sizes change with every problem, so this is NumPy and compiles nothing."""

from fractions import Fraction

import numpy as np

# Over twice the lattice: wrap-around is exp(-24), and rounding grows by at most exp(12).
DAMPING = 24.0
# For a window that holds nearly all of a law, where little can wrap around and rounding matters more.
LIGHT_DAMPING = 17.0


def cubic_weights(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four nodes around each position, and weights that keep its first three moments."""
    first = np.floor(position + 1e-9)
    t = position - first
    t = np.where(np.abs(t) < 1e-9, np.where(first > 0, 0, t), t)
    weights = np.array(
        [
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        ]
    )
    return first.astype(int) + np.arange(-1, 3).reshape(4, *[1] * np.ndim(position)), weights


def deposited(position: np.ndarray, mass: np.ndarray, size: int) -> np.ndarray:
    """Masses on the nodes 0 to size - 1. What falls above is left out, and what falls below joins node 0."""
    nodes, weights = cubic_weights(np.minimum(position, size + 3))
    return np.bincount(np.maximum(nodes, 0).ravel(), (weights * mass).ravel(), size + 8)[:size]


def read_off(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Cubic interpolation, one-sided at the ends."""
    first = np.clip(np.floor(position).astype(int) - 1, 0, len(values) - 4)
    t = np.minimum(position, len(values) - 1) - first
    weights = (
        -(t - 1) * (t - 2) * (t - 3) / 6,
        t * (t - 2) * (t - 3) / 2,
        -t * (t - 1) * (t - 3) / 2,
        t * (t - 1) * (t - 2) / 6,
    )
    return sum((weight * values[first + k] for k, weight in enumerate(weights)), np.zeros(()))


def convolved(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    count = len(one) + len(other) - 1
    size = 1 << (count - 1).bit_length()
    return np.fft.irfft(np.fft.rfft(one, size) * np.fft.rfft(other, size), size)[:count]


class Circle:
    """Transforms E z^X on a circle inside the unit one, of twice as many points as the window has nodes."""

    def __init__(self, size: int, damping: float = DAMPING) -> None:
        self.size, self.wrapped = size, np.exp(-damping)
        self.log_z = -(damping + 2j * np.pi * np.arange(size + 1)) / (2 * size)
        self._damping = np.exp(-damping / (2 * size) * np.r_[0 : 2 * size - 1, -1])

    def transform(self, masses: np.ndarray) -> np.ndarray:
        """Along the last axis. The last of 2 * size entries is node -1."""
        return np.fft.rfft(masses * self._damping[: masses.shape[-1]], 2 * self.size)

    def masses(self, spectrum: np.ndarray) -> np.ndarray:
        return np.fft.irfft(spectrum)[: self.size] / self._damping[: self.size]

    def wrap_around(self, total: float) -> float:
        """The most that can have come back from beyond a window whose masses add up to `total`."""
        return float(self.wrapped * np.clip(1 - total, 0, 1))

    def amplification(self, masses: np.ndarray) -> float:
        """How much undoing the damping magnifies rounding at the top of the window, beside these masses."""
        return float(np.abs(masses) @ self._damping[: self.size] / self._damping[self.size])

    def exponent(self, position: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The sum of rate (z^position - 1). A claim beyond the window ends the path, so its z is 0."""
        nodes, weights = cubic_weights(np.minimum(position, self.size + 3))
        table = np.bincount((nodes % (2 * self.size)).ravel(), (weights * rates).ravel(), 2 * self.size)
        table[0] = 0
        table[0] = -table.sum()
        table[self.size + 1 : -1] = 0
        return self.transform(table)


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


def merged(values: np.ndarray, masses: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """Point masses with those at one value, but for rounding, joined. The heaviest come first."""
    order = np.argsort(values.ravel())
    values, masses = values.ravel()[order], masses.ravel()[order]
    is_new = np.diff(values, prepend=-np.inf) > rounding
    masses = np.bincount(np.cumsum(is_new) - 1, masses)
    order = np.argsort(-masses)
    return values[is_new][order], masses[order]


def gauss_gamma_nodes(deviation: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for a gamma factor of mean 1, by Golub and Welsch (1969). It suits broad integrands."""
    k, square = np.arange(count), deviation**2
    beside = np.sqrt(k[1:] * square * (1 + (k[1:] - 1) * square))
    nodes, vectors = np.linalg.eigh(np.diag(1 + 2 * k * square) + np.diag(beside, -1))
    return nodes, vectors[0] ** 2


def gamma_nodes(deviation: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule, in the cube root, for a gamma factor of mean 1. It suits integrands that are narrow bumps."""
    from scipy.special import gammainc, gammainccinv, gammaincinv

    shape = deviation**-2
    low, high = gammaincinv(shape, 1e-14) / shape, gammainccinv(shape, 1e-14) / shape
    edges = np.linspace(low ** (1 / 3), high ** (1 / 3), count + 1) ** 3
    if shape < 3:
        # The density is too steep at 0 for that, so each cell stands at its own mean.
        masses = np.diff(gammainc(shape, shape * edges))
        return np.diff(gammainc(shape + 1, shape * edges)) / np.maximum(masses, 1e-300), masses / masses.sum()
    masses = np.exp((shape - 1 / 3) * np.log(edges) - shape * (edges - 1))
    return edges, masses / masses.sum()
