"""A plain call plans again until the tolerance is met: on a narrower lattice, a finer table or more steps."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from ruinjax.core.features import Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result
from ruinjax.core.spec import swapped
from ruinjax.core.types import Scalar, present
from ruinjax.methods.lattice.answers import on_its_grid
from ruinjax.methods.lattice.evaluation import MOST_FAULT_CHANCE, Plan, Solution, evaluate, pilot_level
from ruinjax.methods.lattice.periods import Asked
from ruinjax.methods.lattice.recursion import Level
from ruinjax.methods.refinement import refine
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Rule

# A narrower lattice is worth a run if its extent is below this part of the last.
_WORTH_NARROWING = 0.6
# It ends this many times as high as the last cell that mattered, and this many cells more.
_ROOM, _SPARE_CELLS = 1.3, 16
# Ruin matters down to this part of the tolerance.
NEGLIGIBLE = 0.02

_evaluate_as_one_program = compiled()(evaluate)


class Evaluated(NamedTuple):
    plan: Plan
    result: Result


def resized(plan: Plan, highest: Scalar, size: int) -> Plan:
    return swapped(plan, options=plan.options.fitted(highest, size), highest=highest, size=size)


def carried_out(
    plan: Plan,
    problem: Asked,
    concluded: Callable[..., Result] = on_its_grid,
    with_finer_table: Callable[[Plan], Plan | None] = lambda plan: None,
) -> Result:
    """What is `concluded` from the problem, the first plan that is good enough, and its result. A trace allows one."""
    if Has.TRACED in problem.features:
        return concluded(problem, plan, _evaluate_as_one_program(swapped(plan, is_one_program=True), problem))
    return refined(Evaluated(plan, evaluate(plan, problem)), problem, concluded, with_finer_table)


def refined(
    first: Evaluated,
    problem: Asked,
    concluded: Callable[..., Result],
    with_finer_table: Callable[[Plan], Plan | None] = lambda plan: None,
) -> Result:
    """`carried_out` in a plain call, from a plan that has been evaluated."""

    def evaluations(latest: Evaluated) -> Iterator[Evaluated]:
        yield latest
        while (plan := _next_plan(latest, problem, with_finer_table)) is not None:
            yield (latest := Evaluated(plan, evaluate(plan, problem)))

    def conclusion(latest: Evaluated) -> Result:
        _refuse_faults(problem, latest.result.diagnostics)
        return concluded(problem, latest.plan, latest.result)

    return refine(conclusion, evaluations(first))


def _refuse_faults(problem: Asked, solution: Solution) -> None:
    finest = solution.levels[0]
    if (fault := finest.reviews.fault) is not None and finest.fault_chance > MOST_FAULT_CHANCE:
        rule, period = cast(Rule, cast(SurplusProblem, problem).reinsurance), int(np.argmax(fault.code > 0))
        raise rule.refusal(int(fault.code[period]), period * float(present(rule.period)), float(fault.surplus[period]))


def _next_plan(latest: Evaluated, problem: Asked, with_finer_table: Callable[[Plan], Plan | None]) -> Plan | None:
    plan, result = latest
    solution: Solution = result.diagnostics
    plan = swapped(plan, earlier=solution.levels[0])
    left = solution.tolerated - solution.table_error
    # Where the table of treaties takes most of the tolerance, the lattice does not make up for it.
    left = np.where(left > solution.tolerated / 4, left, solution.tolerated)
    lattice_error = result.error - solution.table_error - solution.fixed_error
    if Has.SOLVENCY in problem.features:
        left = np.maximum(left, solution.table_error)
    # If the recursion met its tolerance, what was concluded from it needs more, as a capital may.
    is_wanted_finer = result.ok
    left = np.maximum(left - solution.fixed_error, solution.fixed_error)
    is_coarse = is_wanted_finer or np.any(lattice_error > left)
    if is_coarse and (narrower := _narrowed(plan, problem, solution.levels[0], np.min(solution.tolerated))):
        return narrower
    if plan.is_fixed:
        return None
    size = plan.next_size
    if size and not is_wanted_finer and np.all(lattice_error <= 2 * left):
        # Half the step mends a near miss, even at first order.
        size = min(size, 2 * plan.size)
    finer = resized(plan, plan.highest, size) if is_coarse and size else None
    if np.any(solution.table_error > solution.tolerated / 2):
        return with_finer_table(finer or plan) or finer
    return finer


def after_a_pilot(plan: Plan, problem: Asked) -> Plan:
    """Narrowed if its coarsest level shows that it can be. A book keeps that level's losses, so little is lost."""
    level, tolerated = pilot_level(plan, problem)
    return _narrowed(plan, problem, level, np.min(tolerated)) or plan


def _narrowed(plan: Plan, problem: Asked, level: Level, tolerated: Scalar) -> Plan | None:
    """Up to where ruin has become remote, or from where every surplus is paid out, if that is much less."""
    grid, reviews = level.grid, level.reviews
    needed: Scalar = math.inf
    if problem.is_probability and plan.options.can_narrow:
        negligible = max(NEGLIGIBLE * tolerated, 3 * level.rounding * plan.periods)
        last_risky = np.flatnonzero(np.any(1 - present(reviews.outline) > negligible, axis=0)).max(initial=0)
        first_safe = np.append(grid.outline(grid.surplus), math.inf)[last_risky + 1]
        needed = max(_ROOM * (first_safe + _SPARE_CELLS * grid.step), problem.u.max())
    elif reviews.kept is not None and len(plan.options.margins) == 1 and level.unsettled < grid.step:
        # An option that is held throughout keeps a surplus for as long as that is worth more than paying it.
        is_kept = np.any(np.diff(level.values[:, : grid.top]) > grid.step * (1 + 1e-6), axis=0)
        floor = 0 if reviews.floors is None else reviews.floors.max() / grid.step
        highest = max(reviews.kept.max(), np.flatnonzero(is_kept).max(initial=0), floor)
        needed = _ROOM * grid.step * (highest + _SPARE_CELLS) + plan.options.gain
    return narrowed_to(plan, needed, grid.extent)


def narrowed_to(plan: Plan, needed: Scalar, extent: Scalar) -> Plan | None:
    """None unless that is much less than the present `extent`."""
    return resized(swapped(plan, is_narrowed=True), needed, plan.size) if needed < _WORTH_NARROWING * extent else None
