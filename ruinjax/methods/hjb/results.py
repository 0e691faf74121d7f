"""From the optima on three levels to a result with its error and its status."""

from typing import NamedTuple

import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.errors import wrong
from ruinjax.core.features import GENERAL_MOTION, Has
from ruinjax.core.results import YEARS_SHOWN, ChanceOfRuin, Result
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Matrix, Scalar, Vector, present
from ruinjax.methods import safety
from ruinjax.methods.chain.answer import refusal, relative_tolerance
from ruinjax.methods.chain.equation import Equation
from ruinjax.methods.chain.estimate import Solution, estimate
from ruinjax.methods.chain.levels import Level
from ruinjax.methods.chain.mesh import Reading
from ruinjax.methods.chain.scheme import ANSWER
from ruinjax.methods.chain.survey import Survey
from ruinjax.methods.chain.ties import unseen_time
from ruinjax.methods.error_control import RAREST, Grid, with_status
from ruinjax.methods.hjb.controls import Controls
from ruinjax.methods.hjb.hamiltonian import FLAT
from ruinjax.methods.hjb.horizons import Optimum
from ruinjax.methods.hjb.iteration import size_of
from ruinjax.methods.hjb.posing import Control, Posed, has_an_optimum
from ruinjax.methods.refinement import Estimate, extrapolate

# The tolerance for dividends is relative, down to this part of their size near the barrier.
_SMALLEST_PART = 0.05
# With this part of the dividends forced out at the top of the mesh, a wider one would always do better.
_AT_THE_EDGE = 1e-3


class Dividends(Grid):
    ruin: ChanceOfRuin


class Levels(NamedTuple):
    """The finest first."""

    equation: Equation
    survey: Survey
    meshes: list[Level]
    optima: list[Optimum]
    controls: Controls
    """Those of the finest."""


def result_of(name: str, posed: Posed, levels: Levels, tolerance: Scalar) -> Result:
    problem, (equation, survey, meshes, optima, controls) = posed.problem, levels
    by_level: list[Matrix] = [xp.tensordot(equation.process.start, found.values, 1) for found in optima]
    solution = Solution([level.nodes for level in meshes], by_level, None, optima[0].unseen_events)
    if problem.finite_horizon is not None:
        unseen = unseen_time(posed.net, posed.process, survey.at_zero, problem.horizon, len(meshes[0].times) - 1)
        solution = solution._replace(rise=optima[0].rise, unseen_time=unseen)
    # A switch of the control is a kink, as an atom is.
    model = safety.KINKED_CHAIN if controls.offers is None else safety.CEDING_CHAIN
    found = estimate(equation, survey, solution, model=model)
    if known_true(found.is_at_fault):
        raise refusal(equation, meshes[0])
    (value, error), size = found.estimate, size_of(equation, by_level[0][:, ANSWER])
    unsettled = xp.interp(xp.ravel(problem.u), meshes[0].nodes, optima[0].unsettled.max(0))
    error += safety.ROUNDS_OF_HOWARD * unsettled + FLAT * size
    diagnostics, allowed = Grid(len(meshes[0].nodes) - 1, np.nan), tolerance
    if problem.is_probability:
        value, error = _ruin_where_known(posed, controls, Estimate(value, error))
        if controls.has_one_action:
            allowed = relative_tolerance(tolerance, value, is_probability=True)
    else:
        value, error = _within_the_mesh(problem, Estimate(value, error), found.escaped)
        allowed = tolerance * xp.maximum(xp.abs(value), _SMALLEST_PART * size) + RAREST
        diagnostics = Dividends(diagnostics.steps, np.nan, stop_gradient(_chance_of_ruin(problem, levels)))
    is_valid = posed.net.admissible & ~found.is_at_fault & has_an_optimum(problem, controls)
    is_valid &= True if controls.offers is None else controls.offers.is_allowed.any()
    parts = value, xp.where(xp.isnan(error), np.inf, error), allowed + xp.zeros_like(error)
    value, error, allowed = (part.reshape(np.shape(problem.u)) for part in parts)
    return with_status(name, swapped(posed.net, admissible=is_valid), value, error, allowed, diagnostics)


def _ruin_where_known(posed: Posed, controls: Controls, ruin: Estimate) -> Estimate:
    """A mesh only nears the ruin that is certain with no profit, and the safety that full cover gives."""
    problem, offers = posed.problem, controls.offers
    if problem.features & GENERAL_MOTION:
        return ruin
    is_safe = False if offers is None else offers.can_be_riskless & (Has.RISKY_RETURNS not in problem.features)
    is_safe &= True if controls.market is None else controls.market.parts.min() == 0
    # Where no one treaty leaves a profit, one for each regime still may.
    can_profit = (
        posed.net.profitable if offers is None else offers.can_profit | (len(posed.equation.process.states) > 1)
    )
    is_doomed = ~can_profit & (problem.finite_horizon is None and problem.stock is None)
    is_known = is_safe | is_doomed
    return Estimate(xp.where(is_known, xp.where(is_safe, 0, 1), ruin.value), xp.where(is_known, 0, ruin.error))


def _within_the_mesh(problem: Control, dividends: Estimate, overflow: Vector) -> Estimate:
    """`overflow` is the part of the dividends that the top of the mesh forced out."""
    value, error = dividends
    if problem.finite_horizon is None and known_true(overflow > _AT_THE_EDGE * xp.abs(value) + RAREST):
        advice = "lets a large surplus outgrow the discount, so putting off dividends always pays and there is no"
        raise wrong("model", problem.model, f"{advice} finite optimum; set a horizon or a max_rate")
    # Noise ruins a surplus of 0 at once.
    is_nothing = (xp.ravel(problem.u) == 0) & (xp.abs(value) < safety.CHAIN_ROUNDING)
    error += safety.BEYOND_THE_CHAIN * xp.abs(overflow)
    return Estimate(xp.where(is_nothing, 0, value), xp.where(is_nothing, 0, error))


def _chance_of_ruin(problem: Control, levels: Levels) -> ChanceOfRuin:
    """Its error is of first order, since unlike the dividends it is not at an optimum in the barrier."""
    u, start = xp.ravel(problem.u), levels.equation.process.start
    pairs = zip(levels.meshes, levels.optima, strict=True)
    by_level = [Reading.at(level.nodes, u).of(start @ present(found.ruin)) for level, found in pairs]
    value, error = (part.reshape(np.shape(problem.u)) for part in extrapolate(by_level, safety.JUMPING))
    years = YEARS_SHOWN if problem.finite_horizon is None else problem.horizon
    return ChanceOfRuin(xp.clip(value, 0, 1), error + safety.JUMP_TABLE, years)
