"""Control from claim to claim: policy evaluation, Howard improvement and the verification test."""

import dataclasses
from typing import Any

import numpy as np

from ruinjax.errors import wrong
from ruinjax.methods.hjb import claim_step
from ruinjax.methods.hjb.actions import Escape, grid_menu, policy_menu, ruin_extent
from ruinjax.methods.hjb.levels import PILOT_SIZE, SIZES, Solved, extrapolated
from ruinjax.problems.control import MinimalRuin
from ruinjax.problems.ruin import RuinProbability
from ruinjax.reinsurance.surplus_policy import SurplusPolicy
from ruinjax.reinsurance.treaties import Between
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.results import Result
from ruinjax.spec import instance, number
from ruinjax.tracing import Real, double_precision, to_numpy

_MAX_IMPROVEMENTS = 40
_TIE = 1e-13


class _Choices:
    """Every treaty and invested fraction of a problem on one grid."""

    def __init__(self, problem: MinimalRuin, extent: float, size: int) -> None:
        self.problem, self.step, ranged = problem, extent / size, isinstance(problem.invested, Between)
        self.menu = grid_menu(problem.model, problem.choices, self.step, size, 0.0, 4 if problem.stock else 1)
        count = max(size // (32 if len(self.menu.shares) == 1 else 128), 4) + 1
        self.fractions = (
            np.linspace(problem.invested.low, problem.invested.high, count) if ranged else np.ravel(problem.invested)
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


def _evaluated(problem: RuinProbability, extent: float, size: int) -> Escape:
    policy: Any = problem.reinsurance
    x = extent / size * np.arange(size)
    nets = policy_menu(problem.model, policy, x).nets
    operator = claim_step.step_of(nets, problem.model.parts()[2], policy.stock, extent / size, size)
    ruin = claim_step.evaluate(operator, np.arange(size), policy.invested[policy.cell(x)])[0]
    return Escape(np.asarray(ruin), bool(nets.profitable[-1] or policy.invested[-1]))


def _optimal(
    problem: MinimalRuin, extent: float, size: int, guesses: list[np.ndarray]
) -> tuple[Escape, float, SurplusPolicy]:
    """Howard's iteration, with a bound on what one could still gain: the best gain in a step times the steps taken."""
    choices, x = _Choices(problem, extent, size), np.linspace(0, 1, size, endpoint=False)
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


def _extent(problem: MinimalRuin | RuinProbability, tolerance: float) -> float:
    def escape(extent: float) -> Escape:
        return (
            _optimal(problem, extent, PILOT_SIZE, [])[0]
            if isinstance(problem, MinimalRuin)
            else _evaluated(problem, extent, PILOT_SIZE)
        )

    return ruin_extent(escape, problem.u, float(problem.model.mean_claim), tolerance)


def solve_each_claim(problem: MinimalRuin | RuinProbability, tolerance: float, steps: int | None) -> Result:
    extent, guesses = _extent(problem, tolerance), []  # type: ignore[var-annotated]
    if steps is not None and steps > 4096:
        raise wrong("steps", steps, "is past the limit of 4,096 for review at each claim")

    def solve(size: int) -> Solved:
        if isinstance(problem, MinimalRuin):
            if not guesses:
                _optimal(problem, extent, PILOT_SIZE, guesses)
            escape, doubt, policy = _optimal(problem, extent, size, guesses)
            return Solved(escape.ruin, extent / size, escape.doubt + doubt, policy)
        escape = _evaluated(problem, extent, size)
        return Solved(escape.ruin, extent / size, escape.doubt, None)

    return extrapolated("Bellman", solve, problem.u, lambda _: tolerance, (steps,) if steps else SIZES)


@dataclasses.dataclass(frozen=True)
class Improvement:
    """`ruin` is J, the given plan's ruin probability. `one_step` is the least T J, and `policy` attains it.

    The given plan is `optimal` if no choice gains more than the numerical error at any surplus (the verification
    theorem); `gain` is the largest gain, found at the surplus `where`.
    """

    ruin: Result
    one_step: Result
    policy: SurplusPolicy
    optimal: bool
    gain: float
    where: float


def _as_plan(problem: MinimalRuin, policy: SurplusPolicy | Treaty | None) -> RuinProbability:
    if instance("problem", problem, MinimalRuin, "a MinimalRuin").review != "each_claim":
        raise wrong("review", problem.review, "must be 'each_claim' for Howard's method")
    instance("policy", policy, (SurplusPolicy, Treaty, type(None)), "a SurplusPolicy, a Treaty, or None to do nothing")
    if not isinstance(policy, SurplusPolicy):
        treaty = policy or Treaty(price=problem.choices.price)
        policy = SurplusPolicy("each_claim", 1.0, treaty.share, treaty.retention, treaty.price)
    return problem.under(policy.replace({"stock": problem.stock, "review": "each_claim"}))


@double_precision
def evaluate_policy(
    problem: MinimalRuin, policy: SurplusPolicy | Treaty | None = None, tolerance: float = 1e-4
) -> Result:
    """The ruin probability under a plan from claim to claim. None is the plan of no cover and no investment."""
    return solve_each_claim(_as_plan(problem, policy), number("tolerance", tolerance, above=0), None)


@double_precision
def improve_policy(
    problem: MinimalRuin, policy: SurplusPolicy | Treaty | None = None, tolerance: float = 1e-4
) -> Improvement:
    """One Howard improvement of a plan, with the verification test."""
    plan = _as_plan(problem, policy)
    extent, levels = _extent(plan, number("tolerance", tolerance, above=0)), {}
    for size in (SIZES[0] // 4, SIZES[0] // 2, SIZES[0]):
        escape, choices = _evaluated(plan, extent, size), _Choices(problem, extent, size)
        least, choice = choices.best(escape.before)
        levels[size] = escape, least + (1 - least) * escape.beyond, choices.policy(choice)

    def result(part: Any, u: Real) -> Result:
        def solve(size: int) -> Solved:
            return Solved(part(*levels[size][:2]), extent / size, levels[size][0].doubt, None)

        return to_numpy(extrapolated("Bellman", solve, u, lambda _: tolerance, SIZES[:1]))

    x = extent * np.linspace(0, 0.5, SIZES[0] // 8 + 1)
    gains = result(lambda escape, least: escape.ruin - least, x)
    top = int(np.argmax(gains.value))
    ruin, one_step = result(lambda escape, _: escape.ruin, problem.u), result(lambda _, least: least, problem.u)
    optimal = bool(np.all(gains.value <= gains.error))
    return Improvement(ruin, one_step, levels[SIZES[0]][2], optimal, float(gains.value[top]), float(x[top]))


def verify_policy(problem: MinimalRuin, policy: SurplusPolicy | Treaty | None = None, tolerance: float = 1e-4) -> bool:
    """Whether the plan passes Schael's verification test, so that no other has less ruin from any surplus."""
    return improve_policy(problem, policy, tolerance).optimal
