"""The surplus under a policy of the surplus, and on any horizon.

Without diffusion the motion between claims is exact. With it, a step is the exact motion for half its length, a
Brownian increment, and the other half: a scheme of second order, with short steps wherever the premium varies.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import Draws, Flow, as_compound_poisson, bridge_maximum
from ruinjax.methods.montecarlo.surplus import Path, Terms, discounted, safe_span
from ruinjax.models.levy import Model
from ruinjax.models.stock import Stock
from ruinjax.numerics.random import Source
from ruinjax.reinsurance.net import checked_net_process
from ruinjax.reinsurance.surplus_policy import SurplusPolicy
from ruinjax.tracing import Real

# Where the premium varies, a step's Brownian deviation is at most this part of a mean claim.
_RESOLUTION = 0.15


class Table(NamedTuple):
    """A policy by cell. `clock` is the time the premium takes from 0 to each cell."""

    step: Real
    terms: Terms
    tracks: Real
    invested: Real
    clock: Real
    lows: Real
    highs: Real
    """The dividend bands, between one from minus infinity to 0 and one at infinity."""
    steady: Real
    """The surplus above which the premium hardly varies and nothing is invested."""
    fine: Real

    @classmethod
    def of(cls, model: Model, policy: SurplusPolicy, barrier: float) -> "Table":
        nets, index = policy.net_processes(model)
        gross = checked_net_process(model, None)
        # Lengths are powers of two, so that a new policy rarely compiles anew.
        cell = np.minimum(np.arange(max(64, 1 << (len(index) - 1).bit_length())), len(index) - 1)
        premium = np.asarray(nets.premium - as_compound_poisson(gross)[2] * nets.share * (nets.outflow > 0))[
            index[cell]
        ]
        bands = np.zeros((0, 2)) if policy.bands is None else policy.bands[policy.bands[:, 0] < barrier]
        lows, highs = np.r_[-np.inf, bands[:, 0], barrier], np.r_[0, np.minimum(bands[:, 1], barrier), np.inf]
        varying = np.flatnonzero(
            (np.abs(premium - premium[-1]) > 0.03 * abs(premium[-1])) | (policy.invested[cell] > 0)
        )
        steady = max(policy.step * (varying[-1] + 1) if len(varying) else -np.inf, highs[-2] or -np.inf)
        clock = np.append(0, np.cumsum(policy.step / np.maximum(premium, 1e-9 * np.abs(premium).max() + 1e-100)))[:-1]
        terms = Terms(premium, policy.share[cell] * (gross.rate > 0), policy.retention[cell])
        return cls(
            policy.step,
            terms,
            policy.tracks[cell],
            policy.invested[cell],
            clock,
            lows,
            highs,
            steady,
            _RESOLUTION * gross.scale,
        )

    def cell(self, surplus: Real) -> Real:
        return jnp.clip(surplus / self.step + 1e-9, 0, len(self.clock) - 1).astype(jnp.int32)

    def band(self, surplus: Real) -> Real:
        """The index of the first band that starts at or above the surplus."""
        return jnp.clip((surplus[..., None] > self.lows).sum(-1), 1, len(self.lows) - 1)

    def paid_down(self, surplus: Real) -> Real:
        inside = (surplus[..., None] > self.lows[1:]) & (surplus[..., None] <= self.highs[1:])
        return jnp.minimum(surplus, jnp.where(inside, self.lows[1:], jnp.inf).min(-1))

    def risen(self, surplus: Real, time: Real, barrier: Real) -> Real:
        """Where the premium takes the surplus, going on at the barrier's rate above the barrier."""

        def clock_at(x: Real) -> tuple[Real, Real]:
            cell = self.cell(x)
            premium = jnp.maximum(self.terms.premium[cell], 1e-100)
            return self.clock[cell] + (x - cell * self.step) / premium, premium

        def narrow(depth: Real, cell: Real) -> Real:
            trial = cell + jnp.right_shift(len(self.clock) // 2, depth).astype(jnp.int32)
            return jnp.where(self.clock.at[trial].get(mode="promise_in_bounds") <= goal, trial, cell)

        goal, (limit, rate) = clock_at(surplus)[0] + time, clock_at(barrier)
        # Lanes gather from the table slowly, so the search is kept to a bare binary one.
        cell = lax.fori_loop(0, len(self.clock).bit_length() - 1, narrow, jnp.zeros(jnp.shape(goal), jnp.int32))
        free = jnp.where(
            goal > limit,
            barrier + (goal - limit) * rate,
            cell * self.step + (goal - self.clock[cell]) * self.terms.premium[cell],
        )
        start = self.terms.premium[self.cell(surplus)]
        return jnp.where(start > 0, free, surplus + start * time)


class Controlled(Walker):
    """Scores as `Surplus` does. A path that gets above `escape` ends there as a survivor."""

    flow: Flow
    table: Table
    stock: Stock | None
    u: Real
    horizon: Real
    escape: Real
    quantity: str = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    survival: Real = None
    mark_period: Real = None

    @property
    def stride(self) -> int:
        return 8

    def start(self, source: Source) -> Path:
        u = self.u[:, None]
        surplus, zero = self.table.paid_down(u), jnp.zeros_like(u)
        return Path(zero, surplus, zero + self.horizon, None, zero + 1, u - surplus, zero)

    def draw(self, source: Source) -> tuple[Draws, Real, Real, Real]:
        rise = None if self.flow.sigma is None else -jnp.log(source.fine())
        return self.flow.draw(source), rise, source.fine(), None if self.stock is None else source.normal()

    def step(self, path: Path, drawn: tuple[Draws, Real, Real, Real]) -> Path:
        (draws, rise, fate, market), table, sigma, x = drawn, self.table, self.flow.sigma, path.surplus
        band, cell = table.band(x), table.cell(x)
        floor, barrier, premium = table.highs[band - 1], table.lows[band], table.terms.premium[cell]
        span = jnp.where(x > self.escape, 0, jnp.maximum(path.stop - path.time, 0))
        if sigma is not None:
            span = jnp.minimum(span, (jnp.maximum(table.fine, (x - table.steady) / 4) / sigma) ** 2)
            span = jnp.minimum(span, safe_span(x - floor, jnp.minimum(barrier, 1e100) - floor, premium, sigma))
            span = span if self.mark_period is None else jnp.minimum(span, self.mark_period)
        event, moving = draws.wait < span, span > 0
        span = jnp.where(event, draws.wait, span)
        crept: Real = jnp.bool(False)
        if not self.continuous:
            end = peak = (
                x
                + premium * span
                + (0 if self.stock is None else x * table.invested[cell] * self.stock.gain(span, market))
            )
        elif sigma is None:
            end = peak = table.risen(x, span, barrier)
        else:
            end = table.risen(
                table.risen(x, span / 2, barrier) + sigma * jnp.sqrt(span) * draws.normal, span / 2, barrier
            )
            peak = x + bridge_maximum(end - x, sigma**2 * span, rise)
            crept = moving & (bridge_maximum(x - end, sigma**2 * span, draws.extreme) >= x - floor)
        overflow = jnp.where(crept | ~moving, 0, jnp.maximum(peak - barrier, 0))
        end = jnp.where(crept, floor, jnp.where(moving, jnp.minimum(end - overflow, barrier), x))
        dead = crept & (floor == 0)
        before = table.paid_down(end)
        level = before if self.continuous else x
        cell = table.cell(level)
        cap = jnp.where(table.tracks[cell] > 0, level, table.terms.cap[cell])
        claim = jnp.where(event & ~dead, jnp.minimum(table.terms.share[cell] * draws.claim, cap), 0)
        surplus = table.paid_down(before - claim)
        survival = 1.0 if self.survival is None else self.survival
        # A claim that lands in a band sets off a payment, but only if the event was a claim and not the end of life.
        paid = path.paid + path.weight * (overflow + end - before + survival * (before - claim - surplus))
        stop, weight = discounted(path.stop, path.weight, event, fate, survival)
        time = jnp.where(span == path.stop - path.time, path.stop, path.time + span)
        return Path(time, surplus, jnp.where(dead | (surplus < 0), -1, stop), None, weight, paid, claim)

    def finished(self, path: Path) -> Real:
        return jnp.all((path.stop < 0) | (path.time >= self.horizon) | (path.surplus > self.escape), axis=0)

    def score(self, path: Path) -> Real:
        return path.scores[self.quantity]
