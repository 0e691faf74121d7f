"""A control problem as the chain's equation and what may be chosen in it; and the problems that have no optimum."""

import math
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jax.tree_util import Partial

from ruinjax.core.arrays import xp
from ruinjax.core.errors import wrong
from ruinjax.core.features import Has, when
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import seen
from ruinjax.core.types import Scalar, Tensor, Truth, Vector, present
from ruinjax.methods.chain.equation import Equation, equation_of, process_of
from ruinjax.methods.hjb.affordable import affordable
from ruinjax.methods.hjb.controls import VAST, Controls, Market
from ruinjax.methods.rewards import Rewards
from ruinjax.models.characteristics import Characteristics
from ruinjax.models.net import NetProcess, checked_net_process
from ruinjax.models.stock import LogNormalStock
from ruinjax.problems.control import MaximalDividends, MinimalRuin
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.feedback_policy import FeedbackPolicy
from ruinjax.strategies.treaties import Treaties

Control: TypeAlias = MinimalRuin | MaximalDividends


class Posed(NamedTuple):
    problem: Control
    equation: Equation
    """Of doing nothing."""
    net: NetProcess
    process: Characteristics[NetProcess]
    """With the laws themselves, where the equation has tables."""
    controls: Controls
    treaties: Treaties | None


def posed_as_equation(problem: Control) -> Posed:
    plain, net = _doing_nothing(problem), checked_net_process(problem.model, None)
    process = process_of(plain, net, 0)
    equation = equation_of(plain, net, process)
    features = equation.features | {Has.FEEDBACK} | when(problem.stock is not None, Has.STOCK)
    rewards = _with_cost_at_horizon(equation.rewards, getattr(problem, "cost", None))
    equation = swapped(equation, features=features, rewards=rewards)
    treaties = affordable(problem.treaties, problem.model) if isinstance(problem.treaties, Treaties) else None
    return Posed(problem, equation, net, process, _controls_of(problem), treaties)


def _doing_nothing(problem: Control) -> SurplusProblem:
    """The same question under no cover, no stock and no dividends."""
    under_a_policy = cast(SurplusProblem, problem.under(FeedbackPolicy(bands=np.zeros(2))))
    return swapped(under_a_policy, reinsurance=None, payout=None)


def _with_cost_at_horizon(rewards: Rewards, cost: Scalar | None) -> Rewards:
    if rewards.final_worth is None or cost is None:
        return rewards
    return swapped(rewards, final_worth=Partial(_less, cost))


def _less(cost: Scalar, surplus: Vector) -> Tensor:
    return xp.maximum(surplus - cost, 0)


def _controls_of(problem: Control) -> Controls:
    """Without the treaties, which each level lists for itself."""
    stock = cast(LogNormalStock | None, problem.stock)
    market = None if stock is None else Market.of(problem.model, stock, present(problem.invested))
    if isinstance(problem, MinimalRuin):
        return Controls(None, market)
    fixed_cost = None if problem.max_rate is not None else 0.0 if problem.cost is None else problem.cost
    return Controls(None, market, problem.max_rate, fixed_cost, problem.optional_injections)


def has_an_optimum(problem: Control, controls: Controls) -> Truth:
    """Refuses a problem that is known to have none. Under a trace it gives False instead."""
    market, offers = controls.market, controls.offers
    is_unlimited = False if market is None else (market.parts.max() >= VAST) & (market.excess > 0)
    if isinstance(problem, MinimalRuin):
        is_free = is_unlimited & (False if offers is None else offers.can_be_riskless)
        if known_true(is_free):
            advice = "can cede all risk out of the premium, so ruin is avoided outright and no sum in the stock is best"
            raise wrong("treaties", problem.treaties, f"{advice}; raise the price, or limit the cover or `invested`")
        return xp.logical_not(is_free)
    if problem.max_rate is not None and problem.finite_horizon is None:
        return True
    if known_true(is_unlimited):
        advice = "has no upper end, so the mean of the dividends grows without limit; there is no finite optimum"
        raise wrong("invested", problem.invested, advice)
    interest, _ = problem.model.returns()
    growth = (0.0 if interest is None else interest) + (0.0 if market is None else (market.parts * market.excess).max())
    outgrows = (growth >= problem.discount) & (problem.horizon == math.inf)
    if known_true(outgrows):
        source = "interest" if Has.STOCK not in problem.features else "return that the surplus can earn"
        advice = f"must exceed the {source}, {seen(growth):.4g}, or putting off dividends always pays and there is no "
        raise wrong("discount", problem.discount, advice + "finite optimum; set a horizon or a max_rate")
    return xp.logical_not(is_unlimited | outgrows)
