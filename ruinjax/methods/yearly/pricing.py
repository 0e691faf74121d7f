"""What each cover of a book is expected to recover in a year, and so what it costs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from ruinjax.claims.capped import Capped
from ruinjax.claims.law import Law
from ruinjax.claims.retained import PiecewiseLinear, RetainedLaw
from ruinjax.core.arrays import mapped, xp
from ruinjax.core.errors import InputError, wrong
from ruinjax.core.features import BY_YEAR, NONE
from ruinjax.core.kernels import compiled_if_traced, set_up
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import absolute, has_tracers, hidden_as, library_for, on_host, seen, stacked, without_slope
from ruinjax.core.types import Real, Scalar, Tensor, Vector
from ruinjax.covers.cover import Cover, Single
from ruinjax.covers.prices import Recoveries
from ruinjax.methods.yearly.loss import Loss
from ruinjax.methods.yearly.period import BookPeriod, Lattice, lattice_obstacle
from ruinjax.methods.yearly.points import Workspace, terms_key
from ruinjax.methods.yearly.tower import end_of
from ruinjax.models.book import Book, Placed, covers_of
from ruinjax.models.levy import Model
from ruinjax.models.net import NetProcess, checked_net_process
from ruinjax.numerics.compound import gamma_nodes
from ruinjax.numerics.quadrature import gauss

_NODES, _TRACED_NODES = 2**15, 2**12


class CoverTerms(NamedTuple):
    """For one cover and one year. Reinstatement premiums are in money."""

    price: Scalar
    recoveries: Scalar
    reinstatement_premiums: Scalar
    chance_hit: Scalar
    chance_used_up: Scalar


class Priced(NamedTuple):
    terms: CoverTerms
    doubt: CoverTerms
    """The part of the error that another lattice does not show."""


def _laws_of_loss(law: Law, stages: Sequence[Sequence[Single]], cover: Single, factors: Vector | None) -> list[Law]:
    laws = [law] if factors is None else [RetainedLaw(law, PiecewiseLinear.of([0.0], [factor])) for factor in factors]
    for stage in stages:
        laws = [RetainedLaw(one, stage[0].kept_map(stage)) for one in laws]
    return [RetainedLaw(one, cover.loss_map()) for one in laws]


@set_up("what")
def _of_one_claim(
    law: Law, stages: Sequence[Sequence[Single]], cover: Single, factors: Vector | None, r: Scalar, what: str
) -> Vector:
    """A figure of a claim's loss to `cover`, from the law itself, so that no tail is cut off. One for each factor."""
    figures = {
        "mean": lambda one: one.stop_loss(0.0),
        "square": lambda one: one.moment(2.0),
        "chance": lambda one: one.tail(0.0),
        "growth": lambda one: one.growth(r),
    }
    if factors is None:
        return xp.reshape(figures[what](_laws_of_loss(law, stages, cover, None)[0]), 1)
    return mapped(lambda factor: figures[what](_laws_of_loss(law, stages, cover, factor[None])[0]), factors)


def with_finite_means(book: Book) -> Book:
    """Claims with no mean are cut off far above all terms, where they only add to what `endless` names."""
    if all(source.law.has_mean for source in book.sources):
        return book
    ends = stacked(1e-100, *(x for one in book.covers for x in (*one.cover.corners, *one.cover.span)))
    shares = math.prod(
        1 - one.cover.far_slope * one.cover.placed + 1e-3
        for one in book.covers
        if one.cover.acts_on_total and not one.is_yearly
    )
    far = 1e3 * library_for(ends).where(ends < 1e99, ends, 0).sum() / shares
    laws = (s.law if s.law.has_mean else Capped(s.law, far + 1e3 * on_host(s.law.unit)) for s in book.sources)
    return swapped(book, sources=tuple(swapped(s, law=law) for s, law in zip(book.sources, laws, strict=True)))


def endless(book: Book) -> set[int | None]:
    """The covers whose recoveries have no mean, by number; and None if that goes for the net loss."""
    found: set[int | None] = set()
    for source in (source for source in book.sources if not source.law.has_mean):
        share = 1.0
        for stage in source.stages + book.stages:
            slopes = [
                hidden_as(one.cover.placed * one.cover.far_slope * (one.cover.span[1] == math.inf), 0) for one in stage
            ]
            found |= {one.number for one, slope in zip(stage, slopes, strict=True) if slope * share > 0}
            share *= 1 - sum(slopes)
        found |= {None} if share > 0 else set()
    return found


@dataclasses.dataclass
class _Recovered:
    """A cover's yearly recoveries, from the law of its total of losses up to where its terms stop bending."""

    one: Placed
    seen: Book
    year: Real
    nodes: int
    loss: Loss | None = None
    is_exact: bool = False
    total_mean: Scalar = 0.0

    @property
    def follows_yearly(self) -> bool:
        return any(other.is_yearly for other in self.seen.covers)

    def by_line(self, what: str, r: Scalar = 0.0) -> Vector:
        """Each line's rate times a figure of one claim."""
        found = []
        for source in self.seen.sources:
            nodes, weights = gauss(1 if source.inflation is None else max(self.nodes >> 11, 3))
            factors = None if source.inflation is None else (1 + source.inflation) ** (self.year + nodes)
            stages = covers_of(source.stages + self.seen.stages)
            figures = on_host(_of_one_claim(source.law, stages, self.one.cover, factors, r, what))
            found.append(source.rate * (figures @ weights))
        return stacked(*found)

    @property
    def squares(self) -> Vector:
        return stacked(*(0.0 if source.dispersion is None else source.dispersion**2 for source in self.seen.sources))

    def expected(self, function: Callable[[Vector], Tensor], straight: Callable[[Vector], Tensor]) -> Scalar:
        """E (function - straight), where the two agree from the end of the terms on."""
        if self.loss is None:
            return 0.0
        end = end_of(self.one.cover)
        return self.loss.mean_of(
            lambda x: library_for(x, end).where(x < end, function(library_for(x, end).asarray(x)) - straight(x), 0)
        )

    def linear(self, function: Callable[[Vector], Tensor]) -> Scalar:
        """The mean of a function that is a straight line from the end of the terms on."""
        end = end_of(self.one.cover)
        ends = end + np.array([1.0, 2.0]) * without_slope(end + 1)
        near, far = function(ends)
        slope = (far - near) / (ends[1] - ends[0])
        at_zero = near - slope * ends[0] if self.loss is not None else 0.0
        return self.expected(function, lambda x: at_zero + slope * x) + at_zero + slope * self.total_mean

    def recovered(self, total: Vector) -> Tensor:
        return self.one.cover.placed * self.one.cover.paid(total)

    def mean(self) -> Scalar:
        found = self.linear(self.recovered)
        return library_for(found).maximum(found, 0)

    def variance(self) -> Scalar:
        (low, high), placed = self.one.cover.span, self.one.cover.placed
        if not known_true(high == math.inf):
            found = self.linear(lambda x: self.recovered(x) ** 2) - self.mean() ** 2
            return library_for(found).where(high < math.inf, abs(found), np.nan)
        if self.follows_yearly:
            raise self._needs_quote()
        means, shock = self.by_line("mean"), 0.0 if self.seen.shock is None else self.seen.shock**2
        total = self.by_line("square").sum() + (1 + shock) * self.squares @ means**2 + shock * means.sum() ** 2
        square = self.expected(lambda x: self.recovered(x) ** 2, lambda x: (placed * (x - low)) ** 2)
        return square + placed**2 * total + ((placed * (self.total_mean - low)) ** 2 - self.mean() ** 2)

    def growth(self, r: Real) -> Scalar:
        library, cover = library_for(self.total_mean, r, self.one.cover), self.one.cover
        if not known_true(cover.span[1] == math.inf):
            return library.log1p(self.linear(lambda x: library.expm1(r * self.recovered(x)))) / r
        if cover.has_yearly_limits or self.follows_yearly or self.seen.shock is not None:
            raise self._needs_quote()
        logs, squares = r * cover.placed * self.by_line("growth", r * cover.placed), self.squares + 1e-60
        return library.where((squares * logs < 1).all(), -(library.log1p(-squares * logs) / squares).sum() / r, np.inf)

    def chance_of_any(self) -> Scalar:
        shocks, weights = (np.ones(1), np.ones(1)) if self.seen.shock is None else gamma_nodes(self.seen.shock, 400)
        rates, squares = shocks[:, None] * self.by_line("chance"), self.squares + 1e-60
        library = library_for(rates, squares)
        return -library.expm1(-(library.log1p(squares * rates) / squares).sum(1)) @ weights

    def _needs_quote(self) -> InputError:
        advice = f"cannot be worked out for {self.one.cover} in this place; use ExpectedValue or a Quote"
        return wrong("price", self.one.cover.price, advice)


def _recovered(
    book: Book, one: Placed, year: Real, coarser: int, work: Workspace, earlier: Mapping[int, Priced]
) -> _Recovered | None:
    nodes = _TRACED_NODES if work.is_traced else _NODES
    found, cover = _Recovered(one, with_finite_means(book).seen_by(one), year, nodes // coarser), one.cover
    if lattice_obstacle(found.seen, False) or (found.follows_yearly and not cover.acts_on_total):
        return None
    if found.follows_yearly:
        gross = sum(source.rate * on_host(source.law.mean) * source.growth(year) for source in found.seen.sources)
        found.total_mean = cover.far_slope * (
            gross - sum(earlier[k.number].terms.recoveries for k in found.seen.covers)
        )
    else:
        found.total_mean = found.by_line("mean").sum()
    if cover.has_yearly_limits:
        period = BookPeriod(book.seen_by(one), year, work=work, seen_by=None if found.follows_yearly else one)
        size = nodes if period.entries() == 1 else max(1 << (16 * nodes // period.entries()).bit_length(), 1024)
        exact, width = period.exact_lattice(end_of(cover)), period.width(end_of(cover))
        lattice = exact or Lattice(period.aligned(4 * width / (size - 64)) / 4, size).coarsened(coarser)
        found.loss, found.is_exact = period.on(lattice), exact is not None
    return found


def _priced(book: Book, one: Placed, found: _Recovered | None) -> Priced:
    cover, (low, high), is_endless = one.cover, one.cover.span, one.number in endless(book)
    if found is None:
        if cover.price.follows_terms:
            advice = f"cannot be worked out for {cover} after a cover with yearly terms; use a Quote"
            raise wrong("price", cover.price, advice)
        return Priced(CoverTerms(cover.price.premium(cast(Recoveries, None)), *[math.nan] * 4), CoverTerms(*[0.0] * 5))
    due = found.linear(cover.reinstated) if cover.is_charged else 0.0
    whole = on_host(cover.price.premium(found))
    price = whole / (1 + due) if cover.price.follows_terms else whole
    if (is_endless and cover.price.follows_terms) or known_true(~library_for(price).isfinite(price)):
        raise wrong("price", cover.price, f"is infinite for {cover}, whose recoveries lack the moment that it needs")
    hit: tuple[Scalar, Scalar]
    used_up: tuple[Scalar, Scalar]
    lost: Scalar
    hit, used_up, mean, lost = (found.chance_of_any(), 0.0), (0.0, 0.0), found.mean(), 0.0
    if found.loss is not None:
        above, used_up = (found.loss.chance_above(x, ties, found.is_exact) for x, ties in ((low, False), (high, True)))
        hit = jax.tree.map(functools.partial(library_for(low, above).where, low > 0), above, hit)
        lost = without_slope(found.loss.rounding * end_of(cover))
    terms = CoverTerms(price, mean, price * due, hit[0], used_up[0])
    lost_price = lost * price / (mean + lost + 1e-300) * cover.price.follows_terms
    return Priced(
        terms,
        CoverTerms(
            lost_price,
            lost,
            lost_price * due + price * lost / (end_of(cover) + 1e-300) * cover.is_charged,
            hit[1],
            used_up[1],
        ),
    )


def priced_covers(book: Book, year: Real = 0, work: Workspace | None = None, coarser: int = 1) -> dict[int, Priced]:
    """By the number of each cover. What cannot be worked out for a quoted cover is NaN."""
    work = work or Workspace(has_tracers(book))
    found: dict[int, Priced] = {}
    for one in book.covers:

        def key(one: Placed = one) -> Hashable:
            seen = book.seen_by(one)
            terms = terms_key([covers_of(owner.stages) for owner in (*seen.sources, seen)], one.cover)  # type: ignore[attr-defined]
            return "price", one.line, terms, year if seen.has_inflation else None, coarser  # type: ignore[return-value]

        found[one.number] = work.remembered(
            key,
            lambda one=one: _priced(book, one, _recovered(book, one, year, coarser, work, found)),  # type: ignore[misc]
        )
    return found


def yearly_terms(book: Book, year: Real = 0, work: Workspace | None = None, coarser: int = 1) -> dict[int, CoverTerms]:
    return {number: one.terms for number, one in priced_covers(book, year, work, coarser).items()}


def yearly_prices(book: Book, year: Real = 0, work: Workspace | None = None) -> dict[int, Scalar]:
    """Quotes need no lattice."""
    if any(one.cover.price.follows_terms for one in book.covers):
        return {number: one.price for number, one in yearly_terms(book, year, work).items()}
    return {one.number: one.cover.price.premium(cast(Recoveries, None)) for one in book.covers}


def terms_with_errors(book: Book, year: int, work: Workspace) -> dict[int, tuple[CoverTerms, CoverTerms]]:
    fine, coarse = (priced_covers(book, year, work, coarser) for coarser in (1, 4))

    def error(value: Scalar, other: Scalar, doubt: Scalar) -> Scalar:
        return without_slope(absolute(value - other) + doubt + (2e-7 + 4 * inexact) * absolute(value))

    inexact = sum(source.law.table_error for source in book.sources)
    return {k: (one.terms, CoverTerms(*map(error, one.terms, coarse[k].terms, one.doubt))) for k, one in fine.items()}


def net_premium(book: Book, prices: Mapping[int, Scalar], year: Real = 0, name: str | None = None) -> Scalar:
    """NaN if a trace hides that the covers, of the option with this `name`, cost more than the premium."""
    left = book.premium_in(year) - sum(prices.values())
    if not prices:
        return left
    if known_true(left < -1e-12 * book.premium):
        advice = f"leaves a negative net premium, {seen(left):.6g}; retain more or pay less"
        raise wrong("reinsurance", f"{len(prices)} covers", advice) if name is None else wrong("option", name, advice)
    return library_for(left).select([left < -1e-12 * book.premium, left < 0], [np.nan, 0.0], left)[()]


def priced_net_process(model: Model, cover: Cover | None) -> NetProcess:
    """`checked_net_process`. Where years matter, its premium is less what the covers are expected to cost."""
    net = checked_net_process(model, cover)
    if not (model.features | (NONE if cover is None else cover.features)) & BY_YEAR:
        return net
    premium = _expected_income(Book.of(model, cover))
    return swapped(net, premium=premium, admissible=premium == premium)


@compiled_if_traced
def _expected_income(book: Book) -> Scalar:
    terms = yearly_terms(book)
    gains = stacked(0.0, *(one.recoveries - one.reinstatement_premiums for one in terms.values()))
    return net_premium(book, {number: one.price for number, one in terms.items()}) + library_for(gains).nansum(gains)


@compiled_if_traced
def cost_error(book: Book) -> Scalar:
    """That of the prices and reinstatement premiums less the recoveries."""
    return sum(sum(errors[:3]) for _, errors in terms_with_errors(book, 0, Workspace(has_tracers(book))).values())
