"""Path counting under a fixed treaty. The highest loss of one path settles every initial surplus at once."""

from typing import NamedTuple

import jax.numpy as jnp

from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Draws, Flow
from ruinjax.numerics.random import Source
from ruinjax.tracing import Real


class Loss(NamedTuple):
    time: Real
    loss: Real
    highest: Real


class HighestLoss(Walker):
    flow: Flow
    u: Real
    horizon: Real
    escape: Real = None
    """On an infinite horizon, the gain at which a path ends."""

    def start(self, source: Source) -> Loss:
        return Loss(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()))

    def draw(self, source: Source) -> Draws:
        return self.flow.draw(source)

    def step(self, state: Loss, draws: Draws) -> Loss:
        time, highest = state.time + draws.wait, state.highest
        if self.flow.sigma is None:
            change = -self.flow.premium * draws.wait
        else:
            change, peak = self.flow.loss_over(jnp.clip(self.horizon - state.time, 0, draws.wait), draws)
            highest = jnp.where(state.time < self.horizon, jnp.maximum(highest, state.loss + peak), highest)
        loss = state.loss + change + self.flow.retained(draws.claim)
        return Loss(time, loss, jnp.where((time <= self.horizon) & (loss > highest), loss, highest))

    def finished(self, state: Loss) -> Real:
        escaped = False if self.escape is None else state.loss < -self.escape
        return (state.time > self.horizon) | (state.highest > self.u.max()) | escaped

    def score(self, state: Loss) -> Real:
        return (state.highest > self.u[:, None]).astype(float)
