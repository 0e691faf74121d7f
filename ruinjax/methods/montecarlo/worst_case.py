"""Paths under the worst-case policy. The reserve is concave between claims, so lowest at a claim or the end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Draws, Flow
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.worst_case import WorstCasePolicy
from ruinjax.tracing import Real


class Reserve(NamedTuple):
    time: Real
    gain: Real
    lowest: Real
    possible: Real
    """How many more claims the policy allows for."""
    owed: Real
    """What cover to the horizon would cost without further claims, in units of the largest claim."""
    coming: Real
    """How many more claims the path has, if their number was drawn at the start."""


class WorstCaseReserve(Walker):
    """Without a policy the flow's own treaty applies. `counts` is the cumulative law of the number of claims."""

    flow: Flow
    policy: WorstCasePolicy | None
    u: Real
    horizon: Real
    counts: Real = None

    def start(self, source: Source) -> Reserve:
        zero = jnp.zeros(())
        coming = None if self.counts is None else jnp.searchsorted(self.counts, source.fine()[0]).astype(float)
        if self.policy is None:
            return Reserve(zero, zero, zero, zero, zero, coming)
        possible = zero + self.policy.max_claims
        return Reserve(zero, zero, zero, possible, self.policy.exposure(zero, possible)[1], coming)

    def draw(self, source: Source) -> Draws:
        return self.flow.draw(source)

    def step(self, state: Reserve, draws: Draws) -> Reserve:
        wait, coming = draws.wait, state.coming
        if coming is not None:
            # The earliest of the claims still to come, which are uniform over the time left.
            fraction = -jnp.expm1(-wait * self.flow.rate / jnp.maximum(coming, 1))
            wait, coming = jnp.where(coming > 0, (self.horizon - state.time) * fraction, jnp.inf), coming - 1
        time = jnp.minimum(state.time + wait, self.horizon)
        gain, ceded, owed = state.gain + self.flow.premium * (time - state.time), 0.0, state.owed
        comes = time < self.horizon
        if self.policy is not None:
            ceded, owed = self.policy.exposure(time, state.possible)
            gain -= self.policy.max_size * (state.owed - owed)
            owed -= (1 - ceded) * (comes & (state.possible > 0))
        claim = jnp.where(comes, (1 - ceded) * self.flow.retained(draws.claim), 0)
        return Reserve(
            time, gain - claim, jnp.minimum(state.lowest, gain - claim), state.possible - comes, owed, coming
        )

    def finished(self, state: Reserve) -> Real:
        return (state.time >= self.horizon) | (state.lowest < -self.u.max())

    def score(self, state: Reserve) -> Real:
        return (state.lowest < -self.u[:, None]).astype(float)


def bounded_counts(mean: float, most: int) -> np.ndarray:
    """P(K <= k | K <= most) for k below `most`, for a Poisson K."""
    logs = np.append(0, np.cumsum(np.log(mean / np.arange(1, most + 1))))
    return np.exp(np.logaddexp.accumulate(logs) - np.logaddexp.reduce(logs))[:-1]
