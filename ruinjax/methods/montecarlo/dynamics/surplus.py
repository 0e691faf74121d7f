"""The one place where the surplus moves."""

import functools
import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ruinjax.core.tracing import chosen
from ruinjax.core.types import LaneFlags, Lanes, Real, Scalar, Truth
from ruinjax.methods.montecarlo.dynamics.arrivals import Arrival, Arrivals
from ruinjax.methods.montecarlo.dynamics.bridge import bridge_maximum, crossing_fraction, safe_span
from ruinjax.methods.montecarlo.dynamics.contracts import Contract
from ruinjax.methods.montecarlo.dynamics.flows import Flow, Noise, Stepping
from ruinjax.numerics.random import Source, quick_log
from ruinjax.strategies.payouts import Payout

# A path that has ended has one of these in place of its next date. Inadmissible actions count down from FAULT.
RUINED, DROPPED, FAULT = -1.0, -2.0, -10.0


class Path(NamedTuple):
    time: Lanes
    surplus: Lanes
    stop: Lanes
    """The next date. Steps pause there until `settle`."""
    clock: PyTree
    terms: PyTree

    @property
    def is_ruined(self) -> LaneFlags:
        return self.stop == RUINED


class Draws(NamedTuple):
    arrival: PyTree
    noise: Noise | None
    contract: PyTree


class Stretch(NamedTuple):
    """The way from one event to the next."""

    span: Lanes
    end: Lanes
    low: Lanes
    excess: Scalar = -math.inf
    """How far above the ceiling the surplus would have peaked: the dividend, if positive."""
    shortfall: Scalar = 0.0
    is_cut: Truth = False
    """Whether it ended early, on a level."""
    has_crept: Truth = False
    """Whether that level was ruin."""
    variance: Real = 0.0
    free_end: Real = 0.0
    """Where it would have ended with nothing in its way."""


class Move(NamedTuple):
    """What a step or a date did to a path, for scores and estimators to read. An ended path is left as it is."""

    origin: Path
    path: Path
    stretch: Stretch
    watched: Real
    """The lowest surplus that counts for ruin; infinite if none did."""
    dividend: Real = 0.0
    injection: Real = 0.0
    came: Truth = False
    claim: Real = 0.0
    arrival: Arrival | None = None
    """The next event, whether or not it came."""
    noise: Real = 0.0
    """The change of sigma W."""
    outflow: Real = 0.0
    """The part of the dividend that flowed at a rate."""


class Dynamics(eqx.Module):
    """Arrivals, a flow, a contract and a payout rule, from `start` to the `horizon`. A part that is None costs nothing.

    Ruin is a surplus more than `slack`, which stands for rounding, below `level`. With no `level` nothing stops a
    path, and a score can follow its lowest point instead.
    """

    arrivals: Arrivals
    flow: Flow
    contract: Contract
    start: Scalar
    horizon: Scalar
    slack: Scalar
    level: Scalar | None = 0.0
    payout: Payout | None = None
    check_period: float | None = None
    stepping: Stepping | None = None
    escape: Scalar | None = None
    """A path that gets above this ends there as a survivor."""
    injects: bool = eqx.field(static=True, default=False)
    may_fall: bool = eqx.field(static=True, default=False)
    """Whether the drift can be negative."""
    times_ruin: bool = eqx.field(static=True, default=False)
    """Whether the moment at which noise causes ruin is wanted."""

    @property
    def periods(self) -> list[Scalar]:
        return [
            period for period in (self.check_period, self.contract.period, self.arrivals.period) if period is not None
        ]

    @property
    def _is_watched(self) -> bool:
        return self.check_period is None

    @property
    def _has_edges(self) -> bool:
        """Whether the payout's room ends on levels that the flow must heed."""
        return self.payout is not None and not (self.payout.is_abrupt and self.flow.is_noisy)

    def begin(self, source: Source) -> Move:
        zero = jnp.zeros(len(source.states))
        surplus, dividend = self._paid(zero + self.start)
        path = Path(zero, surplus, self.next_date(zero), self.arrivals.start(source), None)
        path, paid = self._reviewed(path, True)
        return Move(path, path, Stretch(zero, surplus, path.surplus), math.inf, dividend + paid)

    def draw(self, source: Source, clock: PyTree = None) -> Draws:
        return Draws(self.arrivals.draw(source, clock), self.draw_noise(source), self.contract.draw(source))

    def draw_noise(self, source: Source) -> Noise | None:
        if not self.flow.is_noisy:
            return None
        payout = self.payout if self._has_edges else None
        is_timed = self.times_ruin or (payout is not None and (not payout.reflects or payout.room(0.0)[0] is not None))
        normal, fall = source.normal(), -quick_log(source.fine())
        rise = None if payout is None else -quick_log(source.fine())
        market = source.normal() if self.flow.is_risky else None
        return Noise(normal, fall, rise, market, *((source.normal(), source.fine()) if is_timed else (None, None)))

    def step(self, path: Path, draws: Draws, until: Real | None = None, push: Real | None = None) -> Move:
        """To the next claim, or to whatever comes first. `until` is a date of the caller's, and `push` a drift of W."""
        stop = path.stop if until is None else jnp.minimum(path.stop, until)
        room, surplus = jnp.where(stop > path.time, stop - path.time, 0), path.surplus
        premium = self.contract.in_force(path.terms, surplus).premium
        outflow = None if self.payout is None else self.payout.rate_at(surplus, self.flow.speed(surplus, premium))
        premium = premium if outflow is None else premium - outflow
        pushed = premium if push is None else premium + push
        floor, ceiling = self.payout.room(surplus) if self.payout is not None and self._has_edges else (None, None)

        arrival = self.arrivals.next(path.clock, path.time, draws.arrival)
        span = self._longest(room, surplus, pushed, floor, ceiling)
        came = arrival.wait < span
        span = jnp.where(came, arrival.wait, span)
        if draws.noise is None:
            stretch = self._drifted(surplus, pushed, span, floor, ceiling)
        else:
            stretch = self._diffused(surplus, pushed, span, floor, ceiling, draws.noise)
        came &= jnp.logical_not(stretch.is_cut)
        has_dates = until is not None or bool(self.periods)
        time = path.time + stretch.span
        time = jnp.where((stretch.span == room) & (room > 0), stop, time) if has_dates else time

        before, dividend = self._paid(stretch.end) if stretch.is_cut is not False else (stretch.end, 0.0)
        flowed = 0.0 if outflow is None else outflow * stretch.span
        dividend += flowed if ceiling is None else flowed + jnp.maximum(stretch.excess, 0)
        struck = arrival._replace(size=jnp.where(came, arrival.size, 0))
        claim, terms, charge = self.contract.settled(path.terms, time, stretch.span, before, struck, draws.contract)
        surplus = before - claim if charge is None else before - claim - charge
        watched = (
            (surplus if draws.noise is None else jnp.minimum(surplus, stretch.low)) if self._is_watched else math.inf
        )

        injection = stretch.shortfall
        if self.injects:
            injection, surplus = injection + jnp.maximum(-surplus, 0), jnp.maximum(surplus, 0)
        if floor is not None or charge is not None:
            surplus, more = self._paid(surplus)
            dividend += more
        stop = path.stop
        if self.level is not None and self._is_watched and not self.injects:
            stop = jnp.where(stretch.has_crept | (surplus < self.level - self.slack), RUINED, stop)
        after = Path(
            time, surplus, stop, chosen(came, self.arrivals.after(path.clock, time, draws.arrival), path.clock), terms
        )
        if self.contract.timing is not None:
            is_due = came & (arrival.size > 0) if self.contract.timing == "each_claim" else room > 0
            after, more = self._reviewed(after, is_due & self._is_before_horizon(after))
            dividend += more
        noise = 0.0 if draws.noise is None else self._noise(path.surplus, premium, span, stretch, draws.noise, push)
        return Move(path, after, stretch, watched, dividend, injection, came, claim, arrival, noise, flowed)

    def settle(self, path: Path, source: Source | None = None) -> Move:
        """What happens on a date: the check, and then the review. It leaves paths between dates alone."""
        origin, is_due = path, path.time == path.stop
        watched: Real = math.inf
        dividend: Real = 0.0

        def is_date_of(period: Scalar) -> LaneFlags:
            return is_due & (jnp.abs(path.time / period - jnp.round(path.time / period)) < 1e-9)

        if self.periods:
            path = path._replace(stop=jnp.where(is_due, self.next_date(path.time), path.stop))
        if self.check_period is not None:
            watched = jnp.where(is_date_of(self.check_period), path.surplus, jnp.inf)
            if self.level is not None:
                path = path._replace(stop=jnp.where(watched < self.level - self.slack, RUINED, path.stop))
        if self.arrivals.period is not None and source is not None:
            renewed = self.arrivals.renewed(path.clock, path.time, source)
            path = path._replace(clock=chosen(is_date_of(self.arrivals.period), renewed, path.clock))
        if self.contract.period is not None:
            path, dividend = self._reviewed(path, is_date_of(self.contract.period) & self._is_before_horizon(path))
        return Move(origin, path, Stretch(0 * path.time, origin.surplus, path.surplus), watched, dividend)

    def is_over(self, path: Path) -> LaneFlags:
        has_escaped = False if self.escape is None else path.surplus > self.escape
        return ~self._is_before_horizon(path) | has_escaped | self.arrivals.is_over(path.clock)

    def next_date(self, time: Lanes) -> Lanes:
        stop = jnp.full_like(time, self.horizon)
        for period in self.periods:
            date = period * (jnp.floor(time / period + 1e-9) + 1)
            stop = jnp.where(date < stop - 1e-9 * period, date, stop)
        return stop

    def _is_before_horizon(self, path: Path) -> LaneFlags:
        return (path.stop >= 0) & (
            (path.time < self.horizon) if self.periods else (path.time < self.horizon * (1 - 1e-15))
        )

    def _paid(self, surplus: Lanes) -> tuple[Lanes, Real]:
        left, paid = (surplus, 0.0) if self.payout is None else self.payout.paid(surplus)
        return cast(Lanes, left), paid

    def _reviewed(self, path: Path, is_due: Truth) -> tuple[Path, Real]:
        terms, dividend, fault = self.contract.reviewed(path.terms, path.time, path.surplus)
        path = path._replace(terms=terms if path.terms is None else chosen(is_due, terms, path.terms))
        if dividend is None or fault is None:
            return path, 0.0
        dividend = jnp.where(is_due & (fault == 0), jnp.minimum(dividend, jnp.maximum(path.surplus, 0)), 0)
        stop = jnp.where(is_due & (fault > 0), FAULT - fault, path.stop)
        # A path that has failed takes steps of no length until it is noticed, which NaN would spoil.
        terms = jax.tree.map(lambda part: jnp.where(stop <= FAULT, 0, part), path.terms)
        return Path(path.time, path.surplus - dividend, stop, path.clock, terms), dividend

    def _lowest_level(self, floor: Real | None) -> Real | None:
        """The level below that ends a stretch: the payout's, or else that of ruin."""
        if self.level is None or not self._is_watched:
            return floor
        return self.level if floor is None else jnp.maximum(floor, self.level)

    def _longest(self, room: Lanes, surplus: Lanes, premium: Real, floor: Real | None, ceiling: Real | None) -> Lanes:
        flow, lowest, limits = self.flow, self._lowest_level(floor), []
        if self.stepping is not None:
            deviation = flow.deviation(surplus) if flow.is_noisy else None
            limits.append(self.stepping.span(surplus, flow.speed(surplus, premium), deviation))
        if flow.is_noisy and lowest is not None and ceiling is not None:
            top = jnp.minimum(ceiling, 1e100)
            lowest = jnp.maximum(lowest, -1e100)
            height, width = jnp.maximum(surplus - lowest, 0), top - lowest
            limits.append(
                safe_span(height, width, flow.speed(surplus, premium), flow.deviation(jnp.minimum(top, 2 * surplus)))
            )
        return functools.reduce(jnp.minimum, lax.stop_gradient(limits), room)

    def _drifted(self, surplus: Lanes, premium: Real, span: Lanes, floor: Real | None, ceiling: Real | None) -> Stretch:
        reflects = self.payout is None or self.payout.reflects
        lowest = self._lowest_level(floor) if self.may_fall and not self.injects else None
        stretch = Stretch(span, surplus, surplus)
        if not reflects or lowest is not None:
            is_rising = self.flow.speed(surplus, premium) > 0
            level = jnp.where(
                is_rising, math.inf if reflects or ceiling is None else ceiling, -math.inf if lowest is None else lowest
            )
            time = self.flow.time_to(surplus, premium, level)
            is_cut = (time < span) & (self.flow.speed(surplus, premium) != 0) & jnp.isfinite(level) & (span > 0)
            has_crept = is_cut & ~is_rising & (True if floor is None else level > floor)
            stretch = stretch._replace(
                span=jnp.where(is_cut, jnp.maximum(time, 0), span), is_cut=is_cut, has_crept=has_crept
            )
        end = self.flow.drifted(surplus, premium, stretch.span, ceiling if reflects else None)
        if ceiling is not None and reflects:
            stretch, end = stretch._replace(excess=end - ceiling), jnp.where(end < ceiling, end, ceiling)
        if stretch.is_cut is not False:
            end = jnp.where(stretch.is_cut, level, end)
        return stretch._replace(end=end, low=jnp.minimum(surplus, end))

    def _diffused(
        self, surplus: Lanes, premium: Real, span: Lanes, floor: Real | None, ceiling: Scalar | None, noise: Noise
    ) -> Stretch:
        end, variance = self.flow.diffused(surplus, premium, span, ceiling, noise)
        low, lowest = surplus - bridge_maximum(surplus - end, variance, noise.fall), self._lowest_level(floor)
        stretch = Stretch(span, end, low, variance=variance, free_end=end)
        level: Real = 0.0
        if self.injects:
            shortfall = jnp.maximum(-low, 0)
            stretch, lowest = stretch._replace(end=end + shortfall, shortfall=shortfall), floor
        if lowest is not None:
            has_fallen, level = (low < lowest) & (span > 0), lowest
            stretch = stretch._replace(
                is_cut=has_fallen, has_crept=has_fallen & (True if floor is None else lowest > floor)
            )
        if self.payout is not None and ceiling is not None and noise.rise is not None:
            peak = surplus + bridge_maximum(end - surplus, variance, noise.rise)
            excess = jnp.where(stretch.is_cut, -jnp.inf, peak - ceiling)
            if self.payout.reflects:
                stretch = stretch._replace(excess=excess, end=stretch.end - jnp.maximum(excess, 0))
            else:
                stretch, level = (
                    stretch._replace(is_cut=stretch.is_cut | (excess > 0)),
                    jnp.where(excess > 0, ceiling, level),
                )
        if stretch.is_cut is False:
            return stretch._replace(low=jnp.minimum(low, stretch.end))
        if noise.timing_normal is not None and noise.timing_uniform is not None:
            part = crossing_fraction(
                jnp.abs(surplus - level), end - level, variance, noise.timing_normal, noise.timing_uniform
            )
            span = jnp.where(stretch.is_cut, span * part, span)
        end = jnp.where(stretch.is_cut, level, stretch.end)
        return stretch._replace(span=span, end=end, low=jnp.where(stretch.has_crept, end, jnp.minimum(low, end)))

    def _noise(
        self, surplus: Lanes, premium: Real, span: Lanes, stretch: Stretch, noise: Noise, push: Real | None
    ) -> Real:
        if self.flow.sigma is None:
            return 0.0
        whole = self.flow.sigma * jnp.sqrt(span) * noise.normal + (0.0 if push is None else push * span)
        return jnp.where(
            stretch.span < span, stretch.end - surplus - self.flow.speed(surplus, premium) * stretch.span, whole
        )
