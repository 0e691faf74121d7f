"""The `MonteCarlo` method: from tallies to an answer with a standard error."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import numpy as np

from ruinjax.core.devices import core_count
from ruinjax.core.features import NONE, Has
from ruinjax.core.progress import announce
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import choice, number, whole
from ruinjax.core.types import Real
from ruinjax.methods.method import Method, Route
from ruinjax.methods.montecarlo.capital import simulated_capital
from ruinjax.methods.montecarlo.driver import simulate_until
from ruinjax.methods.montecarlo.plan import MAX_STEPS, PLANNERS
from ruinjax.methods.montecarlo.run import LEAST_HITS, Plan, Request, Run, estimate
from ruinjax.methods.montecarlo.tally import Tally
from ruinjax.methods.montecarlo.walker import Walker
from ruinjax.numerics.random import MAX_PATHS, child_seed
from ruinjax.problems.problem import ControlProblem, Problem
from ruinjax.problems.ruin import RequiredCapital, RuinProbability

DEFAULT_PATHS = 100_000
_DEFAULT_STEPS = 3 * 10**8
_PATHS_FOR_RTOL = 10**8
_PILOT_PATHS = 4096
# A slow machine's pace, for saying how long a run will take.
_STEPS_A_SECOND_AND_CORE = 4e7
_ANYTHING = frozenset(Has) - {Has.TRACED}


class Sample(eqx.Module):
    """How a simulated answer came about. All but `steps` have the shape of `u`."""

    paths: Real
    hits: Real
    """Paths with a score other than 0: under path counting, the ruined ones."""
    unfinished: Real
    counted: Real
    """Whether the estimate is a plain count of ruined paths."""
    upper_bound: Real
    """A one-sided 95% confidence bound."""
    steps: int
    estimators: tuple[str, ...] = eqx.field(static=True)
    effective_paths: Real | None = None
    """How many paths of equal weight the estimate is worth."""


def _endless_count(method: "MonteCarlo", problem: Problem) -> str | None:
    is_endless = isinstance(problem, RuinProbability) and problem.finite_horizon is None and method.estimator == "crude"
    return "path counting needs a finite horizon; use estimator='auto'" if is_endless else None


def _simulated(planner: Callable[..., Plan], method: "MonteCarlo", problem: Problem) -> Result:
    known, runs = planner(problem, method.request())
    paths = method.paths or (0 if method.rtol else min(DEFAULT_PATHS, 4096))
    steps = sum(paths * min(run.events, method.max_steps) for run in runs if run.events < math.inf)
    announce("simulating", steps / _STEPS_A_SECOND_AND_CORE / core_count())
    return method.assembled(
        problem, known, runs, [method.tally(run.walker, run.levels, len(run.points)) for run in runs]
    )


class MonteCarlo(Method):
    """Simulation from claim to claim. The error is one standard error, plus the estimated bias of any approximation.

    It runs `paths` paths: by default 100,000, or fewer once they have taken 3e8 steps. With `rtol` it stops when every
    standard error is at most that part of its value, and `paths`, by default 1e8, is the most it may use. `estimator`
    is "auto", "crude", "tilted" or "conditional".

    Variates are drawn in "single" or "double" `precision`; sums are always double. A path that is still going after
    `max_steps` steps counts as ruined, widens the error and sets the status. So do weights that amount to
    too few paths. Reference: Asmussen and Glynn (2007).

    >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
    >>> found = rj.solve(rj.RuinProbability(model, u=100), rj.MonteCarlo(paths=10_000))
    >>> print(f"{found.value:.0e}", found.diagnostics.estimators)
    4e-08 ('tilted',)
    """

    statistical: ClassVar[bool] = True
    routes: ClassVar[tuple[Route, ...]] = (
        *(
            Route(kind, functools.partial(_simulated, planner), NONE, _ANYTHING, _endless_count)
            for kind, planner in PLANNERS.items()
        ),
    )
    paths: int | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    estimator: str = eqx.field(static=True)
    precision: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        paths: int | None = None,
        rtol: float | None = None,
        seed: int = 0,
        estimator: str = "auto",
        *,
        precision: str = "single",
        max_steps: int = 2_000_000,
    ) -> None:
        self.paths = None if paths is None else whole("paths", paths, 2, MAX_PATHS)
        self.rtol = None if rtol is None else number("rtol", rtol, above=0, most=1)
        self.seed = whole("seed", seed, 0, 2**63 - 1)
        self.estimator = choice("estimator", estimator, ("auto", "crude", "tilted", "conditional"))
        self.precision = choice("precision", precision, ("single", "double"))
        self.max_steps = whole("max_steps", max_steps, 1, MAX_STEPS)

    def route(self, problem: Problem) -> Route | str:
        found = super().route(problem)
        if isinstance(found, str) and Has.TRACED in problem.features:
            return "it cannot run under jit, grad or vmap; simulated_gradient(...) gives its derivatives"
        return f"{found}; cross_validate simulates an optimal policy" if isinstance(problem, ControlProblem) else found

    def capital(self, problem: RequiredCapital) -> Result:
        return simulated_capital(problem, self, self.paths or DEFAULT_PATHS)

    def request(self) -> Request:
        def pilot(walker: Walker) -> Tally:
            paths, seed = min(self.paths or DEFAULT_PATHS, _PILOT_PATHS), child_seed(self.seed, 2**40)
            return simulate_until(walker, np.zeros(1), paths, None, seed, self.max_steps, self.precision == "double")

        # A hundredth of the largest standard error that path counting could have.
        negligible = min(0.005 / math.sqrt(self.paths or DEFAULT_PATHS), 1e-3 * (self.rtol or 1))
        return Request(self.estimator, self.paths or DEFAULT_PATHS, negligible, pilot)

    def planned(self, problem: Problem) -> Plan:
        return PLANNERS[type(problem)](problem.with_finite_mean(), self.request())

    def tally(self, walker: Walker, levels: np.ndarray | None = None, rows: int | None = None) -> Tally:
        """Only the first `rows` estimates count towards `rtol`."""

        def is_enough(tally: Tally) -> bool:
            return bool(tally.unfinished > 0) or bool(
                tally.steps > _DEFAULT_STEPS if self.rtol is None else self._is_precise(tally, rows)
            )

        paths = self.paths or (DEFAULT_PATHS if self.rtol is None else _PATHS_FOR_RTOL)
        enough, points = (
            None if self.paths and self.rtol is None else is_enough,
            np.zeros(1) if levels is None else levels,
        )
        return simulate_until(walker, points, paths, enough, self.seed, self.max_steps, self.precision == "double")

    def _is_precise(self, tally: Tally, rows: int | None = None) -> bool:
        close = tally.standard_error <= (self.rtol or np.inf) * np.abs(tally.mean)
        return bool(np.all((close & (tally.hits >= LEAST_HITS))[:rows]))

    def assembled(self, problem: Problem, known: np.ndarray, runs: list[Run], tallies: list[Tally]) -> Result:
        value, is_probability = known.astype(float), problem.is_probability
        error, paths, hits, unfinished, effective = np.zeros((5, value.size))
        counted, statuses = np.zeros(value.size, bool), [Status.OK]
        for run, whole_tally in zip(runs, tallies, strict=True):
            at, tally, coarser = run.points, run.rows_of(whole_tally), None
            if run.coarser is not None:
                again = self.replace({"paths": max(int(tally.paths), 2), "rtol": None})
                coarser = run.rows_of(again.tally(run.coarser, run.levels))
            value[at], error[at], status = estimate(run, tally, coarser, is_probability)
            paths[at], hits[at], unfinished[at], effective[at] = (
                tally.paths,
                tally.hits,
                tally.unfinished,
                tally.effective_paths,
            )
            counted[at] = is_probability and run.estimator == "crude" and run.bias is None and coarser is None
            statuses += [
                status,
                Status.OK if self.rtol is None or self._is_precise(tally) else Status.TOLERANCE_NOT_MET,
            ]
        upper = np.where(hits > 0, value + 1.645 * error, value + error)
        parts = [problem.shaped(part) for part in (value, error, paths, hits, unfinished, counted, upper, effective)]
        steps, estimators = (
            sum(int(tally.steps) for tally in tallies),
            tuple(dict.fromkeys(run.estimator for run in runs)),
        )
        sample = Sample(parts[2], parts[3], parts[4], parts[5], parts[6], steps, estimators, parts[7])
        return Result(parts[0], parts[1], max(status.code for status in statuses), self.name, sample, statistical=True)
