"""What each cover of a book is expected to recover in a year, and so what it costs."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np

from ruinjax.core.errors import InputError, wrong
from ruinjax.core.types import Real, Tensor
from ruinjax.covers.prices import Recoveries
from ruinjax.models.yearly.book import Book, Placed, left_of
from ruinjax.models.yearly.loss import BookPeriod, Loss, lattice_obstacle
from ruinjax.models.yearly.points import Discretiser
from ruinjax.models.yearly.tower import end_of
from ruinjax.numerics.compound import gamma_nodes

_NODES = 2**15


class CoverTerms(NamedTuple):
    """For one cover and one year. Reinstatement premiums are in money."""

    price: float
    recoveries: float
    reinstatement_premiums: float
    chance_hit: float
    chance_used_up: float


@dataclasses.dataclass
class _Recovered:
    """A cover's yearly recoveries, from the law of its total of losses up to where its terms stop bending."""

    one: Placed
    loss: Loss | None
    total_mean: float
    total_variance: float | None
    claims: Callable[[float], float] | None
    """For Poisson claims without yearly terms, log E exp(r total) / r."""

    def expected(self, function: Callable[[np.ndarray], Tensor], straight: Callable[[np.ndarray], Tensor]) -> float:
        """E (function - straight), where the two agree from the end of the terms on."""
        end = end_of(self.one)
        return (
            0.0 if self.loss is None else self.loss.mean_of(lambda x: np.where(x < end, function(x) - straight(x), 0))
        )

    def linear(self, function: Callable[[np.ndarray], Tensor]) -> float:
        end, width = end_of(self.one), max(end_of(self.one), 1.0)
        at_end, further = function(end + np.array([0, width]))
        slope = (further - at_end) / width
        return float(
            self.expected(function, lambda x: at_end + slope * (x - end))
            + at_end
            + (slope and slope * (self.total_mean - end))
        )

    def recovered(self, total: np.ndarray) -> np.ndarray:
        return np.asarray(self.one.cover.placed * self.one.cover.paid(total))

    def mean(self) -> float:
        return self.linear(self.recovered)

    def variance(self) -> float:
        (low, high), placed = self.one.cover.span, self.one.cover.placed
        if high < math.inf:
            return max(self.linear(lambda x: self.recovered(x) ** 2) - self.mean() ** 2, 0.0)
        if self.total_variance is None:
            raise self._needs_quote()
        square = self.expected(lambda x: self.recovered(x) ** 2, lambda x: (placed * (x - low)) ** 2)
        return float(square + placed**2 * (self.total_variance + (self.total_mean - low) ** 2) - self.mean() ** 2)

    def growth(self, r: Real) -> float:
        if self.one.cover.span[1] < math.inf:
            return math.log1p(self.linear(lambda x: np.expm1(r * self.recovered(x)))) / float(r)
        if self.claims is None or end_of(self.one) > 0:
            raise self._needs_quote()
        return float(self.one.cover.placed * self.claims(float(r * self.one.cover.placed)))

    def chance_above(self, amount: float, counts_ties: bool) -> float:
        if self.loss is None or amount == math.inf:
            return 0.0
        edge = amount * (1 - 1e-9 if counts_ties else 1 + 1e-9)
        part = (
            self.loss.amounts <= edge
            if self.loss.is_exact
            else np.clip((edge - self.loss.amounts) / self.loss.step + 0.5, 0, 1)
        )
        return float(np.clip(1 - self.loss.masses @ part - self.loss.atom_masses @ (self.loss.atoms <= edge), 0, 1))

    def _needs_quote(self) -> InputError:
        return wrong(
            "price",
            self.one.cover.price,
            f"cannot be worked out for {self.one.cover} in this place; use ExpectedValue or a Quote",
        )


def yearly_terms(
    book: Book,
    year: int = 0,
    nodes: int = _NODES,
    cells: Discretiser | None = None,
    known: Mapping[int, CoverTerms] | None = None,
) -> dict[int, CoverTerms]:
    """By the number of each cover. What cannot be worked out for a quoted cover is NaN.

    The terms `known` for another year are kept for the covers that see no inflation.
    """
    terms: dict[int, CoverTerms] = {}
    cells = cells or Discretiser()
    for one in book.covers:
        if known and not any(source.inflation for source in book.seen_by(one).sources):
            terms[one.number] = known[one.number]
            continue
        found = _recovered(book, one, year, nodes, cells, terms)
        if found is None:
            if one.cover.price.follows_terms:
                raise wrong(
                    "price",
                    one.cover.price,
                    f"cannot be worked out for {one.cover} after a cover with yearly terms; use a Quote",
                )
            terms[one.number] = CoverTerms(float(one.cover.price.premium(cast(Recoveries, None))), *[math.nan] * 4)
            continue
        cover, (low, high) = one.cover, one.cover.span
        due, whole = found.linear(cover.reinstated), float(cover.price.premium(found))
        price = whole / (1 + due) if cover.price.follows_terms else whole
        if not math.isfinite(price):
            raise wrong(
                "price", cover.price, f"is infinite for {cover}, whose recoveries lack the moment that it needs"
            )
        hit = found.chance_above(float(low), False) if low > 0 else _chance_of_any(book.seen_by(one), one, year, cells)
        terms[one.number] = CoverTerms(price, found.mean(), price * due, hit, found.chance_above(float(high), True))
    return terms


def _chance_of_any(seen: Book, one: Placed, year: int, cells: Discretiser) -> float:
    shocks, weights = gamma_nodes(seen.shock, 200) if seen.shock else (np.ones(1), np.ones(1))
    log_none = np.zeros(len(shocks))
    for source in seen.sources:
        points = cells.of(source, year, 1.0, 32768, float(source.law.unit))
        losses = one.cover.loss(left_of(points.sizes, source.stages + seen.stages))
        rates, square = shocks * points.rates[losses > 0].sum(), source.dispersion**2
        log_none -= np.log1p(square * rates) / square if square else rates
    return float(-np.expm1(log_none) @ weights)


def _recovered(
    book: Book, one: Placed, year: int, nodes: int, cells: Discretiser, earlier: Mapping[int, CoverTerms]
) -> _Recovered | None:
    seen, cover = book.seen_by(one), one.cover
    follows_yearly = any(other.is_yearly for other in seen.covers)
    if lattice_obstacle(seen, False) or (follows_yearly and not cover.acts_on_total):
        return None
    period = BookPeriod(
        seen,
        year,
        cells=cells,
        claim_map=(lambda same: same) if follows_yearly else lambda x: np.asarray(cover.loss(x)),
    )
    variance = claims = None
    if follows_yearly:
        gross = sum(source.rate * float(source.law.mean) * source.growth(year) for source in seen.sources)
        mean = float(cover.loss(np.asarray(gross - sum(earlier[other.number].recoveries for other in seen.covers))))
    else:
        found = [period.claims(period.groups[0], source, nodes) for source in period.groups[0].sources]
        means, squares = np.array([[added**k @ points.rates for added, _, points in found] for k in (1, 2)])
        spreads = np.array([source.dispersion for source in seen.sources])
        mean, is_open = float(means.sum()), bool(cover.loss(np.asarray(1e99)) > 1e90)
        variance = float(
            squares.sum() + (1 + seen.shock**2) * ((spreads * means) ** 2).sum() + (seen.shock * mean) ** 2
        )
        if is_open and any(
            np.isinf(source.law.moment(2)) and left_of(np.array(1e99), source.stages + seen.stages) > 1e90
            for source in seen.sources
        ):
            variance = math.inf
        if not (seen.shock or spreads.any() or is_open):
            claims = lambda r: sum(np.expm1(r * added) @ points.rates for added, _, points in found) / r  # noqa: E731
    end, loss = end_of(one), None
    if end > 0:
        size = max(nodes // period.entries * 16, 1024) if period.entries > 1 else nodes
        loss = period.exactly(end) or period.on(period.width(end) / (size - 8), size)
    return _Recovered(one, loss, mean, variance, claims)


def net_premium(book: Book, terms: Mapping[int, CoverTerms]) -> float:
    left = book.premium - sum(one.price for one in terms.values())
    if terms and left < -1e-12 * book.premium:
        raise wrong(
            "reinsurance", f"{len(terms)} covers", f"leaves a negative net premium, {left:.6g}; retain more or pay less"
        )
    return max(left, 0.0) if terms else left
