"""The `HJB` method."""

import dataclasses
from functools import partial
from typing import ClassVar

import equinox as eqx
import numpy as np

from ruinjax.core.features import LEVY, NONE, Has
from ruinjax.core.results import Result
from ruinjax.core.spec import number, whole
from ruinjax.core.types import Real
from ruinjax.methods.game.schemes import indifference, solve_game
from ruinjax.methods.hjb.actions import Escape, grid_menu, policy_menu, ruin_extent
from ruinjax.methods.hjb.levels import PILOT_SIZE, SIZES, Solved, extrapolated
from ruinjax.methods.hjb.scheme import best_bands, march, rows_of
from ruinjax.methods.method import Method, Route
from ruinjax.models.net import checked_net_process
from ruinjax.problems.control import MaximalDividends, MinimalRuin
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.worst_case import WorstCase
from ruinjax.strategies.surplus_policy import SurplusPolicy
from ruinjax.strategies.treaties import Menu


class HJB(Method):
    """The Hamilton-Jacobi-Bellman equations of continuous control, on extrapolated grids.

    `tolerance` is absolute for a ruin probability and relative for dividends; `steps` fixes the grid.
    For `WorstCase` it integrates the ordinary differential equations that the game reduces to.
    """

    tolerance: Real
    steps: int | None = eqx.field(static=True)

    def __init__(self, tolerance: float = 2e-4, steps: int | None = None) -> None:
        self.tolerance = number("tolerance", tolerance, above=0, most=0.1)
        self.steps = None if steps is None else -(-whole("steps", steps, 256, 8192) // 4) * 4

    def _game(self, problem: WorstCase) -> Result:
        return solve_game(self.name, indifference, problem, self.tolerance, self.steps)

    def _most_dividends(self, problem: MaximalDividends) -> Result:
        sizes = SIZES if self.steps is None else (self.steps,)
        extent = _dividend_extent(problem)
        within = np.minimum(problem.u, extent)
        solve = partial(_dividends, problem, extent, [])
        solve(sizes[0] // 4), solve(sizes[0] // 2)
        result = extrapolated(self.name, solve, within, lambda value: self.tolerance * value + 1e-9, sizes)
        return dataclasses.replace(result, value=result.value + (problem.u - within))

    def _least_ruin(self, problem: MinimalRuin | RuinProbability) -> Result:
        sizes = SIZES if self.steps is None else (self.steps,)
        scale = float(checked_net_process(problem.model, None).scale)
        extent = ruin_extent(lambda top: _ruin(problem, top, PILOT_SIZE)[0], problem.u, scale, self.tolerance)

        def solve_ruin(size: int) -> Solved:
            escape, policy = _ruin(problem, extent, size)
            return Solved(escape.ruin, extent / size, escape.doubt, policy)

        # With a range for both terms, the treaties of a finer grid would not fit in memory.
        is_wide = isinstance(problem, MinimalRuin) and problem.choices.has_two_ranges
        sizes = (*sizes, 4096) if self.steps is None and not is_wide else sizes
        return extrapolated(self.name, solve_ruin, problem.u, lambda _: self.tolerance, sizes)

    routes: ClassVar[tuple[Route, ...]] = (
        Route(MinimalRuin, _least_ruin, frozenset({Has.CONTINUOUS_REVIEW}), LEVY - {Has.TRACED}),
        Route(RuinProbability, _least_ruin, frozenset({Has.CONTINUOUS_REVIEW}), LEVY - {Has.TRACED}),
        Route(MaximalDividends, _most_dividends, NONE, LEVY - {Has.TRACED}),
        Route(WorstCase, _game),
    )


def _policy(
    problem: MinimalRuin | MaximalDividends, menu: Menu, choice: np.ndarray, step: float, bands: Real = None
) -> SurplusPolicy:
    # The last entry serves every larger surplus, so its repeats can go.
    choice = choice[: np.flatnonzero(choice != choice[-1]).max(initial=-1) + 2]
    retention = menu.retentions[choice]
    tracks = np.isclose(retention, (np.arange(len(choice)) + 0.5) * step, rtol=1e-9, atol=0) & (menu.nets.sigma is None)
    return SurplusPolicy(
        "continuous", step, menu.shares[choice], retention, problem.choices.price, 1.0 * tracks, bands=bands
    )


def _ruin(problem: MinimalRuin | RuinProbability, extent: float, size: int) -> tuple[Escape, SurplusPolicy | None]:
    step = extent / size
    if isinstance(problem, MinimalRuin):
        menu = grid_menu(problem.model, problem.choices, step, size, 0.5)
    else:
        menu = policy_menu(problem.model, problem.reinsurance, (np.arange(size) + 0.5) * step)  # type: ignore[arg-type]
    is_control = isinstance(problem, MinimalRuin)
    survival, choice = map(
        np.asarray, march(rows_of(menu.nets, step, size), menu.nets.sigma is not None, not is_control)
    )
    usable = menu.nets.profitable if is_control else menu.nets.profitable[-1]
    escape = Escape(1 - survival / survival[-1], bool(np.any(usable)))
    if not isinstance(problem, MinimalRuin):
        return escape, None
    # Once survival is 1 to within rounding, the choice is noise.
    return escape, _policy(problem, menu, choice[: max(np.count_nonzero(escape.before[:-1] > 1e-10), 1)], step)


def _dividends(problem: MaximalDividends, extent: float, known: list[Solved], size: int) -> Solved:
    """`known` collects the solutions on this extent; the finest is the start for the next."""
    step = extent / size
    for solved in known:
        if solved.step == step:
            return solved
    menu = grid_menu(problem.model, problem.choices, step, size, 0.5)
    nets, x = menu.nets, step * np.arange(size + 1)
    noisy, rows = nets.sigma is not None, rows_of(nets, step, size)
    from_zero = nets.premium / (problem.discount + nets.rate * problem.model.parts()[3].tail(0.0))
    at_zero = 0.0 if noisy else float(from_zero.max())
    guess = np.asarray(known[-1].at(x)) if known else at_zero + x
    value, choice, settled = map(np.asarray, best_bands(rows, step, problem.discount, at_zero, guess, noisy))
    pays = choice < 0
    if pays[0] and noisy and not pays[1]:
        pays[0], choice = False, np.append(choice[1], choice[1:])
    lows, highs = np.flatnonzero(pays & ~np.append(False, pays[:-1])), np.flatnonzero(pays & ~np.append(pays[1:], True))
    bands = _bands(np.diff(value) / step - 1, lows, highs) * step
    filled = choice[np.maximum.accumulate(np.where(pays, 0, np.arange(size + 1)))]
    filled = np.where(filled < 0, int(np.argmax(from_zero)), filled)[: lows[-1] + 1]
    known.append(Solved(value, step, 0.0 if settled else np.inf, _policy(problem, menu, filled, step, bands)))
    return known[-1]


def _bands(excess: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """The ends of the runs of paying nodes, in steps, placed between nodes by the `excess` of each slope over 1."""
    ends = []
    for low, high, previous in zip(lows, [*highs, None], [0, *highs], strict=True):
        barrier, top = max(low - 0.5, 0), np.inf
        if low - previous > 10 and excess[low - 9] > excess[low - 5] > 0:
            # The excess vanishes quadratically at a barrier.
            far, near = np.sqrt(excess[[low - 9, low - 5]])
            barrier = np.clip(low - 4.5 + 4 * near / (far - near), low - 1.5, low)
        if high is not None:
            # The value has a kink where waiting starts to beat paying.
            top = high + 1 - np.clip(excess[high] / max(excess[min(high + 1, len(excess) - 1)], 1e-300), 0, 1)
        ends.append((barrier, top))
    return np.array(ends)


def _dividend_extent(problem: MaximalDividends) -> float:
    """Zooms in from a surplus above which paying is known to be best, until the top barrier is well resolved."""
    gross = checked_net_process(problem.model, None)
    noise = 0.0 if gross.sigma is None else float(gross.sigma / np.sqrt(problem.discount))
    least = 12 * float(gross.scale) if gross.outflow > 0 else 0.01 * noise
    extent = 1.5 * max(float(gross.premium), 0) / problem.discount + noise + least
    while True:
        wanted = max(3 * _dividends(problem, extent, [], PILOT_SIZE).policy.barrier, least, extent / 3)
        if wanted > 0.8 * extent:
            return extent
        extent = wanted
