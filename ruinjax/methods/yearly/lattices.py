"""The plan for a period's loss: the step of its lattice, the axes of its towers, and the nodes for its shock.

These read the book's numbers where they are known, and fall back on fixed sizes where a trace hides them.
"""

import math
from typing import NamedTuple

import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.kernels import set_up
from ruinjax.core.tracing import hidden_as, stacked
from ruinjax.core.types import Scalar, Vector, present
from ruinjax.covers.cover import Single
from ruinjax.methods.claims_on_grid.atoms import Atoms
from ruinjax.methods.claims_on_grid.steps import common_unit, unit_of_most
from ruinjax.methods.yearly.loss import LineExponents, mixed
from ruinjax.methods.yearly.period import BookPeriod, Claims, curved
from ruinjax.methods.yearly.tower import Axis, axis_of, axis_step, end_of, whole_loss
from ruinjax.models.book import Book, Group, grouped
from ruinjax.numerics.compound import DAMPING, LIGHT_DAMPING, gamma_nodes, gauss_gamma_nodes

_MOST_EXACT_NODES, _MOST_EXACT_ENTRIES = 2**20, 2**24
_MOST_AXES = 3
# The cells of an axis on the coarsest lattice, by the number of axes.
_COARSEST_CELLS = {1: 16, 2: 6, 3: 2}
_FIXED_SHOCKS, _MOST_ENTRIES_AT_ONCE = 40, 2**22
# A transform that has fallen by exp(-_FADED) is 0 to the last digit.
_FADED = 45
_FEWEST_FREQUENCIES = 1024


def lattice_obstacle(book: Book, has_charges: bool = True) -> str | None:
    if (found := grouped(book)) is None:
        return "it cannot follow a cover that acts claim by claim after one with yearly terms"
    groups, on_total = found
    for group in groups:
        if len(curved(group.tower)) > _MOST_AXES:
            return f"it takes at most {_MOST_AXES} layers with yearly limits in one tower"
        if has_charges and any(one.cover.is_charged for one in group.tower) and (group.on_total or on_total):
            return "it cannot follow a cover on the year's total after paid reinstatements"
    return None


class Lattice(NamedTuple):
    """`size` nodes a `step` apart. Each axis of a tower has `fineness` cells for one of its coarsest.

    A lattice that is `coarser` keeps the arrays of the finest, and with them its kernels, but fills them more thinly.
    """

    step: Scalar
    size: int
    fineness: int = 4
    coarser: int = 1
    units: tuple[tuple[int, float], ...] | None = None
    """On a lattice of the amounts themselves, the step of each layer's axis, by the layer's number."""
    is_read_by_cell: bool = False
    """Whether single cells matter, so that a line on its own needs more points than nodes to leave no ripple."""
    thinning: int = 1
    """How many times fewer points stand for the claims."""

    @property
    def damping(self) -> float:
        return LIGHT_DAMPING if self.units is None else DAMPING

    def coarsened(self, times: int) -> "Lattice":
        return self._replace(step=self.step * times, coarser=self.coarser * times, thinning=self.thinning * times)


def round_amounts(period: BookPeriod) -> Vector:
    """Those of which the loss's atoms are made, the most telling first. Some may be 0 or infinite."""
    if period.book.sigma is not None:
        return np.zeros(0)
    amounts = [x for one in period.totals for x in one.span]
    for group in period.groups:
        amounts += [period.remainders(one)[-1] for one in curved(group.tower)]
        amounts += [one.cover.placed * whole_loss(one.cover) for one in curved(group.tower)]
        for source in group.sources if len(period.book.sources) < 9 else ():
            if source.inflation is None and (source.stages or group.tower or len(source.law.breaks())):
                amounts.append(_repeated_claims(period.claims(group, source)))
    return stacked(np.zeros(0), *amounts)


@set_up()
def _repeated_claims(claims: Claims) -> Vector:
    """The heaviest atoms of the law, and the amounts that a cover leaves of a whole range of claims."""
    rates = xp.where(claims.points.is_atom, claims.points.rates, 0)
    heaviest = Atoms(xp.where(rates > 0, claims.added, 0), rates).heaviest(6).sizes
    sizes = xp.pad(xp.sort(xp.where(claims.points.rates > 0, claims.added, 0)), (8, 0))
    begins_a_run = (sizes[1:-4] == sizes[5:]) & (sizes[1:-4] > sizes[:-5])
    return xp.concatenate([heaviest, xp.sort(xp.where(begins_a_run, sizes[1:-4], 0))[-4:]])


def aligned_step(period: BookPeriod, step: Scalar) -> Scalar:
    """A step of at least this, and below twice, that puts the heaviest atoms on nodes; if none, a power of 2."""
    amounts = np.zeros(0) if period.work.is_traced else round_amounts(period)
    unit = unit_of_most(amounts, step) if any(step <= x < math.inf for x in amounts) else 1.0
    return unit * 2.0 ** xp.ceil(xp.log2(step / unit))


def exact_lattice(period: BookPeriod, top: Scalar) -> Lattice | None:
    """That of the amounts themselves, if they are all whole multiples of one that is not too small."""
    if (
        period.work.is_traced
        or period.book.sigma is not None
        or not all(one.has_yearly_limits for one in period.totals)
    ):
        return None
    width, units, entries = float(period.width(top)), {}, 1
    amounts: list[Vector] = [np.nan_to_num(one.span, posinf=0) for one in period.totals]
    for group in period.groups:
        found = [period.claims(group, source) for source in group.sources]
        if not all(one.points.is_atom.all() for one in found):
            return None
        amounts += [one.added[one.added < width] for one in found]
        for one in curved(group.tower):
            losses = np.concatenate([one.cover.loss(left) for _, left, _ in found])
            units[one.number] = common_unit(losses, float(end_of(one.cover)) / 512 + 1e-100) or 0.0
        if not all(units.values()):
            return None
        axes = tower_axes(period, group, Lattice(0.0, 0, units=tuple(units.items())))
        amounts += [axis.remainders for axis in axes]
        entries = max(entries, math.prod(2 * len(axis.remainders) for axis in axes))
    step = common_unit(np.concatenate(amounts), width / min(_MOST_EXACT_NODES, _MOST_EXACT_ENTRIES // entries))
    if step is None:
        return None
    return Lattice(step, max(1 << int(width / step + 8).bit_length(), 64), units=tuple(units.items()))


def coarsest_cells(cover: Single, axes: int) -> int:
    """Enough for a whole limit to be a whole number of them, where the terms can be seen."""
    limits, wanted = hidden_as(end_of(cover) / whole_loss(cover), 0.0), _COARSEST_CELLS[axes]
    if not limits:
        return max(wanted, 4)
    return math.ceil(limits * max(round(wanted / limits), 1) - 1e-9) if limits < 32 else 16


def tower_axes(period: BookPeriod, group: Group, lattice: Lattice) -> list[Axis]:
    found, limited = [], curved(group.tower)
    for one in limited:
        cells = coarsest_cells(one.cover, len(limited))
        step, cells = axis_step(one.cover, cells) * lattice.coarser / lattice.fineness, cells * lattice.fineness
        if lattice.units is not None:
            step = dict(lattice.units)[one.number]
            cells = math.ceil(end_of(one.cover) / step - 1e-9)
        found.append(axis_of(one.cover, period.measure.weights(one), step, cells))
    return found


def entries_per_node(book: Book, fineness: int = 4) -> int:
    """How many transforms a node needs."""
    groups, _ = present(grouped(book))
    towers = (curved(group.tower) for group in groups)
    return max(math.prod(2 * fineness * coarsest_cells(one.cover, len(t)) + 2 for one in t) for t in towers)


def shock_nodes(period: BookPeriod, lattice: Lattice, always: bool = False) -> tuple[Vector, Vector]:
    """Nodes for the common factor, closer than the spread of the loss given that factor."""
    if (shock := period.book.shock) is None or (has_closed_shock(period) and not always):
        return np.ones(1), np.ones(1)
    if period.work.is_traced:
        return gamma_nodes(shock, _FIXED_SHOCKS - 8 * lattice.coarser.bit_length() + 8)
    mean = variance = 0.0
    for group in period.groups:
        for source in group.sources:
            added, _, points = period.claims(group, source)
            added = np.minimum(added, 30 * period.unit(source))
            mean += (own := added @ points.rates)
            variance += added**2 @ points.rates + ((source.dispersion or 0.0) * own) ** 2
    narrowness = shock * mean / math.sqrt(variance + 1e-300)
    fineness = min(max(lattice.fineness, lattice.size >> 11), 16) / lattice.coarser
    if narrowness < 1.5:
        return gauss_gamma_nodes(float(shock), math.ceil((3 + 4 * narrowness + 6 * narrowness**2) * (1 + fineness / 4)))
    return gamma_nodes(shock, min(int((3 + 5 * narrowness) * (3 + fineness / 2)) + 12, 2000))


def has_closed_shock(period: BookPeriod) -> bool:
    """Whether the shock is mixed in by its generating function, with no quadrature."""
    return len(period.groups) == 1 and all(source.dispersion is None for source in period.book.sources)


def shocks_at_once(period: BookPeriod, count: int, frequencies: int) -> int:
    """As many as memory holds. One program takes them all."""
    return count if period.work.is_traced else min(max(_MOST_ENTRIES_AT_ONCE // frequencies, 1), count, 64)


def frequencies_needed(period: BookPeriod, group: Group, lines: LineExponents, factors: Vector) -> int:
    """Where even the least shock leaves nothing of the transform, it need not be computed for each."""
    if len(factors) == 1 or curved(group.tower) or group.on_total or period.work.is_traced:
        return lines.frequencies
    logs = np.sum([mixed(factors.min() * exponent, dispersion).real for exponent, dispersion in lines.of_totals], 0)
    last = np.flatnonzero(logs > logs[0] - _FADED).max()
    # One of a few counts, so that kernels are reused.
    return min(max(1 << int(last).bit_length(), _FEWEST_FREQUENCIES), lines.frequencies)
