"""Bellman's equation over periods.

    V_k(x) = max over the dividend d and the option o of   d + v E_o[V_(k+1)(U); no ruin in the period | U_0 = x - d],

with v the discount over a period. For survival V is 1 at the horizon and d is 0. A `Transition` takes the mean under
each option, and a `Control` takes the best action, or a given one.

A cost K at ruin is the loss of a perpetuity of K (1 - v) a period. So V + K solves the same equation with that
`annuity` added, and is K at the horizon.

References: Dickson and Waters (2006) for the least ruin, and Schmidli (2008), chapter 1, for dividends.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ruinjax.core.arrays import xp
from ruinjax.core.spec import Node
from ruinjax.core.types import Matrix, Real, Scalar, Tensor, Vector, present
from ruinjax.methods.lattice.grids import SurplusGrid
from ruinjax.methods.refinement import Estimate

_MOST_AT_ONCE = 2**21
AGAINST, SPLIT, IN_FAVOUR = range(3)
"""The rows of a mean that keeps atoms apart, by where it puts one that lies inside a cell."""


class Operator(Node):
    """One option, from one check of the surplus to the next."""

    suits_batches: ClassVar[bool] = True
    """Whether many options at once fill the vector registers better than they fill the memory."""

    @abc.abstractmethod
    def survive(self, later: Vector) -> Matrix:
        """E[later(U); no ruin] from each surplus, as one row; or as the three that `Convolution` describes."""


class Transition(Node):
    """One period under each option. `operators` are stacked by kind of period and by option."""

    is_small: ClassVar[bool] = False
    """Whether a gradient has room to keep what every period worked out, and need not work it out again."""
    grid: SurplusGrid
    operators: Operator
    kinds: Vector
    """The kind of each period, such as its season."""
    rounding: Scalar
    """What rounding can do to a chance in one period."""
    checks: int = eqx.field(static=True, default=1)
    discount: Scalar = 1.0
    truncation: Scalar | None = None
    """A chance of ruin below this is taken as none."""

    def expect(self, period: Array, later: Tensor) -> Tensor:
        """By option, row and surplus. `later` is one vector of values, or one for each option."""
        operators = jax.tree.map(lambda part: part[self.kinds[period] if len(part) > 1 else 0], self.operators)
        count, own = len(jax.tree.leaves(operators)[0]), later if later.ndim > 1 else None

        def under(operator: Operator, own: Vector | None) -> Array:
            return self._through_the_checks(operator, later if own is None else own)

        if operators.suits_batches and count * later.shape[-1] <= _MOST_AT_ONCE:
            expected = jax.vmap(under)(operators, own)
        else:
            expected = lax.map(lambda pair: under(*pair), (operators, own))
        if self.truncation is not None:
            expected = jnp.where(1 - expected < self.truncation, 1, expected)
        return self.discount * self.grid.capped(expected)

    def _through_the_checks(self, operator: Operator, later: Vector) -> Array:
        def check(later: Vector, _: None) -> tuple[Array, None]:
            return middle_row(operator.survive(later)), None

        if self.checks > 1:
            later, _ = lax.scan(check, later, length=self.checks - 1)
        return jnp.asarray(operator.survive(later))


def middle_row(rows: Tensor) -> Array:
    return jnp.asarray(rows)[..., rows.shape[-2] // 2, :]


class Fault(NamedTuple):
    """An action that is not admissible: an index into a rule's FAULTS, and the surplus at which it is taken."""

    code: Tensor
    surplus: Tensor


class Review(NamedTuple):
    """What a control notes at a review. Each fills in what it has."""

    outline: Tensor | None = None
    """The value at a few surpluses, which shows how much of the grid is needed."""
    at_u: Estimate | None = None
    option: Tensor | None = None
    kept: Tensor | None = None
    """By cell, the cell that the surplus is paid down to, or -1."""
    fault: Fault | None = None
    floors: Tensor | None = None
    """By option, the least surplus that a dividend must leave."""

    def keeps(self, step: Scalar) -> Tensor:
        """By cell, the surplus that is paid down to; infinite where nothing is paid."""
        kept = present(self.kept)
        floors = 0.0 if self.floors is None else xp.take_along_axis(self.floors, present(self.option).astype(int), -1)
        return xp.where(kept < 0, xp.inf, xp.maximum(step * kept, floors))


class Level(NamedTuple):
    """The recursion on one lattice. `values` are survival or dividends at the start, by option if each is held."""

    grid: SurplusGrid
    values: Matrix
    reviews: Review
    rounding: Scalar
    fault_chance: Scalar = 0.0
    survival: Vector | None = None
    """Under the strategy that pays the most."""
    unsettled: Scalar = 0.0
    """What stopping a policy iteration can do to the optimum."""
    held_unsettled: Real = 0.0


class Control(Node):
    def grid_for(self, transition: Transition) -> SurplusGrid:
        return transition.grid

    @abc.abstractmethod
    def decide(self, grid: SurplusGrid, period: Array, expected: Tensor) -> tuple[Tensor, Review]:
        """The value of each surplus at a review, from what is `expected` under each option."""


def backward(transition: Transition, control: Control, terminal: Tensor, periods: Vector) -> tuple[Array, Review]:
    """The values at the start of the first of these `periods`, and the reviews of them all."""

    def one_period(later: Array, period: Array) -> tuple[Array, Review]:
        values, review = control.decide(transition.grid, period, transition.expect(period, later))
        return jnp.asarray(values), review

    step: Callable = one_period if transition.is_small else jax.checkpoint(one_period)
    return lax.scan(step, jnp.asarray(terminal), periods, reverse=True)
