"""Renewal and Markov-modulated arrivals, as inputs to the ordinary walkers."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ruinjax.claims.sampling import Sampler, cells
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Draws, Flow, retained_cells
from ruinjax.methods.montecarlo.tilting import Passage, Tilted, first_failure
from ruinjax.models.arrivals import MarkovModulated, SparreAndersen
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real

# Constant waits add up to the horizon only within their rounding, and the claim that falls on it counts.
HORIZON_SLACK = 1 + 3e-7


class Chain(eqx.Module):
    """The events of a modulated process: a claim, or a change of state as a claim of size 0."""

    samplers: tuple[Sampler, ...]
    speeds: Real
    thresholds: Real
    """Cumulative chances of the state after an event; staying means a claim."""
    initial: Real
    log_vector: Real
    """The eigenvector whose ratio at the start and at ruin completes the likelihood ratio of a tilt."""

    @classmethod
    def of(cls, model: MarkovModulated, samplers: list[Sampler], rates: Real, vector: Real) -> "Chain":
        events = (model.generator - np.diag(np.diag(model.generator) - rates)) * vector / vector[:, None]
        speeds = events.sum(1)
        thresholds = np.cumsum(events, axis=1) / speeds[:, None]
        return cls(tuple(samplers), speeds, thresholds, np.cumsum(model.initial), np.log(vector))

    def first(self, source: Source) -> Real:
        return (source.fine()[0] > self.initial[:-1, None]).sum(0)

    def draw(self, source: Source) -> tuple[list[Real], Real]:
        return [sampler.draw(source) for sampler in self.samplers], source.fine()

    def event(self, now: Real, draws: Draws, drawn: tuple[list[Real], Real]) -> tuple[Draws, Real]:
        """`draws`, made at rate 1, as an event in state `now`; and the state after it."""
        claims, uniform = drawn
        after = (uniform[:, None] > self.thresholds[now, :-1]).sum(1)
        claim = sum(jnp.where((now == i) & (after == i), size, 0) for i, size in enumerate(claims))
        return draws._replace(wait=draws.wait / self.speeds[now], claim=claim), after


class Arrivals(NamedTuple):
    """What stands in for a Poisson flow. Under a tilt the claims are retained ones."""

    flow: Flow
    chain: Chain | None = None
    theta: Real = 0.0
    log_wait_mgf: Real = 0.0
    """The logarithm of the constant that normalises tilted renewal waits."""

    def driving(self, walker: Any) -> Walker:
        walker = dataclasses.replace(walker, flow=self.flow, horizon=walker.horizon and walker.horizon * HORIZON_SLACK)
        return walker if self.chain is None else Modulated(walker, self.chain)


class Modulated(Walker):
    """Feeds `walker`, whose flow has rate 1, the events of `chain`."""

    walker: Any
    chain: Chain

    def start(self, source: Source) -> Any:
        state = self.chain.first(source)
        return state, state, self.walker.start(source)

    def draw(self, source: Source) -> Any:
        return self.walker.draw(source), self.chain.draw(source)

    def step(self, state: Any, drawn: Any) -> Any:
        (first, now, inner), draws = state, drawn[0]
        plain, after = self.chain.event(now, draws if isinstance(draws, Draws) else draws[0], drawn[1])
        moved = self.walker.step(inner, plain if isinstance(draws, Draws) else (plain, *draws[1:]))
        if isinstance(moved, Passage):
            ratio = self.chain.log_vector[first] - self.chain.log_vector[now]
            moved = moved._replace(log_weight=moved.log_weight + jnp.where(inner.log_weight == -jnp.inf, ratio, 0))
        return first, after, moved

    def finished(self, state: Any) -> Real:
        return self.walker.finished(state[2])

    def score(self, state: Any) -> Real:
        return self.walker.score(state[2])


def plain_arrivals(flow: Flow, model: Model) -> Arrivals:
    """`flow`, built for Poisson arrivals, with the model's own."""
    if isinstance(model, SparreAndersen):
        return Arrivals(dataclasses.replace(flow, waits=model.waits.sampler()))
    if isinstance(model, MarkovModulated):
        chain = Chain.of(model, [law.sampler() for law in model.claims], model.rates, np.ones(len(model.rates)))
        return Arrivals(dataclasses.replace(flow, rate=1.0, sampler=None), chain)
    return Arrivals(flow)


def with_arrivals(walker: Any, model: Model) -> Walker:
    return walker if model.is_levy else plain_arrivals(walker.flow, model).driving(walker)


def tilted_arrivals(model: Model, net: NetProcess) -> Arrivals | None:
    """The arrivals under the tilt at which the likelihood ratio has no factor in time.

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
        flow = Flow(1.0, premium, None, tables[0], waits=tables[1])
        return None if theta * scale > 1e9 else Arrivals(flow, None, theta, waits.log_mgf(-premium * theta))
    assert isinstance(model, MarkovModulated)
    laws = [retained_cells(dataclasses.replace(net, law=law), 1e-280) for law in model.claims]

    def spectrum(theta: float) -> tuple[float, np.ndarray, np.ndarray]:
        rates = model.rates * np.exp([min(law.log_mgf(theta), 200) for law in laws])
        values, vectors = np.linalg.eig(model.generator + np.diag(rates - model.rates))
        return values.real.max() - premium * theta, np.abs(vectors[:, values.real.argmax()]), rates

    theta = root(lambda theta: spectrum(theta)[0])
    _, vector, rates = spectrum(theta)
    chain = Chain.of(model, [law.tilted(theta).alias_table() for law in laws], rates, vector)
    return Arrivals(Flow(1.0, premium, None, None), chain, theta)


def tilted_walker(arrivals: Arrivals, u: np.ndarray) -> Walker:
    return arrivals.driving(Tilted(arrivals.flow, u, None, arrivals.theta, 0.0))
