"""What is left of a claim under covers that act on it alone."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ruinjax.claims.law import Law
from ruinjax.claims.sampling import Sampler
from ruinjax.core.tracing import stacked
from ruinjax.core.types import Lanes, Real, Vector
from ruinjax.numerics.quadrature import panels
from ruinjax.numerics.random import Source

_ENDLESS = 1e100


class Kinks(NamedTuple):
    """A map that rises from 0 with `slopes[i]` from `knots[i]` to the next knot. The first knot is 0."""

    knots: Vector
    slopes: Vector

    @classmethod
    def of(cls, knots: Sequence[Real], slopes: Sequence[Real]) -> "Kinks":
        return cls(jnp.minimum(jnp.asarray(stacked(*knots)), _ENDLESS), jnp.asarray(stacked(*slopes)))

    @property
    def heights(self) -> Array:
        return jnp.append(0, jnp.cumsum(self.slopes[:-1] * jnp.diff(self.knots)))

    @property
    def last_slope(self) -> Array:
        return self.slopes[jnp.sum(self.knots < _ENDLESS) - 1]

    def at(self, x: Real) -> Array:
        ends = jnp.append(self.knots[1:], jnp.inf)
        pieces = zip(self.knots, ends, self.slopes, strict=True)
        return sum((slope * (jnp.clip(x, low, high) - low) for low, high, slope in pieces), jnp.zeros(()))

    def inverse(self, y: Real) -> tuple[Array, Array]:
        """The largest claim that leaves at most y, and the piece that it lies on."""
        piece = jnp.sum(jnp.expand_dims(y, -1) >= self.heights[1:], axis=-1)
        slope = self.slopes[piece]
        x = self.knots[piece] + (y - self.heights[piece]) / jnp.where(slope > 0, slope, 1)
        return jnp.where((slope > 0) & (x < _ENDLESS), x, jnp.inf), piece


class Kept(Law):
    """The law of `kinks` at a claim from `law`."""

    law: Law
    kinks: Kinks

    def __init__(self, law: Law, kinks: Kinks) -> None:
        self.law, self.kinks = law, kinks

    @property
    def has_infinite_mass(self) -> bool:  # type: ignore[override]
        return self.law.has_infinite_mass

    def _tail(self, x: Real) -> Real:
        return self.law.tail(self.kinks.inverse(x)[0])

    def _stop_loss(self, x: Real) -> Real:
        knots, slopes = self.kinks
        at_knots = jnp.append(self.law.stop_loss(jnp.where(knots < _ENDLESS, knots, jnp.inf)), 0)
        later = jnp.append(jnp.cumsum((slopes * -jnp.diff(at_knots))[::-1])[::-1], 0)
        gross, piece = self.kinks.inverse(x)
        return slopes[piece] * (self.law.stop_loss(gross) - at_knots[piece + 1]) + later[piece + 1]

    def _moment(self, order: Real) -> Real:
        edges = jnp.sort(jnp.concatenate([jnp.zeros(1), self.landmarks(), self.breaks()]))
        body = panels(lambda x: order * (x + 1e-300) ** (order - 1) * self.tail(x), edges, 10).sum()
        is_infinite = jnp.isinf(self.law.moment(order)) & (self.kinks.last_slope > 0)
        return jnp.where(order == 1, self._stop_loss(0.0), jnp.where(is_infinite, jnp.inf, body))

    def _mgf_limit(self) -> Real:
        slope = self.kinks.last_slope
        return jnp.where(slope > 0, self.law.mgf_limit / jnp.where(slope > 0, slope, 1), jnp.inf)

    def breaks(self) -> Vector:
        heights = jnp.where(self.kinks.knots < _ENDLESS, self.kinks.heights, 0)
        return jnp.concatenate([heights[1:], self.kinks.at(jnp.asarray(self.law.breaks()))])

    def landmarks(self) -> Vector:
        return lax.stop_gradient(self.kinks.at(self.law.landmarks()))

    def with_gross(self, law: Law) -> Law:
        return Kept(self.law.with_gross(law), self.kinks)

    def sampler(self) -> Sampler:
        return _Mapped(self.law.sampler(), self.kinks)


class _Mapped(Sampler):
    gross: Sampler
    kinks: Kinks

    def draw(self, source: Source) -> Lanes:
        return self.kinks.at(self.gross.draw(source).astype(float))
