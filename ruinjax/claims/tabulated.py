"""A law given as a table of its tail."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp

from ruinjax.claims.law import Law
from ruinjax.core.spec import array, known_true, number
from ruinjax.core.tracing import stacked
from ruinjax.core.types import Real, Scalar, Vector
from ruinjax.numerics.quadrature import panels


class Tabulated(Law):
    """The cubic through the tail `survival` and its slope `-density` at the knots `x`.

    Beyond the last knot the tail goes on as the power law with the same hazard, or has ended. `error` is the
    table's relative error, which results then count, and `mgf_limit` says where the mgf ends if that is known.

    >>> print(f"{rj.Tabulated([0, 4], [1, 0], [0.25, 0.25]).mean:.4f}")
    2.0000
    """

    x: Vector
    survival: Vector
    density: Vector

    error: Scalar
    stated_limit: Scalar | None
    stored_if_set: ClassVar[tuple[str, ...]] = ("error",)

    def __init__(
        self, x: Vector, survival: Vector, density: Vector, *, error: Scalar = 0.0, mgf_limit: Scalar | None = None
    ) -> None:
        self.error = number("error", error, least=0)
        self.stated_limit = None if mgf_limit is None else number("mgf_limit", mgf_limit, least=0, infinite=True)
        self.x, self.survival = array("x", x, least=0), array("survival", survival, least=0, most=1)
        self.density = array("density", density, least=0)

    def arguments(self) -> dict[str, Any]:
        return dict(
            x=self.x, survival=self.survival, density=self.density, error=self.error, mgf_limit=self.stated_limit
        )

    @property
    def table_error(self) -> Scalar:
        return self.error

    @property
    def has_mean(self) -> bool:
        return not known_true(self.x[-1] * self.density[-1] < (1 + 1e-6) * self.survival[-1])

    def _median(self) -> Scalar:
        return self.x[jnp.argmax(self.survival < 0.5)]

    def _index(self) -> Scalar:
        return jnp.where(self.survival[-1] > 0, self.x[-1] * self.density[-1] / (self.survival[-1] + 1e-300), 1e30)

    def _tail(self, x: Real) -> Real:
        i = jnp.clip(jnp.searchsorted(self.x, x, side="right") - 1, 0, len(self.x) - 2)
        width = self.x[i + 1] - self.x[i]
        t = jnp.clip((x - self.x[i]) / width, 0, 1)
        bend = width * t * (1 - t) * (t * self.density[i + 1] - (1 - t) * self.density[i])
        inside = self.survival[i] + (self.survival[i + 1] - self.survival[i]) * t**2 * (3 - 2 * t) + bend
        return jnp.where(x < self.x[-1], inside, self.survival[-1] * jnp.maximum(x / self.x[-1], 1) ** -self._index())

    def _stop_loss(self, x: Real) -> Real:
        edges, top = jnp.append(0, self.x), jnp.maximum(x, self.x[-1])
        above = jnp.append(jnp.cumsum(panels(self._tail, edges, 2)[::-1])[::-1], 0)
        i = jnp.minimum(jnp.searchsorted(edges, x), len(self.x))
        rest = panels(self._tail, jnp.stack([jnp.minimum(x, edges[i]), edges[i]], -1), 2)[..., 0]
        return above[i] + rest + top * self._tail(top) / jnp.maximum(self._index() - 1, 0)

    def _moment(self, order: Real) -> Real:
        body = panels(lambda x: order * (x + 1e-300) ** (order - 1) * self._tail(x), jnp.append(0, self.x), 4).sum()
        exists = self._index() > order + 1e-6
        rest = order * self.x[-1] ** order * self.survival[-1] / jnp.where(exists, self._index() - order, 1)
        return jnp.where(exists, body + rest, jnp.inf)

    def _mgf_limit(self) -> Scalar:
        if self.stated_limit is not None:
            return self.stated_limit
        # A hazard that is still falling at the far end marks a heavy tail.
        hazard = self.density / (self.survival + 1e-300)
        halfway = hazard[jnp.argmax(self.survival**2 <= self.survival[-1])]
        light = jnp.where(hazard[-1] > 0.9 * halfway, jnp.minimum(hazard[-1], halfway), 0)
        return jnp.where(self.survival[-1] > 0, light, jnp.inf)

    def growth(self, r: Real, limit: Real = math.inf) -> Real:  # type: ignore[override]
        # Light tails end at the last knot, as the power law beyond it is only a stand-in.
        ended = super().growth(r, jnp.minimum(limit, self.x[-1]))
        return jnp.where(jnp.isinf(limit) & (r > 0) & (r >= self.mgf_limit), jnp.inf, ended)

    def breaks(self) -> Vector:
        return stacked(self.x[0], self.x[-1])
