"""Unbiased derivatives from the paths that graze zero, for check dates and for renewal or modulated arrivals.

Turning a knob changes a path's score smoothly, unless it moves the surplus across 0 at a check. So the derivative is
the pathwise one plus a sum over the checks: the density of a surplus of exactly 0, times the speed at which the knob
moves that surplus, times what surviving from there is worth. The density comes from integrating out one variate, the
pivot. A phantom track, started at one of the checks by reservoir sampling, measures the worth.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ruinjax.claims.law import Law
from ruinjax.core.tracing import chosen
from ruinjax.core.types import LaneFlags, Lanes, Real, Scalar, Tensor, Vector, present
from ruinjax.methods.montecarlo.dynamics.flows import Noise
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.methods.montecarlo.dynamics.surplus import DROPPED, Draws, Path
from ruinjax.methods.montecarlo.estimators.smoothed.knobs import Knobs
from ruinjax.methods.montecarlo.estimators.smoothed.tracks import Step, Track, Tracked
from ruinjax.methods.montecarlo.estimators.tilted import Tilt
from ruinjax.methods.montecarlo.walker import Walker
from ruinjax.models.arrivals import MarkovModulated, SparreAndersen
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source


class Graze(NamedTuple):
    density: Vector
    surplus: Real
    """Only its derivative matters: that of the surplus on the grazing path."""
    time: Vector


def _density(law: Law, x: Real) -> Tensor:
    x = lax.stop_gradient(jnp.asarray(x, float))
    return -jax.jvp(law.tail, (x,), (jnp.ones_like(x),))[1]


def _growth(knob: Scalar) -> Scalar:
    """1, with the knob's relative change as its derivative."""
    return knob / lax.stop_gradient(knob)


class Haunted(NamedTuple):
    track: Track
    end: Lanes
    memory: PyTree
    phantom: Track
    mass: Lanes
    """The sum of the densities so far."""
    shift: Lanes
    """0, with the derivative of the surplus at the phantom's graze."""


class Grazing(Walker):
    tracked: Tracked

    @property
    def knobs(self) -> Knobs:
        return self.tracked.knobs

    def _blank_memory(self, zero: Lanes) -> PyTree:
        return None

    @abc.abstractmethod
    def _grazes(self, state: Haunted, after: Path, step: Step, draws: Draws) -> tuple[list[Graze], PyTree]:
        """The ways in which this step could have ended on 0, and what to remember for the next."""

    def start(self, source: Source) -> Haunted:
        track, end = self.tracked.start(source)
        zero = jnp.zeros_like(track.total)
        phantom = lax.stop_gradient(Track(track.path._replace(stop=zero + DROPPED), zero))
        return Haunted(track, end, self._blank_memory(zero), phantom, zero, zero)

    def draw(self, state: Haunted, source: Source) -> tuple[Draws, Lanes]:
        return self.tracked.draw(state, source), source.fine()

    def step(self, state: Haunted, drawn: tuple[Draws, Lanes]) -> Haunted:
        tracked, draws, before, shift = self.tracked, drawn[0], state.track.path, state.shift
        after, step = tracked.moved(state.track, state.end, draws)
        phantom = tracked.moved(state.phantom, state.end, draws)[0]
        grazes, memory = self._grazes(state, after.path, step, draws)
        # A tilted phantom starts with the likelihood ratio of the grazing path, which its own ratio then completes.
        lost, is_going = (
            tracked.ruin_score(before._replace(surplus=0 * shift)),
            tracked.is_going(state.track, state.end),
        )
        densities = [lax.stop_gradient(jnp.where(is_going, graze.density, 0)) for graze in grazes]
        mass = state.mass + sum(densities)
        lot = drawn[1] * mass
        for graze, density in zip(grazes, densities, strict=True):
            is_taken, lot = (lot >= 0) & (lot < density), lot - density
            clock = tracked.dynamics.arrivals.restarted(before.clock, graze.time, draws.arrival)
            fresh = Track(Path(graze.time, 0 * shift, tracked.dynamics.next_date(graze.time), clock, None), -lost)
            phantom = chosen(is_taken, fresh, phantom)
            shift = jnp.where(is_taken, graze.surplus - lax.stop_gradient(graze.surplus), shift)
        return Haunted(after, state.end, *lax.stop_gradient((memory, phantom)), mass, shift)

    def finished(self, state: Haunted) -> LaneFlags:
        return self.tracked.finished((state.track, state.end)) & self.tracked.finished((state.phantom, state.end))

    def outcome(self, state: Haunted) -> Lanes:
        return state.track.total + state.mass * state.phantom.total * state.shift


class ByWait(Grazing):
    """Ruin at a claim, for waits with a density. The pivot is the wait or, from the barrier, the claim."""

    waits: Law | None
    """None under modulation."""
    claims: tuple[Law, ...]
    speeds: Vector | None = None

    def _wait_density(self, wait: Lanes, regime: Array | int) -> Vector:
        tilt = self.tracked.tilt or Tilt(0.0)
        if self.waits is not None:
            return _density(self.waits, wait) * jnp.exp(-tilt.theta * self.knobs.premium * wait - tilt.log_wait_mgf)
        assert self.speeds is not None
        return self.speeds[regime] * jnp.exp(-self.speeds[regime] * wait)

    def _grazes(self, state: Haunted, after: Path, step: Step, draws: Draws) -> tuple[list[Graze], None]:
        (premium, share, cap, barrier, _), before = self.knobs, state.track.path
        regime = 0 if self.waits is not None else before.clock.now.astype(int)
        claim = self.knobs.retained(step.arrival.size)
        wait = lax.stop_gradient((claim - before.surplus) / premium)
        is_possible = (wait > 0) & (before.time + wait <= state.end) & (True if barrier is None else claim < barrier)
        density = jnp.where(is_possible, self._wait_density(jnp.maximum(wait, 0), regime) / premium, 0)
        grazes = [Graze(density, before.surplus + premium * wait - claim, before.time + wait)]
        if barrier is not None:
            sizes = jnp.stack([_density(law, barrier / share) / share for law in self.claims])
            # Under modulation an event without a size is a change of state.
            is_claim = True if self.waits is not None else step.arrival.size > 0
            may_match = step.is_checked & is_claim & (step.excess > 0) & (barrier < cap)
            density = jnp.where(may_match, sizes[regime], 0)
            grazes.append(Graze(density, barrier - lax.stop_gradient(barrier) * _growth(share), after.time))
        return grazes, None


class Pivot(NamedTuple):
    """Given all else, a loss of `size` could have been any from `low` to `high` and the path's story be the same."""

    size: Tensor
    low: Tensor
    high: Tensor


class ByClaim(Grazing):
    """Ruin at fixed dates. The pivot is the largest claim below the cap since the surplus was last on the barrier.

    Without one it is the Brownian step into the date, or else the time of the claim that left the barrier, which
    counts as a loss of size 0 with a uniform law.
    """

    law: Law | None
    """None if claims have atoms, and so cannot be pivots."""
    least: Scalar
    """The smallest gross claim that is simulated."""

    def _blank_memory(self, zero: Lanes) -> Pivot:
        return Pivot(zero, zero, zero)

    def _grazes(self, state: Haunted, after: Path, step: Step, draws: Draws) -> tuple[list[Graze], Pivot]:
        (premium, share, _, _, _), memory, before = self.knobs, state.memory, state.track.path
        size, low, high = self._updated(memory, step)
        critical, surplus = size + after.surplus, lax.stop_gradient(after.surplus)
        is_possible = step.is_checked & (low < critical) & (critical < high)
        density = 1 / (high - low)
        if self.law is not None:
            chance = self.law.tail(low / share) - self.law.tail(high / share)
            by_size = jnp.where(chance > 0, _density(self.law, critical / share) / share / chance, 0)
            density = jnp.where(size > 0, by_size, density)
        density = jnp.where(is_possible, density * self.tracked.likelihood_ratio(surplus, before), 0)
        scaled = jnp.where(size > 0, _growth(share), _growth(premium))
        grazes = [Graze(density, after.surplus - surplus * scaled, after.time)]
        if draws.noise is not None:
            grazes.append(self._brownian_graze(memory.size > 0, before, step, draws.noise))
        return grazes, Pivot(size, low, jnp.where(step.is_checked, jnp.minimum(high, critical), high))

    def _updated(self, pivot: Pivot, step: Step) -> Pivot:
        premium, share, cap, _, _ = self.knobs
        size, low, high = pivot
        # A claim's time can move up to the next event; no pivot can shrink so far that the barrier is touched.
        high = jnp.where((size == 0) & (high == jnp.inf), premium * step.span, high)
        size, low, high = (jnp.where(step.excess > 0, 0, x) for x in (size, jnp.maximum(low, size + step.excess), high))
        if self.tracked.dynamics.check_period is not None and not self.tracked.dynamics.flow.is_noisy:
            is_leaving = (step.excess > 0) & (step.claim > 0)
            low, high = jnp.where(is_leaving, -step.excess, low), jnp.where(is_leaving, jnp.inf, high)
        if self.law is None:
            return Pivot(size, low, high)
        rival = jnp.where(step.claim < cap, step.claim, 0)
        is_largest = rival > size
        low = jnp.where(rival > 0, jnp.maximum(low, rival), low)
        low = jnp.where(is_largest, jnp.maximum(size, self.least * share), low)
        return Pivot(jnp.maximum(size, rival), low, jnp.where(is_largest, cap, high))

    def _brownian_graze(self, has_pivot: Tensor, before: Path, step: Step, noise: Noise) -> Graze:
        premium, _, _, barrier, _ = self.knobs
        variance = jnp.maximum(self.tracked.dynamics.flow.deviation(0.0) ** 2 * step.span, 1e-200)
        gain, is_reflected = -before.surplus, jnp.asarray(False)
        if barrier is not None:
            # The gain with which the bridge ends a whole barrier below its maximum.
            fall = variance * present(noise.rise) / (2 * jnp.maximum(barrier, 1e-100)) - barrier
            gain, is_reflected = jnp.where(fall > gain, fall, gain), fall > gain
        surplus = premium * step.span - gain
        density = jnp.exp(-(surplus**2) / (2 * variance)) / jnp.sqrt(2 * jnp.pi * variance)
        is_possible = step.is_checked & (is_reflected | ~has_pivot)
        return Graze(jnp.where(is_possible, density, 0), surplus, before.time + step.span)


def grazing(tracked: Tracked, model: Model, stream: Stream) -> Grazing | None:
    """None where no variate can be a pivot. Atoms then make the answer a staircase in every knob."""
    net, has_dates = stream.net, tracked.dynamics.check_period is not None
    if has_dates and not model.is_levy:
        return None
    if isinstance(model, MarkovModulated):
        return ByWait(tracked, None, model.claims, getattr(tracked.dynamics.arrivals, "speeds", None))
    if isinstance(model, SparreAndersen):
        atoms = round(float(model.waits.atoms()[1].sum()), 9)
        if atoms == 0:
            return ByWait(tracked, model.waits, (model.claims,))
        if atoms < 1 and net.cap is not None:
            return None
    law = None if len(net.law.atoms()[0]) else net.law
    return None if law is None and net.sigma is None else ByClaim(tracked, law, stream.least / float(net.share))
