"""When claims come, and how large they are."""

import abc
import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ruinjax.claims.sampling import Sampler
from ruinjax.core.types import Lanes, Matrix, Real, Scalar, Truth, Vector
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.models.arrivals import MarkovModulated, SparreAndersen
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source, quick_log


class Arrival(NamedTuple):
    """The next event. A size of 0 is a change of state, and no claim."""

    wait: Lanes
    size: Lanes
    line: Lanes | None = None
    """Which line of a portfolio it belongs to."""
    lift: Lanes | None = None
    """On the ladder, how far above its last low the surplus stood when this claim came."""


class Arrivals(eqx.Module):
    """A stream of claims. Its state, the `clock`, is a pytree of floats; a stream without memory has None."""

    @property
    def period(self) -> Scalar | None:
        """The time between the dates on which it is `renewed`, if there are any."""
        return None

    def start(self, source: Source) -> PyTree:
        return None

    @abc.abstractmethod
    def draw(self, source: Source, clock: PyTree = None) -> PyTree:
        """The variates of a stride, which starts with this `clock`."""

    def next(self, clock: PyTree, time: Lanes, drawn: PyTree) -> Arrival:
        return drawn

    def after(self, clock: PyTree, time: Lanes, drawn: PyTree) -> PyTree:
        """The clock once that event has come, at `time`."""
        return clock

    def restarted(self, clock: PyTree, time: Lanes, drawn: PyTree) -> PyTree:
        """The clock had a claim come at `time` instead."""
        return clock

    def renewed(self, clock: PyTree, time: Lanes, source: Source) -> PyTree:
        return clock

    def is_over(self, clock: PyTree) -> Truth:
        return False


def exponential_wait(source: Source, rate: Real) -> Lanes:
    return quick_log(source.coarse()) * jnp.asarray(-1 / rate, source.dtype)


class Poisson(Arrivals):
    rate: Scalar
    sizes: Sampler

    def draw(self, source: Source, clock: PyTree = None) -> Arrival:
        return Arrival(exponential_wait(source, self.rate), self.sizes.draw(source))


class Ladder(Arrivals):
    """The claims that set a new low. Each is drawn in proportion to its size; a uniform part lies below the last."""

    rate: Scalar
    sizes: Sampler

    def draw(self, source: Source, clock: PyTree = None) -> Arrival:
        wait, size, part = exponential_wait(source, self.rate), self.sizes.draw(source), source.fine()
        return Arrival(wait, size * part, lift=size * (1 - part))


class Renewal(Arrivals):
    """The clock is the date of the next claim."""

    waits: Sampler
    sizes: Sampler

    def start(self, source: Source) -> Lanes:
        return self.waits.draw(source)[0].astype(float)

    def draw(self, source: Source, clock: PyTree = None) -> Arrival:
        return Arrival(self.waits.draw(source), self.sizes.draw(source))

    def next(self, clock: Lanes, time: Lanes, drawn: Arrival) -> Arrival:
        # Constant waits add up to a date only within their rounding, and a claim that falls on it counts.
        return Arrival(jnp.maximum(clock * (1 - 1e-12) - time, 0), drawn.size)

    def after(self, clock: Lanes, time: Lanes, drawn: Arrival) -> Lanes:
        return clock + drawn.wait

    def restarted(self, clock: Lanes, time: Lanes, drawn: Arrival) -> Lanes:
        return time + drawn.wait


class Regime(NamedTuple):
    first: Lanes
    now: Lanes


class _Switch(NamedTuple):
    exponential: Lanes
    sizes: list[Lanes]
    uniform: Lanes


class Modulated(Arrivals):
    """An event is a claim or a change of state."""

    sizes: tuple[Sampler, ...]
    speeds: Vector
    thresholds: Matrix
    """Cumulative chances of the state after an event; staying means a claim."""
    initial: Vector

    @classmethod
    def of(cls, model: MarkovModulated, sizes: list[Sampler], rates: Vector, vector: Vector) -> "Modulated":
        """With the chain's moves weighted by `vector`, as a tilt has them."""
        events = (model.generator - np.diag(np.diag(model.generator) - rates)) * vector / vector[:, None]
        speeds = events.sum(1)
        return cls(tuple(sizes), speeds, np.cumsum(events, axis=1) / speeds[:, None], np.cumsum(model.initial))

    def start(self, source: Source) -> Regime:
        state = (source.fine()[0] > self.initial[:-1, None]).sum(0).astype(float)
        return Regime(state, state)

    def draw(self, source: Source, clock: PyTree = None) -> _Switch:
        return _Switch(exponential_wait(source, 1.0), [sizes.draw(source) for sizes in self.sizes], source.fine())

    def next(self, clock: Regime, time: Lanes, drawn: _Switch) -> Arrival:
        size = sum(jnp.where(clock.now == state, size, 0) for state, size in enumerate(drawn.sizes))
        stays = self.after(clock, time, drawn).now == clock.now
        return Arrival(drawn.exponential / self.speeds[clock.now.astype(int)], jnp.where(stays, size, 0))

    def after(self, clock: Regime, time: Lanes, drawn: _Switch) -> Regime:
        passed = drawn.uniform[:, None] > self.thresholds[clock.now.astype(int), :-1]
        return clock._replace(now=passed.sum(1).astype(float))


class Bounded(Arrivals):
    """Poisson claims up to the `horizon`, given that there are few enough. The clock is how many are still to come."""

    counts: Vector
    """The cumulative law of their number."""
    horizon: Scalar
    sizes: Sampler

    @classmethod
    def of(cls, rate: float, horizon: float, most: int, sizes: Sampler) -> "Bounded":
        logs = np.append(0, np.cumsum(np.log(rate * horizon / np.arange(1, most + 1))))
        return cls(np.exp(np.logaddexp.accumulate(logs) - np.logaddexp.reduce(logs))[:-1], horizon, sizes)

    def start(self, source: Source) -> Lanes:
        return jnp.searchsorted(self.counts, source.fine()[0]).astype(float)

    def draw(self, source: Source, clock: PyTree = None) -> Arrival:
        return Arrival(exponential_wait(source, 1.0), self.sizes.draw(source))

    def next(self, clock: Lanes, time: Lanes, drawn: Arrival) -> Arrival:
        # The earliest of the claims still to come, which are uniform over the time left.
        fraction = -jnp.expm1(-drawn.wait / jnp.maximum(clock, 1))
        return Arrival(jnp.where(clock > 0, (self.horizon - time) * fraction, jnp.inf), drawn.size)

    def after(self, clock: Lanes, time: Lanes, drawn: Arrival) -> Lanes:
        return clock - 1


@functools.singledispatch
def arrivals_of(model: Model, stream: Stream) -> Arrivals:
    """The claims of a model, where `stream` holds them as if they were Poisson."""
    return Poisson(stream.event_rate, stream.sampler())


@arrivals_of.register
def _renewal(model: SparreAndersen, stream: Stream) -> Arrivals:
    return Renewal(model.waits.sampler(), stream.sampler())


@arrivals_of.register
def _modulated(model: MarkovModulated, stream: Stream) -> Arrivals:
    sizes = [stream.net.of_part(law).law.sampler() for law in model.claims]
    return Modulated.of(model, sizes, model.rates, np.ones(len(model.rates)))
