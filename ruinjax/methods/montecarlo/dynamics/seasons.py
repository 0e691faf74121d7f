"""Claims whose rate follows the seasons: Poisson claims on a clock that runs faster in the busy ones."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ruinjax.core.types import Lanes, Real, Scalar, Vector
from ruinjax.methods.montecarlo.dynamics.arrivals import Arrival, Arrivals, arrivals_of
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.models.seasonal import Seasonal, operational_time
from ruinjax.numerics.random import Source


class InSeasons(Arrivals):
    """`even` gives the claims in operational time, the expected claims so far over their mean rate."""

    even: Arrivals
    factors: Vector
    length: Scalar

    @property
    def period(self) -> Scalar | None:
        return self.even.period

    def start(self, source: Source) -> PyTree:
        return self.even.start(source)

    def renewed(self, clock: PyTree, time: Lanes, source: Source) -> PyTree:
        return self.even.renewed(clock, time, source)

    def draw(self, source: Source, clock: PyTree = None) -> Arrival:
        return self.even.draw(source, clock)

    def next(self, clock: PyTree, time: Lanes, drawn: Arrival) -> Arrival:
        found, (factors, length, time) = (
            self.even.next(clock, time, drawn),
            lax.stop_gradient((self.factors, self.length, time)),
        )
        goal = operational_time(factors, length, time) + found.wait
        ends = jnp.cumsum(factors) / len(factors)
        part = goal / length % 1
        season = jnp.minimum(jnp.sum(part[..., None] >= ends, -1), len(ends) - 1)
        inside = (season + 1) / len(ends) - (ends[season] - part) / jnp.maximum(factors[season], 1e-100)
        return found._replace(wait=jnp.maximum((jnp.floor(goal / length) + inside) * length - time, 0))

    def hazard(self, clock: PyTree, time: Lanes) -> Real:
        season = jnp.minimum((time / self.length % 1 * len(self.factors)).astype(int), len(self.factors) - 1)
        return self.even.hazard(clock, time) * self.factors[season]

    def exposure(self, clock: PyTree, time: Lanes, span: Lanes) -> Real:
        start, end = (operational_time(self.factors, self.length, t) for t in (time, time + span))
        return self.even.hazard(clock, time) * (end - start)


@arrivals_of.register
def _in_seasons(model: Seasonal, stream: Stream) -> Arrivals:
    return InSeasons(arrivals_of(model.model, stream), model.factors, model.period)
