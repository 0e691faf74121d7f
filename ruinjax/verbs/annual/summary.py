"""`annual_loss`: the year's gross, ceded and net loss, and what each cover does."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import cast

import numpy as np

from ruinjax.core.errors import wrong
from ruinjax.core.features import OTHER_ARRIVALS
from ruinjax.core.spec import instance, number, whole
from ruinjax.core.tracing import double_precision
from ruinjax.core.types import Vector
from ruinjax.covers.cover import Cover
from ruinjax.methods.montecarlo.driver import outcomes_of
from ruinjax.methods.montecarlo.dynamics.books import ByYear, lines_of, thresholds
from ruinjax.methods.montecarlo.dynamics.flows import Flow
from ruinjax.methods.montecarlo.dynamics.surplus import Dynamics
from ruinjax.methods.montecarlo.estimators.crude import Crude
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.montecarlo.scores.year import Claims, Totals
from ruinjax.models.levy import Model, checked_cover, checked_model
from ruinjax.models.portfolio import Line, Portfolio
from ruinjax.models.yearly.book import Book, grouped
from ruinjax.models.yearly.loss import BookPeriod, lattice_obstacle
from ruinjax.models.yearly.points import Discretiser
from ruinjax.models.yearly.pricing import yearly_terms
from ruinjax.models.yearly.tower import Measure
from ruinjax.numerics.samples import sample_mean, sample_quantile, sample_tail_mean
from ruinjax.verbs.annual.figures import AnnualLoss, CoverFigures, Figure, Summary
from ruinjax.verbs.annual.on_lattice import quantile_and_tail_mean, tail_shares

_PATHS = 400_000


@double_precision
def annual_loss(
    model: Model | Line | Mapping[str, Line],
    reinsurance: Cover | None = None,
    level: float = 0.995,
    *,
    year: int = 0,
    method: MonteCarlo | None = None,
) -> AnnualLoss:
    """The mean, the quantile at `level` and the tail mean of one year's claims, and figures for each line and cover.

    `model` may be a `Line` or a mapping of them, which need no premium. `year` matters under inflation. Figures come
    from lattices, with the change between two as the error. Where the order of covers allows no lattice they are
    simulated, and so are all quantiles if `method` is a `MonteCarlo`.

    >>> found = rj.annual_loss(rj.Line(rate=1, claims=rj.Constant(1000)), level=0.99)
    >>> found.gross.mean.value, found.gross.quantile.value
    (1000.0, 4000.0)
    """
    if isinstance(model, Line | Mapping):
        model = Portfolio({"all": model} if isinstance(model, Line) else model, premium=1e90)
    if checked_model(model).features & OTHER_ARRIVALS or not model.has_separate_claims:
        raise wrong("model", model, "must have Poisson claims, with or without dispersion")
    level, year = number("level", level, above=0, most=1 - 1e-7), whole("year", year, 0, 200)
    instance("method", method, (MonteCarlo, type(None)), "a MonteCarlo, or None for the lattice")
    book, cells = dataclasses.replace(Book.of(model, checked_cover(model, reinsurance)), sigma=0.0), Discretiser()
    simulated: list[str] = []

    @functools.cache
    def priced(left_out: int | None) -> tuple[Book, dict[int, list[Figure]]]:
        kept = book.only(lambda one: one.number != left_out)
        fine, coarse = (yearly_terms(kept, year, nodes, cells) for nodes in (2**15, 2**13))
        return kept, {
            key: [Figure(a, abs(a - b) + 2e-7 * abs(a)) for a, b in zip(fine[key], coarse[key], strict=True)]
            for key in fine
        }

    @functools.cache
    def totals(left_out: int | None) -> Totals:
        return simulated_year(priced(left_out)[0], year, method or MonteCarlo(_PATHS))

    def summary(name: str, seen: Book, measure: Measure, mean: Figure, sample: Callable[[], Vector]) -> Summary:
        has_totals = any(one.is_yearly and one.cover.acts_on_total for one in seen.covers)
        is_beyond = lattice_obstacle(seen, measure.prices is not None) is not None or math.isnan(mean.value)
        if method is None and not is_beyond and (measure.claims or not (has_totals or _has_later_share(seen))):
            return Summary(mean, *quantile_and_tail_mean(BookPeriod(seen, year, 1.0, measure, cells), level, mean))
        simulated.append(name)
        found = (sample_mean(sample()), sample_quantile(sample(), level), sample_tail_mean(sample(), level))
        return Summary(*(Figure(value, 3 * error) for value, error in found))._replace(
            **({} if math.isnan(mean.value) else {"mean": mean})
        )

    means = [source.rate * float(source.law.mean) * source.growth(year) for source in book.sources]
    gross, terms = Figure(sum(means), 1e-13 * sum(means) * math.isfinite(sum(means))), priced(None)[1]
    ceded = _sum(figures[1] for figures in terms.values())

    def capital(left_out: int | None) -> Figure:
        """But for the gross premium."""
        kept, figures = priced(left_out)
        measure = Measure(prices={key: own[0].value for key, own in figures.items()})
        worst = summary("capital saved", kept, measure, gross, lambda: totals(left_out).outgo).quantile
        return _sum([worst, *(own[0] for own in figures.values())])

    before = summary("gross", book.only(lambda one: False), Measure(), gross, lambda: totals(None).gross)
    if not terms:
        passed, kept, covers = Summary(*[Figure(0.0, 0.0)] * 3), before, []
    else:
        passed = summary("ceded", book, Measure(0.0, 1.0), ceded, lambda: totals(None).gross - totals(None).net)
        kept = summary("net", book, Measure(), _sum([gross], [ceded]), lambda: totals(None).net)
        needed = capital(None)
        covers = [
            CoverFigures(book.label(one), *own, _sum([own[0], own[2]], [own[1]]), _sum([capital(one.number)], [needed]))  # type: ignore[call-arg]
            for one, own in zip(book.covers, terms.values(), strict=True)
        ]
    for one in book.covers:
        if one.line is not None:
            means[one.line] -= terms[one.number][1].value
    shares = [Figure(1.0, 0.0)] if len(means) == 1 else [Figure(math.nan, math.nan)] * len(means)
    if (
        len(means) > 1
        and np.isfinite(means).all()
        and not lattice_obstacle(dataclasses.replace(book, stages=()), False)
    ):
        shares = tail_shares(book, year, level, means, cells)
    named = {source.name: share for source, share in zip(book.sources, shares, strict=True)}
    return AnnualLoss(level, before, passed, kept, named, covers, tuple(dict.fromkeys(simulated)))


def _has_later_share(book: Book) -> bool:
    found = grouped(book)
    return found is None or bool(found[1]) or any(group.on_total for group in found[0])


def _sum(added: Iterable[Figure], taken: Iterable[Figure] = ()) -> Figure:
    parts = [*added, *(Figure(-value, error) for value, error in taken)]
    return Figure(float(sum(part.value for part in parts)), float(sum(part.error for part in parts)))


def simulated_year(book: Book, year: int, method: MonteCarlo) -> Totals:
    arrivals, contract = (
        lines_of(book, thresholds(book, year + 1, True))[0],
        ByYear.of(dataclasses.replace(book, premium=1e90), year + 1),
    )
    if arrivals.log_growth is not None:
        growth = np.exp(arrivals.log_growth * year)
        small = None if arrivals.small is None else arrivals.small * growth ** np.arange(1, 4)[:, None]
        arrivals = dataclasses.replace(
            arrivals, tables=arrivals.tables * np.where(np.arange(5) > 0, growth[:, None, None], 1), small=small
        )
    contract = dataclasses.replace(contract, prices=contract.prices[-1:], premiums=np.zeros(1))
    walker = Crude(Dynamics(arrivals, Flow(None), contract, 0.0, 1.0, 0.0, level=None), Claims())
    return cast(Totals, outcomes_of(walker, method.paths or _PATHS, method.seed, method.max_steps).scored)
