"""The surplus itself, from each initial value, under barriers, check dates and review policies."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Draws, Flow, bridge_maximum, crossing_fraction
from ruinjax.numerics.random import Source
from ruinjax.tracing import Real

# A step under a barrier is cut so that touching both 0 and the barrier needs this many standard deviations.
_DEVIATIONS = 7.0
# Discounting shrinks a path's weight down to this; from then on it ends the path at random, which is also unbiased.
_LEAST_WEIGHT = 0.05


def safe_span(surplus: Real, barrier: Real, premium: Real, sigma: Real) -> Real:
    """The longest step in which the barrier is out of reach, or else 0 is, even by a fall from the barrier."""
    noise = _DEVIATIONS * sigma

    def time_to_cover(distance: Real, drift: Real) -> Real:
        return (2 * distance / (noise + jnp.sqrt(noise**2 + 4 * jnp.maximum(drift, 0) * distance))) ** 2

    no_fall = jnp.where(2 * premium * surplus > 40 * sigma**2, jnp.inf, time_to_cover(surplus, -premium))
    return jnp.maximum(time_to_cover(barrier - surplus, premium), no_fall)


def discounted(stop: Real, weight: Real, event: Real, fate: Real, survival: Real) -> tuple[Real, Real]:
    light = weight < _LEAST_WEIGHT
    return jnp.where(event & light & (fate > survival), -1, stop), jnp.where(event & ~light, weight * survival, weight)


class Terms(NamedTuple):
    premium: Real
    share: Real
    cap: Real


class Reviews(eqx.Module):
    """A review policy as indices into a list of terms. Row -1 of `choice` is for the longest remaining term."""

    period: Real
    spacing: Real
    choice: Real
    terms: Terms
    periods: Real
    """How many periods are left at time 0; infinite for a rolling horizon."""

    def at(self, time: Real, surplus: Real) -> Terms:
        rows, columns = self.choice.shape
        row = jnp.clip(self.periods - 1 - jnp.round(time / self.period), 0, rows - 1).astype(int)
        chosen = self.choice[row, jnp.clip(jnp.round(surplus / self.spacing), 0, columns - 1).astype(int)]
        return Terms(*(part[chosen] for part in self.terms))


class Path(NamedTuple):
    """Arrays of shape (initial values, lanes). A path with a negative surplus is ruined, unless it awaits a check."""

    time: Real
    surplus: Real
    stop: Real
    """The date at which steps pause for `settle`. Ruin sets it to -1."""
    terms: Terms | None
    weight: Real
    paid: Real
    claim: Real
    """The last step's retained claim, kept for sample paths only."""

    @property
    def scores(self) -> dict[str, Real]:
        return {"ruin": (self.stop < 0).astype(float), "dividends": self.paid, "time": self.time}


class Extras(NamedTuple):
    """Variates that only some features need."""

    rise: Real
    fate: Real
    normal: Real
    uniform: Real


class Surplus(Walker):
    """Scores "ruin", "dividends" or the "time" of ruin, or is stepped to record a "path". Absent features are None.

    With a discount, `flow.rate` includes it: each event is then a claim with probability `survival`, and otherwise the
    end of an exponential lifetime. Dividends over that lifetime have the mean of the discounted ones.
    """

    flow: Flow
    u: Real
    horizon: Real
    quantity: str = eqx.field(static=True)
    barrier: Real = None
    check_period: Real = None
    reviews: Reviews | None = None
    survival: Real = None
    mark_period: Real = None
    """Extra stops, so that a recorded Brownian path has points between its claims."""
    slack: Real = 0.0
    """A surplus at a check date that is below 0 by less than this is 0 but for rounding."""

    def start(self, source: Source) -> Path:
        u = self.u[:, None]
        surplus, zero = u if self.barrier is None else jnp.minimum(u, self.barrier), jnp.zeros_like(u)
        weight, paid = (None, None) if self.survival is None else (zero + 1, u - surplus)
        terms = None if self.reviews is None else self.reviews.at(zero, surplus)
        return Path(
            zero, surplus, self._next_date(zero), terms, weight, paid, zero if self.quantity == "path" else None
        )

    def draw(self, source: Source) -> tuple[Draws, Extras]:
        draws, noisy = self.flow.draw(source), self.flow.sigma is not None
        timed = noisy and self.quantity in ("time", "path")
        rise = -jnp.log(source.fine()) if noisy and self.barrier is not None else None
        fate = None if self.survival is None else source.fine()
        return draws, Extras(rise, fate, source.normal() if timed else None, source.coarse() if timed else None)

    def _periods(self) -> list[Real]:
        listed = (self.check_period, self.mark_period, None if self.reviews is None else self.reviews.period)
        return [period for period in listed if period is not None]

    def _next_date(self, time: Real) -> Real:
        stop = jnp.full_like(time, self.horizon)
        for period in self._periods():
            date = period * (jnp.floor(time / period + 1e-9) + 1)
            stop = jnp.where(date < stop - 1e-9 * period, date, stop)
        return stop

    def step(self, path: Path, drawn: tuple[Draws, Extras]) -> Path:
        draws, extras = drawn
        flow, watched = self.flow, self.check_period is None
        terms = path.terms or Terms(flow.premium, flow.share, flow.cap)
        room = jnp.maximum(path.stop - path.time, 0)
        span = room
        if extras.rise is not None and watched:
            span = jnp.minimum(span, safe_span(path.surplus, self.barrier, terms.premium, flow.sigma))
        event = draws.wait < span
        span = jnp.where(event, draws.wait, span)
        time = jnp.where((span == room) & (room > 0), path.stop, path.time + span)
        loss, fall = flow.loss_over(span, draws, terms.premium)
        surplus, weight, paid, stop = path.surplus - loss, path.weight, path.paid, path.stop
        crept = jnp.bool(False) if flow.sigma is None or not watched else (fall >= path.surplus) & (room > 0)
        if self.barrier is not None:
            rise = -loss if extras.rise is None else bridge_maximum(-loss, flow.sigma**2 * span, extras.rise)
            overflow = jnp.where(crept, 0, jnp.maximum(path.surplus + rise - self.barrier, 0))
            surplus -= overflow
            paid = None if paid is None else paid + weight * overflow
        if extras.normal is not None:
            fraction = crossing_fraction(path.surplus, surplus, flow.sigma**2 * span, extras.normal, extras.uniform)
            time = jnp.where(crept, path.time + span * fraction, time)
        claim = jnp.where(event & ~crept, jnp.minimum(terms.share * draws.claim, terms.cap), 0)
        surplus = jnp.where(crept, 0, surplus - claim)
        if weight is not None:
            stop, weight = discounted(stop, weight, event, extras.fate, self.survival)
        if watched:
            stop = jnp.where(crept | (surplus < 0), -1, stop)
        return Path(time, surplus, stop, path.terms, weight, paid, None if path.claim is None else claim)

    def settle(self, path: Path) -> Path:
        if not self._periods():
            return path
        due = path.time == path.stop

        def on_date(period: Real) -> Real:
            return due & (jnp.abs(path.time / period - jnp.round(path.time / period)) < 1e-9)

        stop, terms = jnp.where(due, self._next_date(path.time), path.stop), path.terms
        if self.check_period is not None:
            stop = jnp.where(on_date(self.check_period) & (path.surplus < -self.slack), -1, stop)
        if self.reviews is not None and terms is not None:
            renewed, chosen = on_date(self.reviews.period), self.reviews.at(path.time, path.surplus)
            terms = Terms(*(jnp.where(renewed, new, old) for new, old in zip(chosen, terms, strict=True)))
        return path._replace(stop=stop, terms=terms)

    def finished(self, path: Path) -> Real:
        return jnp.all((path.stop < 0) | (path.time >= self.horizon), axis=0)

    def score(self, path: Path) -> Real:
        return path.scores[self.quantity]
