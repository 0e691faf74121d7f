"""The surplus under any arrivals or check dates, with a score that is differentiable along each path."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ruinjax.core.tracing import chosen
from ruinjax.core.types import LaneFlags, Lanes, Real, Scalar, Truth
from ruinjax.methods.montecarlo.dynamics.arrivals import Arrival, Arrivals
from ruinjax.methods.montecarlo.dynamics.surplus import Draws, Dynamics, Path
from ruinjax.methods.montecarlo.estimators.smoothed.knobs import Smooth
from ruinjax.methods.montecarlo.estimators.tilted import Tilt
from ruinjax.numerics.random import Source

# Discounting stops after this many times 1 / discount, and an exponential lifetime takes its place.
_DISCOUNTED_TERM = 3.0


class Track(NamedTuple):
    path: Path
    total: Lanes


class Step(NamedTuple):
    """How a track moved."""

    span: Lanes
    claim: Real
    """What was retained; 0 if the step ended on a date."""
    excess: Real
    """How far above the barrier the surplus would have peaked: the dividend, if positive."""
    is_checked: Truth
    arrival: Arrival


class Tracked(Smooth):
    """Scores "ruin", "dividends" or the "time" of ruin. Under a `tilt` the arrivals' sizes are retained ones."""

    dynamics: Dynamics
    quantity: str = eqx.field(static=True)
    discount: Scalar | None = None
    tilt: Tilt | None = None

    def start(self, source: Source) -> tuple[Track, Lanes]:
        """The track, and the time at which it and any phantom of it end."""
        first, end = self.turned(self.dynamics).begin(source), jnp.asarray(self.dynamics.horizon)
        if self.discount is not None:
            end = (_DISCOUNTED_TERM - jnp.log(source.fine()[0]).astype(float)) / self.discount
        return Track(first.path, 0 * first.path.time + first.dividend * (self.quantity == "dividends")), end

    def draw(self, state: PyTree, source: Source) -> Draws:
        return self.turned(self.dynamics).draw(source)

    def step(self, state: tuple[Track, Lanes], draws: Draws) -> tuple[Track, Lanes]:
        return self.moved(*state, draws)[0], state[1]

    def finished(self, state: tuple[Track, Lanes]) -> LaneFlags:
        return ~self.is_going(*state)

    def outcome(self, state: tuple[Track, Lanes]) -> Lanes:
        return state[0].total

    def is_going(self, track: Track, end: Lanes) -> LaneFlags:
        return ~self.dynamics.is_over(track.path) & (track.path.time < end)

    def moved(self, track: Track, end: Lanes, draws: Draws) -> tuple[Track, Step]:
        dynamics, is_going = self.turned(self.dynamics), self.is_going(track, end)
        if self.tilt is not None:
            dynamics = dataclasses.replace(
                dynamics, arrivals=_Gross(dynamics.arrivals, *lax.stop_gradient(self.knobs[1:3]))
            )
        move = dynamics.step(track.path, draws, end)
        path, is_checked = move.path, move.came
        if dynamics.check_period is not None:
            path, is_checked = dynamics.settle(path).path, path.time == path.stop
        if self.quantity == "dividends":
            began = path.time - move.dividend / self.knobs.premium
            earned = self.knobs.premium * (self._annuity(path.time) - self._annuity(began))
        else:
            earned = (
                move.stretch.span if self.quantity == "time" else jnp.where(path.is_ruined, self.ruin_score(path), 0)
            )
        assert move.arrival is not None
        step = Step(move.stretch.span, move.claim, move.stretch.excess, is_checked & is_going, move.arrival)
        return chosen(is_going, Track(path, track.total + earned), track), step

    def likelihood_ratio(self, gain: Lanes, path: Path) -> Lanes:
        """Of the process as it is to the tilted one, for a track that a claim has just left with this gain."""
        if self.tilt is None:
            return jnp.ones_like(gain)
        return lax.stop_gradient(jnp.exp(jnp.minimum(self.tilt.log_ratio(gain, 0.0, path.clock), 600)))

    def ruin_score(self, path: Path) -> Lanes:
        return self.likelihood_ratio(path.surplus - self.knobs.u, path) * (self.quantity == "ruin")

    def _annuity(self, time: Lanes) -> Lanes:
        assert self.discount is not None
        scaled = self.discount * time
        late = math.exp(-_DISCOUNTED_TERM) * jnp.maximum(scaled - _DISCOUNTED_TERM, 0)
        return (late - jnp.expm1(-jnp.minimum(scaled, _DISCOUNTED_TERM))) / self.discount


class _Gross(Arrivals):
    """Retained sizes as gross ones that the terms turn back into them, so that the terms can be differentiated."""

    retained: Arrivals
    share: Scalar
    cap: Scalar

    def draw(self, source: Source, clock: PyTree = None) -> PyTree:
        return self.retained.draw(source, clock)

    def next(self, clock: PyTree, time: Lanes, drawn: PyTree) -> Arrival:
        found = self.retained.next(clock, time, drawn)
        return found._replace(size=jnp.where(found.size > self.cap * (1 - 1e-6), 2, 1) * found.size / self.share)

    def after(self, clock: PyTree, time: Lanes, drawn: PyTree) -> PyTree:
        return self.retained.after(clock, time, drawn)
