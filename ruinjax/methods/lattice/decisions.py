"""Bellman's recursion over the laws of each option's loss, for the least ruin, the most dividends or a given strategy.

A value is held for each cell of the surplus, so that ruin begins at the edge of one. An atom of the loss makes the
value jump. If it falls inside a cell, the period is worked out with it moved to each edge, the decision is taken for
both, and the two are mixed in proportion. That keeps the place of a jump, and its derivative, right within the cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.kernels import compiled
from ruinjax.core.types import Matrix, Real, Scalar, Tensor, Vector
from ruinjax.methods.lattice.following import Following

# Options this close tie, and the cheaper one is taken, so that rounding does not pick the policy.
_TIE = 1e-10
_QUADRATIC = np.linalg.inv(np.vander(np.arange(3.0)))


class Outcomes(NamedTuple):
    """By year and option: a period takes `first` + k cells from the surplus with the chance `masses[..., k]`.

    With atoms the masses have three rows, in which those are moved against the insurer, split, and in its favour.
    """

    masses: Tensor
    first: Tensor
    income: Tensor
    rounding: Tensor


class Cells(NamedTuple):
    """Cell i runs from i steps on, and has the value at i + `centre` steps. Those up to `extent` are solved."""

    step: Scalar
    centre: Scalar
    extent: Scalar
    factor: Scalar
    """The discount over a period."""


class Solved(NamedTuple):
    value: Vector
    """At each u: the chance of survival, or the dividends."""
    doubt: Vector
    """How far the value is from smooth there."""
    held: Matrix
    """Both of these for each option held throughout."""
    highest: Array
    """The cell from which nothing changes any more."""
    choices: Matrix
    keeps: Matrix
    """By period and cell: the cell that the surplus is paid down to, or -1."""


def _spectra(outcomes: Outcomes) -> Array:
    return jnp.fft.rfft(outcomes.masses, 2 * outcomes.masses.shape[-1])


def _expected(spectra: Tensor, first: Tensor, later: Vector) -> Array:
    """By option, row and cell."""
    landing = jnp.arange(len(later)) - first[:, None, None]
    sums = jnp.fft.irfft(spectra * jnp.fft.rfft(later, 2 * len(later)))
    return jnp.where(landing >= 0, jnp.take_along_axis(sums, jnp.clip(landing, 0, 2 * len(later) - 1), -1), 0)


def _slope(worth: Tensor) -> Array:
    """Over one cell, from the right. Of two differences it takes the smaller, which is not the one across a jump."""
    rises = jnp.diff(worth, append=worth[..., -1:])
    following = jnp.roll(rises, -1, -1)
    return jnp.where(jnp.abs(rises) < jnp.abs(following), rises, following)


def _read(worth: Tensor, x: Tensor, cells: Cells) -> tuple[Array, Array]:
    """At any surplus, from the right, since that is the side on which a tie counts; and the doubt of that."""
    cell = jnp.clip(jnp.floor(x / cells.step + 1e-7).astype(int), 0, worth.shape[-1] - 4)
    near, offset = worth[..., cell[..., None] + np.arange(4)], x / cells.step - cell - cells.centre
    value = (near[..., :3] * jnp.polyval(_QUADRATIC, offset[..., None])).sum(-1)
    return value, lax.stop_gradient(3 * jnp.abs(near @ np.array([1, -3, 3, -1])))


def _decided(worth: Matrix, merit: Vector, cells: Cells, pays: bool) -> tuple[Array, Array, Array, Array]:
    """For each cell: its value, the option, the cell that is kept, and whether a dividend is paid to get there."""
    index = jnp.arange(worth.shape[-1])
    if not pays:
        option = jnp.argmax(worth + merit[:, None], 0)
        return jnp.take_along_axis(worth, option[None], 0)[0], option, index, index < 0
    x, excess = cells.step * (index + cells.centre), cells.step - _slope(worth)
    # Where keeping more is worth less than paying it, the cell is at its best on its left edge.
    gains = worth - x + cells.centre * jnp.where(excess > 0, excess, 0)
    option = jnp.argmax(gains + merit[:, None] * cells.extent, 0)
    gain, excess = (jnp.take_along_axis(part, option[None], 0)[0] for part in (gains, excess))
    ranked = lax.stop_gradient(jnp.where(x <= cells.extent, gain, -jnp.inf))
    kept = lax.cummax(jnp.where(ranked >= lax.cummax(ranked) - _TIE * cells.extent, index, 0))
    return x + gain[kept], option[kept], kept, (kept < index) | (excess > _TIE * cells.extent)


def _best(
    worth: Tensor, merit: Vector, u: Vector, cells: Cells, pays: bool
) -> tuple[Array, Matrix, tuple[Array, Array]]:
    """The value of each cell, that at each u with its doubt, and the decisions."""
    index, rows = jnp.arange(worth.shape[-1]), worth.shape[1]
    value, option, kept, is_paying = _decided(worth[:, 0], merit, cells, pays)
    if rows > 1:
        better, other, other_kept, _ = _decided(lax.stop_gradient(worth[:, 2]), merit, cells, pays)
        low, split, high = (worth[other, row, other_kept] for row in range(3))
        part = jnp.where(high - low > 1e-12 * high, (better - value) / (high - low + 1e-300), 1)
        value += (split - low) * lax.stop_gradient(jnp.clip(part, 0, 1))
    at_u, doubts = _read(worth[:, rows // 2], u, cells)
    at_u = jnp.where(jnp.isfinite(merit)[:, None] & ((u <= cells.extent) | (not pays)), at_u, -1.0)
    found = jnp.take_along_axis(at_u, jnp.argmax(at_u + merit[:, None], 0)[None], 0)[0]
    if pays:
        cell = jnp.minimum(jnp.floor(u / cells.step + 1e-7), len(index) - 1).astype(int)
        paid = value[cell] + u - cells.step * (cell + cells.centre)
        found = jnp.where((is_paying[cell] | (cells.centre == 0)) & (paid > found), paid, found)
    else:
        value = jnp.where(cells.step * index <= cells.extent, value, 1)
    doubt = lax.stop_gradient(jnp.maximum((at_u + doubts).max(0) - found, 0))
    return (
        value,
        jnp.stack([found, doubt]),
        (option.astype(jnp.int16), jnp.where(is_paying, kept, -1).astype(jnp.int32)),
    )


def _year(outcomes: Outcomes, spectra: Tensor | None, period: Array) -> tuple[Outcomes, Tensor]:
    year = jax.tree.map(lambda part: part[jnp.minimum(period, len(part) - 1)], outcomes)
    return year, _spectra(year) if spectra is None else spectra


@compiled("periods", "pays", "is_endless")
def optimal(
    outcomes: Outcomes, allowed: Vector, u: Vector, cells: Cells, periods: int, pays: bool, is_endless: bool
) -> Solved:
    """Among the `allowed` options. On an endless horizon all is paid out after `periods`, and one period is kept."""
    count, size = outcomes.masses.shape[1], outcomes.masses.shape[-1]
    fixed = _spectra(outcomes)[0] if len(outcomes.masses) == 1 else None
    last = (cells.step * (jnp.arange(size) + cells.centre) * is_endless if pays else jnp.ones(size)) + 0.0

    def back(now: tuple[Array, Array, Solved], period: Array) -> tuple[tuple[Array, Array, Solved], Tensor]:
        year, spectra = _year(outcomes, fixed, period)
        merit = jnp.where(allowed, _TIE * jnp.argsort(jnp.argsort(year.income)) / count, -jnp.inf)
        later, at_u, decisions = _best(cells.factor * _expected(spectra, year.first, now[0]), merit, u, cells, pays)

        def hold(spectrum: Tensor, first: Tensor, own: Vector) -> tuple[Array, Matrix]:
            return _best(cells.factor * _expected(spectrum[None], first[None], own), jnp.zeros(1), u, cells, pays)[:2]

        held, held_at_u = jax.vmap(hold)(spectra, year.first, now[1])
        highest = decisions[1].max() if pays else jnp.sum(later < 1 - _TIE)
        highest = highest if is_endless else jnp.maximum(highest, now[2].highest)
        solved = Solved(at_u[0], at_u[1], held_at_u, highest.astype(int), *decisions)
        return (later, held, solved), None if is_endless else decisions  # type: ignore[return-value]

    blank = jnp.zeros(len(u))
    tables = jnp.zeros(size, jnp.int16), jnp.zeros(size, jnp.int32)
    start = (
        last,
        jnp.tile(last, (count, 1)),
        Solved(blank, blank, jnp.zeros((count, 2, len(u))), jnp.zeros((), int), *tables),
    )
    (_, _, solved), decisions = lax.scan(jax.checkpoint(back), start, jnp.arange(periods), reverse=True)
    choices, keeps = (solved.choices[None], solved.keeps[None]) if is_endless else decisions
    return solved._replace(choices=choices, keeps=keeps)


class Rewards(NamedTuple):
    """What a given strategy earns: at the horizon, for each unit of dividends, and on meeting a fault."""

    survival: Scalar
    dividends: Scalar
    fault: Scalar


@compiled("periods")
def followed(
    outcomes: Outcomes, strategy: Following, u: Vector, cells: Cells, rewards: Rewards, periods: int
) -> tuple[Array, Array, Array]:
    """The value at each u and its doubt; and by period a fault, if any is possible, with its surplus."""
    size, row = outcomes.masses.shape[-1], outcomes.masses.shape[2] // 2
    outcomes = outcomes._replace(masses=outcomes.masses[:, :, row : row + 1])
    fixed = _spectra(outcomes)[0] if len(outcomes.masses) == 1 else None
    # Several points in a cell show where within it the strategy changes.
    x = cells.step * (jnp.arange(size) + cells.centre * np.array([[0.25], [0.75], [1.25], [1.75]]))

    def earned(dividend: Real, fault: Tensor, worth: Tensor) -> Array:
        return jnp.where(fault > 0, rewards.fault, rewards.dividends * dividend + worth)

    def back(now: tuple[Array, Array], period: Array) -> tuple[tuple[Array, Array], Array]:
        year, spectra = _year(outcomes, fixed, period)
        worth = cells.factor * _expected(spectra, year.first, now[0])[:, 0]
        options, weights, dividend, fault = strategy.at(period, x, year.income)
        place = jnp.minimum(x - dividend, cells.extent) / cells.step
        cell = jnp.clip(jnp.floor(place + 1e-7).astype(int), 0, size - 1)
        kept = worth[options, cell] + (place - cell - cells.centre) * _slope(worth)[options, cell]
        worst = jnp.argmin(jnp.where((fault[0] > 0) & (x[0] <= cells.extent), jnp.abs(x[0] - u.mean()), jnp.inf))
        return (earned(dividend, fault, (weights * kept).sum(0)).mean(0), worth), jnp.array(  # type: ignore[return-value]
            [fault[0, worst], x[0, worst]]
        )

    start = jnp.full(size, 1.0 * rewards.survival), jnp.zeros((outcomes.masses.shape[1], size))
    (_, worth), faults = lax.scan(jax.checkpoint(back), start, jnp.arange(periods), reverse=True)
    options, weights, dividend, fault = strategy.at(jnp.zeros((), int), u, outcomes.income[0])
    value, doubt = ((weights * part[options, jnp.arange(len(u))]).sum(0) for part in _read(worth, u - dividend, cells))
    first = jnp.array([fault.max(), u[fault.argmax()]])
    return earned(dividend, fault, value), doubt, lax.stop_gradient(faults.at[0].set(first))
