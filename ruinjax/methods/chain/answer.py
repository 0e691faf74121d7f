"""From a problem to its answer by the chain: the plans to try, and what is refused."""

import jax.numpy as jnp
import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.errors import InputError, wrong
from ruinjax.core.features import BELOW_ZERO, GENERAL_MOTION, LEVY, RETURNS, Has
from ruinjax.core.kernels import compiled, set_up
from ruinjax.core.results import Result
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import has_hidden_values, on_host, stop_gradient
from ruinjax.core.types import Scalar, Tensor, present
from ruinjax.methods import safety
from ruinjax.methods.chain.equation import IN_TIME, Equation, equation_of, process_of
from ruinjax.methods.chain.estimate import Solution, estimate
from ruinjax.methods.chain.jumps import JumpTable
from ruinjax.methods.chain.levels import Level, Plan, levels_of
from ruinjax.methods.chain.pulses import unseen_events
from ruinjax.methods.chain.resolvent import AtTheStart, solved
from ruinjax.methods.chain.scheme import Chain, omega_at, points_in_cells
from ruinjax.methods.chain.survey import survey_of
from ruinjax.methods.chain.ties import unseen_time
from ruinjax.methods.error_control import RAREST, BestSoFar, Grid, merged, rare_tolerance, with_status
from ruinjax.methods.refinement import refine
from ruinjax.models.characteristics import Characteristics
from ruinjax.models.net import checked_net_process
from ruinjax.problems.surplus import SurplusProblem

ONLY_HERE = (
    GENERAL_MOTION | BELOW_ZERO | {Has.OWN_ARRIVALS, Has.POWER_LAW_JUMPS, Has.BANDS, Has.RUIN_COST, Has.FINAL_PAYOUT}
)
"""What no other solver takes."""
FEATURES = (
    ONLY_HERE
    | LEVY
    | RETURNS
    | {Has.FINITE_HORIZON, Has.DISCOUNT, Has.BARRIER, Has.THRESHOLD, Has.LUMP_SUMS, Has.INJECTIONS}
    | {Has.MODULATED, Has.RENEWAL, Has.SEASONS, Has.DEFICIT, Has.OWN_PENALTY}
)

# The cells above zero in the first plan and in the last: for one solve, for many, and for a new matrix in each step.
_CELLS_ONCE, _CELLS_OFTEN, _CELLS_IN_TIME = (768, 2048), (512, 1280), (320, 640)
# The most unknowns, over all states and both sides of zero.
_MOST_UNKNOWNS = (3072, 5120)
# The states that stand for a continuous one.
_STATES = (14, 18)
_CLOCK_STEPS = 32
# The tolerance is relative down to this part of 1 for a probability, and otherwise of the largest value.
_SMALLEST_PART = 0.05


def plans_for(problem: SurplusProblem, steps: int | None) -> list[Plan]:
    """`steps` fixes the cells, as far as the last plan's unknowns allow."""
    if steps is not None:
        return [_plan(problem, -1, steps)]
    is_solved_once = problem.finite_horizon is None and problem.ruin is None
    sizes = _CELLS_IN_TIME if problem.features & IN_TIME else _CELLS_ONCE if is_solved_once else _CELLS_OFTEN
    plans = [_plan(problem, turn, cells) for turn, cells in enumerate(sizes)]
    return plans[:1] if has_hidden_values(problem) else plans


def _plan(problem: SurplusProblem, turn: int, cells: int) -> Plan:
    has_own_states = Has.OWN_ARRIVALS in problem.features
    states = _STATES[turn] if has_own_states else len(stop_gradient(problem.model).characteristics().states)
    part_below = 0.0 if problem.ruin is None else 0.5
    cells = int(min(cells, _MOST_UNKNOWNS[turn] / states / (1 + part_below))) // 8 * 8
    # One step of order five goes as far as many over which the coefficients are held.
    time_steps = 4 * max(cells**2 // 6400, 16) if problem.features & IN_TIME else 4 * max(cells // 64, 2)
    return Plan(cells, int(cells * part_below), min(time_steps, 256), _CLOCK_STEPS, states)


def solve_by_chain(name: str, problem: SurplusProblem, tolerance: Scalar, plans: list[Plan]) -> Result:
    net = checked_net_process(problem.model, problem.treaty)

    def evaluate(plan: Plan) -> Result:
        process = process_of(problem, net, plan.states)
        equation = equation_of(problem, net, process)
        survey = on_host(survey_of(stop_gradient(equation), jumps_in_time=plan.jumps_in_time))
        levels = levels_of(equation, survey, process.claims, plan)
        # Without the starts, so that any number of them shares the kernel.
        from_anywhere = swapped(equation, problem=swapped(equation.problem, u=None))
        solution = on_host(_on_levels(from_anywhere, levels, survey.focus, plan=plan))
        has_atoms = len(net.breaks()) > 0 or any(len(law.breaks()) for law in process.gains)
        if problem.finite_horizon is not None:
            unseen = unseen_time(net, process, survey.at_zero, problem.horizon, plan.time_steps)
            solution = solution._replace(unseen_time=unseen)
        is_kinked = has_atoms or (equation.rewards.penalty is not None and equation.rewards.penalty.own is not None)
        found = estimate(equation, survey, solution, model=safety.KINKED_CHAIN if is_kinked else safety.CHAIN)
        if known_true(found.is_at_fault):
            raise refusal(equation, levels[0])
        is_infinite = xp.any(found.escaped > RAREST) & bool(equation.rewards.time)
        if known_true(is_infinite):
            raise wrong("barrier", problem.barrier, "lets the surplus grow, so the expected time to ruin is infinite")
        checked = swapped(net, admissible=net.admissible & ~found.is_at_fault & ~is_infinite)
        value, error = (part.reshape(np.shape(problem.u)) for part in found.estimate)
        return with_status(name, checked, value, error, allowed(value), Grid(plan.cells, np.nan))

    def allowed(value: Tensor) -> Tensor:
        return relative_tolerance(tolerance, value, is_probability=problem.is_probability)

    def sharper_at_each_point(old: Result, new: Result) -> Result:
        """A finer mesh can have the wider error beside a jump, or from rounding."""
        return new if known_true(new.ok) else merged(old, new, new.error <= old.error, allowed)

    return refine(BestSoFar(evaluate, sharper_at_each_point), plans)


@compiled("plan")
def _on_levels(equation: Equation, levels: list[Level], focus: Scalar, plan: Plan) -> Solution:
    def on(level: Level, stride: int, process: Characteristics[JumpTable]) -> AtTheStart:
        return solved(Chain.of(equation, process, level, focus), plan.coarsened(stride))

    found = [on(level, stride, equation.process) for level, stride in zip(levels, plan.strides, strict=True)]
    has_more = equation.with_more_states is not None and len(levels) > 1
    more = on(levels[-1], plan.strides[-1], present(equation.with_more_states)).values if has_more else None
    unseen = unseen_events(*stop_gradient((equation, levels[0], focus)))
    return Solution([level.nodes for level in levels], [one.values for one in found], more, unseen, found[0].rise)


@set_up("is_probability")
def relative_tolerance(tolerance: Scalar, value: Tensor, is_probability: bool) -> Tensor:
    size = xp.abs(value)
    if is_probability:
        return rare_tolerance(tolerance * xp.maximum(size, _SMALLEST_PART), value)
    return tolerance * xp.maximum(size, _SMALLEST_PART * size.max()) + RAREST / 100


def refusal(equation: Equation, level: Level) -> InputError:
    """For the earliest fault, and of those the nearest to the start."""
    process, start = equation.process, float(np.ravel(stop_gradient(equation.problem.u))[0])
    points = np.ravel(points_in_cells(stop_gradient(level.nodes)))
    points = points[np.argsort(np.abs(points - start))]
    times = np.asarray(stop_gradient(level.times))[::-1]
    times = (times[1:] + times[:-1]) / 2 if len(times) > 1 else times
    faults = np.asarray(process.fault_at(*jnp.broadcast_arrays(times[:, None], points)))
    is_wrong_rate = ~(np.asarray(omega_at(equation, points)) >= 0)
    when, where = np.argwhere((faults > 0) | is_wrong_rate)[0]
    if faults[when, where]:
        return stop_gradient(process).refusal(int(faults[when, where]), float(times[when]), float(points[where]))
    return present(equation.problem.ruin).refusal(0.0, -float(points[where]))
