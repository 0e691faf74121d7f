"""One period of a book: where its loss can lie, and the lattices that cover just that."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruinjax.core.devices import in_threads
from ruinjax.core.tracing import absolute, hidden_as, on_host, without_slope
from ruinjax.core.types import Matrix, Real, Scalar, Untyped, Vector, present
from ruinjax.covers.cover import Single
from ruinjax.methods.yearly.atoms import loss_with_atoms
from ruinjax.methods.yearly.loss import LineExponents, Loss, after, loss_of, mixed, spectra_of
from ruinjax.methods.yearly.points import Points, Workspace, padded, terms_key
from ruinjax.methods.yearly.tower import (
    MOST_AXES,
    Axis,
    Measure,
    axis_of,
    axis_step,
    coarsest_cells,
    end_of,
    exponents,
    slope_of,
    whole_loss,
)
from ruinjax.models.book import Book, Business, Group, Placed, Stage, covers_of, grouped, left_of
from ruinjax.numerics.compound import (
    DAMPING,
    LIGHT_DAMPING,
    common_unit,
    deposited,
    gamma_nodes,
    gamma_range,
    gauss_gamma_nodes,
    unit_of_most,
)

_SPREADS = 8.5
_MOST_EXACT_NODES, _MOST_EXACT_ENTRIES = 2**20, 2**24
_MOST_AT_ONCE = 2**22
_TRACED_SHOCKS = 40
_SIZES = 2.0 ** np.arange(-40, 90, 0.25)
T = TypeVar("T")


def _curved(tower: Stage) -> list[Placed]:
    return [one for one in tower if one.cover.has_yearly_limits]


def lattice_obstacle(book: Book, has_charges: bool = True) -> str | None:
    if (found := grouped(book)) is None:
        return "it cannot follow a cover that acts claim by claim after one with yearly terms"
    for group in found[0]:
        if len(_curved(group.tower)) > MOST_AXES:
            return f"it takes at most {MOST_AXES} layers with yearly limits in one tower"
        if has_charges and any(one.cover.is_charged for one in group.tower) and (group.on_total or found[1]):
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

    @property
    def damping(self) -> float:
        return LIGHT_DAMPING if self.units is None else DAMPING

    def coarsened(self, times: int) -> "Lattice":
        return self._replace(step=self.step * times, coarser=self.coarser * times)


class Claims(NamedTuple):
    added: Vector
    """What each point adds to the total."""
    seen: Vector
    """What the tower sees of it."""
    points: Points


@dataclasses.dataclass
class BookPeriod:
    """Period `number`, of this `length`, of a book. With `seen_by`, each claim counts as its loss to that cover.

    With a `tilt` its loss has Esscher's measure. That is for plain Poisson claims, with no yearly terms.
    """

    book: Book
    number: Real = 0
    length: Scalar = 1.0
    measure: Measure = dataclasses.field(default_factory=Measure)
    work: Workspace = dataclasses.field(default_factory=Workspace)
    seen_by: Placed | None = None
    tilt: float = 0.0

    def __post_init__(self) -> None:
        self.groups, on_total = present(grouped(self.book))
        self.on_total, self.library = covers_of(on_total), jnp if self.work.is_traced else np
        self.variance = 0.0 if self.book.sigma is None else self.book.sigma**2 * self.length
        self.lows = [self._kept("low", group, functools.partial(self._lowest, group)) for group in self.groups]
        self.before_total = sum(
            after(covers_of(g.on_total), low) for g, low in zip(self.groups, self.lows, strict=True)
        )
        self.lowest = without_slope(after(self.on_total, self.before_total) - _SPREADS * self.variance**0.5)

    def _kept(self, what: Untyped, group: Group, compute: Callable[[], T]) -> T:
        """Computed once for all the years and variants of the book in which this group is the same."""

        def key() -> Untyped:
            stages = (
                [covers_of(source.stages) for source in group.sources],
                covers_of([group.tower]),
                covers_of(group.on_total),
            )
            prices = [self.measure.weights(one)[1] for one in group.tower if one.cover.is_charged]
            year = self.number if any(source.inflation is not None for source in group.sources) else None
            terms = terms_key(stages, self.measure[:2], prices, self.seen_by and self.seen_by.cover)
            return what, tuple(source.name for source in group.sources), terms, year, self.tilt

        return self.work.remembered(key, compute)

    def claims(self, group: Group, source: Business, count: int = 2048, reach: Real | None = None) -> Claims:
        stages, tower = covers_of(source.stages), [(one.cover, self.measure.weights(one)) for one in group.tower]
        last = covers_of([group.tower, () if self.seen_by is None else (self.seen_by,)])
        points = self.work.points(
            source, stages + last, self.number, self.length, count, 0.0 if reach is None else reach
        )
        left = left_of(points.sizes, stages)
        added = left if self.measure.claims else points.sizes - left
        added = added + sum(slope_of(*pair) * pair[0].loss(left) for pair in tower)
        added = added if self.seen_by is None else self.seen_by.cover.loss(added)
        points = points._replace(rates=points.rates * np.exp(self.tilt * added)) if self.tilt else points
        return Claims(self.library.where(added < 0, 0, added), left, points)

    def cumulant(self, lattice: Lattice) -> float:
        """log E exp(tilt loss) under the true measure, for the claims that this lattice takes."""
        found = (self._claims_on(lattice, group, source) for group in self.groups for source in group.sources)
        claims = sum(-np.expm1(-self.tilt * added) @ points.rates for added, _, points in found)
        return float(claims + self.tilt**2 * self.variance / 2)

    def _lowest(self, group: Group) -> Scalar:
        """The lower tail of a sum of claims is no heavier than a normal one, even with the claims capped."""
        mean = variance = np.zeros(6)
        for source in group.sources:
            added, left, points = self.claims(group, source)
            if self.measure.claims:
                added = self.library.minimum(added, left_of(left, covers_of([group.tower])))
            else:
                added = added * (not group.tower)
            capped = self.library.minimum(added, self._unit(source) * 4.0 ** np.arange(1, 7)[:, None])
            rates = points.rates * math.prod(
                gamma_range(one)[0] for one in (source.dispersion, self.book.shock) if one is not None
            )
            mean, variance = mean + capped @ rates, variance + capped**2 @ rates
        mean, variance = without_slope((mean, variance))
        return self.library.maximum((mean * (1 - 1e-6) - _SPREADS * variance**0.5).max(), 0.0)

    def _unit(self, source: Business) -> Scalar:
        return self.work.remembered(lambda: ("unit", source.name), lambda: on_host(source.law.unit))

    def highest(self, level: Scalar) -> Scalar:
        """An amount above the quantile at `level`: Chernoff's bound, with a cap that the claims seldom pass."""
        library, rarity = self.library, -self.library.log((1 - level) / 4)
        shock = 1.0 if self.book.shock is None else without_slope(gamma_range(self.book.shock, rarity)[1])
        unit = 2.0 ** library.round(library.log2(without_slope(self._unit(self.book.sources[0]))))
        lines = [(g._replace(sources=(source,), on_total=()), source) for g in self.groups for source in g.sources]
        rates = [
            self._kept(("by size", hidden_as(unit, 0)), g, functools.partial(self._by_size, g, s, unit))
            for g, s in lines
        ]
        sizes = unit * _SIZES
        beyond = library.cumsum(sum(one[0] for one in rates)[::-1])[::-1]  # type: ignore[index]
        cap = sizes[library.maximum(library.sum(beyond > (1 - level) / 2) - 1, 0)]
        tilts = 2.0 ** np.arange(-24, 5, 0.25) / cap
        # The chord of the exponential lies above it, and keeps the mean exact.
        chords = library.expm1(tilts[:, None] * library.minimum(sizes, cap)) / sizes * (sizes <= cap)
        total = 0.0
        for (_, source), own in zip(lines, rates, strict=True):
            log, square = shock * chords @ own[1], 0.0 if source.dispersion is None else source.dispersion**2
            is_finite = square * log < 1
            total += library.where(
                is_finite, -library.log1p(-(square + 1e-60) * log * is_finite) / (square + 1e-60), np.inf
            )
        most = sum(self._remainders(one).max() for group in self.groups for one in _curved(group.tower))
        return without_slope(after(self.on_total, ((total + rarity) / tilts).min() + most))

    def _by_size(self, group: Group, source: Business, unit: Scalar) -> Matrix:
        """The rate of the claims up to each of _SIZES and above the one before, and their sum."""
        added, _, points = without_slope(self.claims(group, source))
        place = self.library.minimum(self.library.searchsorted(unit * _SIZES, added), len(_SIZES) - 1).astype(float)
        return self.library.stack([deposited(place, x, len(_SIZES)) for x in (points.rates, points.rates * added)])

    def _remainders(self, one: Placed) -> Vector:
        return axis_of(one.cover, self.measure.weights(one), end_of(one.cover) / 64, 64).remainders

    @property
    def totals(self) -> list[Single]:
        stages = [*self.on_total, *(stage for group in self.groups for stage in covers_of(group.on_total))]
        return [cover for stage in stages for cover in stage]

    def width(self, top: Scalar) -> Scalar:
        """Of a window that holds all that can end at or below `top`."""
        library = self.library
        kept = math.prod(library.maximum(1 - one.far_slope, 1e-3) for one in self.totals if not one.has_yearly_limits)
        spans = (one.span for one in (*self.totals, *(one.cover for group in self.groups for one in group.tower)))
        recovered = [library.where(high < math.inf, high - low, 0) for low, high in spans]
        return without_slope(
            (library.maximum(top - self.lowest, 1e-3 * absolute(top)) + sum(recovered)) / kept * 1.01 + 1e-100
        )

    def round_amounts(self) -> list[float]:
        """Those of which the loss's atoms are made, the most telling first."""
        if self.work.is_traced or self.book.sigma is not None:
            return []
        amounts = [float(x) for one in self.totals for x in one.span if x < math.inf]
        for group in self.groups:
            amounts += [float(self._remainders(one)[-1]) for one in _curved(group.tower)]
            amounts += [float(one.cover.placed * whole_loss(one.cover)) for one in _curved(group.tower)]
            for source in group.sources if len(self.book.sources) < 9 else ():
                added, _, points = self.claims(group, source)
                sizes, counts = np.unique(added, return_counts=True)
                heaviest = added[points.is_atom][np.argsort(-points.rates[points.is_atom])[:6]]
                amounts += [*sizes[counts > 4], *heaviest]
        return amounts

    def aligned(self, step: Scalar) -> Scalar:
        """A step of at least this, and below twice, that puts the heaviest atoms on nodes; if none, a power of 2."""
        unit = 1.0 if self.work.is_traced else unit_of_most(self.round_amounts(), float(step))
        return unit * 2.0 ** self.library.ceil(self.library.log2(step / unit))

    def exact_lattice(self, top: Scalar) -> Lattice | None:
        """That of the amounts themselves, if they are all whole multiples of one that is not too small."""
        if self.work.is_traced or self.book.sigma is not None or not all(one.has_yearly_limits for one in self.totals):
            return None
        width, units, entries = float(self.width(top)), {}, 1
        amounts = [np.array([end_of(one), one.span[0]]) for one in self.totals]
        for group in self.groups:
            found = [self.claims(group, source) for source in group.sources]
            if not all(one.points.is_atom.all() for one in found):
                return None
            amounts += [one.added[one.added < width] for one in found]  # type: ignore[misc]
            for one in _curved(group.tower):
                losses = np.concatenate([one.cover.loss(left) for _, left, _ in found])
                units[one.number] = common_unit(losses, float(end_of(one.cover)) / 512 + 1e-100) or 0.0
            if not all(units.values()):
                return None
            axes = self.axes(group, Lattice(0.0, 0, units=tuple(units.items())))
            amounts += [axis.remainders for axis in axes]  # type: ignore[misc]
            entries = max(entries, math.prod(2 * len(axis.remainders) for axis in axes))
        step = common_unit(np.concatenate(amounts), width / min(_MOST_EXACT_NODES, _MOST_EXACT_ENTRIES // entries))
        if step is None:
            return None
        return Lattice(step, max(1 << int(width / step + 8).bit_length(), 64), units=tuple(units.items()))

    def axes(self, group: Group, lattice: Lattice) -> list[Axis]:
        found, curved = [], _curved(group.tower)
        for one in curved:
            cells = coarsest_cells(one.cover, len(curved))
            step, cells = axis_step(one.cover, cells) * lattice.coarser / lattice.fineness, cells * lattice.fineness
            if lattice.units is not None:
                step = dict(lattice.units)[one.number]
                cells = math.ceil(end_of(one.cover) / step - 1e-9)
            found.append(axis_of(one.cover, self.measure.weights(one), step, cells))
        return found

    def entries(self, fineness: int = 4) -> int:
        """How many transforms a node needs."""
        towers = (_curved(group.tower) for group in self.groups)
        return max(math.prod(2 * fineness * coarsest_cells(one.cover, len(t)) + 2 for one in t) for t in towers)

    def on(self, lattice: Lattice, lists_atoms: bool = False) -> Loss:
        """The loss, rounded to the lattice. For plain Poisson claims it can list sums of the heaviest atoms apart."""
        (step, size, *_), book, group = lattice, self.book, self.groups[0]
        others = book.shock, book.sigma, book.sources[0].dispersion, *book.sources[1:], *group.tower, *self.totals
        if lists_atoms and not self.work.is_traced and all(part is None for part in others):
            added, _, points = self._claims_on(lattice, group, group.sources[0])
            if found := loss_with_atoms(np.asarray(added), points, float(step), size, float(self.lowest)):
                return found
        spectrum, (factors, weights) = np.zeros(size + 1, complex), self.shocks(lattice)
        tasks = [
            functools.partial(self.transform, *pair, lattice, factors)
            for pair in zip(self.groups, self.lows, strict=True)
        ]
        # The first compiles the kernels before the threads race to.
        is_heavy = not self.work.is_traced and len(tasks) > 2 and self.entries() > 1
        transforms = [tasks[0](), *in_threads(tasks[1:])] if is_heavy else [task() for task in tasks]
        used = min(one.used for one in transforms)
        at_once = len(factors) if self.work.is_traced else min(max(_MOST_AT_ONCE // used, 1), len(factors), 64)
        for begin in range(0, len(factors), at_once):
            rows = np.arange(begin, begin + at_once)
            spectra, starts = zip(*(one.given(factors[rows % len(factors)]) for one in transforms), strict=True)
            product = functools.reduce(operator.mul, (part[:, :used] for part in spectra))
            spectrum = spectrum + self.library.pad(
                (weights[rows % len(factors)] * (rows < len(factors))) @ product, (0, size + 1 - used)
            )
        first = self.library.floor(without_slope(self.before_total - _SPREADS * self.variance**0.5) / step) - 2
        facts = step, self.variance, sum(one.scale for one in transforms), self.on_total, lattice.damping
        loss = on_host(loss_of(spectrum, sum(starts), first, *facts, size))
        loss = loss._replace(first=loss.first + self.tilt * self.variance / step) if self.tilt else loss
        return loss._replace(rounding=loss.rounding + 1e-7 * any(group.tower for group in self.groups))

    def shocks(self, lattice: Lattice, always: bool = False) -> tuple[Vector, Vector]:
        """Nodes for the common factor, closer than the spread of the loss given that factor."""
        if (shock := self.book.shock) is None or (self._has_closed_shock and not always):
            return np.ones(1), np.ones(1)
        if self.work.is_traced:
            return gamma_nodes(shock, _TRACED_SHOCKS - 8 * lattice.coarser.bit_length() + 8)
        mean = variance = 0.0
        for group in self.groups:
            for source in group.sources:
                added, _, points = self.claims(group, source)
                added = np.minimum(added, 30 * self._unit(source))
                mean += (own := added @ points.rates)
                variance += added**2 @ points.rates + ((source.dispersion or 0.0) * own) ** 2
        narrowness = shock * mean / math.sqrt(variance + 1e-300)
        fineness = min(max(lattice.fineness, lattice.size >> 11), 16) / lattice.coarser
        if narrowness < 1.5:
            return gauss_gamma_nodes(shock, math.ceil((3 + 4 * narrowness + 6 * narrowness**2) * (1 + fineness / 4)))  # type: ignore[arg-type]
        return gamma_nodes(shock, min(int((3 + 5 * narrowness) * (3 + fineness / 2)) + 12, 2000))

    @property
    def _has_closed_shock(self) -> bool:
        return len(self.groups) == 1 and all(source.dispersion is None for source in self.book.sources)

    def _claims_on(self, lattice: Lattice, group: Group, source: Business) -> Claims:
        # One line among many shapes the sum less, and so needs fewer points.
        count = int(np.clip(lattice.size // hidden_as(lattice.coarser, 1), 2048, 32768)) // (
            4 if len(self.book.sources) > 8 else 1
        )
        return self.claims(group, source, count, lattice.step * lattice.size / lattice.coarser)

    def _lines(self, group: Group, lattice: Lattice, axes: list[Axis]) -> LineExponents:
        def own(source: Business) -> list[Array]:
            added, left, points = self._claims_on(lattice, group, source)
            added, rates, *losses = padded(added, points.rates, *(one.cover.loss(left) for one in _curved(group.tower)))
            found = exponents(added, losses, rates, axes, lattice.step, lattice.damping, lattice.size)
            return found if axes else on_host(found)

        poisson, dispersed = None, []
        for source in group.sources:
            alone, compute = Group((source,), group.tower), functools.partial(own, source)
            found = compute() if axes else self._kept(("exponents", lattice), alone, compute)
            if source.dispersion is not None:
                dispersed.append(found)
            else:
                poisson = found if poisson is None else list(map(operator.add, poisson, found))
        return LineExponents(
            poisson, dispersed, [one.dispersion for one in group.sources if one.dispersion is not None]
        )

    def transform(
        self, group: Group, low: Scalar, lattice: Lattice, factors: Vector, is_given: bool = False
    ) -> "Transform":
        """That of a group's loss, for shocks like these `factors`. Unless the shock `is_given`, it may be mixed in."""
        shock = self.book.shock if self._has_closed_shock and not is_given else None

        def made() -> Transform:
            axes, first = self.axes(group, lattice), self.library.floor(low / lattice.step) - 2
            lines, used = self._lines(group, lattice, axes), lattice.size + 1
            plain = [(part[0], d) for part, d in [(lines.poisson, None), *zip(*lines[1:], strict=True)] if part]
            if len(factors) > 1 and not (axes or group.on_total or self.work.is_traced):
                # Where even the least shock leaves nothing of the transform, it is not computed.
                faint = sum(mixed(factors.min() * part, deviation).real for part, deviation in plain)
                used = min(
                    256 * 4 ** math.ceil(math.log(np.flatnonzero(faint > faint[0] - 45).max() / 256 + 1, 4)),  # type: ignore[index]
                    used,
                )
            rest = shock, first, lattice.step, lattice.damping, used

            def given(factors: Vector) -> tuple[Matrix, Scalar]:
                return on_host(spectra_of(lines, axes, covers_of(group.on_total), factors, *rest))

            return Transform(
                given, used, without_slope(sum(abs(part).max() for part in on_host([part for part, _ in plain])))
            )

        if len(factors) > 1:
            return made()

        def alone() -> tuple[tuple[Matrix, Scalar], Scalar]:
            found = made()
            return found.given(factors), found.scale

        spectra, scale = self._kept(("transform", lattice, shock is None, hidden_as(low, 0)), group, alone)
        return Transform(lambda _: spectra, lattice.size + 1, scale)


class Transform(NamedTuple):
    given: Callable[[Vector], tuple[Matrix, Scalar]]
    """From shocks to a row for each, and the node that the rows are counted from."""
    used: int
    scale: Scalar
    """The size of the terms of its exponent."""
