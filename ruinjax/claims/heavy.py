"""Parametric laws whose tails are, or can be, heavy."""

import math

import jax.numpy as jnp
from jax.scipy.special import betaln, gammaincc, gammaln, ndtr

from ruinjax.claims.law import Law
from ruinjax.claims.light import InvertibleLaw
from ruinjax.claims.sampling import Sampler
from ruinjax.core.errors import wrong
from ruinjax.core.spec import known_true, number
from ruinjax.core.tracing import stacked
from ruinjax.core.types import Lanes, Real, Scalar, Tensor, Vector
from ruinjax.numerics.random import Source
from ruinjax.numerics.roots import first_failure
from ruinjax.numerics.special import incomplete_beta


def _expm1(x: Tensor) -> Tensor:
    """For x >= 0. In single precision this is several times faster than XLA's expm1."""
    if x.dtype == jnp.float64:
        return jnp.expm1(x)
    return jnp.where(x < 0.03, x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))), jnp.exp(x) - 1)


def _burr_moment(shape: Scalar, ratio: Scalar) -> Scalar:
    exists = ratio < shape
    return jnp.where(exists, ratio * jnp.exp(_log_beta(jnp.where(exists, shape - ratio, 1.0), ratio)), jnp.inf)


def _log_beta(a: Scalar, b: Scalar) -> Scalar:
    # JAX's betaln keeps only seven digits for arguments above 8, and this form loses its digits above 1e6.
    return jnp.where(a + b < 1e6, gammaln(a) + gammaln(b) - gammaln(a + b), betaln(a, b))


class Lomax(InvertibleLaw):
    """P(X > x) = (1 + x / scale)^-shape, which the ruin literature often calls Pareto.

    >>> print(f"{rj.Lomax(shape=3, scale=2).mean:.4f}")
    1.0000
    """

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: Scalar, scale: Scalar) -> None:
        self.shape, self.scale = number("shape", shape, above=0), number("scale", scale, above=0)

    @staticmethod
    def matching_moments(mean: float, ratio: float) -> tuple[float, float]:
        if ratio <= 1:
            raise wrong("sd", ratio * mean, "must be greater than the mean for a Lomax law; try Gamma or LogNormal")
        shape = 2 * ratio**2 / (ratio**2 - 1)
        return shape, mean * (shape - 1)

    @property
    def has_mean(self) -> bool:
        return not known_true(self.shape <= 1)

    def _tail(self, x: Real) -> Real:
        return jnp.exp(-self.shape * jnp.log1p(x / self.scale))

    def _stop_loss(self, x: Real) -> Real:
        return (self.scale + x) * self._tail(x) / jnp.maximum(self.shape - 1, 0)

    def _moment(self, order: Real) -> Real:
        return _scaled(self.scale**order, _burr_moment(self.shape, order))

    def inverse_tail(self, p: Real) -> Real:
        return self.scale * _expm1(jnp.log(p) * (-1 / self.shape))


class Pareto(InvertibleLaw):
    """P(X > x) = (x / minimum)^-shape from the minimum on.

    >>> print(f"{rj.Pareto(shape=2, minimum=10).tail(20):.4f}")
    0.2500
    """

    shape: Scalar
    minimum: Scalar

    def __init__(self, shape: Scalar, minimum: Scalar) -> None:
        self.shape, self.minimum = number("shape", shape, above=0), number("minimum", minimum, above=0)

    @staticmethod
    def matching_moments(mean: float, ratio: float) -> tuple[float, float]:
        shape = 1 + math.sqrt(1 + 1 / ratio**2)
        return shape, mean * (shape - 1) / shape

    @property
    def has_mean(self) -> bool:
        return not known_true(self.shape <= 1)

    def _tail(self, x: Real) -> Real:
        return jnp.maximum(x / self.minimum, 1) ** -self.shape

    def _stop_loss(self, x: Real) -> Real:
        top = jnp.maximum(x, self.minimum)
        return top - x + top * self._tail(x) / jnp.maximum(self.shape - 1, 0)

    def _moment(self, order: Real) -> Real:
        exists = order < self.shape
        return jnp.where(exists, self.shape * self.minimum**order / jnp.where(exists, self.shape - order, 1), jnp.inf)

    def breaks(self) -> Vector:
        return stacked(self.minimum)

    def inverse_tail(self, p: Real) -> Real:
        return self.minimum * jnp.exp(jnp.log(p) * (-1 / self.shape))


class Burr(InvertibleLaw):
    """P(X > x) = (1 + (x / scale)^power)^-shape.

    >>> print(f"{rj.Burr(shape=2, power=3, scale=5).tail(5):.4f}")
    0.2500
    """

    shape: Scalar
    power: Scalar
    scale: Scalar

    def __init__(self, shape: Scalar, power: Scalar, scale: Scalar) -> None:
        self.power, self.scale = number("power", power, above=0), number("scale", scale, above=0)
        self.shape = number("shape", shape, above=0)

    @property
    def has_mean(self) -> bool:
        return not known_true(self.shape * self.power <= 1)

    def _log_base(self, x: Real) -> Tensor:
        return jnp.logaddexp(0, self.power * jnp.log(x / self.scale))

    def _tail(self, x: Real) -> Real:
        return jnp.exp(-self.shape * self._log_base(x))

    def _stop_loss(self, x: Real) -> Real:
        a, b, log_base = self.shape - 1 / self.power, 1 / self.power, self._log_base(x)
        # Each form keeps its digits on its own side of the scale.
        near = 1 - incomplete_beta(b, a, -jnp.expm1(-log_base))
        far = incomplete_beta(a, b, jnp.exp(-log_base))
        return self._moment(1.0) * jnp.where(a > 0, jnp.where((x < self.scale) & (near > 0.1), near, far), 1)

    def _moment(self, order: Real) -> Real:
        return _scaled(self.scale**order, _burr_moment(self.shape, order / self.power))

    def inverse_tail(self, p: Real) -> Real:
        log_base = -jnp.log(p) / self.shape
        return self.scale * jnp.exp((log_base + jnp.log(-jnp.expm1(-log_base))) / self.power)


class Weibull(InvertibleLaw):
    """P(X > x) = exp(-(x / scale)^shape), heavy for a shape below 1.

    >>> print(f"{rj.Weibull(shape=0.5, scale=1).mean:.4f}")
    2.0000
    """

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: Scalar, scale: Scalar) -> None:
        self.shape, self.scale = number("shape", shape, above=0), number("scale", scale, above=0)

    @staticmethod
    def matching_moments(mean: float, ratio: float) -> tuple[float, float]:
        wanted = math.log1p(ratio**2)
        power = first_failure(lambda p: math.lgamma(1 + 2 * p) - 2 * math.lgamma(1 + p) < wanted, 1.0)
        return 1 / power, mean / math.gamma(1 + power)

    def _hazard(self, x: Real) -> Tensor:
        return jnp.exp(jnp.clip(self.shape * jnp.log(x / self.scale), -690, 12))

    def _tail(self, x: Real) -> Real:
        return jnp.exp(-self._hazard(x))

    def _stop_loss(self, x: Real) -> Real:
        hazard, mean = self._hazard(x), self._moment(1.0)
        return jnp.where(hazard < 1e-17, mean - x, mean * gammaincc(1 / self.shape, hazard))

    def _moment(self, order: Real) -> Real:
        return self.scale**order * jnp.exp(gammaln(1 + order / self.shape))

    def _mgf_limit(self) -> Scalar:
        return jnp.where(self.shape > 1, jnp.inf, jnp.where(self.shape == 1, 1 / self.scale, 0.0))

    def inverse_tail(self, p: Real) -> Real:
        return self.scale * jnp.exp(jnp.log(-jnp.log(p)) / self.shape)


class LogNormal(Law):
    """log X is normal with mean `mu` and standard deviation `sigma`.

    >>> print(f"{rj.LogNormal(mean=1, sd=1.5).moment(2):.4f}")
    3.2500
    """

    mu: Scalar
    sigma: Scalar

    def __init__(self, mu: Scalar, sigma: Scalar) -> None:
        self.mu, self.sigma = number("mu", mu, least=-100, most=100), number("sigma", sigma, above=0, most=10)

    @staticmethod
    def matching_moments(mean: float, ratio: float) -> tuple[float, float]:
        variance = math.log1p(ratio**2)
        return math.log(mean) - variance / 2, math.sqrt(variance)

    def _tail(self, x: Real) -> Real:
        return ndtr((self.mu - jnp.log(x)) / self.sigma)

    def _stop_loss(self, x: Real) -> Real:
        return self._moment(1.0) * ndtr((self.mu - jnp.log(x)) / self.sigma + self.sigma) - x * self._tail(x)

    def _moment(self, order: Real) -> Real:
        return jnp.exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    def sampler(self) -> Sampler:
        return _BoxMuller(self.mu, self.sigma)


class _BoxMuller(Sampler):
    """The radius takes the fine uniform, which keeps the far tail that inversion in single precision would lose."""

    mu: Scalar
    sigma: Scalar

    def draw(self, source: Source) -> Lanes:
        normal = jnp.sqrt(-2 * jnp.log(source.fine())) * jnp.cos(math.pi * source.coarse())
        return jnp.exp(jnp.asarray(self.mu, source.dtype) + jnp.asarray(self.sigma, source.dtype) * normal)


def _scaled(factor: Scalar, moment: Scalar) -> Scalar:
    """factor * moment, with no NaN in the derivative where the moment is infinite."""
    finite = jnp.isfinite(moment)
    return jnp.where(finite, factor * jnp.where(finite, moment, 0), jnp.inf)
