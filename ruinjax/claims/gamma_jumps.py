"""The jumps of a gamma process."""

from typing import ClassVar

from ruinjax.claims.law import Law
from ruinjax.core.arrays import xp
from ruinjax.core.types import Real, Scalar, Tensor
from ruinjax.numerics.special import exponential_integral, gammaln


class GammaJumps(Law):
    """The Levy measure exp(-x / scale) dx / x.

    Its mass is infinite, but tails, moments and `growth` mean what they do for a law, so treaties, prices and solvers
    treat a gamma process as a compound Poisson one whose rate is the shape.
    """

    has_infinite_mass: ClassVar[bool] = True
    has_gamma_sums: ClassVar[bool] = True
    scale: Real

    def __init__(self, scale: Real) -> None:
        self.scale = scale

    def _tail(self, x: Real) -> Real:
        return exponential_integral(x / self.scale)

    def _stop_loss(self, x: Real) -> Real:
        return self.scale * xp.exp(-x / self.scale) - x * self._tail(x)

    def _moment(self, order: Real) -> Real:
        return self.scale**order * xp.exp(gammaln(order))

    def _mgf_limit(self) -> Scalar:
        return 1 / self.scale

    def _growth(self, r: Real) -> Real:
        return -xp.log1p(-r * self.scale) / r

    def exponent(self, s: Tensor) -> Tensor:
        """The integral of exp(-s x) - 1, for complex s."""
        real, imaginary = 1 + self.scale * s.real, self.scale * s.imag
        # XLA's complex logarithm takes twice as long.
        return -xp.log(real**2 + imaginary**2) / 2 - 1j * xp.arctan2(imaginary, real)
