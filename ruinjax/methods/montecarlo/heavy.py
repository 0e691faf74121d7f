"""Heavy tails: ruin comes from one large claim, so integrate the largest one out (Asmussen and Kroese, 2006)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ruinjax.claims.sampling import Sampler
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Draws, Flow, ladder_cells
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real

_LONG = 0.25


class Ladder(NamedTuple):
    count: Real
    left: Real
    total: Real
    largest: Real


class PollaczekKhinchine(Walker):
    """The all-time highest loss is a geometric sum of ladder heights, with Brownian records before and after each.

    Short of the far tail, ruin comes from unusually many heights. So some paths draw their number with `long_load` in
    place of the true ratio, and all are weighted by the likelihood ratio of that mixture.
    """

    net: NetProcess
    heights: Sampler
    u: Real
    long_load: Real

    @classmethod
    def of(cls, net: NetProcess, u: np.ndarray) -> "PollaczekKhinchine":
        heights = ladder_cells(net, 1e-18)
        usual = float(net.premium / net.drift)
        longer = np.clip(u.max() / heights.centre[np.searchsorted(np.cumsum(heights.mass), 0.63)], usual, 12 * usual)
        return cls(net, heights.alias_table(), u, 1 - 1 / longer)

    @property
    def stride(self) -> int:
        return 8

    @property
    def _load(self) -> Real:
        return self.net.outflow / self.net.premium

    def _record(self, source: Source) -> Real:
        if self.net.sigma is None:
            return jnp.zeros((source.steps, 1))
        return -jnp.log(source.coarse()) * self.net.sigma**2 / (2 * self.net.premium)

    def start(self, source: Source) -> Ladder:
        others = jnp.floor(
            jnp.log(source.fine()[0]) / jnp.log(jnp.where(source.fine()[0] < _LONG, self.long_load, self._load))
        )
        return Ladder(others + 1, others, self._record(source)[0] + self._record(source)[0], jnp.zeros(()))

    def draw(self, source: Source) -> tuple[Real, Real]:
        return self.heights.draw(source), self._record(source)

    def step(self, state: Ladder, draws: tuple[Real, Real]) -> Ladder:
        height, record = (jnp.where(state.left > 0, part, 0) for part in draws)
        return Ladder(state.count, state.left - 1, state.total + height + record, jnp.maximum(state.largest, height))

    def finished(self, state: Ladder) -> Real:
        return state.left <= 0

    def score(self, state: Ladder) -> Real:
        net, u = self.net, self.u[:, None]
        last = net.stop_loss(jnp.maximum(state.largest, u - state.total)) * net.rate / net.premium
        alone = 0 if net.sigma is None else (1 - self._load) * jnp.exp(-2 * net.premium * u / net.sigma**2)
        odds = (
            (1 - self.long_load) / (1 - self._load) * jnp.exp((state.count - 1) * jnp.log(self.long_load / self._load))
        )
        return state.count * last / (1 - _LONG + _LONG * odds) + alone


class Insertion(NamedTuple):
    date: Real
    time: Real
    loss: Real
    before: Real
    after: Real
    largest: Real


class LargestClaim(Walker):
    """A finite horizon without diffusion, for a law without atoms.

    One more claim is inserted at a uniform date. By Mecke's formula the ruin probability is the expected number of
    claims times the chance that this claim is the largest and that the path with it is ruined.
    """

    flow: Flow
    net: NetProcess
    u: Real
    horizon: Real

    def start(self, source: Source) -> Insertion:
        zero = jnp.zeros(())
        return Insertion(self.horizon * source.fine()[0], zero, zero, zero, zero - jnp.inf, zero)

    def draw(self, source: Source) -> Draws:
        return self.flow.draw(source)

    def step(self, state: Insertion, draws: Draws) -> Insertion:
        time = state.time + draws.wait
        loss = state.loss - self.flow.premium * draws.wait + self.flow.retained(draws.claim)
        counts, passed = time <= self.horizon, time > state.date
        at_date = state.loss - self.flow.premium * (state.date - state.time)
        after = jnp.where(passed & (state.time <= state.date), at_date, state.after)
        after = jnp.where(passed & counts, jnp.maximum(after, loss), after)
        before = jnp.where(passed, state.before, jnp.maximum(state.before, loss))
        return Insertion(
            state.date, time, loss, before, after, jnp.maximum(state.largest, jnp.where(counts, draws.claim, 0))
        )

    def finished(self, state: Insertion) -> Real:
        return state.time > self.horizon

    def score(self, state: Insertion) -> Real:
        u = self.u[:, None]
        needed = jnp.where(state.before > u, 0, u - state.after)
        chance = self.net.law.tail(jnp.maximum(state.largest, needed / self.flow.share))
        return self.flow.rate * self.horizon * jnp.where(needed < self.flow.cap, chance, 0)
