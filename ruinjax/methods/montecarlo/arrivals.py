"""Renewal and Markov-modulated arrivals, as inputs to the ordinary walkers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ruinjax.claims.sampling import Sampler, cells
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Flow, retained_cells
from ruinjax.methods.montecarlo.tilting import Passage, Tilted, first_failure
from ruinjax.models.arrivals import MarkovModulated, SparreAndersen
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real


class Modulated(Walker):
    """Feeds `walker`, whose flow has rate 1, the chain's events: a claim, or a change of state as a claim of size 0."""

    walker: Any
    samplers: tuple[Sampler, ...]
    speeds: Real
    thresholds: Real
    """Cumulative chances of the state after an event; staying means a claim."""
    initial: Real
    log_vector: Real = None
    """Under a tilt, the eigenvector whose ratio at the start and at ruin completes the likelihood ratio."""

    def start(self, source: Source) -> Any:
        state = (source.fine()[0] > self.initial[:-1, None]).sum(0)
        return state, state, self.walker.start(source)

    def draw(self, source: Source) -> Any:
        return self.walker.draw(source), [sampler.draw(source) for sampler in self.samplers], source.fine()

    def step(self, state: Any, drawn: Any) -> Any:
        (first, now, inner), (draws, claims, uniform) = state, drawn
        after = (uniform[:, None] > self.thresholds[now, :-1]).sum(1)
        claim = sum(jnp.where((now == i) & (after == i), size, 0) for i, size in enumerate(claims))
        plain = draws if hasattr(draws, "claim") else draws[0]
        plain = plain._replace(wait=plain.wait / self.speeds[now], claim=claim)
        moved = self.walker.step(inner, plain if hasattr(draws, "claim") else (plain, *draws[1:]))
        if isinstance(moved, Passage):
            ratio = jnp.where(inner.log_weight == -jnp.inf, self.log_vector[first] - self.log_vector[now], 0)
            moved = moved._replace(log_weight=moved.log_weight + ratio)
        return first, after, moved

    def finished(self, state: Any) -> Real:
        return self.walker.finished(state[2])

    def score(self, state: Any) -> Real:
        return self.walker.score(state[2])


def _modulated(
    walker: Any, model: MarkovModulated, samplers: list[Sampler], events: np.ndarray, log_vector: Real = None
) -> Modulated:
    idle = dataclasses.replace(walker.flow, rate=1.0, sampler=None)
    speeds = events.sum(1)
    chances = np.cumsum(events, axis=1) / speeds[:, None], np.cumsum(model.initial)
    return Modulated(dataclasses.replace(walker, flow=idle), tuple(samplers), speeds, *chances, log_vector)


def with_arrivals(walker: Any, model: Model) -> Walker:
    """`walker`, built for Poisson arrivals, with the model's own."""
    if isinstance(model, SparreAndersen):
        return dataclasses.replace(walker, flow=dataclasses.replace(walker.flow, waits=model.waits.sampler()))
    if isinstance(model, MarkovModulated):
        events = model.generator - np.diag(np.diag(model.generator) - model.rates)
        return _modulated(walker, model, [law.sampler() for law in model.claims], events)
    return walker


def tilted_arrivals(model: Model, net: NetProcess, u: np.ndarray) -> tuple[Walker, float] | None:
    """The walker under the tilt at which the likelihood ratio has no factor in time, and that tilt.

    None if there is no such tilt, because the premium always covers a claim before it can come.
    """
    premium, scale = float(net.premium), float(net.scale)

    def root(cumulant: Callable[[float], float]) -> float:
        return first_failure(lambda theta: cumulant(theta) < 0, 1 / scale)

    if isinstance(model, SparreAndersen):
        claims = retained_cells(net, 1e-280)
        waits = cells(model.waits.tail, float(model.waits.mean), np.asarray(model.waits.breaks()))
        theta = root(lambda theta: claims.log_mgf(theta) + waits.log_mgf(-premium * theta))
        tables = claims.tilted(theta).alias_table(), waits.tilted(-premium * theta).alias_table()
        walker = Tilted(Flow(1.0, premium, None, tables[0], waits=tables[1]), u, None, theta, 0.0)
        return None if theta * scale > 1e9 else (walker, theta)
    assert isinstance(model, MarkovModulated)
    laws = [retained_cells(dataclasses.replace(net, law=law), 1e-280) for law in model.claims]

    def spectrum(theta: float) -> tuple[float, np.ndarray, np.ndarray]:
        rates = model.rates * np.exp([min(law.log_mgf(theta), 200) for law in laws])
        values, vectors = np.linalg.eig(model.generator + np.diag(rates - model.rates))
        return values.real.max() - premium * theta, np.abs(vectors[:, values.real.argmax()]), rates

    theta = root(lambda theta: spectrum(theta)[0])
    _, vector, rates = spectrum(theta)
    events = (model.generator - np.diag(np.diag(model.generator) - rates)) * vector / vector[:, None]
    samplers: list[Sampler] = [law.tilted(theta).alias_table() for law in laws]
    walker = Tilted(Flow(1.0, premium, None, None), u, None, theta, 0.0)
    return _modulated(walker, model, samplers, events, np.log(vector)), theta
