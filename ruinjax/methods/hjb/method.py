"""The `HJB` method. With L_a the generator under the action a, which is a treaty, a sum in a stock and a rate of
dividends r_a, the Hamilton-Jacobi-Bellman equations are

    dV / dt + min over a of L_a V = 0                                        for the probability of ruin,
    max(dV / dt + max over a of (L_a V + r_a) - discount V, M V - V) = 0     for de Finetti's problem of dividends,

where M V is the most that a dividend paid at once can give, less its cost. `methods.chain` makes L_a the generator of a
Markov chain, and solves the equation of a fixed strategy; `iteration` finds the best actions on that chain.

References: Schmidli (2008), Stochastic Control in Insurance; Kushner and Dupuis (2001), Numerical Methods for
Stochastic Control Problems in Continuous Time.
"""

from typing import ClassVar

import equinox as eqx

from ruinjax.core.devices import preferably_on_cpu
from ruinjax.core.features import LEVY, NONE, Has
from ruinjax.core.kernels import compiled_if_traced
from ruinjax.core.results import Result
from ruinjax.core.spec import number, whole
from ruinjax.methods.chain.answer import FEATURES, ONLY_HERE, plans_for, solve_by_chain
from ruinjax.methods.chain.equation import unsupported_reason
from ruinjax.methods.chain.levels import Plan
from ruinjax.methods.collocation.equation import why_it_may_rest
from ruinjax.methods.game.schemes import indifference, solve_game
from ruinjax.methods.hjb.optimum import solve_control
from ruinjax.methods.method import Method, Route
from ruinjax.methods.surplus_grid.following import ruin_under_policy
from ruinjax.methods.surplus_grid.plans import not_by_surplus
from ruinjax.problems.control import MaximalDividends, MinimalRuin
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.problems.endings import RuinPenalty
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.problems.worst_case import WorstCase

_CONTINUOUS = frozenset({Has.CONTINUOUS_REVIEW})
_CONTROLLED = (FEATURES | {Has.STOCK}) - {Has.OWN_ARRIVALS}


class HJB(Method):
    r"""The Hamilton-Jacobi-Bellman equation of continuous control, by policy iteration on a Markov chain.

    .. math:: \partial_t V + \sup_a \, (L_a V + r_a) - \delta V = 0

    Here L is the generator of the surplus under the action a, and r its reward. With no choice to make this is
    Kolmogorov's backward equation, which it solves for any model and kind of ruin. For `WorstCase` it integrates the
    ordinary differential equations that the game reduces to.

    Args:
        tolerance: The mesh is refined until the error is at most this. It is absolute for the least ruin and relative
            for the most dividends. Under a fixed strategy it is relative, down to a probability of 5%.
        steps: A fixed number of cells instead.

    Examples:
        >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
        >>> print(f"{rj.solve(rj.MaximalDividends(model, u=2, discount=0.1), rj.HJB()).value:.2f}")
        8.59

    References:
        Schmidli (2008), Stochastic Control in Insurance.

        Kushner and Dupuis (2001), Numerical Methods for Stochastic Control Problems in Continuous Time.
    """

    tolerance: float
    steps: int | None = eqx.field(static=True)

    def __init__(self, tolerance: float = 2e-4, steps: int | None = None) -> None:
        self.tolerance = number("tolerance", tolerance, above=0, most=0.1)
        self.steps = None if steps is None else -(-whole("steps", steps, 256, 8192) // 4) * 4

    def is_worth_running(self, problem: Problem) -> bool:
        """With a fixed strategy the other solvers are sharper, where they apply."""
        if not isinstance(problem, SurplusProblem) or problem.has_policy:
            return True
        return bool(problem.features & ONLY_HERE) or why_it_may_rest(problem) is not None

    def for_search(self, finer: bool) -> Method:
        return _OneLevel(self.tolerance, self.steps, self.steps or (512 if finer else 192))

    def _plans_of_chain(self, problem: SurplusProblem) -> list[Plan]:
        return plans_for(problem, self.steps)

    def _by_chain(self, problem: SurplusProblem) -> Result:
        return solve_by_chain(self.name, problem, self.tolerance, self._plans_of_chain(problem))

    def _game(self, problem: WorstCase) -> Result:
        return solve_game(self.name, indifference, problem, self.tolerance, self.steps)

    def _optimum(self, problem: MinimalRuin | MaximalDividends) -> Result:
        return solve_control(self.name, problem, self.tolerance, self.steps)

    @preferably_on_cpu()
    @compiled_if_traced
    def _under_policy(self, problem: RuinProbability) -> Result:
        return ruin_under_policy(self.name, problem, self.tolerance, self.steps)

    routes: ClassVar[tuple[Route, ...]] = (
        Route(MinimalRuin, _optimum, _CONTINUOUS, _CONTROLLED, unsupported_reason),
        Route(RuinProbability, _under_policy, _CONTINUOUS, LEVY),
        Route(RuinProbability, _under_policy, _CONTINUOUS | {Has.RULE}, LEVY, not_by_surplus),
        Route(MaximalDividends, _optimum, NONE, _CONTROLLED, unsupported_reason),
        Route(WorstCase, _game),
        Route(RuinProbability, _by_chain, NONE, FEATURES, unsupported_reason),
        Route(BarrierProblem, _by_chain, NONE, FEATURES, unsupported_reason),
        Route(RuinPenalty, _by_chain, NONE, FEATURES, unsupported_reason),
    )


class _OneLevel(HJB):
    """For a search, which needs no error."""

    cells: int = eqx.field(static=True)

    def __init__(self, tolerance: float, steps: int | None, cells: int) -> None:
        self.tolerance, self.steps, self.cells = tolerance, steps, cells

    def _plans_of_chain(self, problem: SurplusProblem) -> list[Plan]:
        return [plan._replace(strides=(1,)) for plan in plans_for(problem, self.cells)]
