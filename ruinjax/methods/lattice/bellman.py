"""The `Bellman` method."""

from typing import ClassVar

import equinox as eqx

from ruinjax.core.features import FIXED_COVER, LEVY, Has
from ruinjax.core.results import Result
from ruinjax.core.spec import choice, number, whole
from ruinjax.core.types import Real
from ruinjax.methods.game.schemes import max_min, solve_game
from ruinjax.methods.hjb.each_claim import solve_each_claim
from ruinjax.methods.lattice.periods import MAX_STEPS, least_ruin, ruin_at_dates, ruin_under_policy, uneven_dates
from ruinjax.methods.method import Method, Route
from ruinjax.problems.control import MinimalRuin
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.worst_case import WorstCase

_FINITE, _REVIEWED = frozenset({Has.FINITE_HORIZON}), frozenset({Has.FINITE_HORIZON, Has.PERIODIC_REVIEW})
_UNTRACED = LEVY - {Has.TRACED}


def _each_claim(method: "Bellman", problem: MinimalRuin | RuinProbability) -> Result:
    return solve_each_claim(problem, method.tolerance, method.steps)


def _game(method: "Bellman", problem: WorstCase) -> Result:
    return solve_game(method.name, max_min, problem, method.tolerance, method.steps)


def _approximated(method: "Bellman", problem: Problem) -> str | None:
    return None if method.approximation == "exact" else "the approximations are for review periods"


class Bellman(Method):
    """Dickson and Waters' (2006) recursion over review periods. It also gives ruin at check dates or under a policy.

    For review at each claim it is Howard's policy iteration on Schael's (2003) model, and for `WorstCase` a max-min
    recursion in which nature picks the claim times.

    `approximation` is "exact", for the compound law by FFT, or one of the paper's translated gamma approximations:
    "distribution" (section 4) or "process" (section 5). The error is numerical; it does not count that approximation.
    Probabilities below `truncation` become 0, which adds (2 n - 1) times it to the error of n periods (section 6.2).
    The lattice is refined until the absolute error is at most `tolerance`, unless `steps` fixes it.
    """

    routes: ClassVar[tuple[Route, ...]] = (
        Route(RuinProbability, ruin_at_dates, _FINITE | {Has.CHECK_DATES}, LEVY, uneven_dates),
        Route(RuinProbability, ruin_under_policy, _REVIEWED, _UNTRACED | {Has.CHECK_DATES}, uneven_dates),
        Route(MinimalRuin, least_ruin, _REVIEWED, _UNTRACED | {Has.CHECK_DATES}, uneven_dates),
        Route(RuinProbability, _each_claim, frozenset({Has.CLAIM_REVIEW}), FIXED_COVER | {Has.STOCK}, _approximated),
        Route(MinimalRuin, _each_claim, frozenset({Has.CLAIM_REVIEW}), FIXED_COVER | {Has.STOCK}, _approximated),
        Route(WorstCase, _game),
    )
    tolerance: Real
    truncation: Real
    approximation: str = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)

    def __init__(
        self, tolerance: float = 1e-4, approximation: str = "exact", truncation: float = 0.0, steps: int | None = None
    ) -> None:
        self.tolerance = number("tolerance", tolerance, above=0, most=0.1)
        self.approximation = choice("approximation", approximation, ("exact", "distribution", "process"))
        self.truncation = number("truncation", truncation, least=0, most=0.01)
        self.steps = None if steps is None else -(-whole("steps", steps, 256, MAX_STEPS) // 4) * 4
