"""From V on three meshes to the answers, with an error that also covers rounding and what lies above the meshes."""

from typing import NamedTuple

import numpy as np

from ruinjax.core.arrays import entries, xp
from ruinjax.core.kernels import set_up
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Flags, Matrix, Real, Scalar, Tensor, Vector
from ruinjax.methods import safety
from ruinjax.methods.atom_errors import usual_rise
from ruinjax.methods.chain.equation import Equation
from ruinjax.methods.chain.mesh import Reading
from ruinjax.methods.chain.scheme import ANSWER, AT_FAULT, ENDED, ESCAPED
from ruinjax.methods.chain.survey import Survey, least_top
from ruinjax.methods.chain.ties import near_a_jump
from ruinjax.methods.refinement import Estimate, extrapolate

# Paths that spend this many years where a coefficient is not valid do get there; less is the scheme's own spreading.
_REACHED = 1e-7
# Levels whose probabilities are this far apart say nothing of the true one.
_UNRESOLVED = 0.1


class Solution(NamedTuple):
    meshes: list[Vector]
    values: list[Matrix]
    """On each, by node and reward."""
    with_more_states: Matrix | None
    """On the coarsest."""
    unseen_events: Scalar
    """Those in pulses of the coefficients that the finest does not resolve."""
    rise: Vector | None = None
    """By node of the finest, the rate at which V changes in time."""
    unseen_time: Scalar = 0.0
    """V may stray from every level's smooth curve by what it gains in this time."""


class Found(NamedTuple):
    estimate: Estimate
    is_at_fault: Flags
    escaped: Vector


@set_up("model")
def estimate(equation: Equation, survey: Survey, solution: Solution, model: safety.ErrorModel) -> Found:
    problem, penalty, u = equation.problem, equation.rewards.penalty, xp.ravel(equation.problem.u)
    left, lump_sum = (u, 0.0) if problem.payout is None else problem.payout.paid(u)
    readings = [Reading.at(nodes, xp.asarray(left)) for nodes in solution.meshes]
    value, error = _extrapolated(solution, readings, model)
    has_loose_jumps = survey.above.has_more | survey.below.has_more | survey.in_time.has_more
    error = xp.where(has_loose_jumps, _extrapolated(solution, readings, safety.JUMPING).error, error)
    error = xp.maximum(error, _misreading(solution, xp.asarray(left), readings[0]))
    error = xp.maximum(error, _at_ties(equation, survey, solution, readings[0], value))
    value += equation.rewards.dividends * lump_sum
    if solution.with_more_states is not None:
        change = readings[-1].of((solution.with_more_states - solution.values[-1])[:, ANSWER])
        value, error = value + change, error + safety.BY_MORE_STATES * xp.abs(change)

    nodes, finest = solution.meshes[0], solution.values[0]
    ended, escaped, at_fault = (readings[0].of(finest[:, column]) for column in (ENDED, ESCAPED, AT_FAULT))
    size = 1.0 if problem.is_probability else xp.abs(value)
    # With nothing to damp it, every path ends or escapes. What is missing from that was lost to rounding.
    lost = xp.where(equation.pace == 0, xp.abs(1 - ended), 0)
    error += lost * (xp.abs(value) + lost * size) + safety.CHAIN_ROUNDING * xp.maximum(size, 1)
    error += size * xp.minimum(solution.unseen_events, 1)
    rarity = -xp.log(xp.clip(xp.abs(value), 1e-30, 1))
    error += safety.JUMP_TABLE * xp.abs(value) * (1 + rarity)
    if equation.is_open:
        beyond = stop_gradient(escaped * _value_at_top(nodes, finest[:, ANSWER], survey.focus))
        value, error = value + beyond, error + safety.BEYOND_THE_CHAIN * xp.abs(beyond)
    else:
        # Raising a barrier moves V by at most that distance, in money or in its own size over a claim.
        is_raised = problem.level < least_top(equation)
        error += is_raised * least_top(equation) * (equation.rewards.dividends + size / equation.scale)

    if problem.is_probability:
        value = xp.where(value < 0, 0, xp.where(value > 1, 1, value))
        error = xp.where(error > _UNRESOLVED, stop_gradient(xp.maximum(value, 1 - value)), error)
    if penalty is not None and problem.ruin is not None and problem.ruin.longest_stay is not None:
        is_in_time = problem.ruin.longest_stay <= problem.horizon
        value, error = value * is_in_time, error * is_in_time
    error = xp.where(xp.isfinite(value) & xp.isfinite(error), error, np.inf)
    return Found(Estimate(value, error), xp.any(xp.abs(at_fault) > _REACHED), escaped)


def _on_the_coarsest(solution: Solution) -> list[Vector]:
    """Each level's answers at the nodes that all share."""
    cells = len(solution.meshes[-1]) - 1
    return [values[:: (len(values) - 1) // cells, ANSWER] for values in solution.values]


def _misreading(solution: Solution, points: Vector, finest: Reading) -> Vector:
    """A kink between the nodes, as at an atom, spoils each level's cubic. Those through other nodes show it."""
    nodes, values = solution.meshes[0], solution.values[0][:, ANSWER]
    below, above = (xp.abs(Reading.at(nodes, points, shift).of(values) - finest.of(values)) for shift in (-1, 1))
    return stop_gradient(safety.KINK_IN_THE_CHAIN * xp.maximum(below, above))


def _at_ties(equation: Equation, survey: Survey, solution: Solution, finest: Reading, value: Vector) -> Real:
    """The error from jumps of the answer: those that show on the levels, and those too close together for that."""
    if len(solution.values) == 1:
        return 0.0
    shown = near_a_jump(equation, survey, solution.meshes[-1], _on_the_coarsest(solution))
    rise = 0.0 if solution.rise is None else xp.abs(entries(solution.rise, finest.stencils)).max(-1)
    if equation.depends_on_time:
        # The start then says nothing of how fast ruin comes at the horizon.
        rise = xp.maximum(rise, safety.RISE_IN_TIME * usual_rise(value, equation.problem.horizon))
    return xp.maximum(shown, rise * solution.unseen_time)


def _extrapolated(solution: Solution, readings: list[Reading], model: safety.ErrorModel) -> Estimate:
    """The error also looks at the nodes nearby, since two levels can agree at one point by chance."""
    by_level = [values[:, ANSWER] for values in solution.values]
    value, error = extrapolate([reading.of(level) for reading, level in zip(readings, by_level, strict=True)], model)
    nearby: Tensor = entries(extrapolate(_on_the_coarsest(solution), model).error, readings[-1].stencils)
    return Estimate(value, safety.UNEVEN_CHAIN * xp.maximum(error, safety.NEIGHBOUR_WEIGHT * nearby.max(-1)))


def _value_at_top(nodes: Vector, values: Vector, focus: Scalar) -> Scalar:
    """The chain takes it as 0. If V falls as a power, equal spans of log x show what it would be (Aitken's rule)."""
    e_folds = xp.log1p(xp.maximum(nodes, 0) / focus)
    nearer, further = xp.interp(e_folds[-1] * np.array([0.5, 0.75]), e_folds, values)
    ratio = xp.clip(further / xp.where(nearer == further, 1, nearer - further), 0, 0.9)
    return xp.where(xp.abs(nearer - further) > xp.abs(further), further * ratio / (1 - ratio), nearer)
