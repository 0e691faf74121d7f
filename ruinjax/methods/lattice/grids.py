"""Where a recursion holds its values, and how to read them at any surplus."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruinjax.core.arrays import xp
from ruinjax.core.kernels import set_up
from ruinjax.core.spec import Node, swapped
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Matrix, Real, Scalar, Tensor, Truth, Vector
from ruinjax.methods import safety
from ruinjax.methods.claims_on_grid.steps import is_multiple, step_through, unit_of_most
from ruinjax.methods.refinement import Estimate
from ruinjax.numerics.compound import CUBIC, cubic_stencil, interpolate

THIRD_DIFFERENCE = np.array([1, -3, 3, -1])
# A surplus this many cells short of an edge is on it, but for rounding.
ON_EDGE = 1e-7
# A value is read from every other cell, which shows a smeared jump and hides the ripple of rounding the claims.
_STRIDE, READ_CELLS = 2, 12
# The last cells stand for those just below zero, so that even at u = 0 a jump shows from the left.
BELOW_ZERO = _STRIDE
# A round amount is a multiple of this many steps: two on the coarsest level, so that a mass between them shows.
_STEPS_IN_A_UNIT = 8
# A jump within this part of a cell from its edge hardly shows. Sums of up to so many equal amounts are tested for that.
_HARDLY_SHOWN, _REPEATS = 0.3, np.arange(1, 13)
# A rise from one cell to the next is a jump if it is this many times that over the next three.
_JUMP = 4.0
_OUTLINE_POINTS = 128
_WITHIN_A_CELL = np.array([1, 3, 5, 7]) / 8


class SurplusGrid(Node):
    """The values up to the surplus `extent` are solved for. The rest is room for what one period can add."""

    wrapped: ClassVar[int] = 0
    step: Scalar
    extent: Scalar
    size: int = eqx.field(static=True)

    @property
    def surplus(self) -> Vector:
        return self.step * xp.arange(self.size)

    @property
    def is_discrete(self) -> bool:
        """Whether a period's loss has nothing but atoms."""
        return False

    @property
    def top(self) -> Tensor:
        return xp.minimum(self.extent / self.step + READ_CELLS, self.size - 1).astype(int)

    def capped(self, values: Tensor) -> Array:
        """A surplus above the extent counts as the extent."""
        is_above = (jnp.arange(self.size) > self.top) & (jnp.arange(self.size) < self.size - self.wrapped)
        return jnp.where(is_above, values[..., self.top, None], values)

    def outline(self, values: Vector) -> Vector:
        return values[np.linspace(0, self.size - 1 - self.wrapped, _OUTLINE_POINTS).astype(int)]

    def samples(self) -> tuple[Matrix, Vector]:
        """Points around each surplus, and weights, that show where a strategy changes between two of them."""
        return xp.maximum(self.surplus + self.step * (_WITHIN_A_CELL[:, None] - 0.5), 0), np.full(4, 1 / 4)

    def at_whole_steps(self, values: Tensor) -> Tensor:
        """Where the table of a policy has its columns."""
        return values

    def table_of(self, actions: Matrix) -> Matrix:
        """Actions by review and grid point, as a table by review and whole steps."""
        return actions

    def floored(self, u: Vector) -> Vector:
        """The least surplus that is as safe as u."""
        return u

    def read(self, values: Matrix, options: Tensor, surplus: Tensor) -> Array:
        """Within the recursion: the values of these options at this surplus."""
        nodes, weights = cubic_stencil(surplus / self.step, self.size)
        return (jnp.asarray(values)[options[..., None], nodes] * weights).sum(-1)

    @abc.abstractmethod
    def estimate(self, values: Tensor, u: Vector) -> Estimate:
        """The values at u, along the last axis, with what a jump or a kink nearby can do to them."""


class Nodes(SurplusGrid):
    """Values at whole steps, for an answer that is continuous in the surplus."""

    def estimate(self, values: Tensor, u: Vector) -> Estimate:
        position = stop_gradient(u / self.step)
        first = xp.clip(position.astype(int) - 2, 0, self.size - 6)
        bends = xp.abs(xp.diff(values[..., first[..., None] + np.arange(6)], 4)).max(-1)
        misreading = safety.KINK_BETWEEN_NODES * bends * (position % 1) * (1 - position % 1)
        return Estimate(interpolate(values, u / self.step), stop_gradient(misreading))


class Cells(SurplusGrid):
    """Values for the cells from i to i + 1 steps, for an answer that jumps where an atom of the loss just ruins.

    Ruin begins at an edge, and a surplus on an edge belongs to the cell on its right, as zero is not ruin.
    """

    wrapped: ClassVar[int] = BELOW_ZERO
    has_atoms: bool = eqx.field(static=True, default=True)
    is_exact: Truth = False
    """Whether every loss and income is whole cells. A cell then has the value of its left edge, not of its centre."""
    unit: Scalar = 0.0
    """The round amount at whose multiples jumps are expected."""
    grain: Scalar | None = None
    """If the loss has nothing but atoms, the amount of which every claim is a multiple, or 0."""
    is_near_a_tie: Truth = False
    """Whether a jump may lie so close above an edge that the cells above hardly show it."""

    @property
    def is_discrete(self) -> bool:
        return self.grain is not None

    @property
    def centre(self) -> Tensor:
        return xp.where(self.is_exact, 0.0, 0.5)

    @property
    def surplus(self) -> Vector:
        return self.step * (xp.arange(self.size) + self.centre)

    def cell_of(self, surplus: Tensor) -> Tensor:
        return xp.clip(xp.floor(surplus / self.step + ON_EDGE), 0, self.top + 1).astype(int)

    def samples(self) -> tuple[Matrix, Vector]:
        """Atoms can land on an edge. If a strategy acts there as it does on the left, the whole cell follows suit."""
        places, weights = _WITHIN_A_CELL, np.full(4, 1 / 4)
        if self.has_atoms:
            places, weights = np.append(places, [0, 1e-4]), np.append(weights, [1, -1])
        points = self.step * (xp.arange(self.size) + 2 * self.centre * places[:, None])
        # To 13 digits, so that a rule that compares the surplus with 0.3 sees 0.3.
        scale = xp.round(10 ** xp.maximum(13 - xp.ceil(xp.log10(self.step * self.size)), 0))
        return xp.round(points * scale) / scale, weights

    def at_whole_steps(self, values: Tensor) -> Tensor:
        return values if self.has_atoms else (values + xp.concatenate([values[..., :1], values[..., :-1]], -1)) / 2

    def floored(self, u: Vector) -> Vector:
        return xp.where(self.is_exact, self.step * self.cell_of(u), u)

    def on_left_edges(self, values: Tensor) -> Array:
        """A kink goes with a jump and is smeared over two cells, so from a jump's top the values beyond them serve."""
        before, second, third = (jnp.roll(values, -offset, -1) for offset in (-1, 2, 3))
        is_on_a_jump = (values - before > _JUMP * jnp.abs(third - values)) & ~jnp.asarray(self.is_exact)
        return jnp.where(is_on_a_jump, second - 2.5 * (third - second), values - self.centre * rise_over_a_cell(values))

    def read(self, values: Matrix, options: Tensor, surplus: Tensor) -> Array:
        cell = self.cell_of(surplus)
        offset = surplus / self.step - cell - self.centre
        return jnp.asarray(values)[options, cell] + offset * rise_over_a_cell(values)[options, cell]

    def estimate(self, values: Tensor, u: Vector) -> Estimate:
        """By a cubic through the centres of u's cell and three more on one side. Exact cells need none."""
        cell = self.cell_of(u)
        stride = self._stride_from(cell)
        # One cell on the other side, u's own, and the three more.
        near = values[..., cell[:, None] + stride[:, None] * np.arange(-1, 4)]
        from_centre = xp.minimum(u / self.step - cell, 1) - 0.5
        cubic = (near[..., 1:] * xp.polyval(CUBIC, (from_centre / stride)[:, None])).sum(-1)
        value = xp.where(self.is_exact, near[..., 1], cubic)
        error = xp.where(self.is_exact, 0, self._misreading(near, stride) + self._spread_ties(near, stride))
        return Estimate(value, stop_gradient(error))

    def _stride_from(self, cell: Vector) -> Vector:
        """Upwards, which is the side on which a tie counts; but downwards where that would cross a round amount."""
        if not self.has_atoms:
            return xp.ones_like(cell)
        reach, cells_in_a_unit = 3 * _STRIDE, xp.maximum(xp.round(self.unit / self.step), 1)
        above_the_last = cell % cells_in_a_unit
        would_cross, has_room_below = above_the_last + reach >= cells_in_a_unit, above_the_last >= reach
        return xp.where(would_cross & has_room_below & xp.logical_not(self.is_near_a_tie), -_STRIDE, _STRIDE)

    def _misreading(self, near: Tensor, stride: Vector) -> Tensor:
        """What a jump among the `near` cells can do to the cubic."""
        error = safety.JUMP_BY_ROUGHNESS * xp.abs(near[..., 1:] @ THIRD_DIFFERENCE)
        # A jump that is hardly inside u's cell shows from the other side only.
        error += xp.where(self.is_near_a_tie, xp.abs(near[..., :-1] @ THIRD_DIFFERENCE), 0)
        return error

    def _spread_ties(self, near: Tensor, stride: Vector) -> Real:
        """Round claims that are not whole cells are spread, so a tie counts half, as if u were half a grain less."""
        if self.grain is None:
            return 0.0
        is_whole = (self.grain > self.step / 2) & is_multiple(self.grain, self.step)
        rises = xp.abs(xp.diff(near) / stride[:, None])
        # Some sums of claims are likelier than their neighbours, so the steepest rise nearby stands for that at u.
        over_a_grain = xp.minimum(self.grain / self.step, _STEPS_IN_A_UNIT) * rises.max(-1)
        return safety.SPREAD_TIES * xp.where(is_whole, rises[..., 1], over_a_grain)


def rise_over_a_cell(values: Tensor) -> Array:
    """Of the differences on the two sides it takes the smaller, which is not the one across a jump."""
    rises = jnp.diff(values)
    left, right = jnp.concatenate([rises[..., :1], rises], -1), jnp.concatenate([rises, rises[..., -1:]], -1)
    return jnp.where(jnp.abs(left) < jnp.abs(right), left, right)


@set_up("pays")
def estimate_on(grid: SurplusGrid, values: Tensor, u: Vector, pays: bool = False) -> Estimate:
    """For values under a fixed cover. If the company `pays` dividends, what is of no use is paid out."""
    useful = grid.floored(xp.minimum(u, grid.extent) if pays else u)
    value, error = grid.estimate(values, useful)
    return Estimate(value + pays * (u - useful), error)


class Spacing(Node):
    """The finest step, and the round amount that is a whole number of steps on every level."""

    step: Scalar
    unit: Scalar = 0.0
    grain: Scalar | None = None
    is_near_a_tie: Truth = False


@set_up("is_discrete")
def aligned_spacing(least_step: Scalar, atoms: Vector, others: Vector, is_discrete: bool, has_more: bool) -> Spacing:
    """A step that puts the `atoms` of the loss on edges, and then as many `others` as it can.

    If the loss `has_more` that can blur a tie, such as noise, no jump can be taken to lie on an edge.
    """
    least_step, atoms, others = stop_gradient((least_step, atoms, others))
    # A small unit can nearly double the step, which only atoms repay.
    least_unit = least_step * _STEPS_IN_A_UNIT * xp.where((atoms > 0).any(), 1, 4)
    decimal = 10 ** xp.ceil(xp.log10(least_unit))
    amounts = xp.concatenate([atoms, others])
    unit = unit_of_most(xp.append(amounts, decimal), least_unit)
    step = step_through(unit / _STEPS_IN_A_UNIT, least_step)
    sums = amounts[:, None] * _REPEATS
    misses = xp.abs(sums - unit * xp.round(sums / unit)) / step
    is_near_a_tie = ((misses > ON_EDGE) & (misses < _HARDLY_SHOWN)).any() & (atoms >= least_unit).any()
    spacing = Spacing(step, unit, is_near_a_tie=is_near_a_tie | has_more)
    if not is_discrete:
        return spacing
    grain = unit_of_most(atoms, 1e-4 * least_step)
    return swapped(spacing, grain=grain * is_multiple(atoms, grain).all())
