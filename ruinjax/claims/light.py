"""Parametric laws with light tails."""

import jax.numpy as jnp
from jax.scipy.special import gammaincc, gammaln

from ruinjax.claims.law import Law
from ruinjax.claims.sampling import Inversion, Sampler
from ruinjax.errors import wrong
from ruinjax.spec import known_true, number
from ruinjax.tracing import Real, has_tracers

_MAX_ERLANG_PHASES = 30


class InvertibleLaw(Law):
    """A law whose subclass gives `inverse_tail(p)`, the x with P(X > x) = p, in the precision of p."""

    def sampler(self) -> Sampler:
        return Inversion(self)


class Exponential(InvertibleLaw):
    """P(X > x) = exp(-x / mean)."""

    scale: Real

    def __init__(self, mean: Real) -> None:
        self.scale = number("mean", mean, above=0)

    @property
    def mean(self) -> Real:
        return self.scale

    def _tail(self, x: Real) -> Real:
        return jnp.exp(-x / self.scale)

    def _stop_loss(self, x: Real) -> Real:
        return self.scale * self._tail(x)

    def _moment(self, order: Real) -> Real:
        return self.scale**order * jnp.round(jnp.exp(gammaln(order + 1)), 10)

    def _mgf_limit(self) -> Real:
        return 1 / self.scale

    def _growth(self, r: Real) -> Real:
        return self.scale / (1 - r * self.scale)

    def phases(self) -> tuple[Real, Real]:
        return jnp.ones(1), -jnp.ones((1, 1)) / self.scale

    def inverse_tail(self, p: Real) -> Real:
        return -self.scale * jnp.log(p)


class Gamma(Law):
    """Density proportional to x^(shape - 1) exp(-x / scale)."""

    shape: Real
    scale: Real

    def __init__(self, shape: Real, scale: Real) -> None:
        self.shape, self.scale = number("shape", shape, above=0), number("scale", scale, above=0)

    def _tail(self, x: Real) -> Real:
        return gammaincc(self.shape, x / self.scale)

    def _stop_loss(self, x: Real) -> Real:
        z = x / self.scale
        return self.scale * (
            (self.shape - z) * self._tail(x) + jnp.exp(self.shape * jnp.log(z) - z - gammaln(self.shape))
        )

    def _moment(self, order: Real) -> Real:
        return self.scale**order * self.shape * jnp.exp(gammaln(self.shape + order) - gammaln(self.shape + 1))

    def _mgf_limit(self) -> Real:
        return 1 / self.scale

    def _growth(self, r: Real) -> Real:
        return jnp.expm1(-self.shape * jnp.log1p(-r * self.scale)) / r

    def phases(self) -> tuple[Real, Real] | None:
        if has_tracers(self.shape) or self.shape % 1 or self.shape > _MAX_ERLANG_PHASES:
            return None
        count = int(self.shape)
        return jnp.eye(count)[0], (jnp.eye(count, k=1) - jnp.eye(count)) / self.scale


class Uniform(InvertibleLaw):
    """Uniform between `low` and `high`."""

    low: Real
    high: Real

    def __init__(self, low: Real, high: Real) -> None:
        self.low, self.high = number("low", low, least=0), number("high", high, above=0)
        if known_true(self.high <= self.low):
            raise wrong("high", high, f"must be greater than low = {low}; use Constant for a single size")

    def _tail(self, x: Real) -> Real:
        return jnp.clip((self.high - x) / (self.high - self.low), 0, 1)

    def _stop_loss(self, x: Real) -> Real:
        return jnp.maximum(self.low - x, 0) + self._tail(x) ** 2 * (self.high - self.low) / 2

    def _moment(self, order: Real) -> Real:
        return (self.high ** (order + 1) - self.low ** (order + 1)) / ((order + 1) * (self.high - self.low))

    def _mgf_limit(self) -> Real:
        return jnp.inf

    def breaks(self) -> Real:
        return jnp.array([self.low, self.high])

    def inverse_tail(self, p: Real) -> Real:
        return self.high - p * (self.high - self.low)


class Constant(InvertibleLaw):
    """Every claim has the same size."""

    size: Real

    def __init__(self, size: Real) -> None:
        self.size = number("size", size, above=0)

    def _tail(self, x: Real) -> Real:
        return jnp.where(x < self.size, 1.0, 0.0)

    def _stop_loss(self, x: Real) -> Real:
        return jnp.maximum(self.size - x, 0)

    def _moment(self, order: Real) -> Real:
        return self.size**order

    def _mgf_limit(self) -> Real:
        return jnp.inf

    def _growth(self, r: Real) -> Real:
        return jnp.expm1(r * self.size) / r

    def breaks(self) -> Real:
        return jnp.array([self.size])

    def inverse_tail(self, p: Real) -> Real:
        return jnp.full_like(p, self.size)
