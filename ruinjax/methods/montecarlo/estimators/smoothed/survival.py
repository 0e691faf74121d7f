"""Estimators that are continuous in the treaty and the barrier, so that their derivatives are unbiased.

Ruin is never drawn. Each step is drawn given that it survives, and the path's weight takes the chance of that.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ruinjax.claims.sampling import Sampler
from ruinjax.core.tracing import chosen
from ruinjax.core.types import LaneFlags, Lanes, Real, Scalar, Vector
from ruinjax.methods.montecarlo.dynamics.arrivals import Arrival
from ruinjax.methods.montecarlo.dynamics.bridge import safe_span
from ruinjax.methods.montecarlo.dynamics.surplus import Draws, Dynamics, Move, Path
from ruinjax.methods.montecarlo.estimators.smoothed.knobs import Smooth
from ruinjax.models.net import NetProcess
from ruinjax.numerics.random import Source

_LEAST_WEIGHT = 0.02


class Weighted(NamedTuple):
    time: Lanes
    surplus: Lanes
    weight: Lanes
    total: Lanes


def _roulette(weight: Lanes, uniform: Real, least: Real = _LEAST_WEIGHT) -> Lanes:
    """Ends light paths at random and makes the others heavier. The odds are held fixed under differentiation."""
    chance = lax.stop_gradient(jnp.minimum(weight / least, 1))
    return jnp.where(uniform < chance, weight / jnp.where(chance > 0, chance, 1), 0)


class Surviving(Smooth):
    """Dividends if there is a `discount`, which may be 0 to score time instead; otherwise ruin by the `horizon`.

    Events come at the claim `rate` plus the discount, and each is a claim or else the end of an exponential lifetime.
    """

    dynamics: Dynamics
    rate: Scalar
    horizon: Scalar
    discount: Scalar | None
    pays_time: bool = eqx.field(static=True)

    @property
    def _event_rate(self) -> Scalar:
        return self.rate + (0 if self.discount is None else self.discount)

    def _is_over(self, track: Weighted) -> LaneFlags:
        return (track.weight == 0) | (track.time >= self.horizon)

    def _value(self, track: Weighted) -> Lanes:
        """Survival, dividends or time: all are 0 from ruin on."""
        return track.weight if self.discount is None else track.total

    def _begin(self, source: Source) -> Weighted:
        first = self.turned(self.dynamics).begin(source)
        zero = first.path.time
        return Weighted(zero, first.path.surplus, zero + 1, zero + (0.0 if self.pays_time else first.dividend))

    def _moved(self, track: Weighted, draws: Draws, until: Real) -> Move:
        path = Path(track.time, track.surplus, jnp.zeros_like(track.time) + until, None, None)
        return self.turned(self.dynamics).step(path, draws)

    def _scored(self, estimate: Lanes) -> Lanes:
        return 1 - estimate if self.discount is None else estimate


class _WithPhantom(NamedTuple):
    track: Weighted
    phantom: Weighted | None
    mass: Lanes | None


class WithoutDiffusion(Surviving):
    """Given the next claim, the wait is drawn long enough for the premium to cover it.

    A claim above the barrier ruins whenever it comes, and moving the barrier or the share moves claims across that
    line. A phantom path, hit once by a claim of exactly the barrier, measures what that is worth. One of the steps is
    picked for it by reservoir sampling; it adds nothing to the value, only to the derivative.
    """

    net: NetProcess

    def start(self, source: Source) -> _WithPhantom:
        track = self._begin(source)
        if self.knobs.barrier is None:
            return _WithPhantom(track, None, None)
        return _WithPhantom(track, Weighted(*[0 * track.time] * 4), 0 * track.time)

    def draw(self, state: _WithPhantom, source: Source) -> tuple[Draws, Lanes, Lanes]:
        return self.dynamics.draw(source), source.fine(), source.coarse()

    def _hit(self, track: Weighted, wait: Lanes, size: Vector, claim: Real) -> Weighted:
        """By a claim of this gross `size`, of which `claim` is retained."""
        premium, barrier, rate = self.knobs.premium, self.knobs.barrier, self._event_rate
        is_fatal = False if barrier is None else claim > barrier * (1 + 1e-12)
        left, needed = jnp.maximum(self.horizon - track.time, 0), jnp.maximum(claim - track.surplus, 0) / premium
        move = self._moved(track, Draws(Arrival(needed + wait, size + 0 * wait), None, None), math.inf)
        surplus = move.stretch.end - claim
        if self.discount is None:
            delay = jnp.where(is_fatal, left, jnp.minimum(needed, left))
            return Weighted(track.time + delay + wait, surplus, track.weight * jnp.exp(-rate * delay), track.total)
        reward = (
            1 if self.pays_time or barrier is None else premium * jnp.exp(-rate * (barrier - track.surplus) / premium)
        )
        weight = jnp.where(is_fatal, 0, track.weight * jnp.exp(-rate * needed) * self.rate / rate)
        return Weighted(track.time, surplus, weight, track.total + track.weight * reward / rate)

    def step(self, state: _WithPhantom, drawn: tuple[Draws, Lanes, Lanes]) -> _WithPhantom:
        (track, phantom, mass), ((wait, size, *_), fate, pick) = state, (drawn[0].arrival, *drawn[1:])

        def moved(track: Weighted) -> Weighted:
            after = self._hit(track, wait, size, self.knobs.retained(size))
            return after._replace(weight=jnp.where(self._is_over(track), track.weight, _roulette(after.weight, fate)))

        if phantom is None or mass is None or self.knobs.barrier is None:
            return _WithPhantom(moved(track), None, None)
        struck = self._hit(track, wait, size, self.knobs.barrier)
        # On a finite horizon the phantom's gain is net of what a fatal claim leaves: surviving by its coming too late.
        chance = jnp.where(self._is_over(track), 0, struck.weight)
        mass += chance
        is_taken = pick * mass < chance
        late = (
            jnp.exp(-self._event_rate * jnp.maximum(self.horizon - track.time, 0))
            * track.weight
            / jnp.where(is_taken, chance, 1)
        )
        fresh = struck._replace(weight=1 + 0 * chance, total=-late if self.discount is None else 0 * chance)
        return _WithPhantom(moved(track), *lax.stop_gradient((chosen(is_taken, fresh, moved(phantom)), mass)))

    def finished(self, state: _WithPhantom) -> LaneFlags:
        return self._is_over(state.track) & (True if state.phantom is None else self._is_over(state.phantom))

    def outcome(self, state: _WithPhantom) -> Lanes:
        track, phantom, mass = state
        if phantom is None or mass is None:
            return self._scored(self._value(track))
        fatal = self.net.rate / self.rate * self.knobs.applied_to(self.net).tail(self.knobs.barrier)
        gain = phantom.total + (phantom.weight if self.discount is None else 0)
        return self._scored(self._value(track) + (lax.stop_gradient(fatal) - fatal) * mass * gain)


class WithDiffusion(Surviving):
    """The weight takes the bridge's chance of staying above 0, which vanishes as the surplus does."""

    def start(self, source: Source) -> Weighted:
        return self._begin(source)

    def draw(self, state: Weighted, source: Source) -> tuple[Draws, Lanes]:
        return self.turned(self.dynamics).draw(source), source.fine()

    def step(self, track: Weighted, drawn: tuple[Draws, Lanes]) -> Weighted:
        start, span = jnp.maximum(track.surplus, 0), jnp.maximum(self.horizon - track.time, 1e-100)
        if self.knobs.barrier is not None:
            limit = safe_span(start, self.knobs.barrier, self.knobs.premium, self.dynamics.flow.deviation(start))
            span = jnp.minimum(span, lax.stop_gradient(jnp.maximum(limit, 1e-100)))
        move = self._moved(track._replace(time=jnp.zeros_like(span)), drawn[0], span)
        stretch = move.stretch
        weight = track.weight * -jnp.expm1(-2 * start * jnp.maximum(stretch.free_end, 0) / stretch.variance)
        total = track.total + weight * move.dividend
        if self.discount is not None:
            weight *= jnp.where(move.came, self.rate / self._event_rate, 1)
        after = Weighted(track.time + stretch.span * (1 + 1e-12), move.path.surplus, _roulette(weight, drawn[1]), total)
        return chosen(self._is_over(track), track, after)

    def finished(self, track: Weighted) -> LaneFlags:
        return self._is_over(track)

    def outcome(self, track: Weighted) -> Lanes:
        return self._scored(self._value(track))


class Descending(Smooth):
    """Ultimate ruin, down the ladder: each new low is drawn above 0, and the chance that it is not is scored.

    Claims come from `sampler` in proportion to min(retained, u) at the starting knobs, whose mean is `norm` / rate.
    """

    net: NetProcess
    sampler: Sampler
    norm: Scalar

    def start(self, source: Source) -> Weighted:
        zero = jnp.zeros(())
        return Weighted(zero, zero + self.knobs.u, zero + 1, zero)

    def draw(self, state: Weighted, source: Source) -> tuple[Lanes, ...]:
        return self.sampler.draw(source), source.coarse(), source.fine(), source.fine()

    def step(self, path: Weighted, draws: tuple[Real, ...]) -> Weighted:
        claim, fraction, record, fate = draws
        knobs, (_, surplus, weight, total) = self.knobs, path
        if self.net.sigma is not None:
            rate = 2 * knobs.premium / self.net.sigma**2
            clears = -jnp.expm1(-rate * surplus)
            total, weight = total + weight * jnp.exp(-rate * surplus), weight * clears
            surplus = jnp.maximum(surplus + jnp.log1p(-clears * record * (1 - 1e-9)) / rate, 0)
        total += weight * self.net.rate / knobs.premium * knobs.applied_to(self.net).stop_loss(surplus)
        drop = jnp.minimum(knobs.retained(claim), surplus)
        proposed = lax.stop_gradient(jnp.minimum(knobs.retained(claim), knobs.u))
        weight *= self.norm / knobs.premium * drop / jnp.maximum(proposed, 1e-100)
        # Weights fall as the surplus does, so a path is light only beside what it has already scored.
        return Weighted(
            path.time, surplus - fraction * drop, _roulette(weight, fate, _LEAST_WEIGHT * total + 1e-200), total
        )

    def finished(self, path: Weighted) -> LaneFlags:
        return path.weight == 0

    def outcome(self, path: Weighted) -> Real:
        return path.total
