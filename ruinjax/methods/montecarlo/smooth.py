"""Estimators that are continuous in the treaty and the barrier, so that their derivatives are unbiased.

Ruin is never drawn. Each step is drawn given that it survives, and the path's weight takes the chance of that.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ruinjax.claims.sampling import Sampler
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Flow, bridge_maximum
from ruinjax.methods.montecarlo.surplus import safe_span
from ruinjax.numerics.random import Source
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.reinsurance.net import NetProcess, net_process
from ruinjax.tracing import Real

_LEAST_WEIGHT = 0.02


class Knobs(NamedTuple):
    """What derivatives can be taken in. `u` is a column; an absent barrier is None."""

    premium: Real
    share: Real
    cap: Real
    barrier: Real
    u: Real

    @classmethod
    def of(cls, problem: Any) -> "Knobs":
        net = net_process(problem.model, problem.treaty)
        barrier = problem.barrier if isinstance(problem, BarrierProblem) else problem.finite_barrier
        knobs = cls(net.premium, net.share, net.ceiling, barrier, jnp.ravel(problem.u)[:, None])
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), knobs)

    def retained(self, claim: Real) -> Real:
        return jnp.minimum(self.share * claim, self.cap)

    def applied_to(self, net: NetProcess) -> NetProcess:
        net = eqx.tree_at(lambda n: n.share, net, self.share)
        return net if net.cap is None else eqx.tree_at(lambda n: n.cap, net, self.cap)


class Weighted(NamedTuple):
    time: Real
    surplus: Real
    weight: Real
    total: Real


class Smooth(Walker):
    knobs: Knobs

    def _origin(self) -> Weighted:
        u, barrier = self.knobs.u, self.knobs.barrier
        surplus = u if barrier is None else jnp.where(u < barrier, u, barrier)
        return Weighted(0 * u, surplus, 0 * u + 1, u - surplus)


def _roulette(weight: Real, uniform: Real, least: Real = _LEAST_WEIGHT) -> Real:
    """Ends light paths at random and makes the others heavier. The odds are held fixed under differentiation."""
    chance = lax.stop_gradient(jnp.minimum(weight / least, 1))
    return jnp.where(uniform < chance, weight / jnp.where(chance > 0, chance, 1), 0)


class Timed(Smooth):
    """Dividends if there is a `discount`, which may be 0 to score time instead; otherwise ruin by the `horizon`."""

    flow: Flow
    horizon: Real
    discount: Real
    pays_time: bool = eqx.field(static=True)

    @property
    def _rate(self) -> Real:
        return self.flow.rate + (0 if self.discount is None else self.discount)

    def _over(self, path: Weighted) -> Real:
        return (path.weight == 0) | (path.time >= self.horizon)

    def _value(self, path: Weighted) -> Real:
        """Survival, dividends or time: all are 0 from ruin on."""
        return path.weight if self.discount is None else path.total

    def _begin(self) -> Weighted:
        origin = self._origin()
        return origin._replace(total=0 * origin.total) if self.pays_time else origin

    @abc.abstractmethod
    def _estimate(self, state: Any) -> Real: ...

    def score(self, state: Any) -> Real:
        return 1 - self._estimate(state) if self.discount is None else self._estimate(state)


class WithoutDiffusion(Timed):
    """Given the next claim, the wait is drawn long enough for the premium to cover it.

    A claim above the barrier ruins whenever it comes, and moving the barrier or the share moves claims across that
    line. A phantom path, hit once by a claim of exactly the barrier, measures what that is worth. One of the steps is
    picked for it by reservoir sampling; it adds nothing to the value, only to the derivative.
    """

    net: NetProcess

    def start(self, source: Source) -> tuple[Weighted, Any, Any]:
        path = self._begin()
        if self.knobs.barrier is None:
            return path, None, None
        return path, Weighted(*[0 * path.time] * 4), 0 * path.time

    def draw(self, source: Source) -> tuple[Real, ...]:
        return -jnp.log(source.coarse()) / self._rate, self.flow.draw(source).claim, source.fine(), source.coarse()

    def _hit(self, path: Weighted, wait: Real, claim: Real) -> Weighted:
        premium, barrier, rate = self.knobs.premium, self.knobs.barrier, self._rate
        fatal = False if barrier is None else claim > barrier
        left, needed = jnp.maximum(self.horizon - path.time, 0), jnp.maximum(claim - path.surplus, 0) / premium
        surplus, total = jnp.maximum(path.surplus - claim, 0) + premium * wait, path.total
        if barrier is not None:
            surplus = jnp.minimum(surplus, jnp.maximum(barrier - claim, 0))
        if self.discount is None:
            delay = jnp.where(fatal, left, jnp.minimum(needed, left))
            return Weighted(path.time + delay + wait, surplus, path.weight * jnp.exp(-rate * delay), total)
        reward = 1 if self.pays_time else premium * jnp.exp(-rate * (barrier - path.surplus) / premium)
        weight = jnp.where(fatal, 0, path.weight * jnp.exp(-rate * needed) * self.flow.rate / rate)
        return Weighted(path.time, surplus, weight, total + path.weight * reward / rate)

    def step(self, state: tuple[Weighted, Any, Any], draws: tuple[Real, ...]) -> tuple[Weighted, Any, Any]:
        (path, phantom, mass), (wait, claim, fate, pick) = state, draws

        def moved(path: Weighted) -> Weighted:
            after = self._hit(path, wait, self.knobs.retained(claim))
            return after._replace(weight=jnp.where(self._over(path), path.weight, _roulette(after.weight, fate)))

        if phantom is None:
            return moved(path), None, None
        struck = self._hit(path, wait, self.knobs.barrier)
        # On a finite horizon the phantom's gain is net of what a fatal claim leaves: surviving by its coming too late.
        chance = jnp.where(self._over(path), 0, struck.weight)
        mass += chance
        taken = pick * mass < chance
        late = (
            jnp.exp(-self._rate * jnp.maximum(self.horizon - path.time, 0)) * path.weight / jnp.where(taken, chance, 1)
        )
        fresh = struck._replace(weight=1 + 0 * chance, total=-late if self.discount is None else 0 * chance)
        phantom = Weighted(*(jnp.where(taken, new, old) for new, old in zip(fresh, moved(phantom), strict=True)))
        return moved(path), lax.stop_gradient(phantom), lax.stop_gradient(mass)

    def finished(self, state: tuple[Weighted, Any, Any]) -> Real:
        return jnp.all(self._over(state[0]) & (True if state[1] is None else self._over(state[1])), axis=0)

    def _estimate(self, state: tuple[Weighted, Any, Any]) -> Real:
        path, phantom, mass = state
        if phantom is None:
            return self._value(path)
        fatal = self.net.rate / self.flow.rate * self.knobs.applied_to(self.net).tail(self.knobs.barrier)
        gain = phantom.total + (phantom.weight if self.discount is None else 0)
        return self._value(path) + (lax.stop_gradient(fatal) - fatal) * mass * gain


class WithDiffusion(Timed):
    """The weight takes the bridge's chance of staying above 0, which vanishes as the surplus does."""

    def start(self, source: Source) -> Weighted:
        return self._begin()

    def draw(self, source: Source) -> tuple[Real, ...]:
        wait, claim = -jnp.log(source.coarse()) / self._rate, self.flow.draw(source).claim
        return wait, claim, source.normal(), -jnp.log(source.fine()), source.fine()

    def step(self, path: Weighted, draws: tuple[Real, ...]) -> Weighted:
        wait, claim, normal, rise, fate = draws
        knobs, sigma, start = self.knobs, self.flow.sigma, path.surplus
        span = jnp.maximum(self.horizon - path.time, 1e-100)
        if knobs.barrier is not None:
            limit = safe_span(jnp.maximum(start, 0), knobs.barrier, knobs.premium, sigma)
            span = jnp.minimum(span, lax.stop_gradient(jnp.maximum(limit, 1e-100)))
        event = wait < span
        span = jnp.where(event, wait, span)
        gain, variance = knobs.premium * span + sigma * jnp.sqrt(span) * normal, sigma**2 * span
        weight = path.weight * -jnp.expm1(-2 * jnp.maximum(start, 0) * jnp.maximum(start + gain, 0) / variance)
        overflow = (
            0 if knobs.barrier is None else jnp.maximum(start + bridge_maximum(gain, variance, rise) - knobs.barrier, 0)
        )
        total = path.total + weight * overflow
        if self.discount is not None:
            weight *= jnp.where(event, self.flow.rate / self._rate, 1)
        surplus = start + gain - overflow - jnp.where(event, knobs.retained(claim), 0)
        after = Weighted(path.time + span * (1 + 1e-12), surplus, _roulette(weight, fate), total)
        return Weighted(*(jnp.where(self._over(path), old, new) for old, new in zip(path, after, strict=True)))

    def finished(self, path: Weighted) -> Real:
        return jnp.all(self._over(path), axis=0)

    def _estimate(self, path: Weighted) -> Real:
        return self._value(path)


class Descending(Smooth):
    """Ultimate ruin, down the ladder: each new low is drawn above 0, and the chance that it is not is scored.

    Claims come from `sampler` in proportion to min(retained, u) at the starting knobs, whose mean is `norm` / rate.
    """

    net: NetProcess
    sampler: Sampler
    norm: Real

    def start(self, source: Source) -> Weighted:
        return self._origin()

    def draw(self, source: Source) -> tuple[Real, ...]:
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
        proposed = lax.stop_gradient(jnp.minimum(knobs.retained(claim), knobs.u.max()))
        weight *= self.norm / knobs.premium * drop / jnp.maximum(proposed, 1e-100)
        # Weights fall as the surplus does, so a path is light only beside what it has already scored.
        return Weighted(
            path.time, surplus - fraction * drop, _roulette(weight, fate, _LEAST_WEIGHT * total + 1e-200), total
        )

    def finished(self, path: Weighted) -> Real:
        return jnp.all(path.weight == 0, axis=0)

    def score(self, path: Weighted) -> Real:
        return path.total
