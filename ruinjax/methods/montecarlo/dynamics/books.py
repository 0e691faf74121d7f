"""Lines with yearly factors, and covers with yearly terms."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ruinjax.claims.light import Gamma
from ruinjax.claims.sampling import Sampler, cells
from ruinjax.core.errors import wrong
from ruinjax.core.kernels import in_pieces
from ruinjax.core.types import Flags, Lanes, Matrix, Scalar, Tensor, Vector, present
from ruinjax.covers.cover import Single
from ruinjax.methods.montecarlo.dynamics.arrivals import Arrival, Arrivals, exponential_wait
from ruinjax.methods.montecarlo.dynamics.contracts import Contract, Review, Settlement, Terms
from ruinjax.methods.yearly.points import Workspace
from ruinjax.methods.yearly.pricing import net_premium, yearly_terms
from ruinjax.models.book import Book
from ruinjax.numerics.random import Source

# With year-end checks only, a line of more claims than this has its small ones drawn as one sum for each year.
_MANY, _KEPT = 1000, 64
_CELLS = 8192


class Year(NamedTuple):
    rates: Matrix
    """This year's rates of claims, summed over the lines so far."""
    bulks: Matrix | None
    pending: Lanes | None
    """The next line whose sum of small claims is still to come."""


class Lines(Arrivals):
    """The rates are drawn anew each year. `small` holds the first three cumulants of each line's small claims."""

    rates: Vector
    factors: tuple[Sampler | None, ...]
    """For each line, and last for the shock."""
    tables: Tensor
    log_growth: Vector | None
    small: Matrix | None

    @property
    def period(self) -> Scalar:
        return 1.0

    def start(self, source: Source) -> Year:
        return self.renewed(None, jnp.zeros(len(source.states)), source)

    def renewed(self, clock: Year | None, time: Lanes, source: Source) -> Year:
        *own, shock = (
            jnp.ones_like(time) if one is None else one.draw(source)[0].astype(float) for one in self.factors
        )
        factors = jnp.stack(own) * shock
        rates = jnp.cumsum(factors * self.rates[:, None], axis=0)
        if self.small is None:
            return Year(rates, None, None)
        mean, variance, third = self.small[..., None] * factors
        normal = jnp.concatenate([source.far_normal() for _ in own])
        # Cornish and Fisher's term for the skewness.
        bend = third / (6 * variance + 1e-300)
        bulks = mean + jnp.sqrt(jnp.maximum(variance - 2 * bend**2, 0)) * normal + bend * (normal**2 - 1)
        return Year(rates, jnp.maximum(bulks, 0), jnp.zeros_like(time))

    def draw(self, source: Source, clock: Year | None = None) -> Arrival:
        """The rates change only on dates, so they hold for a whole stride."""
        rates = present(clock).rates
        wait, pick = exponential_wait(source, 1.0) / rates[-1], source.fine() * rates[-1]
        line = sum((pick > rate for rate in rates[:-1]), jnp.zeros(pick.shape, jnp.int32))
        position = source.coarse() * self.tables.shape[1]
        row = jnp.asarray(self.tables).at[line, position.astype(jnp.int32)].get(mode="promise_in_bounds")
        own = source.fine() < row[..., 0]
        left, width = jnp.where(own, row[..., 1], row[..., 3]), jnp.where(own, row[..., 2], row[..., 4])
        return Arrival(wait, left + width * (position - jnp.floor(position)), line)

    def next(self, clock: Year, time: Lanes, drawn: Arrival) -> Arrival:
        count, wait, size, line = len(self.rates), drawn.wait, drawn.size, present(drawn.line)
        is_bulk: Flags = jnp.asarray(False)
        if clock.pending is not None and clock.bulks is not None:
            is_bulk, due = clock.pending < count, jnp.minimum(clock.pending, count - 1).astype(int)
            size = jnp.where(is_bulk, jnp.take_along_axis(clock.bulks, due[None], 0)[0], size)
            wait, line = jnp.where(is_bulk, 0, wait), jnp.where(is_bulk, due, line)
        if self.log_growth is not None:
            size *= jnp.exp(self.log_growth[line] * (time + jnp.minimum(wait, 1)))
        return Arrival(wait, size, line + count * is_bulk)

    def after(self, clock: Year, time: Lanes, drawn: Arrival) -> Year:
        return clock if clock.pending is None else clock._replace(pending=clock.pending + 1)


def thresholds(book: Book, horizon: float, is_yearly_check: bool) -> list[float]:
    """For each line, the size below which claims are summed. No cover can tell such claims apart."""
    found = []
    for source in book.sources:
        sizes = float(source.law.unit) * np.geomspace(1e-2, 1e9, 1000)
        least = float(sizes[np.argmax(source.rate * in_pieces(source.law.tail, sizes) <= _KEPT)])
        seen = min(
            (float(one.cover.smallest_seen) for stage in source.stages + book.stages for one in stage), default=math.inf
        )
        is_lattice = source.law.atoms()[1].sum() > 0.5 and source.rate < 30 * _MANY
        is_summed = is_yearly_check and source.rate > _MANY and not is_lattice
        found.append(
            min(least, seen / max(1 + (source.inflation or 0), 1) ** horizon * (1 - 1e-9)) if is_summed else 0.0
        )
    return found


@functools.lru_cache(maxsize=64)
def _factor(deviation: float) -> Sampler | None:
    return Gamma(deviation**-2, deviation**2).sampler() if deviation else None


def lines_of(book: Book, leasts: Sequence[float]) -> tuple[Lines, float]:
    """The arrivals, and the excess kurtosis of a year's loss that the sums of small claims miss."""
    rates, tables, small = [], [], np.zeros((4, len(leasts)))
    for index, (source, least) in enumerate(zip(book.sources, leasts, strict=True)):
        law, kept = source.law, float(in_pieces(source.law.tail, least)) if least else 1.0
        tables.append(cells(law.tail, float(law.unit), np.asarray(law.breaks()), least))
        rates.append(source.rate * kept + 1e-100)
        for order in range(1, 5) if least else ():
            small[order - 1, index] = (
                source.rate * source.growth(0, order) * (float(law.limited_moment(least, order)) - kept * least**order)
            )
    size = max(_CELLS, *(len(table.mass) for table in tables))
    factors = (_factor(float(one or 0)) for one in (*(source.dispersion for source in book.sources), book.shock))
    growth = np.log1p([source.inflation or 0.0 for source in book.sources]) if book.has_inflation else None
    rows = np.stack([table.padded(1 << (size - 1).bit_length()).alias_table().rows for table in tables])
    lines = Lines(np.array(rates), tuple(factors), rows, growth, small[:3] if any(leasts) else None)
    return lines, float(small[3].sum() / (small[1].sum() ** 2 + 1e-300))


class Used(NamedTuple):
    premium: Lanes
    totals: Matrix
    """The losses so far this year of each cover with yearly terms."""


class ByYear(Contract):
    """Covers in stages. Row k of `prices` and of `premiums` is for year k, and the last for all later ones."""

    stages: tuple[tuple[Single, ...], ...]
    lines: tuple[int | None, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    is_yearly: tuple[bool, ...] = eqx.field(static=True)
    prices: Matrix
    premiums: Vector

    @classmethod
    def of(cls, book: Book, horizon: float) -> "ByYear":
        if book.has_inflation and horizon > 200:
            raise wrong("horizon", horizon, "must be at most 200 years with inflation")
        work = Workspace()
        years = [yearly_terms(book, year, work) for year in range(math.ceil(horizon) if book.has_inflation else 1)]
        placed = [stage for owner in (*book.sources, book) for stage in owner.stages]  # type: ignore[attr-defined]
        prices = np.array([[one.price for one in terms.values()] for terms in years]).reshape(len(years), -1)
        stages, premiums = (
            tuple(tuple(one.cover for one in stage) for stage in placed),
            [net_premium(book, terms) for terms in years],
        )
        lines, is_yearly = tuple(stage[0].line for stage in placed), tuple(one.is_yearly for one in book.covers)
        return cls(
            stages, lines, len(book.sources), is_yearly, prices[:, np.array(is_yearly, bool)], np.array(premiums)
        )

    @property
    def period(self) -> Scalar:
        return 1.0

    def _year(self, time: Lanes) -> Array:
        return jnp.clip(time + 1e-9, 0, len(self.premiums) - 1).astype(int)

    def reviewed(self, terms: Used | None, time: Lanes, surplus: Lanes) -> Review:
        return Review(Used(jnp.asarray(self.premiums)[self._year(time)], jnp.zeros((self.prices.shape[1], len(time)))))

    def in_force(self, terms: Used, surplus: Lanes) -> Terms:
        return Terms(terms.premium, 1.0, math.inf)

    def settled(
        self, terms: Used, time: Lanes, span: Lanes, before: Lanes, claim: Arrival, drawn: PyTree
    ) -> Settlement:
        size, code = claim.size.astype(float), 0 if claim.line is None else claim.line
        totals: list[Lanes] = []
        charge, year = jnp.zeros_like(size), self._year(time - span)
        is_yearly = iter(self.is_yearly)
        for stage, line in zip(self.stages, self.lines, strict=True):
            seen = size if line is None else jnp.where(code % self.count == line, size, 0)
            for cover in stage:
                loss = cover.loss(seen, code >= self.count)
                if not next(is_yearly):
                    size -= cover.placed * loss
                    continue
                old = terms.totals[len(totals)]
                new = old + loss
                size -= cover.placed * (cover.paid(new) - cover.paid(old))
                charge += jnp.asarray(self.prices)[year, len(totals)] * (cover.reinstated(new) - cover.reinstated(old))
                totals.append(new)
        return Settlement(size, terms._replace(totals=jnp.stack(totals)) if totals else terms, charge)
