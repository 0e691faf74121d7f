"""What is done at a review: keep the cover, take the best action, or follow a strategy."""

import abc
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ruinjax.core.spec import swapped
from ruinjax.core.types import Matrix, Scalar, Tensor, Vector
from ruinjax.methods.claims_on_grid.steps import is_multiple
from ruinjax.methods.lattice.grids import Cells, SurplusGrid
from ruinjax.methods.lattice.recursion import AGAINST, IN_FAVOUR, SPLIT, Control, Fault, Review, Transition, middle_row
from ruinjax.methods.lattice.strategies import Following, Taken
from ruinjax.methods.refinement import Estimate

# Options this close tie, and the preferred one is taken, so that rounding does not pick the policy.
TIE = 1e-10


class Keep(Control):
    """Every option on its own, held throughout."""

    def decide(self, grid: SurplusGrid, period: Array, expected: Tensor) -> tuple[Tensor, Review]:
        values = middle_row(expected)
        return values, Review(grid.outline(values[0]))


class Decision(NamedTuple):
    """By cell."""

    value: Tensor
    option: Array
    kept: Array
    is_paying: Array


class Gains(NamedTuple):
    """By option and cell, what keeping a surplus is worth beyond paying it."""

    on_the_edge: Tensor
    within: Tensor


class Best(Control):
    """The option of the highest value."""

    u: Vector
    preference: Vector
    """Ranks the options that tie. One that may not be chosen has minus infinity."""

    @abc.abstractmethod
    def _decided(self, grid: SurplusGrid, worth: Matrix) -> Decision: ...

    @abc.abstractmethod
    def _noted(self, grid: SurplusGrid, decision: Decision, holding: Estimate) -> Review:
        """`holding` is the best that u is worth without a dividend."""

    def decide(self, grid: SurplusGrid, period: Array, expected: Tensor) -> tuple[Tensor, Review]:
        decision = self._decided(grid, expected[:, AGAINST])
        if expected.shape[1] > 1:
            decision = decision._replace(value=decision.value + self._gain_within_cells(grid, expected, decision))
        # Each option's values are smooth where the best of them has a kink, so they are read before they are compared.
        values, errors = grid.estimate(middle_row(expected), self.u)
        values = jnp.where(self._open_at_u(grid), values, -jnp.inf)
        best = jnp.take_along_axis(values, self._chosen(values, 0.0)[None], 0)[0]
        highest = (values + errors).max(0)
        return decision.value, self._noted(grid, decision, Estimate(best, lax.stop_gradient(highest - best)))

    def _open_at_u(self, grid: SurplusGrid) -> Array:
        """By option, whether it may be bought with the whole of u."""
        return jnp.greater(self.preference[:, None], -jnp.inf)

    def _if_allowed(self, worth: Matrix) -> Array:
        return jnp.where(self.preference[:, None] > -jnp.inf, worth, -jnp.inf)

    def _chosen(self, worth: Matrix, tie: Scalar) -> Array:
        worth = self._if_allowed(worth)
        ranks = jnp.where(worth >= worth.max(0) - tie, self.preference[:, None], -jnp.inf)
        # The first of the highest rank. XLA's argmax takes several times as long on a CPU.
        numbers = jnp.arange(len(ranks), dtype=float)[:, None]
        return jnp.where(ranks == ranks.max(0), numbers, len(ranks) - 1).min(0).astype(int)

    def _gain_within_cells(self, grid: SurplusGrid, expected: Tensor, against: Decision) -> Array:
        """What a cell gains over the decision that was taken with the atoms moved `against` the insurer.

        In the part of a cell that lies above an atom's place, the decision with the atoms in its favour holds instead.
        Mixing the two by that part keeps the place of a jump, and its derivative, right within the cell.
        """
        favoured = self._decided(grid, lax.stop_gradient(expected[:, IN_FAVOUR]))
        low, split, high = (expected[favoured.option, row, favoured.kept] for row in (AGAINST, SPLIT, IN_FAVOUR))
        jump, gain = high - low, favoured.value - against.value
        # Another action may have been better than `low` already, and then only part of the jump is gained.
        part_gained = jnp.where(jump > 1e-12 * high, jnp.clip(gain / (jump + 1e-300), 0, 1), 1)
        return (split - low) * lax.stop_gradient(part_gained)


class Safest(Best):
    """The least chance of ruin."""

    def _decided(self, grid: SurplusGrid, worth: Matrix) -> Decision:
        option, cells = self._chosen(grid.at_whole_steps(worth), TIE), jnp.arange(grid.size)
        return Decision(self._if_allowed(worth).max(0), option, cells, cells < 0)

    def _noted(self, grid: SurplusGrid, decision: Decision, holding: Estimate) -> Review:
        return Review(grid.outline(decision.value), holding, decision.option.astype(jnp.int16))


class MostDividends(Best):
    """De Finetti's problem: V(x) = x + the most of worth(y) - y over the surpluses y up to x that may be kept."""

    annuity: Scalar = 0.0

    def prepared(self, transition: Transition) -> "MostDividends":
        """With what all periods share worked out."""
        return self

    def decide(self, grid: SurplusGrid, period: Array, expected: Tensor) -> tuple[Tensor, Review]:
        return super().decide(grid, period, expected + self.annuity)

    def _gains(self, grid: Cells, worth: Matrix) -> Gains:
        return Gains(grid.on_left_edges(worth) - grid.step * jnp.arange(grid.size), worth - grid.surplus)

    def _decided(self, grid: SurplusGrid, worth: Matrix) -> Decision:
        cells, tie = jnp.arange(grid.size), TIE * grid.extent
        on_the_edge, within = self._gains(cast(Cells, grid), worth)
        # Where keeping more is worth less than paying it, the cell is at its best on its left edge.
        gains = jnp.where(on_the_edge > within, on_the_edge, within)
        option = self._chosen(gains, tie)
        gain, is_on_the_edge = gains[option, cells], (on_the_edge > within + tie)[option, cells]
        ranked = lax.stop_gradient(jnp.where(grid.surplus <= grid.extent, gain, -jnp.inf))
        kept = lax.cummax(jnp.where(ranked >= lax.cummax(ranked) - tie, cells, 0))
        return Decision(grid.surplus + gain[kept], option[kept], kept, (kept < cells) | is_on_the_edge)

    def _noted(self, grid: SurplusGrid, decision: Decision, holding: Estimate) -> Review:
        grid = cast(Cells, grid)
        at_u = self._at_u(grid, decision, holding, jnp.asarray(grid.cell_of(self.u)))
        kept = jnp.where(decision.is_paying, decision.kept, -1).astype(jnp.int32)
        return Review(None, at_u, decision.option.astype(jnp.int16), kept)

    def _at_u(self, grid: Cells, decision: Decision, holding: Estimate, cell: Array) -> Estimate:
        """The better of `holding` and of paying as this cell does."""
        paying = decision.value[cell] + self.u - grid.surplus[cell]
        pays = (decision.is_paying[cell] | grid.is_exact) & (paying > holding.value)
        value = jnp.where(pays, paying, holding.value)
        return Estimate(value, lax.stop_gradient(jnp.maximum(holding.value + holding.error - value, 0)))


class Replay(Control):
    """Survival under the covers and dividends of these `reviews`, of which the last goes on for ever."""

    reviews: Review

    def decide(self, grid: SurplusGrid, period: Array, expected: Tensor) -> tuple[Tensor, Review]:
        review = jax.tree.map(lambda part: part[jnp.minimum(period, len(part) - 1)], self.reviews)
        keeps = review.keeps(grid.step)
        return grid.read(middle_row(expected), review.option, jnp.where(keeps < jnp.inf, keeps, grid.surplus)), Review()


class Follow(Control):
    """A given strategy. It earns `dividend_worth` for each unit paid, and `fault_worth` on meeting a fault."""

    u: Vector
    strategy: Following
    margins: Matrix
    """By kind of period and option, the net income. It is negative or NaN for a cover that cannot be bought."""
    dividend_worth: Scalar
    fault_worth: Scalar = 0.0
    annuity: Scalar = 0.0

    def grid_for(self, transition: Transition) -> SurplusGrid:
        """Cells are exact only if u and every dividend are whole cells too."""
        grid = transition.grid
        if not isinstance(grid, Cells) or not grid.is_discrete:
            return grid
        edges = grid.step * jnp.arange(grid.size)

        def keeps_to_edges(period: Array) -> Array:
            dividend = self.strategy.at(period, edges, jnp.zeros(self.margins.shape[1])).dividend
            return jnp.all(is_multiple(dividend, grid.step) | (edges > grid.extent + grid.step))

        is_whole = lax.map(keeps_to_edges, jnp.arange(len(transition.kinds))).all()
        is_exact = grid.is_exact & is_whole & is_multiple(self.u, grid.step).all()
        return swapped(grid, is_exact=is_exact, is_near_a_tie=grid.is_near_a_tie | ~is_whole)

    def decide(self, grid: SurplusGrid, period: Array, expected: Tensor) -> tuple[Tensor, Review]:
        worth, margins = middle_row(expected), jnp.asarray(self.margins)[jnp.minimum(period, len(self.margins) - 1)]
        points, weights = (
            grid.samples() if self.strategy.may_jump or grid.is_discrete else (grid.surplus[None], jnp.ones(1))
        )
        taken = self.strategy.at(period, points, margins)
        values = weights @ self._earned(taken, grid.read(worth, taken.options, points - taken.dividend))

        at_u = self.strategy.at(period, self.u, margins)
        read = grid.estimate(worth, self.u - at_u.dividend)
        value, error = (part[at_u.options, jnp.arange(len(self.u))] for part in read)
        found = Estimate(self._earned(at_u, value), lax.stop_gradient((jnp.abs(at_u.weights) * error).sum(0)))

        codes, points = taken.fault.ravel(), points.ravel()
        nearest = jnp.argmin(jnp.where(codes > 0, jnp.abs(points - self.u.mean()), jnp.inf))
        later = Fault(codes[nearest], points[nearest])
        first = Fault(at_u.fault.max(), self.u[at_u.fault.argmax()])
        fault = jax.tree.map(lambda first, later: jnp.where(period == 0, first, later), first, later)
        return values, Review(grid.outline(values), found, fault=lax.stop_gradient(fault))

    def _earned(self, taken: Taken, kept: Tensor) -> Array:
        earned = self.dividend_worth * taken.dividend + (taken.weights * kept).sum(0) + self.annuity
        return jnp.where(taken.fault > 0, self.fault_worth, earned)
