"""Exponential tilting: simulate a process that heads for ruin, and weight each path by its likelihood ratio.

With loss L and kappa(theta) = log E exp(theta L(1)), the ratio at the time of ruin is exp(-theta L + kappa t).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import (
    Draws,
    Flow,
    as_compound_poisson,
    crossing_fraction,
    ladder_cells,
    retained_cells,
)
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real


class Passage(NamedTuple):
    time: Real
    loss: Real
    log_weight: Real
    """For each u, minus infinity until the loss passes it."""


class Tilted(Walker):
    """Scores are the likelihood ratio divided by its bound, exp(`log_bound`), so that their squares stay in range."""

    flow: Flow
    u: Real
    horizon: Real
    theta: Real
    kappa: Real

    @property
    def log_bound(self) -> Real:
        return -self.theta * self.u + self._credit()

    def _credit(self) -> Real:
        return 0.0 if self.horizon is None else self.kappa * self.horizon

    def start(self, source: Source) -> Passage:
        return Passage(jnp.zeros(()), jnp.zeros(()), jnp.full((len(self.u), 1), -jnp.inf))

    def draw(self, source: Source) -> tuple[Draws, Real, Real]:
        draws = self.flow.draw(source)
        return (draws, None, None) if self.flow.sigma is None else (draws, source.normal(), source.fine())

    def step(self, state: Passage, drawn: tuple[Draws, Real, Real]) -> Passage:
        draws, normal, uniform = drawn
        horizon, u, log_weight = np.inf if self.horizon is None else self.horizon, self.u[:, None], state.log_weight
        span = jnp.clip(horizon - state.time, 0, draws.wait)
        change, peak = self.flow.loss_over(span, draws)
        if self.flow.sigma is not None:
            gap = u - state.loss
            when = state.time + span * crossing_fraction(gap, gap - change, self.flow.sigma**2 * span, normal, uniform)
            crept = (log_weight == -jnp.inf) & (peak > gap) & (state.time < horizon)
            log_weight = jnp.where(crept, self.kappa * when - self._credit(), log_weight)
        time, loss = state.time + draws.wait, state.loss + change + self.flow.retained(draws.claim)
        jumped = (log_weight == -jnp.inf) & (loss > u) & (time <= horizon)
        return Passage(
            time, loss, jnp.where(jumped, self.theta * (u - loss) + self.kappa * time - self._credit(), log_weight)
        )

    def finished(self, state: Passage) -> Real:
        passed = state.log_weight[jnp.argmax(self.u)] > -jnp.inf
        return passed if self.horizon is None else passed | (state.time > self.horizon)

    def score(self, state: Passage) -> Real:
        return jnp.exp(state.log_weight)


class TiltedLadder(Tilted):
    """Ultimate ruin from one record of the loss to the next, which under a thin loading skips thousands of claims.

    The flow's claims are the tilted ladder heights, and its waits the Brownian records, if `has_records`.
    """

    has_records: Real

    def step(self, state: Passage, drawn: tuple[Draws, Real, Real]) -> Passage:
        u, crept = self.u[:, None], state.loss + self.has_records * drawn[0].wait
        loss = crept + drawn[0].claim
        passed = (state.log_weight == -jnp.inf) & (loss > u)
        return Passage(
            state.time, loss, jnp.where(passed, jnp.where(crept > u, 0, self.theta * (u - loss)), state.log_weight)
        )

    @classmethod
    def of(cls, net: NetProcess, u: np.ndarray) -> "TiltedLadder":
        heights, log_load = ladder_cells(net, 1e-280), math.log1p(-float(net.drift / net.premium))
        records = math.inf if net.sigma is None else float(2 * net.premium / net.sigma**2)

        def is_defective(theta: float) -> bool:
            return theta < records and log_load + heights.log_mgf(theta) < math.log1p(-theta / records)

        theta = first_failure(is_defective, 1 / float(net.scale))
        flow = Flow(min(records - theta, 1e30), 0.0, None, heights.tilted(theta).alias_table())
        return cls(flow, u, None, theta, 0.0, float(net.sigma is not None))


def first_failure(holds: Callable[[float], bool], scale: float) -> float:
    """The tilt from which `holds` is false, by bisection."""
    low, high = 0.0, scale
    while holds(high) and high < 1e30 * scale:
        high *= 2
    while high - low > 1e-13 * high > 1e-26 * scale:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high


class Tilts:
    """The exponential family of a net process, worked out on the simulator's own table of retained claims."""

    def __init__(self, net: NetProcess) -> None:
        self.net, self.cells = net, retained_cells(net, depth=1e-280)
        self.rate, _, small = as_compound_poisson(net)
        self.premium, self.variance = float(net.premium) - small, 0.0 if net.sigma is None else float(net.sigma) ** 2

    def _claim_terms(self, theta: float) -> np.ndarray:
        return self.rate * np.exp(np.minimum(self.cells.log_tilted_mass(theta), 300))

    def kappa(self, theta: float) -> float:
        return self._claim_terms(theta).sum() - self.rate - self.premium * theta + self.variance * theta**2 / 2

    def speed(self, theta: float) -> float:
        """The mean loss per unit of time under the tilt."""
        return self._claim_terms(theta) @ self.cells.centre - self.premium + self.variance * theta

    def best(self, u: float, horizon: float) -> float:
        """The tilt under which u is reached by the horizon, and never less than the adjustment coefficient."""

        def too_small(theta: float) -> bool:
            return self.kappa(theta) < 0 or self.speed(theta) < u / horizon

        return first_failure(too_small, 1 / float(self.net.scale))

    def walker(self, theta: float, u: np.ndarray, horizon: float) -> Tilted:
        rate = self._claim_terms(theta).sum() or self.speed(theta) * theta / 4
        table = self.cells.tilted(theta).alias_table()
        flow = Flow(rate, self.premium - self.variance * theta, self.net.sigma, table, float(self.rate > 0))
        return Tilted(flow, u, horizon if np.isfinite(horizon) else None, theta, self.kappa(theta))
