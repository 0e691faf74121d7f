"""Frozen `scipy.stats` distributions as claim laws."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ruinjax.claims.heavy import Burr, LogNormal, Lomax, Pareto, Weibull
from ruinjax.claims.law import Law
from ruinjax.claims.light import Exponential, Gamma, Uniform
from ruinjax.errors import wrong
from ruinjax.numerics.quadrature import panels
from ruinjax.spec import array, instance
from ruinjax.tracing import Real

_KNOTS = 8192
_SAME = {
    "expon": Exponential,
    "gamma": Gamma,
    "lomax": Lomax,
    "pareto": Pareto,
    "weibull_min": Weibull,
    "lognorm": lambda sigma, scale: LogNormal(math.log(scale), sigma),
    "burr12": lambda power, shape, scale: Burr(shape, power, scale),
}


class Tabulated(Law):
    """The cubic through the tail `survival` and its slope `-density` at the knots `x`.

    Beyond the last knot the tail goes on as the power law with the same hazard, or has ended.
    """

    x: Real
    survival: Real
    density: Real

    def __init__(self, x: Real, survival: Real, density: Real) -> None:
        self.x, self.survival = array("x", x, least=0), array("survival", survival, least=0, most=1)
        self.density = array("density", density, least=0)

    def _index(self) -> Real:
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
        return above[i] + rest + top * self._tail(top) / (self._index() - 1)

    def _moment(self, order: Real) -> Real:
        body = panels(lambda x: order * (x + 1e-300) ** (order - 1) * self._tail(x), jnp.append(0, self.x), 4).sum()
        exists = self._index() > order + 1e-6
        rest = order * self.x[-1] ** order * self.survival[-1] / jnp.where(exists, self._index() - order, 1)
        return jnp.where(exists, body + rest, jnp.inf)

    def _mgf_limit(self) -> Real:
        # A hazard that is still falling at the far end marks a heavy tail.
        hazard = self.density / (self.survival + 1e-300)
        halfway = hazard[jnp.argmax(self.survival**2 <= self.survival[-1])]
        light = jnp.where(hazard[-1] > 0.9 * halfway, jnp.minimum(hazard[-1], halfway), 0)
        return jnp.where(self.survival[-1] > 0, light, jnp.inf)

    def growth(self, r: Real, limit: Real = math.inf) -> Real:
        # Light tails end at the last knot, as the power law beyond it is only a stand-in.
        ended = super().growth(r, jnp.minimum(limit, self.x[-1]))
        return jnp.where(jnp.isinf(limit) & (r > 0) & (r >= self.mgf_limit), jnp.inf, ended)

    def breaks(self) -> Real:
        return jnp.array([self.x[0], self.x[-1]])


def as_law(field: str, claims: Any) -> Law:
    """`claims` itself, or the law of a frozen continuous SciPy distribution."""
    if not (hasattr(claims, "dist") and hasattr(claims, "pdf") and hasattr(claims.dist, "pdf")):
        return instance(
            field, claims, Law, "a claim law, such as Exponential(mean=1), or a frozen continuous SciPy one"
        )
    names = [*(claims.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, claims.args, strict=False)), **claims.kwds}
    *shapes, shift, scale = (given[name] for name in names)
    low, high = claims.support()
    if not (np.ndim(low) == 0 and low >= 0 and np.isfinite(claims.mean())):
        raise wrong(
            field, f"scipy.stats.{claims.dist.name}", "must have valid parameters, no mass below 0 and a finite mean"
        )
    if claims.dist.name == "uniform":
        return Uniform(low, high)
    if claims.dist.name in _SAME and shift == 0:
        return _SAME[claims.dist.name](*shapes, scale)  # type: ignore[operator]
    with np.errstate(all="ignore"):
        middle = claims.median() - low
        probes = low + middle * 2.0 ** np.arange(0, 100, 0.25)
        # Some distributions get the tail as 1 minus the cdf, which is noise below 1e-16.
        tails = claims.sf(probes)
        floor = 1e-40 if ((tails > 0) & (tails < 1e-18)).any() else 1e-11
        end = high if np.isfinite(high) else probes[max(np.count_nonzero(tails > floor) - 1, 1)]
        fine = np.r_[
            np.geomspace(1e-14 * middle, end - low, 4 * _KNOTS), (end - low) * (1 - np.geomspace(1e-12, 1, _KNOTS))
        ]
        fine = np.unique(low + fine)
        tail = np.clip(claims.sf(fine), 1e-45, 1)
        # Knots are even in a blend of the tail, its logarithm and that of the size.
        progress = np.maximum.accumulate(-60 * tail - np.log(tail) + 2 * np.log(fine - low + 1e-14 * middle))
        x = np.unique(np.r_[low, np.interp(np.linspace(progress[0], progress[-1], _KNOTS), progress, fine)[:-1], end])
        survival, density = claims.sf(x), np.nan_to_num(claims.pdf(x), posinf=1e300)
        slopes = np.abs(np.diff(survival) / np.diff(x))
    # At an unbounded density this keeps the cubic monotone.
    density[[0, -1]] = np.minimum(density[[0, -1]], 3 * slopes[[0, -1]])
    return Tabulated(x, survival, density)
