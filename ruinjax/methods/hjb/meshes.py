"""The optimum on one mesh after another, each starting from the actions that the last one found."""

from typing import NamedTuple

import numpy as np

from ruinjax.core.arrays import entries, xp
from ruinjax.core.features import Has
from ruinjax.core.kernels import set_up
from ruinjax.core.spec import swapped
from ruinjax.core.tracing import on_host, stacked, stop_gradient
from ruinjax.core.types import Matrix, Scalar, Vector
from ruinjax.methods.chain.equation import Equation
from ruinjax.methods.chain.levels import FACTOR_IN_MONEY, Level, Plan, levels_of
from ruinjax.methods.chain.scheme import ANSWER
from ruinjax.methods.chain.survey import Survey
from ruinjax.methods.hjb.controls import VAST, Actions, Controls, offers_of
from ruinjax.methods.hjb.hamiltonian import Shape, best_part
from ruinjax.methods.hjb.horizons import Optimum, optimum_on
from ruinjax.methods.hjb.posing import Posed
from ruinjax.strategies.payouts import Barrier
from ruinjax.strategies.treaties import Between

_MOST_RETENTIONS = 8


class Start(NamedTuple):
    """What one mesh hands on to the next, by state."""

    nodes: Vector
    values: Matrix
    shares: Matrix
    retentions: Matrix
    invested: Matrix
    is_flowing: Matrix
    injection_limit: Vector


def on_mesh(posed: Posed, survey: Survey, plan: Plan) -> tuple[Equation, list[Level], list[Controls]]:
    """Where V grows with the surplus, a barrier far above the focus closes the mesh."""
    problem, equation, treaties = posed.problem, posed.equation, posed.treaties
    if posed.controls.fixed_cost is not None or equation.rewards.final_worth is not None:
        top = stop_gradient(FACTOR_IN_MONEY * survey.focus + 100 * problem.u.max())
        equation = swapped(equation, problem=swapped(equation.problem, payout=Barrier(top)))
    if treaties is not None and Has.CLAIMS in problem.features:
        span = treaties.retention
        retentions = stacked(span.low, span.high) if isinstance(span, Between) else stacked(span)
        survey = survey._replace(retentions=xp.minimum(retentions[:_MOST_RETENTIONS], VAST))
    levels = levels_of(equation, survey, posed.process.claims, plan)
    if treaties is None:
        return equation, levels, [posed.controls] * len(levels)
    offers = (offers_of(problem.model, treaties, posed.net, posed.process.claims, level.nodes) for level in levels)
    return equation, levels, [swapped(posed.controls, offers=one) for one in offers]


@set_up("cells")
def first_start(equation: Equation, controls: Controls, focus: Scalar, cells: int) -> Start:
    """No cover, and half the part in the stock that would make the surplus grow fastest."""
    nodes = focus * np.expm1(np.linspace(0, 70, cells + 1))
    middles, zeros = (nodes[1:] + nodes[:-1]) / 2, xp.zeros((len(equation.process.states), cells))
    market = controls.market
    part = 0.0 if market is None else best_part(market, middles, Shape(xp.ones_like(middles), -2 / middles), VAST)[-1]
    return Start(nodes, nodes + zeros[:, :1], zeros + 1, zeros + np.inf, zeros + part, zeros, zeros[:, 0] + VAST)


@set_up()
def _carried_over(start: Start, controls: Controls, nodes: Vector, scale: Scalar) -> tuple[Matrix, Actions]:
    middles = (nodes[1:] + nodes[:-1]) / 2
    cell = xp.clip(xp.searchsorted(start.nodes, middles) - 1, 0, len(start.nodes) - 2)
    treaty = xp.zeros((len(start.values), len(middles)), int)
    if (offers := controls.offers) is not None:
        shares, retentions, is_allowed = (part[: offers.listed] for part in (*offers[:2], offers.is_allowed))
        gaps = xp.abs(start.shares[..., None] - shares)
        gaps += xp.abs(scale / (start.retentions[..., None] + scale) - scale / (retentions + scale))
        treaty = xp.argmin(xp.where(is_allowed, gaps, np.inf), axis=-1)[:, cell]
    invested = start.invested[:, cell]
    if controls.market is not None:
        invested = xp.where(nodes[:-1] > 0, invested, controls.market.parts.min())
    # Above the last mesh V goes on straight.
    beyond = xp.maximum(nodes - start.nodes[-1], 0) * (controls.fixed_cost is not None)
    guess = xp.stack([xp.interp(nodes, start.nodes, row) for row in start.values]) + beyond
    waits = np.tile(np.arange(len(nodes)), (len(guess), 1))
    is_flowing = (start.is_flowing[:, cell] > 0) & (nodes[:-1] > 0)
    return guess, Actions(treaty, invested, is_flowing, start.injection_limit, xp.asarray(waits))


def solved(equation: Equation, controls: Controls, level: Level, focus: Scalar, start: Start) -> tuple[Optimum, Start]:
    """And where the next level starts. With a finite horizon that is where this one did."""
    guess, actions = _carried_over(start, controls, level.nodes, equation.scale)
    found = on_host(optimum_on(from_anywhere(equation), controls, level, focus, guess, actions))
    if equation.problem.finite_horizon is not None:
        return found, start
    actions, offers = found.actions, controls.offers
    terms = (1.0, np.inf) if offers is None else (entries(part, actions.treaty) for part in offers[:2])
    shares, retentions = (part + 0.0 * actions.treaty for part in terms)
    values, is_flowing = found.values[..., ANSWER], 1.0 * actions.is_flowing
    return found, Start(level.nodes, values, shares, retentions, actions.invested, is_flowing, actions.injection_limit)


def from_anywhere(equation: Equation) -> Equation:
    """Without the starts, so that any number of them shares a kernel."""
    return swapped(equation, problem=swapped(equation.problem, u=None))
