"""A plan carried out: the recursion on three lattices, and from them an answer with its error."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.features import Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import Node, swapped
from ruinjax.core.tracing import on_host, only_if, stacked, stop_gradient
from ruinjax.core.types import Flags, Real, Scalar, Truth, Vector, present
from ruinjax.methods import safety
from ruinjax.methods.error_control import rare_tolerance, status_code
from ruinjax.methods.lattice.controls import TIE, Best, Follow, Keep, MostDividends, Safest
from ruinjax.methods.lattice.dividends import most_dividends
from ruinjax.methods.lattice.grids import estimate_on
from ruinjax.methods.lattice.options import Layout, Options, Task
from ruinjax.methods.lattice.periods import Asked
from ruinjax.methods.lattice.recursion import Control, Level, Transition, backward
from ruinjax.methods.lattice.solvency import WithinSolvency
from ruinjax.methods.lattice.strategies import Following
from ruinjax.methods.refinement import COARSENINGS, Estimate, extrapolate
from ruinjax.methods.safety import ErrorModel

# A strategy is refused if the chance of meeting an action that is not admissible is above this.
MOST_FAULT_CHANCE = 1e-7
# Dividends that are worth less than this part of a period's gain are held to an absolute tolerance.
_LEAST_WORTH = 1e-2
# A barrier above this part of the lattice may be held down by its end.
_NEAR_THE_TOP = 0.5


class Plan(Node):
    """All that is settled before a recursion runs. With no `strategy`, it takes the best action or keeps one cover."""

    options: Options
    strategy: Following | None
    tolerance: Scalar
    truncation: Scalar | None
    error_model: ErrorModel = eqx.field(static=True)
    highest: Scalar = np.inf
    """A surplus above which no value is needed."""
    thinner: Flags | None = None
    """If the options stand for a range of treaties, those that a table half as fine keeps."""
    earlier: Level | None = None
    """The finest level of the plan before."""
    size: int = eqx.field(static=True, default=0)
    is_fixed: bool = eqx.field(static=True, default=False)
    """Whether the user has chosen the size."""
    is_one_program: bool = eqx.field(static=True, default=False)
    is_optimum: bool = eqx.field(static=True, default=False)
    periods_shown: int = eqx.field(static=True, default=0)
    """Those over which the most dividends are shown with their chance of ruin."""
    is_narrowed: bool = eqx.field(static=True, default=False)
    """Whether paths may get above the `highest` surplus, where ruin is remote."""
    needs_all_options: bool = eqx.field(static=True, default=True)
    is_relative: bool = eqx.field(static=True, default=True)
    """Whether the tolerance tightens for rare ruin."""

    @property
    def periods(self) -> int:
        return len(self.options.kinds)

    @property
    def next_size(self) -> int | None:
        """None after the largest, or if the user has chosen the size."""
        larger = [size for size in self.options.sizes(is_hidden=False) if size > self.size]
        return larger[0] if larger and not self.is_fixed else None

    @property
    def truncation_bound(self) -> Scalar:
        """Dickson and Waters (2006), section 6.2."""
        return 0.0 if self.truncation is None else (2 * self.periods - 1) * self.truncation


class Solution(NamedTuple):
    levels: list[Level]
    """The finest first."""
    by_review: Estimate
    """The answer from each review on, as far as the control notes it."""
    held: Estimate | None
    """By option, the answer if it is held throughout."""
    ruin: Estimate | None
    """The chance of it under the strategy that pays the most."""
    allowed: Flags
    table_error: Real
    fixed_error: Scalar
    """The part of the error that no finer lattice lowers."""
    tolerated: Real


def discount_over_a_period(options: Options, problem: Asked) -> Scalar:
    return xp.exp(-getattr(problem, "discount", 0.0) * options.length * options.checks)


def _ruin_cost(problem: Asked) -> Scalar:
    return getattr(problem, "ruin_cost", 0.0)


def _reach(plan: Plan, problem: Asked) -> Scalar:
    """The most that the surplus can be at a review."""
    start, gain = stop_gradient(problem.u.max()), plan.options.gain
    if plan.strategy is not None:
        return plan.strategy.highest_kept(start, gain, plan.periods)
    return start + (plan.periods - 1 + plan.is_optimum) * gain


def extent_of(plan: Plan, problem: Asked) -> Scalar:
    """The most that the surplus can be after the dividend at a review, as far as that matters."""
    bounds, pays_freely = [_reach(plan, problem)], not problem.is_probability and Has.SOLVENCY not in problem.features
    if plan.is_optimum and pays_freely and len(plan.options.margins) == 1:
        # Above this, a period's interest on what is kept is more than the period can add.
        discount = discount_over_a_period(plan.options, problem)
        bounds.append(1.02 * plan.options.gain * xp.maximum(discount / (1 - discount + 1e-30), 1) + _ruin_cost(problem))
    return stop_gradient(stacked(*bounds, plan.highest).min())


def layout_of(plan: Plan, problem: Asked) -> Layout:
    extent, options = extent_of(plan, problem), plan.options
    has_rows = plan.is_optimum and options.has_atoms and (len(options.preference) > 1 or not problem.is_probability)
    spacing = options.spacing(extent, stop_gradient(stacked(problem.u)), plan.size)
    return Layout(extent, spacing, plan.size, has_rows, plan.is_one_program)


def _preference_among(preference: Vector, allowed: Flags, wanted: Flags | bool) -> Vector:
    is_kept = allowed & (wanted | ~(allowed & wanted).any())
    return xp.where(is_kept, preference, -np.inf)


def _tasks(plan: Plan, problem: Asked, allowed: Flags) -> list[Task]:
    """One for each level; and one on a thinner table of treaties, which shows what a table loses."""
    control: Control = Keep()
    u, thinned = stacked(problem.u), list[Control]()
    annuity = _ruin_cost(problem) * (1 - discount_over_a_period(plan.options, problem))
    if plan.strategy is not None:
        control = Follow(u, plan.strategy, plan.options.margins, 1.0 - problem.is_probability, annuity=annuity)
        if (strategy := plan.strategy.thinned()) is not None:
            thinned.append(swapped(control, strategy=strategy))
    elif plan.is_optimum:
        among = functools.partial(_preference_among, plan.options.preference, allowed)
        control = Safest(u, among(True)) if problem.is_probability else MostDividends(u, among(True), annuity)
        if (solvency := getattr(problem, "solvency", None)) is not None:
            control = WithinSolvency(u, among(True), annuity, solvency)
        if plan.thinner is not None:
            thinned.append(swapped(control, preference=among(plan.thinner)))
        if plan.thinner is not None and solvency is not None:
            # On the constraint a table loses at first order, which the half that holds the best treaty does not show.
            is_an_end = np.arange(len(plan.thinner)) % (len(plan.thinner) - 1) == 0
            thinned.append(swapped(control, preference=among(~plan.thinner | is_an_end)))
    return [Task(times, control) for times in COARSENINGS] + [Task(COARSENINGS[-1], one) for one in thinned]


@compiled()
def solved(transition: Transition, control: Control, at_end: Scalar) -> Level:
    """From the value `at_end`."""
    transition = swapped(transition, grid=control.grid_for(transition))
    grid, count = transition.grid, len(jax.tree.leaves(transition.operators)[0][0])
    terminal, periods = jnp.full(grid.size, at_end, float), jnp.arange(len(transition.kinds))
    by_option = jnp.tile(terminal, (count, 1))
    values, reviews = backward(transition, control, by_option if isinstance(control, Keep) else terminal, periods)
    if isinstance(control, Best) and count > 1:
        values, _ = backward(transition, Keep(), by_option, periods)
    return Level(grid, values.reshape(-1, grid.size), reviews, transition.rounding)


def _level(plan: Plan, problem: Asked, layout: Layout, task: Task) -> Level:
    transition, control = plan.options.transition(layout, task.coarsening), task.control
    stated = swapped(transition, discount=discount_over_a_period(plan.options, problem), truncation=plan.truncation)
    at_end = 1.0 if problem.is_probability else _ruin_cost(problem)
    if isinstance(control, MostDividends):
        return most_dividends(stated, control, at_end, problem.finite_horizon is None, plan.periods_shown, plan.earlier)
    level = on_host(solved(stated, control, at_end))
    if level.reviews.at_u is None:
        at_u = estimate_on(level.grid, level.values, stacked(problem.u))
        return level._replace(reviews=level.reviews._replace(at_u=at_u))
    if level.reviews.fault is None:
        return level

    def chance_of_a_fault() -> Scalar:
        undiscounted = swapped(transition, discount=np.float64(1))
        counting = swapped(control, dividend_worth=0.0, fault_worth=1.0, annuity=0.0)
        found = on_host(solved(*stop_gradient((undiscounted, counting)), 0.0))
        return present(found.reviews.at_u).value[0].max()

    return level._replace(fault_chance=only_if(level.reviews.fault.code.any(), chance_of_a_fault))


def pilot_level(plan: Plan, problem: Asked) -> tuple[Level, Real]:
    """The coarsest level alone, for ruin under one cover, and the error that would be tolerated in its answer."""
    level = _level(plan, problem, layout_of(plan, problem), Task(COARSENINGS[-1], Keep()))
    return level, _tolerated(plan, problem, xp.clip(1 - present(level.reviews.at_u).value[0], 0, 1))


def combined(readings: list[Estimate], added: Real, error_model: ErrorModel, is_probability: bool) -> Estimate:
    """Ruin or dividends, from the survival or dividends that each level has."""
    value, error = extrapolate([reading.value for reading in readings], error_model)
    return Estimate(xp.clip(1 - value, 0, 1) if is_probability else value, error + readings[0].error + added)


def _fixed_error(plan: Plan, problem: Asked, finest: Level) -> Scalar:
    """From rounding, from ties between options, and from what is cut off in time."""
    rounding = finest.rounding + TIE * plan.is_optimum
    if problem.is_probability:
        return plan.periods * rounding + plan.truncation_bound
    discount, is_for_ever = discount_over_a_period(plan.options, problem), problem.finite_horizon is None
    lasting = 1 / xp.maximum(1 - discount, 1e-30 if is_for_ever else 1 / plan.periods)
    most = lasting * plan.options.gain + finest.grid.extent + _ruin_cost(problem)
    is_cut_off: Truth = is_for_ever
    if (kept := finest.reviews.kept) is not None:
        # Policy iteration has no last period, but the lattice ends where the surplus can be by then.
        highest = xp.maximum(
            finest.grid.step * kept.max(), 0 if finest.reviews.floors is None else finest.reviews.floors.max()
        )
        is_cut_off &= highest > _NEAR_THE_TOP * _reach(plan, problem)
    return most * (lasting * rounding + discount**plan.periods * is_cut_off)


def ruin_above(plan: Plan, finest: Level) -> Scalar:
    """Holding the surplus down to the extent adds no more than the chance of ruin from there."""
    return (1 - finest.reviews.outline[:, -1]).max() if plan.is_narrowed and finest.reviews.outline is not None else 0.0


def evaluate(plan: Plan, problem: Asked) -> Result:
    """With a `Solution` as its diagnostics."""
    plan = swapped(plan, options=plan.options.priced())
    options, layout, allowed = plan.options, layout_of(plan, problem), plan.options.allowed
    found = options.for_each(functools.partial(_level, plan, problem, layout), _tasks(plan, problem, allowed), layout)
    levels, thinned = found[: len(COARSENINGS)], found[len(COARSENINGS) :]
    readings, finest = [present(level.reviews.at_u) for level in levels], levels[0]

    table_error = sum(abs(present(one.reviews.at_u).value[0] - readings[-1].value[0]) for one in thinned)
    table_error, fixed_error = stop_gradient((table_error, _fixed_error(plan, problem, finest)))
    added = fixed_error + stop_gradient(ruin_above(plan, finest))

    def answer(readings: list[Estimate], added: Real) -> Estimate:
        value, error = combined(readings, added, plan.error_model, problem.is_probability)
        return Estimate(value - _ruin_cost(problem), error)

    u, held, ruin = stacked(problem.u), None, None
    by_review = answer(readings, added + table_error + sum(level.unsettled for level in levels))
    if plan.is_optimum:
        pays = not problem.is_probability
        from_the_top = stop_gradient(1 - finest.values[:, finest.grid.top, None]) * (plan.is_narrowed and not pays)
        # Below a floor, the part of u above an exact cell's edge is paid later or never.
        unpaid = (
            stop_gradient(u - finest.grid.floored(u)) * (u <= finest.grid.extent) * (Has.SOLVENCY in problem.features)
        )
        each = [estimate_on(level.grid, level.values, u, pays) for level in levels]
        held = answer(each, fixed_error + from_the_top + unpaid + sum(level.held_unsettled for level in levels))
    if finest.survival is not None:
        # Each level follows its own strategy, whose dividends are placed to a step.
        survivals = [estimate_on(level.grid, level.survival, u) for level in levels]
        ruin = stop_gradient(combined(survivals, plan.periods_shown * finest.rounding, safety.JUMPING, True))

    is_valid = (allowed.all() if plan.needs_all_options else allowed.any()) & (finest.fault_chance <= MOST_FAULT_CHANCE)
    ties = options.tie_error(layout, u)
    first = jax.tree.map(lambda part: part[0], by_review)
    tolerated = _tolerated(plan, problem, first.value)
    solution = Solution(levels, by_review, held, ruin, allowed, table_error, fixed_error, tolerated)
    return swapped(_result(first, ties, tolerated, is_valid), diagnostics=solution)


def _tolerated(plan: Plan, problem: Asked, value: Vector) -> Real:
    if not problem.is_probability:
        # A value that a cost of ruin takes through zero is no smaller than its parts.
        least = _LEAST_WORTH * plan.options.gain + xp.minimum(_ruin_cost(problem), plan.options.gain)
        return plan.tolerance * xp.maximum(xp.abs(value), least)
    return (rare_tolerance(plan.tolerance, value) if plan.is_relative else plan.tolerance) + plan.truncation_bound


def _result(found: Estimate, ties: Scalar, tolerated: Real, is_valid: Truth) -> Result:
    error = stop_gradient(found.error + ties * xp.clip(safety.TIES_BY_RUIN * found.value, 0, 1))
    code = xp.where(is_valid, status_code(error, tolerated), Status.INADMISSIBLE.code)[()]
    return Result(xp.where(is_valid, found.value, np.nan), error, code, "Bellman")
