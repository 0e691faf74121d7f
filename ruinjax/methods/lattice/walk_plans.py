"""The plans for `random_walk` and `renewal`: how far a lattice reaches, and whether the amounts themselves make one."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from ruinjax.claims.law import Law
from ruinjax.core.arrays import xp
from ruinjax.core.derivatives import refusing
from ruinjax.core.features import BY_YEAR, Has
from ruinjax.core.kernels import set_up
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import known_true
from ruinjax.core.tracing import has_tracers, hidden_as, on_host, stacked, stop_gradient
from ruinjax.core.types import Scalar, Truth
from ruinjax.methods import safety
from ruinjax.methods.claims_on_grid.atoms import has_only_atoms
from ruinjax.methods.claims_on_grid.steps import common_unit
from ruinjax.methods.error_control import Grid, rare_tolerance, status_code, with_status
from ruinjax.methods.lattice.grids import READ_CELLS
from ruinjax.methods.lattice.plans import Settings
from ruinjax.methods.lattice.random_walk import read_with_jump, ruin_by_claim, ruin_by_date
from ruinjax.methods.lattice.renewal import ruin_by_ticks
from ruinjax.methods.refinement import COARSENINGS, Estimate, extrapolate, refine
from ruinjax.methods.yearly.lattices import Lattice, entries_per_node, exact_lattice
from ruinjax.methods.yearly.period import BookPeriod
from ruinjax.methods.yearly.points import Workspace
from ruinjax.methods.yearly.pricing import net_premium, priced_net_process, yearly_prices
from ruinjax.methods.yearly.tower import Measure
from ruinjax.methods.yearly.transforms import loss_on
from ruinjax.models.arrivals import SparreAndersen
from ruinjax.models.book import Book
from ruinjax.models.net import NetProcess, checked_net_process, net_process
from ruinjax.problems.ruin import RuinProbability

_SIZES, _MOST_ENTRIES = (2**13, 2**15, 2**17), 2**24
_TICKS = (512, 2048)
# The lattice spans this many times what a period can add, by when the falls of the highest loss have evened out.
_GAINS = 12


class _Reading(NamedTuple):
    at_u: Estimate
    step: Scalar


def _on_finer_lattices(
    method: Settings,
    problem: RuinProbability,
    net: NetProcess,
    level: Callable[[int], _Reading],
    sizes: Sequence[int],
    error_model: safety.ErrorModel,
) -> Result:
    level = functools.cache(level)

    def evaluate(size: int) -> Result:
        readings = [level(size // coarsening) for coarsening in COARSENINGS]
        value, error = extrapolate([reading.at_u.value for reading in readings], error_model)
        value, error = problem.shaped(value.clip(0, 1)), problem.shaped(error + readings[0].at_u.error)
        allowed = rare_tolerance(method.tolerance, value)
        return with_status(method.name, net, value, error, allowed, Grid(size, readings[0].step))

    return refine(evaluate, sizes)


def _waits_of(problem: RuinProbability) -> Law:
    return cast(SparreAndersen, problem.model.underwriting).waits


def _settled(method: Settings, problem: RuinProbability, is_certain: Truth) -> Result:
    """For ruin that is certain or impossible."""
    return Result(0 * problem.u + is_certain, 0 * problem.u, Status.OK.code, method.name)


def _unless_settled(found: Estimate, is_open: Truth, is_risky: Truth) -> Estimate:
    return Estimate(xp.where(is_open, found.value, is_risky), xp.where(is_open, found.error, 0))


def _of_a_walk(
    method: Settings,
    problem: RuinProbability,
    net: NetProcess,
    walked: Callable[[Scalar, int], Estimate],
    span: Scalar,
    sizes: Sequence[int],
    may_tie: bool = False,
) -> Result:
    def level(size: int) -> _Reading:
        found = read_with_jump(walked(span / size, size), problem.u.ravel() * size / span - 0.5, may_tie)
        return _Reading(_unless_settled(found, _is_open(problem, net), net.risky), span / size)

    return _on_finer_lattices(method, problem, net, level, sizes, safety.BY_CLAIM)


def _is_open(problem: RuinProbability, net: NetProcess) -> Truth:
    """Whether ruin is neither certain nor impossible."""
    return net.risky & net.profitable & (problem.payout is None)


def _on_own_lattice(method: Settings, problem: RuinProbability, curve: Estimate, unit: float) -> Result:
    """For a walk on the whole multiples of one amount."""
    value, error = curve.value[np.floor(problem.u / unit + 1e-9).astype(int)], curve.error + 0 * problem.u
    return Result(value, error, status_code(error, rare_tolerance(method.tolerance, value)), method.name)


def _unit_of_claims_and_waits(net: NetProcess, waits: Law, least: Scalar) -> float | None:
    if not (has_only_atoms(net.law) and has_only_atoms(waits)):
        return None
    sizes, times = net.law.atoms().sizes, waits.atoms().sizes
    return common_unit(np.r_[np.minimum(net.share * sizes, net.ceiling), net.premium * times], float(least))


def ultimate_renewal(method: Settings, problem: RuinProbability) -> Result:
    net = checked_net_process(problem.model, problem.treaty)
    if known_true(xp.logical_not(_is_open(problem, net))):
        return _settled(method, problem, net.risky)
    waits = _waits_of(problem)
    extent = _renewal_extent(net.premium, waits, problem.u.max())

    def walked(step: Scalar, size: int) -> Estimate:
        return on_host(ruin_by_claim(net, waits, step, size))

    if Has.TRACED not in problem.features and (unit := _unit_of_claims_and_waits(net, waits, extent / 2**16)):
        return _on_own_lattice(method, problem, walked(unit, 1 << int(4 * extent / unit + 64).bit_length()), unit)
    may_tie = net.law.is_discrete and waits.is_discrete
    return _of_a_walk(method, problem, net, walked, extent, _SIZES, may_tie)


@set_up()
def _renewal_extent(premium: Scalar, waits: Law, highest: Scalar) -> Scalar:
    probes = waits.mean * 2.0 ** np.arange(0, 10, 0.25)
    longest = probes[xp.minimum(xp.sum(waits.stop_loss(probes) > 1e-8 * probes[0]), len(probes) - 1)]
    return stop_gradient(xp.maximum(1.2 * highest, premium * xp.maximum(2 * longest, 30 * probes[0])))


def ruin_for_ever(method: Settings, problem: RuinProbability) -> Result:
    net, length = priced_net_process(problem.model, problem.treaty), problem.checked_every
    if known_true(xp.logical_not(_is_open(problem, net))):
        return _settled(method, problem, net.risky)
    book, work = Book.of(problem.model, problem.treaty), Workspace(Has.TRACED in problem.features)
    prices = yearly_prices(book, 0, work) if problem.features & BY_YEAR else None
    income = length * (net.premium if prices is None else net_premium(book, prices))
    period = BookPeriod(book, 0, length, Measure(prices=prices), work)
    drift = length * xp.where(_is_open(problem, net), net.drift, 1)
    extent = stop_gradient(stacked(1.2 * problem.u.max(), _GAINS * (income - period.lowest), 1e-3 * net.scale).max())

    own = exact_lattice(period, period.lowest + 6 * extent)
    if own and (unit := common_unit(np.array([own.step, income]), float(extent) / _SIZES[-1])):
        curve = ruin_by_date(loss_on(period, own), income, drift, unit, 1 << int(extent / unit + 16).bit_length())
        return _on_own_lattice(method, problem, on_host(curve), unit)
    entries = entries_per_node(book)
    sizes = [size for size in _SIZES if 4 * size * entries <= _MOST_ENTRIES][: 2 if entries > 1 else None]
    sizes = sizes or [max(_MOST_ENTRIES >> 2 + entries.bit_length(), 256)]

    def walked(step: Scalar, size: int) -> Estimate:
        fineness = max(min(4 * size // sizes[0], 8), 1) if entries > 1 else 4
        return on_host(ruin_by_date(loss_on(period, Lattice(step, 4 * size, fineness)), income, drift, step, size))

    span = xp.maximum(period.width(period.lowest + 3 * extent) / 3.9, extent)
    return _of_a_walk(method, problem, net, walked, span, sizes)


def why_not_by_ticks(method: object, problem: RuinProbability) -> str | None:
    net = net_process(problem.model, problem.treaty)
    waits = _waits_of(problem)
    if waits.is_discrete and has_tracers((waits, problem.horizon)):
        return "fixed waits and the horizon fix the number of claims, so keep them out of the traced arguments"
    if known_true(
        (problem.u.max() > 400 * net.premium * problem.horizon)
        | (net.premium <= 0)
        | (net.rate * problem.horizon > 512)
    ):
        return "it takes at most 512 expected claims, and a surplus of at most 400 times the premiums"
    return None


def _whole_periods(waits: Law, horizon: Scalar) -> tuple[int, Scalar]:
    """If the waits are multiples of one period, how many fit and when the last ends. A claim may come just then."""
    if has_tracers((waits, horizon)) or not has_only_atoms(waits):
        return 1, horizon
    times = waits.atoms().sizes
    if (period := common_unit(times, min(times.max(), float(horizon) / _TICKS[0]))) is None:
        return 1, horizon
    periods = math.floor(horizon / period * (1 + 1e-12))
    return periods, periods * period


def finite_renewal(method: Settings, problem: RuinProbability) -> Result:
    problem = refusing(problem, lambda _: "this recursion would have to keep every tick; use MonteCarlo")
    net, waits = checked_net_process(problem.model, problem.treaty), _waits_of(problem)
    u, (periods, horizon) = problem.u.ravel(), _whole_periods(waits, problem.horizon)
    if not periods or known_true(~net.risky):
        return _settled(method, problem, False)
    # Under a trace the lattice reaches three times the premiums.
    reach, coarsest = hidden_as(u.max() / (net.premium * horizon + 1e-100), 3.0), 128
    # One that reaches very far has fewer ticks.
    part, income = min(1, 12 / (reach + 1e-100)), net.premium * horizon

    least = income / (part * _TICKS[-1])
    if Has.TRACED not in problem.features and (unit := _unit_of_claims_and_waits(net, waits, least)):
        ticks = math.floor(income / unit + 1e-9)
        ruin = ruin_by_ticks(net, waits, ticks * unit / net.premium, ticks, ticks + int(u.max() / unit) + 16)
        return _on_own_lattice(method, problem, Estimate(on_host(ruin), np.asarray(safety.PERIOD_ROUNDING)), unit)

    def level(size: int) -> _Reading:
        ticks = max(int(coarsest * part) // periods, 1) * periods * size // coarsest
        step, count = income / ticks + 1e-100, ticks + int(reach * ticks) + 16
        ruin = on_host(ruin_by_ticks(net, waits, horizon, ticks, count + -count % (size // 2)))
        is_out_of_range = u / step > len(ruin) - READ_CELLS
        return _Reading(read_with_jump(Estimate(ruin, safety.PERIOD_ROUNDING + is_out_of_range), u / step), step)

    sizes = _TICKS if periods <= coarsest else _TICKS[:1]
    error_model = safety.JUMPING if len(net.breaks()) else safety.BY_CLAIM
    return _on_finer_lattices(method, problem, net, level, sizes, error_model)
