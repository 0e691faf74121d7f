"""Ruin at check dates, or in seasons, under one cover; and the capital that holds it to a target."""

import math
from functools import partial

import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.features import BY_YEAR, Has
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import has_tracers, on_host
from ruinjax.core.types import Tensor
from ruinjax.methods import safety
from ruinjax.methods.atom_errors import chance_of_a_tie
from ruinjax.methods.capital import CAPITAL_ACCURACY, required_capital
from ruinjax.methods.error_control import rare_tolerance, status_code, with_near_starts_apart
from ruinjax.methods.lattice.answers import grid_of, on_its_grid
from ruinjax.methods.lattice.barrier import UnderBarrier
from ruinjax.methods.lattice.evaluation import Plan, Solution, combined, evaluate, ruin_above
from ruinjax.methods.lattice.far_tail import with_far_tail
from ruinjax.methods.lattice.grids import estimate_on
from ruinjax.methods.lattice.plans import (
    Settings,
    as_one_kind,
    book_options,
    first_plan,
    levy_options,
    refuse_dear_options,
)
from ruinjax.methods.lattice.replanning import Evaluated, carried_out, refined
from ruinjax.models.book import Book
from ruinjax.models.net import checked_net_process
from ruinjax.problems.ruin import RequiredCapital, RuinProbability

# The capital is refined until its error is this many times the tolerance, in proportion to it.
_CAPITAL_TOLERANCE = 10
_MOST_TRIES = 40
# With more claims than this in a period, the lattice must follow the loss.
_LARGE_BOOK = 1000


def is_approximated(method: Settings) -> bool:
    return method.approximation != "exact" or has_tracers(method.truncation) or bool(method.truncation)


def _plan_at_dates(method: Settings, problem: RuinProbability) -> Plan:
    book = Book.of(problem.model, problem.treaty)
    if problem.features & BY_YEAR:
        options = book_options(problem, [book])
        refuse_dear_options(options, [None])
        return first_plan(method, problem, options)
    net = checked_net_process(problem.model, problem.treaty)
    # A book's kernels serve every law and any size. A trace compiles anew anyway, and a treaty's own are quicker.
    is_large = known_true(problem.model.parts().rate * problem.checked_every > _LARGE_BOOK)
    if is_approximated(method) or (Has.TRACED in problem.features and not is_large):
        return first_plan(method, problem, levy_options(method, problem, as_one_kind(net)), is_relative=False)
    options = book_options(problem, [swapped(book, premium=net.premium)], is_net=True)
    return first_plan(method, problem, options, nets=as_one_kind(as_one_kind(net)))


def ruin_at_dates(method: Settings, problem: RuinProbability) -> Result:
    plan = _plan_at_dates(method, problem)
    if Has.TRACED in problem.features or is_approximated(method):
        return carried_out(plan, problem)
    found = carried_out(plan, problem, on_its_grid if problem.features & BY_YEAR else with_far_tail)
    if plan.is_fixed:
        return found
    allowed = partial(rare_tolerance, method.tolerance)
    return with_near_starts_apart(partial(ruin_at_dates, method), problem, found, allowed)


def ruin_under_barrier(method: Settings, problem: RuinProbability) -> Result:
    net = checked_net_process(problem.model, problem.treaty)
    plain = levy_options(method, problem, as_one_kind(net))
    barrier = xp.minimum(problem.level, problem.u.max() + on_host(net.reach(problem.horizon)))
    may_tie = net.sigma is None and len(net.law.breaks()) > 0
    ties = on_host(chance_of_a_tie(swapped(net, cap=None), plain.length)) if may_tie else 0.0
    counts_ties = not known_true(ties == 0)
    shared = plain.length, plain.kinds, 1, plain.has_atoms, False, plain.nets
    options = UnderBarrier(*shared, barrier=barrier, tie_chance=ties, counts_ties=counts_ties)
    error_model = safety.FIRST_ORDER if counts_ties else safety.KINKED
    plan = Plan(options, None, method.tolerance, None, error_model, size=options.sizes(is_hidden=False)[0])
    return carried_out(plan, problem)


def capital_at_dates(method: Settings, problem: RequiredCapital) -> Result:
    """One recursion gives ruin from every surplus, so the search for the capital only reads values off."""
    ruin, first = _reaching_the_capital(method, problem)

    def concluded(_: RuinProbability, plan: Plan, result: Result) -> Result:
        found = required_capital(problem, method.name, lambda asked: _read_off(plan, result, asked.u), float(ruin.u))
        wanted = _CAPITAL_TOLERANCE * method.tolerance * np.maximum(found.value, 1e-3 * ruin.u)
        # A jump that is smeared over the capital shows in the error of ruin from there.
        is_smeared = _read_off(plan, result, found.value).error > _CAPITAL_TOLERANCE * method.tolerance
        code = status_code(np.where(is_smeared, np.inf, found.error), wanted)
        return swapped(found, code=code, diagnostics=grid_of(plan, result))

    found = refined(first, ruin, concluded)
    return swapped(found, code=min(found.code, status_code(found.error, CAPITAL_ACCURACY * found.value)))


def _reaching_the_capital(method: Settings, problem: RequiredCapital) -> tuple[RuinProbability, Evaluated]:
    """Ruin from a surplus that is enough, but not far more, and its first evaluation."""
    sources, target = Book.of(problem.model, None).sources, np.min(problem.target)
    counts = (1 + one.rate * problem.horizon + (one.rate * (one.dispersion or 0)) ** 2 for one in sources)
    highest = 8 * math.sqrt(sum(float(one.law.unit) ** 2 * count for one, count in zip(sources, counts, strict=True)))
    for _ in range(_MOST_TRIES):
        ruin = problem.ruin_from(highest).with_finite_mean()
        plan, lower = _plan_at_dates(method, ruin), highest / 2 ** np.arange(8)
        result = evaluate(plan, ruin)
        found = _read_off(plan, result, lower)
        is_enough = found.value < target / 2 + found.error * (lower == highest)
        if not is_enough[0]:
            highest *= float(np.clip(found.value[0] / target, 2, 8))
        elif is_enough[:5].all() and highest > plan.options.gain:
            highest = 2 * lower[np.cumprod(is_enough).sum() - 1]
        else:
            break
    return ruin, Evaluated(plan, result)


def _read_off(plan: Plan, result: Result, u: Tensor) -> Result:
    solution: Solution = result.diagnostics
    readings = [estimate_on(level.grid, level.values[0], np.ravel(u)) for level in solution.levels]
    added = solution.fixed_error + ruin_above(plan, solution.levels[0])
    value, error = (part.reshape(np.shape(u)) for part in combined(readings, added, plan.error_model, True))
    return Result(value, error, Status.OK.code, result.method)
