"""Rare ruin at check dates, which rounding would swamp: the same recursion for exp(tilt x) psi(x).

The claims then have Esscher's measure. Reference: Asmussen and Albrecher (2010), chapter 3.
"""

import dataclasses
import math
from typing import cast

import numpy as np
from jax import Array

from ruinjax.core.results import Result
from ruinjax.core.spec import swapped
from ruinjax.core.tracing import on_host
from ruinjax.core.types import Real, Scalar, Vector, present
from ruinjax.methods.claims_on_grid.points import LAST_TAIL
from ruinjax.methods.claims_on_grid.steps import is_multiple
from ruinjax.methods.error_control import rare_tolerance, status_code
from ruinjax.methods.lattice.answers import on_its_grid
from ruinjax.methods.lattice.at_dates import Convolution, Outcome
from ruinjax.methods.lattice.books import BookOptions, Terms
from ruinjax.methods.lattice.controls import Keep
from ruinjax.methods.lattice.evaluation import Plan, combined, layout_of, solved
from ruinjax.methods.lattice.grids import estimate_on
from ruinjax.methods.lattice.options import Layout
from ruinjax.methods.refinement import COARSENINGS, Estimate
from ruinjax.methods.yearly.lattices import Lattice
from ruinjax.methods.yearly.period import BookPeriod
from ruinjax.methods.yearly.transforms import cumulant_on
from ruinjax.models.book import Book
from ruinjax.models.net import net_process
from ruinjax.numerics.compound import convolved
from ruinjax.problems.ruin import RuinProbability

_STEEPEST, _MOST_TILTS, _UNDERFLOW = 600.0, 6, 1e-290
# A loss that ends this far below zero, in units of 1 / tilt, has no weight left.
_FADED = 20.0
# Ruin is rare below this chance, and is then wanted to this part of it.
_RARE, _WANTED = 1e-3, 0.005


class _TiltedConvolution(Convolution):
    ruin: Vector
    """What ruin in this period counts for, from each cell."""
    growth: Scalar

    def survive(self, later: Vector) -> Array:
        return (super().survive(later) + self.ruin) * self.growth


class _TiltedBook(BookOptions):
    tilt: float = 0.0

    def period(self, book: Book, year: Real, prices: Vector) -> BookPeriod:
        return dataclasses.replace(super().period(book, year, prices), tilt=self.tilt)

    def span(self, extent: Scalar) -> Scalar:
        return super().span(extent + _FADED / self.tilt)

    def outcome(self, period: BookPeriod, lattice: Lattice, terms: Terms, layout: Layout) -> Outcome:
        plain, rate, size = super().outcome(period, lattice, terms, layout), self.tilt * lattice.step, lattice.size
        masses, fatal = plain.operator.chances[0, :size], np.arange(1, size + 1) - plain.operator.first
        faded = np.append(convolved(masses, np.exp(-rate * np.arange(size, 0, -1)))[size - 1 :], 0)
        ruin = faded[np.clip(fatal, 0, size)] * np.exp(rate * np.minimum(fatal, 0))
        growth = math.exp(cumulant_on(period, lattice) - self.tilt * terms.income)
        rounding = (plain.rounding + math.exp(-_FADED)) * max(growth, growth ** len(self.kinds))
        operator = _TiltedConvolution(plain.operator.spectra, plain.operator.first, ruin, growth)
        return plain._replace(operator=operator, rounding=rounding)


def _chernoff_tilt(options: BookOptions, u: float) -> float | None:
    """That of the best bound on ruin from u; None if the bound says too little, as for heavy tails."""
    terms = present(options.terms)
    period = options.period(options.books[0], 0, terms.prices[0, 0])
    claims = [period.claims(group, source) for group in period.groups for source in group.sources]
    added, rates = np.concatenate([(one.added, one.points.rates) for one in claims], axis=1)
    tilts = np.geomspace(1e-2, _STEEPEST, 300) / (u + 1e-100)
    logs = np.expm1(np.minimum(tilts[:, None] * added, _STEEPEST)) @ rates
    logs += tilts * (tilts * period.variance / 2 - terms.income[0, 0])
    bounds = np.maximum(logs, len(options.kinds) * logs) - tilts * u
    return tilts[bounds.argmin()] if bounds.min() < -5 else None


def _whole_layout(plan: Plan, problem: RuinProbability) -> Layout:
    """It reaches further than the plan's own, so round claims may need the next size to stay whole cells."""
    layout = layout_of(plan, problem)
    if not plan.options.has_atoms or _keeps_claims_whole(layout) or plan.next_size is None:
        return layout
    finer = layout_of(swapped(plan, size=plan.next_size), problem)
    return finer if _keeps_claims_whole(finer) else layout


def _keeps_claims_whole(layout: Layout) -> bool:
    return bool(layout.spacing.grain and is_multiple(layout.spacing.grain, layout.spacing.unit))


def _under_a_tilt(plan: Plan, problem: RuinProbability, tilt: float) -> Estimate:
    options = swapped(_TiltedBook(**vars(plan.options)), terms=None, tilt=tilt).priced()
    layout, readings = _whole_layout(swapped(plan, options=options, highest=np.inf), problem), []
    for coarsening in COARSENINGS:
        level = on_host(solved(options.transition(layout, coarsening), Keep(), 0.0))
        untilted = np.exp(-tilt * level.grid.step * np.arange(layout.size))
        value, error = estimate_on(level.grid, level.values[0] * untilted, problem.u)
        rounding = plan.periods * level.rounding * np.exp(tilt * (level.grid.step - problem.u))
        readings.append(Estimate(value, error + rounding))
    value, error = combined(readings, 0.0, plan.error_model, False)
    return Estimate(value.clip(0, 1), error)


def with_far_tail(problem: RuinProbability, plan: Plan, result: Result) -> Result:
    """Solves again, under a tilt, for the points that have fewer than two digits."""
    u, net = np.ravel(problem.u), net_process(problem.model, problem.treaty)
    # The claims beyond this chance are lumped, which is exact only where they are capped.
    lumped = _UNDERFLOW + LAST_TAIL * net.rate * problem.horizon * (min(net.ceiling, net.law.largest) == math.inf)
    value, error, is_tried = result.value, result.error, np.zeros(len(u), bool)
    for _ in range(_MOST_TILTS):
        is_short = (error > _WANTED * value + 2 * lumped) & (value < _RARE) & ~is_tried & net.risky
        if not is_short.any():
            break
        nearest = u[is_short].min()
        is_tried, is_near = is_tried | (u <= nearest), u <= 2 * nearest
        if tilt := _chernoff_tilt(cast(BookOptions, plan.options), nearest):
            again = _under_a_tilt(plan, swapped(problem, u=u * is_near), tilt)
            is_closer = is_near & (again.error + lumped < error)
            value, error = np.where(is_closer, again.value, value), np.where(is_closer, again.error + lumped, error)
    code = status_code(error, rare_tolerance(plan.tolerance, value))
    return on_its_grid(problem, plan, swapped(result, value=value, error=error, code=code))
