"""Unbiased derivatives from the paths that graze zero, for check dates and for renewal or modulated arrivals.

Turning a knob changes a path's score smoothly, unless it moves the surplus across 0 at a check. So the derivative is
the pathwise one plus a sum over the checks: the density of a surplus of exactly 0, times the speed at which the knob
moves that surplus, times what surviving from there is worth. The density comes from integrating out one variate, the
pivot. A phantom track, started at one of the checks by reservoir sampling, measures the worth.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ruinjax.claims.law import Law
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Draws, as_compound_poisson, atomic_mass
from ruinjax.methods.montecarlo.smooth import Knobs
from ruinjax.methods.montecarlo.tracks import Setting, Step, Track, Tracked
from ruinjax.models.arrivals import MarkovModulated, SparreAndersen
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real


class Graze(NamedTuple):
    density: Real
    surplus: Real
    """Only its derivative matters: that of the surplus on the grazing path."""
    time: Real


def _density(law: Law, x: Real) -> Real:
    x = lax.stop_gradient(jnp.asarray(x, float))
    return -jax.jvp(law.tail, (x,), (jnp.ones_like(x),))[1]


def _growth(knob: Real) -> Real:
    """1, with the knob's relative change as its derivative."""
    return knob / lax.stop_gradient(knob)


class Grazing(Walker):
    tracked: Tracked

    @property
    def knobs(self) -> Knobs:
        return self.tracked.knobs

    def _blank_memory(self, zero: Real) -> Any:
        return None

    @abc.abstractmethod
    def _grazes(self, memory: Any, before: Track, after: Track, step: Step, draws: Draws, setting: Setting) -> Any:
        """The ways in which this step could have ended on 0, and what to remember for the next."""

    def start(self, source: Source) -> Any:
        track, setting = self.tracked.start(source)
        zero = 0 * track.alive
        return track, setting, self._blank_memory(zero), Track(zero, zero, zero, zero), zero, zero

    def draw(self, source: Source) -> Any:
        return self.tracked.draw(source), source.fine()

    def step(self, state: Any, drawn: Any) -> Any:
        (track, setting, memory, phantom, mass, shift), tracked = state, self.tracked
        draws, later = tracked.event(setting, drawn[0])
        after, step = tracked.moved(track, setting, draws)
        phantom = lax.stop_gradient(tracked.moved(phantom, setting, draws)[0])
        grazes, memory = self._grazes(memory, track, after, step, draws, setting)
        # A tilted phantom starts with the likelihood ratio of the grazing path, which its own ratio then completes.
        lost, is_going = tracked.ruin_score(0 * mass, setting), tracked.is_going(track, setting)
        densities = [lax.stop_gradient(jnp.where(is_going, graze.density, 0)) for graze in grazes]
        mass += sum(densities)
        lot = drawn[1] * mass
        for graze, density in zip(grazes, densities, strict=True):
            is_taken, lot = (lot >= 0) & (lot < density), lot - density
            fresh = Track(lax.stop_gradient(graze.time), 0.0, -lost, 1.0)
            phantom = Track(*(jnp.where(is_taken, new, old) for new, old in zip(fresh, phantom, strict=True)))
            shift = jnp.where(is_taken, graze.surplus - lax.stop_gradient(graze.surplus), shift)
        return after, later, lax.stop_gradient(memory), phantom, mass, shift

    def finished(self, state: Any) -> Real:
        track, setting, _, phantom, _, _ = state
        return self.tracked.finished((track, setting)) & self.tracked.finished((phantom, setting))

    def score(self, state: Any) -> Real:
        track, _, _, phantom, mass, shift = state
        return track.total + mass * phantom.total * shift


class ByWait(Grazing):
    """Ruin at a claim, for waits with a density. The pivot is the wait or, from the barrier, the claim."""

    waits: Law | None
    """None under modulation."""
    claims: tuple[Law, ...]

    def _wait_density(self, wait: Real, setting: Setting) -> Real:
        arrivals = self.tracked.arrivals
        if self.waits is not None:
            return _density(self.waits, wait) * jnp.exp(
                -arrivals.theta * self.knobs.premium * wait - arrivals.log_wait_mgf
            )
        assert arrivals.chain is not None
        speed = arrivals.chain.speeds[setting.now.astype(int)]
        return speed * jnp.exp(-speed * wait)

    def _grazes(self, memory: Any, before: Track, after: Track, step: Step, draws: Draws, setting: Setting) -> Any:
        premium, share, cap, barrier, _ = self.knobs
        claim = self.knobs.retained(draws.claim)
        wait = lax.stop_gradient((claim - before.surplus) / premium)
        is_possible = (wait > 0) & (before.time + wait <= setting.end) & (True if barrier is None else claim < barrier)
        density = jnp.where(is_possible, self._wait_density(jnp.maximum(wait, 0), setting) / premium, 0)
        grazes = [Graze(density, before.surplus + premium * wait - claim, before.time + wait)]
        if barrier is not None:
            sizes = jnp.stack([_density(law, barrier / share) / share for law in self.claims])
            # Under modulation an event without a size is a change of state.
            is_claim = True if self.waits is not None else draws.claim > 0
            is_possible = step.is_checked & is_claim & (step.excess > 0) & (barrier < cap)
            density = jnp.where(is_possible, sizes[setting.now.astype(int)], 0)
            grazes.append(Graze(density, barrier - lax.stop_gradient(barrier) * _growth(share), after.time))
        return grazes, None


class Pivot(NamedTuple):
    """Given all else, a loss of `size` could have been any from `low` to `high` and the path's story be the same."""

    size: Real
    low: Real
    high: Real


class ByClaim(Grazing):
    """Ruin at fixed dates. The pivot is the largest claim below the cap since the surplus was last on the barrier.

    Without one it is the Brownian step into the date, or else the time of the claim that left the barrier, which
    counts as a loss of size 0 with a uniform law.
    """

    law: Law | None
    """None if claims have atoms, and so cannot be pivots."""
    least: Real
    """The smallest gross claim that is simulated."""

    def _blank_memory(self, zero: Real) -> Pivot:
        return Pivot(zero, zero, zero)

    def _grazes(self, memory: Any, before: Track, after: Track, step: Step, draws: Draws, setting: Setting) -> Any:
        premium, share, _, _, _ = self.knobs
        size, low, high = self._updated(memory, step)
        critical, surplus = size + after.surplus, lax.stop_gradient(after.surplus)
        is_possible = step.is_checked & (low < critical) & (critical < high)
        density = 1 / (high - low)
        if self.law is not None:
            chance = self.law.tail(low / share) - self.law.tail(high / share)
            by_size = jnp.where(chance > 0, _density(self.law, critical / share) / share / chance, 0)
            density = jnp.where(size > 0, by_size, density)
        density = jnp.where(is_possible, density * self.tracked.likelihood_ratio(surplus, setting), 0)
        scaled = jnp.where(size > 0, _growth(share), _growth(premium))
        grazes = [Graze(density, after.surplus - surplus * scaled, after.time)]
        if self.tracked.arrivals.flow.sigma is not None:
            grazes.append(self._brownian_graze(memory.size > 0, before, step, draws))
        return grazes, Pivot(size, low, jnp.where(step.is_checked, jnp.minimum(high, critical), high))

    def _updated(self, pivot: Pivot, step: Step) -> Pivot:
        premium, share, cap, _, _ = self.knobs
        size, low, high = pivot
        # A claim's time can move up to the next event; no pivot can shrink so far that the barrier is touched.
        high = jnp.where((size == 0) & (high == jnp.inf), premium * step.span, high)
        size, low, high = (jnp.where(step.excess > 0, 0, x) for x in (size, jnp.maximum(low, size + step.excess), high))
        if self.tracked.check_period is not None and self.tracked.arrivals.flow.sigma is None:
            is_leaving = (step.excess > 0) & (step.claim > 0)
            low, high = jnp.where(is_leaving, -step.excess, low), jnp.where(is_leaving, jnp.inf, high)
        if self.law is None:
            return Pivot(size, low, high)
        rival = jnp.where(step.claim < cap, step.claim, 0)
        is_largest = rival > size
        low = jnp.where(rival > 0, jnp.maximum(low, rival), low)
        low = jnp.where(is_largest, jnp.maximum(size, self.least * share), low)
        return Pivot(jnp.maximum(size, rival), low, jnp.where(is_largest, cap, high))

    def _brownian_graze(self, has_pivot: Real, before: Track, step: Step, draws: Draws) -> Graze:
        premium, _, _, barrier, _ = self.knobs
        variance = jnp.maximum(self.tracked.arrivals.flow.sigma**2 * step.span, 1e-200)
        gain, is_reflected = -before.surplus, False
        if barrier is not None:
            # The gain with which the bridge ends a whole barrier below its maximum.
            fall = variance * draws.extreme / (2 * jnp.maximum(barrier, 1e-100)) - barrier
            gain, is_reflected = jnp.where(fall > gain, fall, gain), fall > gain
        surplus = premium * step.span - gain
        density = jnp.exp(-(surplus**2) / (2 * variance)) / jnp.sqrt(2 * jnp.pi * variance)
        is_possible = step.is_checked & (is_reflected | ~has_pivot)
        return Graze(jnp.where(is_possible, density, 0), surplus, before.time + step.span)


def grazing(tracked: Tracked, model: Model, net: NetProcess) -> Grazing | None:
    """None where atoms leave no variate to pivot on: the answer is then a staircase in every knob."""
    if isinstance(model, MarkovModulated):
        return ByWait(tracked, None, model.claims)
    if isinstance(model, SparreAndersen):
        atoms = atomic_mass(model.waits)
        if atoms == 0:
            return ByWait(tracked, model.waits, (model.claims,))
        if atoms < 1 and net.cap is not None:
            return None
    law = None if atomic_mass(net.law) else net.law
    return None if law is None and net.sigma is None else ByClaim(tracked, law, as_compound_poisson(net)[1])
