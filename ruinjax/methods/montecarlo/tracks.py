"""The surplus from event to event under any arrivals, as a differentiable function of the knobs."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.errors import InputError
from ruinjax.methods.montecarlo.arrivals import HORIZON_SLACK, Arrivals, plain_arrivals, tilted_arrivals
from ruinjax.methods.montecarlo.escape import BURSTS, escape_level
from ruinjax.methods.montecarlo.flow import Draws, bridge_maximum, plain_flow
from ruinjax.methods.montecarlo.smooth import Knobs, Smooth
from ruinjax.numerics.random import Source
from ruinjax.problems.dividends import DividendValue, ExpectedRuinTime
from ruinjax.problems.ruin import RuinProbability
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real

# Discounting stops after this many times 1 / discount, and an exponential lifetime takes its place.
_DISCOUNTED_TERM = 3.0
_NEGLIGIBLE = 1e-5


class Track(NamedTuple):
    time: Real
    surplus: Real
    total: Real
    alive: Real


class Setting(NamedTuple):
    """What all tracks of a lane share: when they end, and the first and present states of a modulating chain."""

    end: Real
    first: Real
    now: Real


class Step(NamedTuple):
    """How a track moved."""

    span: Real
    claim: Real
    """What was retained; 0 if the step ended on a date."""
    excess: Real
    """How far above the barrier the surplus would have peaked: the dividend, if positive."""
    is_checked: Real


class Tracked(Smooth):
    """Scores "ruin", "dividends" or the "time" of ruin. Diffusion is allowed only with a `check_period`."""

    arrivals: Arrivals
    quantity: str = eqx.field(static=True)
    horizon: Real = np.inf
    check_period: Real = None
    discount: Real = None
    escape: Real = np.inf
    """The surplus at which an endless track stops."""
    is_tilted: bool = eqx.field(static=True, default=False)

    def start(self, source: Source) -> Any:
        _, surplus, alive, excess = self._origin()
        chain, end = self.arrivals.chain, jnp.full((1, 1), self.horizon * HORIZON_SLACK)
        if self.discount is not None:
            end = (_DISCOUNTED_TERM - jnp.log(source.fine()).astype(float)) / self.discount
        # States are held as floats, since they travel with tangents.
        state = jnp.zeros((1, 1)) if chain is None else chain.first(source)[None].astype(float)
        track = Track(0 * alive, surplus, excess * (self.quantity == "dividends"), alive)
        return track, Setting(end, state, state)

    def draw(self, source: Source) -> Any:
        chain = self.arrivals.chain
        return self.arrivals.flow.draw(source), None if chain is None else chain.draw(source)

    def step(self, state: Any, drawn: Any) -> Any:
        draws, later = self.event(state[1], drawn)
        return self.moved(state[0], state[1], draws)[0], later

    def finished(self, state: Any) -> Real:
        return jnp.all(~self.is_going(*state), axis=0)

    def score(self, state: Any) -> Real:
        return state[0].total

    def is_going(self, track: Track, setting: Setting) -> Real:
        return (track.alive > 0) & (track.time * HORIZON_SLACK**2 < setting.end) & (track.surplus < self.escape)

    def event(self, setting: Setting, drawn: Any) -> tuple[Draws, Setting]:
        """The next wait and gross claim, and the setting after them."""
        draws, chain = drawn[0], self.arrivals.chain
        if chain is not None:
            draws, after = chain.event(setting.now[0].astype(int), draws, drawn[1])
            setting = setting._replace(now=after[None].astype(float))
        if self.is_tilted:
            share, cap = lax.stop_gradient((self.knobs.share, self.knobs.cap))
            draws = draws._replace(claim=jnp.where(draws.claim > cap * (1 - 1e-6), 2, 1) * draws.claim / share)
        return draws, setting

    def moved(self, track: Track, setting: Setting, draws: Draws) -> tuple[Track, Step]:
        knobs, sigma, stop = self.knobs, self.arrivals.flow.sigma, setting.end
        if self.check_period is not None:
            stop = self.check_period * (jnp.floor(track.time / self.check_period + 1e-9) + 1)
        has_claim = track.time + draws.wait <= stop
        span = lax.stop_gradient(jnp.where(has_claim, draws.wait, jnp.maximum(stop - track.time, 0)))
        gain = peak = knobs.premium * span
        if sigma is not None:
            gain += sigma * jnp.sqrt(span) * draws.normal
            peak = bridge_maximum(gain, sigma**2 * span, draws.extreme)
        excess = track.surplus + peak - (jnp.inf if knobs.barrier is None else knobs.barrier)
        dividend, claim = jnp.where(excess > 0, excess, 0), jnp.where(has_claim, knobs.retained(draws.claim), 0)
        time, surplus = track.time + span, track.surplus + gain - dividend - claim
        is_checked = has_claim if self.check_period is None else ~has_claim
        is_ruined = is_checked & (surplus < 0)
        if self.quantity == "dividends":
            earned = knobs.premium * (self._annuity(time) - self._annuity(time - dividend / knobs.premium))
        else:
            earned = span if self.quantity == "time" else jnp.where(is_ruined, self.ruin_score(surplus, setting), 0)
        after, is_going = Track(time, surplus, track.total + earned, 1.0 - is_ruined), self.is_going(track, setting)
        after = Track(*(jnp.where(is_going, new, old) for new, old in zip(after, track, strict=True)))
        return after, Step(span, claim, excess, is_checked & is_going)

    def likelihood_ratio(self, surplus: Real, setting: Setting, start: Real = 0.0) -> Real:
        """Of the process as it is to the tilted one, for a track from `start` that a claim has just left here."""
        if not self.is_tilted:
            return jnp.ones_like(surplus)
        exponent, chain = self.arrivals.theta * (surplus - start), self.arrivals.chain
        if chain is not None:
            exponent += chain.log_vector[setting.first.astype(int)] - chain.log_vector[setting.now.astype(int)]
        return lax.stop_gradient(jnp.exp(jnp.minimum(exponent, 600)))

    def ruin_score(self, surplus: Real, setting: Setting) -> Real:
        return self.likelihood_ratio(surplus, setting, self.knobs.u) * (self.quantity == "ruin")

    def _annuity(self, time: Real) -> Real:
        scaled = self.discount * time
        late = math.exp(-_DISCOUNTED_TERM) * jnp.maximum(scaled - _DISCOUNTED_TERM, 0)
        return (late - jnp.expm1(-jnp.minimum(scaled, _DISCOUNTED_TERM))) / self.discount


def tracked(problem: Any, net: NetProcess) -> tuple[Tracked, float]:
    """The walker, and the estimated ruin probability of the tracks that escape."""
    knobs, horizon = Knobs.of(problem), getattr(problem, "finite_horizon", None)
    if isinstance(problem, RuinProbability) and horizon is None and net.is_light:
        if (tilted := tilted_arrivals(problem.model, net)) is None:
            raise InputError("problem: the premium always covers a claim before it can come, so ruin has no slope")
        return Tracked(knobs, tilted, "ruin", is_tilted=True), 0.0
    arrivals = plain_arrivals(plain_flow(net, 1 / (horizon or 1.0)), problem.model)
    if isinstance(problem, DividendValue):
        return Tracked(knobs, arrivals, "dividends", discount=problem.discount), 0.0
    if isinstance(problem, ExpectedRuinTime):
        return Tracked(knobs, arrivals, "time"), 0.0
    if horizon is not None:
        return Tracked(knobs, arrivals, "ruin", horizon, problem.check_period), 0.0
    level, beyond = escape_level(net, np.max(problem.u), _NEGLIGIBLE, BURSTS)
    return Tracked(knobs, arrivals, "ruin", escape=level), beyond
