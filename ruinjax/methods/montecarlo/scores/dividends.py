"""Discounted dividends, less injections."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ruinjax.core.types import Lanes, Matrix, Scalar, Vector
from ruinjax.methods.montecarlo.dynamics.path import DROPPED, Move, Path
from ruinjax.methods.montecarlo.scores.payoff import Payoff, Story
from ruinjax.methods.montecarlo.scores.score import Score
from ruinjax.numerics.random import Source
from ruinjax.problems.endings import Ending

# The discount factor falls by exp(-_STEP) at each mark. The first mark is random, which makes its mean exact.
_STEP = 0.2
# Below this factor a mark ends the path at random instead, which is also unbiased.
_LEAST_FACTOR = 0.05


class Account(NamedTuple):
    total: Lanes
    factor: Lanes
    mark: Lanes


class Dividends(Score):
    """The factor is constant between marks, so that it does not matter when within a step a payment is made."""

    ends_at_ruin_only: ClassVar[bool] = False
    discount: Scalar
    injection_cost: Scalar | None = None

    @property
    def period(self) -> Scalar:
        return _STEP / (self.discount + 1e-100)

    def start(self, first: Move, source: Source) -> Account:
        mark = -jnp.log1p(source.fine()[0].astype(float) * math.expm1(-_STEP)) * self.period / _STEP
        return Account(jnp.zeros_like(mark) + first.dividend, jnp.ones_like(mark), mark)

    def until(self, notes: Account) -> Lanes:
        return notes.mark

    def update(self, notes: Account, move: Move) -> Account:
        gain = move.dividend if self.injection_cost is None else move.dividend - self.injection_cost * move.injection
        return notes._replace(total=notes.total + notes.factor * gain)

    def settled(self, notes: Account, path: Path, source: Source) -> tuple[Account, Path]:
        is_due, is_light = path.time >= notes.mark, notes.factor < _LEAST_FACTOR
        is_dropped = is_due & is_light & (source.fine()[0] > math.exp(-_STEP))
        factor = jnp.where(is_due & ~is_light, notes.factor * math.exp(-_STEP), notes.factor)
        marked = Account(notes.total, factor, jnp.where(is_due, notes.mark + self.period, notes.mark))
        return marked, path._replace(stop=jnp.where(is_dropped & (path.stop >= 0), DROPPED, path.stop))

    def outcome(self, notes: Account, path: Path) -> Lanes:
        return notes.total

    def at_deficit(self, before: Vector, deficit: Vector) -> Matrix | None:
        return None if self.injection_cost is None else deficit[None]


class DatedDividends(Payoff):
    """Each payment is discounted from its own date, so that the value is smooth in when a lump sum falls due."""

    injection_cost: Scalar | None = None

    def update(self, notes: Story, move: Move) -> Story:
        cost = 0.0 if self.injection_cost is None else self.injection_cost * move.injection
        return super().update(notes, move._replace(dividend=move.dividend - cost))

    def values(self, outcome: Ending, points: Vector) -> Matrix:
        return outcome.dividends[None]
