"""The law of one period's loss on a lattice that covers only where it can lie."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from ruinjax.models.yearly.book import Book, Business, Group, Placed, grouped, left_of
from ruinjax.models.yearly.points import Discretiser, Points
from ruinjax.models.yearly.tower import (
    MOST_AXES,
    Axis,
    Measure,
    axes_of,
    end_of,
    marginal_exponents,
    shifts,
    slope_of,
    with_remainders,
)
from ruinjax.numerics.compound import (
    DAMPING,
    LIGHT_DAMPING,
    Circle,
    common_unit,
    deposited,
    gamma_nodes,
    gauss_gamma_nodes,
    merged,
)

_SPREADS = 8.5
_MOST_EXACT_NODES, _MOST_EXACT_ENTRIES = 2**20, 2**24
_TRACKED_SIZES, _TRACKED_SUMS = 12, 1500
_NONE = np.zeros(0)

Amount = TypeVar("Amount", float, np.ndarray)
Steady: TypeAlias = dict[tuple[float, int], dict[Hashable, list[np.ndarray]]]


class Loss(NamedTuple):
    """`masses[i]` lies at (first + i) step, and `atom_masses` at `atoms`. The rest lies above the window."""

    masses: np.ndarray
    first: int
    step: float
    is_exact: bool
    """Whether the loss is a whole number of steps, and not just rounded to one."""
    rounding: float
    atoms: np.ndarray = _NONE
    atom_masses: np.ndarray = _NONE

    @property
    def amounts(self) -> np.ndarray:
        return (self.first + np.arange(len(self.masses))) * self.step

    def all_masses(self) -> np.ndarray:
        return self.masses + deposited(self.atoms / self.step - self.first, self.atom_masses, len(self.masses))

    def mean_of(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        """For a function that is 0 above the window."""
        return float(function(self.amounts) @ self.masses + function(self.atoms) @ self.atom_masses)


def lattice_obstacle(book: Book, has_charges: bool = True) -> str | None:
    if (found := grouped(book)) is None:
        return "it cannot follow a cover that acts claim by claim after one with yearly terms"
    for group in found[0]:
        if sum(end_of(one) > 0 for one in group.tower) > MOST_AXES:
            return f"it takes at most {MOST_AXES} layers with yearly limits in one tower"
        is_charged = any(one.cover.reinstated(np.asarray(1e30)) > 0 for one in group.tower)
        if has_charges and is_charged and (group.on_total or found[1]):
            return "it cannot follow a cover on the year's total after paid reinstatements"
    return None


@dataclasses.dataclass
class BookPeriod:
    """Period `number`, of this `length`, of a book. `claim_map` replaces each claim, after its covers."""

    book: Book
    number: int = 0
    length: float = 1.0
    measure: Measure = dataclasses.field(default_factory=Measure)
    cells: Discretiser = dataclasses.field(default_factory=Discretiser)
    claim_map: Callable[[np.ndarray], np.ndarray] = lambda same: same
    steady: Steady | None = None
    """Shared by the years of one book: the exponents of the lines that never change, on the latest lattice."""

    def __post_init__(self) -> None:
        found = grouped(self.book)
        assert found is not None
        self.groups, self.on_total = found
        self.lows = [self._lowest(group) for group in self.groups]
        self.before_total = sum(map(_after, (group.on_total for group in self.groups), self.lows))
        self.lowest = _after(self.on_total, self.before_total) - _SPREADS * self.book.sigma * math.sqrt(self.length)

    def claims(
        self, group: Group, source: Business, count: int = 2048, reach: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, Points]:
        """What each point adds to the total, and what the tower sees of it."""
        points = self.cells.of(source, self.number, self.length, count, reach or float(source.law.unit))
        seen = left_of(points.sizes, source.stages)
        added = self.measure.claims * points.sizes + self.measure.recoveries * (points.sizes - seen)
        added = added + sum(slope_of(one, self.measure) * one.cover.loss(seen) for one in group.tower)
        return np.maximum(self.claim_map(added), 0), seen, points

    def _lowest(self, group: Group) -> float:
        """The lower tail of a sum of claims is no heavier than a normal one, even with the claims capped."""
        from scipy.special import gammaincinv

        def least(deviation: float) -> float:
            return float(gammaincinv(deviation**-2, 1e-15)) * deviation**2 if deviation else 1.0

        mean, variance = np.zeros((2, 6))
        for source in group.sources:
            added, seen, points = self.claims(group, source)
            if self.measure.claims:
                added = np.minimum(added, left_of(seen, [group.tower]))
            else:
                added = added * (not group.tower)
            capped = np.minimum(added, float(source.law.unit) * 4.0 ** np.arange(1, 7)[:, None])
            rates = points.rates * least(source.dispersion) * least(self.book.shock)
            mean, variance = mean + capped @ rates, variance + capped**2 @ rates
        return max(float(np.max(mean * (1 - 1e-6) - _SPREADS * np.sqrt(variance))), 0.0)

    def width(self, top: float) -> float:
        """Of a window that holds all that can end at or below `top`."""
        totals = [*self.on_total, *(one for group in self.groups for one in group.on_total)]
        kept = math.prod(max(1 - float(one.cover.loss(np.asarray(1.0))), 1e-3) for one in totals if not one.is_yearly)
        yearly = [*totals, *(one for group in self.groups for one in group.tower)]
        recovered = sum(high - low for low, high in (one.cover.span for one in yearly) if high < math.inf)
        return float(max(top - self.lowest, 1e-3 * abs(top)) + recovered) / kept * 1.01 + 1e-100

    def exactly(self, top: float) -> Loss | None:
        """On the lattice of the amounts themselves, if they are all whole multiples of one that is not too small."""
        totals = [*self.on_total, *(one for group in self.groups for one in group.on_total)]
        if self.book.sigma or not all(one.is_yearly for one in totals):
            return None
        width, amounts, units, entries = (
            self.width(top),
            [np.array([end_of(one), one.cover.span[0]]) for one in totals],
            {},
            1,
        )
        for group in self.groups:
            found = [self.claims(group, source) for source in group.sources]
            if any(points.atoms < len(points.sizes) for _, _, points in found):
                return None
            amounts += [added[added < width] for added, _, _ in found]
            for one in group.tower:
                losses = np.concatenate([np.asarray(one.cover.loss(seen)) for _, seen, _ in found])
                units[one.number] = common_unit(losses, end_of(one) / 512 + 1e-100) or 0.0
            if not all(units[one.number] for one in group.tower if end_of(one) > 0):
                return None
            axes = axes_of(group.tower, self.measure, 4, units)
            amounts += [axis.remainders for axis in axes]
            entries = max(entries, math.prod(2 * len(axis.remainders) for axis in axes))
        step = common_unit(np.concatenate(amounts), width / min(_MOST_EXACT_NODES, _MOST_EXACT_ENTRIES // entries))
        return (
            None
            if step is None
            else self._on(step, 1 << int(width / step + 8).bit_length(), 4, units)._replace(is_exact=True)
        )

    @property
    def entries(self) -> int:
        """How many transforms a node needs, on the usual lattice."""
        return max(
            math.prod(2 * len(axis.remainders) for axis in axes_of(group.tower, self.measure, 4))
            for group in self.groups
        )

    def on(self, step: float, size: int, fineness: int = 4) -> Loss:
        """Rounded to `size` nodes. Sums of the heaviest atoms alone stay apart, since they can tie."""
        group = self.groups[0]
        is_plain = len(self.book.sources) == 1 and not (
            self.on_total or group.tower or group.on_total or self.book.sigma
        )
        if is_plain and not (self.book.shock or group.sources[0].dispersion):
            added, _, points = self.claims(group, group.sources[0], _cell_count(size), step * size)
            sizes, rates = merged(added, points.rates, 1e-13 * step)
            is_atom = np.isin(sizes, added[: points.atoms]) | (
                np.searchsorted(np.sort(added), sizes * (1 + 1e-13), "right")
                - np.searchsorted(np.sort(added), sizes * (1 - 1e-13))
                > 2
            )
            tracked = np.flatnonzero(is_atom & (sizes > 0))[:_TRACKED_SIZES]
            others = np.delete(sizes, tracked), np.delete(rates, tracked)
            if others[1][others[0] > 0].sum() < 25 and (
                found := _with_atoms(sizes[tracked], rates[tracked], *others, step, size, self.lowest)
            ):
                return found
        return self._on(step, size, fineness, None)

    def _on(self, step: float, size: int, fineness: int, units: Mapping[int, float] | None) -> Loss:
        circle, first = (
            Circle(size, LIGHT_DAMPING if units is None else DAMPING),
            math.floor((self.before_total - _SPREADS * self.book.sigma * math.sqrt(self.length)) / step) - 2,
        )
        factors, weights = self.shocks(fineness)
        least = 0.2 if self._has_closed_shock else float(factors.min())
        parts = [
            self.transform(group, low, circle, step, fineness, units, least)
            for group, low in zip(self.groups, self.lows, strict=True)
        ]
        noise = self.book.sigma**2 * self.length / step**2 * (np.cosh(circle.log_z) - 1)
        spectrum = np.zeros(size + 1, complex)
        for factor, weight in zip(factors, weights, strict=True):
            spectra, starts = zip(*(part(factor) for part, _ in parts), strict=True)
            product = functools.reduce(np.multiply, spectra)
            used = slice(len(product) - int(np.argmax(product[::-1] != 0)))
            spectrum[used] += weight * product[used] * np.exp(noise[used] + (sum(starts) - first) * circle.log_z[used])
        masses = circle.masses(spectrum)
        per_claim = max(2e-15, 6e-17 * circle.amplification(masses)) if units is None else 2e-15
        rounding = 3e-12 + per_claim * sum(scale for _, scale in parts) + circle.wrap_around(masses.sum())
        rounding += 1e-7 * any(group.tower for group in self.groups)
        return _covered(Loss(masses, first, step, False, rounding), self.on_total)

    def shocks(self, fineness: int, always: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Nodes for the common factor, closer than the spread of the loss given that factor."""
        if not self.book.shock or (self._has_closed_shock and not always):
            return np.ones(1), np.ones(1)
        mean = variance = 0.0
        for group in self.groups:
            for source in group.sources:
                added, _, points = self.claims(group, source)
                added = np.minimum(added, 30 * float(source.law.unit))
                mean += (own := added @ points.rates)
                variance += added**2 @ points.rates + (source.dispersion * own) ** 2
        narrowness = self.book.shock * mean / math.sqrt(variance + 1e-300)
        if narrowness < 1.5:
            return gauss_gamma_nodes(
                self.book.shock, math.ceil((3 + 4 * narrowness + 6 * narrowness**2) * (1 + fineness / 4))
            )
        return gamma_nodes(self.book.shock, min(int((3 + 5 * narrowness) * (3 + fineness / 2)) + 12, 2000))

    @property
    def _has_closed_shock(self) -> bool:
        return len(self.groups) == 1 and not any(source.dispersion for source in self.book.sources)

    def _exponents(
        self, group: Group, source: Business, circle: Circle, step: float, axes: list[Axis]
    ) -> list[np.ndarray]:
        by_lattice = {} if self.steady is None or source.inflation or group.tower else self.steady
        if (step, circle.size) not in by_lattice:
            by_lattice.clear()
        known = by_lattice.setdefault((step, circle.size), {})
        if (found := known.get(key := (id(self.book), source.name))) is None:
            # One line among many shapes the sum less, and so needs fewer cells.
            count = _cell_count(circle.size) // (4 if len(self.book.sources) > 8 else 1)
            added, seen, points = self.claims(group, source, count, step * circle.size)
            found = known[key] = marginal_exponents(circle, step, added, seen, points.rates, axes)
        return found

    def transform(
        self,
        group: Group,
        low: float,
        circle: Circle,
        step: float,
        fineness: int,
        units: Mapping[int, float] | None,
        least_shock: float = 0.2,
    ) -> tuple[Callable[[float], tuple[np.ndarray, int]], float]:
        """From the shock to the group's transform and the node that it is counted from; and the size of its terms."""
        axes, first = axes_of(group.tower, self.measure, fineness, units), math.floor(low / step) - 2
        exponents: dict[int, tuple[float, list[np.ndarray]]] = {}
        for index, source in enumerate(group.sources):
            own = self._exponents(group, source, circle, step, axes)
            key = index if source.dispersion else -1
            exponents[key] = (
                source.dispersion,
                [a + b for a, b in zip(own, exponents[key][1], strict=True)] if key in exponents else own,
            )
        # Where even the least shock leaves nothing of the transform, it is not computed.
        faint = (
            sum(_mixed(least_shock * parts[0], spread).real for spread, parts in exponents.values())
            - first * circle.log_z.real
        )
        used = (
            circle.size + 1 if axes or self.book.shock > 0.12 else int(np.flatnonzero(faint > faint[0] - 45).max()) + 1
        )

        phases = {axis.one: shifts(circle, axis.remainders / step) for axis in axes}

        def given(factor: float) -> tuple[np.ndarray, int]:
            logs = [
                sum(_mixed(factor * parts[k][..., :used], spread) for spread, parts in exponents.values())
                for k in range(2 ** len(axes))
            ]
            if self.book.shock and self._has_closed_shock:
                logs = [_mixed(np.asarray(log), self.book.shock) for log in logs]
            spectra = [np.exp(log - first * circle.log_z[:used]) for log in logs]
            spectrum = (
                with_remainders(spectra, axes, phases) if axes else np.pad(spectra[0], (0, circle.size + 1 - used))
            )
            if not group.on_total:
                return spectrum, first
            after = _covered(Loss(circle.masses(spectrum), first, step, False, 0.0), group.on_total)
            return circle.transform(after.all_masses()), after.first

        return given, sum(float(np.abs(parts[0]).max()) for _, parts in exponents.values())


def _cell_count(size: int) -> int:
    return int(np.clip(size, 2048, 32768))


def _mixed(exponent: np.ndarray, deviation: float) -> np.ndarray:
    """log E exp(factor exponent) for a gamma factor of mean 1."""
    if not deviation:
        return exponent
    x = -(deviation**2) * exponent
    return -(np.log1p(2 * x.real + x.real**2 + x.imag**2) / 2 + 1j * np.arctan2(x.imag, 1 + x.real)) / deviation**2


def _after(covers: Iterable[Placed], total: Amount) -> Amount:
    for one in covers:
        total = total - cast(Amount, one.cover.paid(one.cover.loss(np.asarray(total, float))))
    return total


def _covered(loss: Loss, covers: Sequence[Placed]) -> Loss:
    """What covers on the total leave. A stop loss turns a stretch of losses into one atom."""
    for one in covers:
        (low, high), step, size, amounts = one.cover.span, loss.step, len(loss.masses), loss.amounts
        first = math.floor(_after([one], loss.first * step) / step + 1e-9) - 1
        atoms, atom_masses, masses = _after([one], loss.atoms), loss.atom_masses, loss.masses
        if one.is_yearly:
            below, above = (np.clip(gap / step + 0.5, 0, 1) for gap in (low - amounts, amounts - min(high, 1e100)))
            beyond = (1 - masses.sum() - atom_masses.sum()) * (high == math.inf and low < amounts[-1])
            atoms, atom_masses = np.append(atoms, low), np.append(atom_masses, masses @ (1 - below - above) + beyond)
            masses = masses * (below + above)
        moved = deposited(_after([one], amounts) / step - first, masses, size)
        loss = loss._replace(masses=moved, first=first, atoms=atoms, atom_masses=atom_masses)
    return loss


def _with_atoms(
    atoms: np.ndarray,
    atom_rates: np.ndarray,
    sizes: np.ndarray,
    rates: np.ndarray,
    step: float,
    size: int,
    lowest: float,
) -> Loss | None:
    """The sums of the atoms, listed one by one, and the other claims on the lattice. None if the sums are too many."""
    from scipy.special import gammaln as log_gamma

    first, sums, chances = math.floor(lowest / step) - 2, np.zeros(1), np.ones(1)
    for atom, rate in zip(atoms, atom_rates, strict=True):
        counts = np.arange(max(int(rate - 9 * rate**0.5), 0), int(rate + 9 * rate**0.5) + 20)
        if len(counts) * len(sums) > 2e6:
            return None
        law = np.exp(counts * math.log(rate) - rate - log_gamma(counts + 1))
        sums, chances = merged(sums[:, None] + atom * counts, chances[:, None] * law / law.sum(), 1e-9 * step)
        is_kept = (chances > 1e-17) & (sums < (first + size) * step)
        sums, chances = sums[is_kept], chances[is_kept]
    circle, quiet = Circle(size, LIGHT_DAMPING), math.exp(-rates[sizes > 0].sum())
    start = math.floor(min(sums.min(initial=lowest), lowest) / step) - 2
    listed = circle.transform(deposited(sums / step - start, chances, 2 * size - 1))
    masses = circle.masses(
        listed * (np.exp(circle.exponent(sizes / step, rates)) - quiet) * np.exp((start - first) * circle.log_z)
    )
    masses += quiet * deposited(sums[_TRACKED_SUMS:] / step - first, chances[_TRACKED_SUMS:], size)
    tracked = quiet * chances[:_TRACKED_SUMS]
    rounding = 3e-12 + circle.wrap_around(masses.sum() + tracked.sum())
    return Loss(masses, first, step, False, rounding, sums[:_TRACKED_SUMS], tracked)
