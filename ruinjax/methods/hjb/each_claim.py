"""Control from claim to claim, by Howard's iteration."""

from typing import cast

import numpy as np

from ruinjax.core.errors import wrong
from ruinjax.core.results import Result
from ruinjax.core.types import present
from ruinjax.methods.hjb import claim_step
from ruinjax.methods.hjb.actions import Escape, grid_menu, policy_menu, ruin_extent
from ruinjax.methods.hjb.levels import PILOT_SIZE, SIZES, Solved, extrapolated
from ruinjax.problems.control import MinimalRuin
from ruinjax.problems.ruin import RuinProbability
from ruinjax.strategies.rule import Rule
from ruinjax.strategies.surplus_policy import SurplusPolicy
from ruinjax.strategies.treaties import Between

_MAX_IMPROVEMENTS = 40
_TIE = 1e-13


class Choices:
    """Every treaty and invested fraction of a problem on one grid."""

    def __init__(self, problem: MinimalRuin, extent: float, size: int) -> None:
        self.problem, self.step, part = problem, extent / size, problem.invested
        self.menu = grid_menu(problem.model, problem.choices, self.step, size, 0.0, 4 if problem.stock else 1)
        count = max(size // (32 if len(self.menu.shares) == 1 else 128), 4) + 1
        self.fractions = (
            np.linspace(part.low, part.high, count) if isinstance(part, Between) else np.ravel(present(part))
        )
        self.operator = claim_step.step_of(self.menu.nets, problem.model.parts()[2], problem.stock, self.step, size)

    def best(self, ruin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least T v at each node and its choice; among equals the first fraction and the last treaty."""
        values = np.asarray(claim_step.apply(self.operator, ruin, self.fractions))[::-1].reshape(-1, len(ruin))
        return values.min(0), np.argmax(values <= values.min(0) + _TIE, axis=0)

    def split(self, choice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        treaty, fraction = np.divmod(choice, len(self.fractions))
        return len(self.menu.shares) - 1 - treaty, self.fractions[fraction]

    def policy(self, choice: np.ndarray) -> SurplusPolicy:
        # Near the top of the grid the surplus is about to count as safe, which distorts the choice.
        treaty, invested = self.split(choice[: len(choice) * 2 // 3])
        retention, x = self.menu.retentions[treaty], self.step * np.arange(len(treaty))
        own = np.isclose(retention, x, rtol=1e-9, atol=0)
        tracks = own & np.append(own[1:], False)
        # Above the table nothing is invested, since a fixed part of a growing surplus would only add risk.
        invested[-1] = self.fractions.min()
        terms = (self.menu.shares[treaty], retention + tracks * self.step / 2, self.problem.choices.price)
        return SurplusPolicy("each_claim", self.step, *terms, 1.0 * tracks, invested, self.problem.stock)


def evaluated(problem: RuinProbability, extent: float, size: int) -> Escape:
    policy = cast(SurplusPolicy | Rule, problem.reinsurance)
    x = extent / size * np.arange(size)
    nets = policy_menu(problem.model, policy, x).nets
    stock = getattr(policy, "stock", None)
    table = cast(SurplusPolicy, policy)
    invested = 0 * x if stock is None else table.invested[table.cell(x)]
    operator = claim_step.step_of(nets, problem.model.parts()[2], stock, extent / size, size)
    ruin = claim_step.evaluate(operator, np.arange(size), invested)[0]
    return Escape(np.asarray(ruin), bool(nets.profitable[-1] or invested[-1]))


def _optimal(
    problem: MinimalRuin, extent: float, size: int, guesses: list[np.ndarray]
) -> tuple[Escape, float, SurplusPolicy]:
    """Howard's iteration, with a bound on what one could still gain: the best gain in a step times the steps taken."""
    choices, x = Choices(problem, extent, size), np.linspace(0, 1, size, endpoint=False)
    choice = (
        choices.best(np.interp(x, np.linspace(0, 1, len(guesses[-1]), endpoint=False), guesses[-1]))[1]
        if guesses
        else np.zeros(size, int)
    )
    for _ in range(_MAX_IMPROVEMENTS):
        ruin, claims = map(np.asarray, claim_step.evaluate(choices.operator, *choices.split(choice)))
        least, better = choices.best(ruin)
        doubt = float(np.max(ruin - least) * claims.max()) if ruin.max() > 1e-9 else 0.0
        if doubt < 1e-8:
            break
        choice = np.where(least < ruin - _TIE, better, choice)
    guesses.append(ruin)
    return (
        Escape(ruin, bool(choices.menu.nets.profitable.any() or problem.stock)),
        max(doubt, 0),
        choices.policy(choice),
    )


def extent_for(problem: MinimalRuin | RuinProbability, tolerance: float) -> float:
    def escape(extent: float) -> Escape:
        return (
            _optimal(problem, extent, PILOT_SIZE, [])[0]
            if isinstance(problem, MinimalRuin)
            else evaluated(problem, extent, PILOT_SIZE)
        )

    return ruin_extent(escape, problem.u, float(problem.model.mean_claim), tolerance)


def solve_each_claim(problem: MinimalRuin | RuinProbability, tolerance: float, steps: int | None) -> Result:
    if steps is not None and steps > 4096:
        raise wrong("steps", steps, "is past the limit of 4,096 for review at each claim")
    extent = extent_for(problem, tolerance)
    guesses: list[np.ndarray] = []

    def solve(size: int) -> Solved:
        if isinstance(problem, MinimalRuin):
            if not guesses:
                _optimal(problem, extent, PILOT_SIZE, guesses)
            escape, doubt, policy = _optimal(problem, extent, size, guesses)
            return Solved(escape.ruin, extent / size, escape.doubt + doubt, policy)
        escape = evaluated(problem, extent, size)
        return Solved(escape.ruin, extent / size, escape.doubt, None)

    return extrapolated("Bellman", solve, problem.u, lambda _: tolerance, (steps,) if steps else SIZES)
