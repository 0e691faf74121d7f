"""The two-block Simpson scheme for r = forcing + kernel * rough + kernel * r, where * is convolution.

On each block of two steps r is the quadratic through its three nodes, and the kernel is integrated against that
quadratic exactly. The block equations form a 2 by 2 lower-triangular Toeplitz system, so one division of power
series, by FFT, gives what forward substitution would.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruinjax.core.arrays import iterated, xp
from ruinjax.core.kernels import compiled
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Flags, Matrix, Real, Scalar, Tensor, Vector
from ruinjax.methods.safety import FFT_ROUNDING, WRAPPED_BLOCKS

# From a cell's moments of t^p to the weights of a block's three nodes, in its first and its second cell.
_FIRST_CELL = np.linalg.inv(np.vander([0.0, 1, 2], increasing=True))
_SECOND_CELL = np.linalg.inv(np.vander([-1.0, 0, 1], increasing=True))
# From moments of t^p to the coefficients, in 1 - t, of the nearest quadratic.
_PROJECT = np.linalg.inv(1 / (np.add.outer(range(3), range(3)) + 1)) @ np.array([[1, 0, 0], [1, -1, 0], [1, -2, 1]])
_QUARTIC = np.linalg.inv(np.vander(np.linspace(0, 1, 5), increasing=True)).T
# Over four times the grid, this damping balances wrap-around, exp(-4 d), against rounding, 1e-16 exp(d).
_DAMPING = 7.2
_MAX_EXPONENT = 600.0


class Nodal(NamedTuple):
    """A smooth function on a uniform grid, read through quartics on every four steps."""

    values: Vector
    step: Scalar

    def _pieces(self, x: Real) -> tuple[Matrix, Vector, Vector]:
        nodes = xp.concatenate([self.values[:-1].reshape(-1, 4), self.values[4::4, None]], axis=1)
        position = x / (4 * self.step)
        index = xp.clip(xp.ceil(position).astype(int) - 1, 0, len(nodes) - 1)
        return nodes @ _QUARTIC, index, position - index

    def at(self, x: Real) -> Tensor:
        coefficients, index, s = self._pieces(x)
        return xp.polyval(coefficients[index].T[::-1], s)

    def running_integrals(self, x: Real) -> tuple[Real, Real]:
        """The integrals of r(y) and of y r(y) from 0 to x."""
        coefficients, index, s = self._pieces(x)
        plain, weighted = coefficients / np.arange(1, 6), coefficients / np.arange(2, 7)
        whole = xp.stack([plain.sum(1), weighted.sum(1) + xp.arange(len(plain)) * plain.sum(1)])
        before = xp.pad(xp.cumsum(whole, axis=1), ((0, 0), (1, 0)))[:, index]
        part = s * xp.polyval(plain[index].T[::-1], s)
        moment = index * part + s**2 * xp.polyval(weighted[index].T[::-1], s)
        return 4 * self.step * (before[0] + part), (4 * self.step) ** 2 * (before[1] + moment)


def _tilt(kernel: Matrix, cells: Scalar) -> Scalar:
    """The rate per step at which the solution decays. Tilting by it lets the FFT keep the tail's relative accuracy."""
    mass = xp.maximum(kernel[:, 0], 0)
    log_mass = xp.log(xp.maximum(mass, 1e-305))
    position = xp.arange(1, len(mass) + 1) - xp.clip(kernel[:, 1] / xp.maximum(mass, 1e-305), 0, 1 - 1e-9)
    limit = _MAX_EXPONENT / cells
    log_mass = xp.where(xp.arange(len(mass)) < cells, log_mass, -xp.inf)

    def newton(rate: Array) -> Array:
        terms = xp.exp(log_mass + rate * position)
        return xp.clip(rate - xp.log(terms.sum()) * terms.sum() / (terms @ position), -limit, limit)

    # The logarithm of the tilted mass is convex, so Newton's steps from above fall straight to its root.
    root = iterated(newton, xp.minimum(xp.min(-log_mass / position), limit), 14)
    return xp.minimum(root, (log_mass.max() - log_mass[cells - 1]) / cells)


def solve_blocks(kernel: Matrix, rough: Matrix, forcing: Vector, step: Scalar, extent: Scalar) -> tuple[Nodal, Vector]:
    """r up to `extent`, and a bound on its rounding at each node. `kernel` and `rough` are cell moments."""
    steps = len(kernel)
    cells = xp.clip(4 * xp.ceil(extent / (4 * step)).astype(int), 4, steps)
    needed = xp.arange(steps + 1) <= cells
    kernel, rough = (xp.where(needed[1:, None], part, 0) for part in (kernel, rough))
    reach = xp.minimum(xp.arange(steps + 1), cells)
    tilt = stop_gradient(_tilt(stop_gradient(kernel), cells))
    damping = xp.exp(tilt * reach - _DAMPING * xp.arange(steps + 1) / steps)
    # Projecting `rough` on quadratics leaves an error that is the product of both functions' residuals.
    values, wrapped = _solved(kernel, rough @ _PROJECT / step, xp.where(needed, forcing, 0), damping, needed)
    envelope = xp.exp(-tilt * reach)
    rounding = FFT_ROUNDING * xp.max(xp.abs(values) / envelope) + WRAPPED_BLOCKS * wrapped
    return Nodal(values, step), stop_gradient(rounding * envelope)


@compiled()
def _solved(kernel: Matrix, rough: Matrix, forcing: Vector, damping: Vector, needed: Flags) -> tuple[Array, Array]:
    """r at the `needed` nodes. Every series is multiplied by `damping` on its way into the FFT.

    Also what is left at the end of the circle, and wraps around. That is all of r if a grid is so coarse that its
    solution outgrows the damping.
    """
    steps = len(kernel)
    spectra = jnp.fft.rfft(jnp.concatenate([kernel, rough], axis=1).T * damping[:-1], 2 * steps)
    known = jnp.fft.irfft((spectra[:3] * spectra[3:]).sum(0))[:steps] + forcing[1:] * damping[:-1]
    known = jnp.where(needed[1:], known, 0)

    def delayed(series: Tensor) -> Tensor:
        return jnp.concatenate([jnp.zeros_like(series[:1]), series[:-1]])

    first, second, per_block = kernel @ _FIRST_CELL, kernel @ _SECOND_CELL, damping[:-1:2]
    rows = []
    for weights, source in (
        (first[::2] + delayed(second[1::2]), known[::2]),
        (first[1::2] + second[::2], known[1::2] / damping[1]),
    ):
        start, middle, end = weights.T
        rows += [middle * per_block, (delayed(start) + end) * per_block, source + forcing[0] * start * per_block]
    a, b, odd_source, c, d, even_source = jnp.fft.rfft(jnp.stack(rows), 2 * steps)
    numerators = jnp.stack([(1 - d) * odd_source + b * even_source, c * odd_source + (1 - a) * even_source])
    damped = jnp.fft.irfft(numerators / ((1 - a) * (1 - d) - b * c))
    values = jnp.append(forcing[0], (damped[:, : steps // 2] / per_block).T.ravel())
    return jnp.where(needed, values, 0), jnp.abs(damped[:, -1]).max()
