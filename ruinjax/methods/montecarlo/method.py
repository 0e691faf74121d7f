"""The `MonteCarlo` method: from tallies to an answer with a standard error."""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ruinjax.errors import InputError, wrong
from ruinjax.methods.method import Method
from ruinjax.methods.montecarlo.driver import Tally, simulate_until
from ruinjax.methods.montecarlo.flow import as_compound_poisson
from ruinjax.methods.montecarlo.plan import Run, final_process, plan
from ruinjax.numerics.random import MAX_PATHS
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.worst_case import WorstCaseRuin
from ruinjax.reinsurance.net import NetProcess, checked_net_process
from ruinjax.reinsurance.surplus_policy import SurplusPolicy
from ruinjax.results import Result, Status
from ruinjax.spec import Spec, choice, number, whole
from ruinjax.tracing import Real, has_tracers, is_staged

DEFAULT_PATHS = 100_000
_DEFAULT_STEPS = 3 * 10**8
MAX_STEPS = 30_000_000
_PATHS_FOR_RTOL = 10**8
# Stopping on a variance estimated from fewer nonzero scores would favour runs that underestimate it.
_LEAST_HITS = 100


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


class MonteCarlo(Method):
    """Simulation from claim to claim, with no time step. The error is one standard error.

    It runs `paths` paths: by default 100,000, or fewer once they have taken 3e8 steps. With `rtol` it stops when every
    standard error is at most that part of its value, and `paths`, by default 1e8, is the most it may use. `estimator`
    is "auto", "crude", "tilted" or "conditional".

    Variates are drawn in "single" or "double" `precision`; sums are always double. A path that is still going after
    `max_steps` steps counts as ruined, widens the error and sets the status.
    """

    statistical: ClassVar[bool] = True
    needs_levy: ClassVar[bool] = False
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

    def obstacle(self, problem: Problem) -> str | None:
        if not isinstance(problem, RuinProbability | BarrierProblem | WorstCaseRuin):
            return f"it does not solve {type(problem).__name__}; cross_validate simulates an optimal policy"
        if has_tracers(problem) or is_staged():
            return "it cannot run under jit, grad or vmap; simulated_gradient(...) gives its derivatives"
        has_dates = getattr(problem, "check_period", None) is not None
        if not problem.model.is_levy and has_dates:
            return "check dates need Poisson arrivals"
        if has_dates and isinstance(problem.reinsurance, SurplusPolicy):
            return "a policy of the surplus needs continuous checking"
        if isinstance(problem, RuinProbability) and problem.finite_horizon is None and self.estimator == "crude":
            return "path counting needs a finite horizon; use estimator='auto'"
        return None

    def run(self, problem: RuinProbability | BarrierProblem) -> Result:
        known, runs = self.planned(problem)
        return self.assembled(problem, known, runs, [self.tally(run.walker) for run in runs])

    def planned(self, problem: Any) -> tuple[np.ndarray, list[Run]]:
        """The answers that need no paths, and the runs for the others."""
        net = checked_net_process(problem.model, problem.treaty)
        self._refuse_long_paths(problem, net)
        value, known = _known_answers(problem, net)
        # A hundredth of the largest standard error that path counting could have.
        negligible = min(0.005 / math.sqrt(self.paths or DEFAULT_PATHS), 1e-3 * (self.rtol or 1))
        return value, [] if known.all() else plan(problem, net, self.estimator, np.flatnonzero(~known), negligible)

    def assembled(self, problem: Any, known: np.ndarray, runs: list[Run], tallies: list[Tally]) -> Result:
        value, is_probability = known.copy(), not isinstance(problem, BarrierProblem)
        error, paths, hits, unfinished = np.zeros((4, value.size))
        counted, status, steps = np.zeros(value.size, bool), Status.OK, 0
        for run, tally in zip(runs, tallies, strict=True):
            at = run.points
            value[at], error[at], outcome = self._estimate(tally, run, is_probability)
            paths[at], hits[at], unfinished[at] = tally.paths, tally.hits, tally.unfinished
            counted[at] = run.estimator == "crude" and is_probability
            status, steps = max(status, outcome, key=lambda s: s.code), steps + int(tally.steps)
        upper = np.where(hits > 0, value + 1.645 * error, value + error)
        parts = [
            part.reshape(np.shape(problem.u))[()] for part in (value, error, paths, hits, unfinished, counted, upper)
        ]
        estimators = tuple(dict.fromkeys(run.estimator for run in runs))
        sample = Sample(parts[2], parts[3], parts[4], parts[5], parts[6], steps, estimators)
        return Result(parts[0], parts[1], status.code, self.name, sample, statistical=True)

    def tally(self, walker: Any) -> Tally:
        paths = self.paths or (DEFAULT_PATHS if self.rtol is None else _PATHS_FOR_RTOL)
        enough = None if self.paths and self.rtol is None else self._enough
        return simulate_until(walker, paths, enough, self.seed, self.max_steps, self.precision == "double")

    def _enough(self, tally: Tally) -> bool:
        return tally.unfinished > 0 or (tally.steps > _DEFAULT_STEPS if self.rtol is None else self._precise(tally))

    def _precise(self, tally: Tally) -> bool:
        close = tally.standard_error <= (self.rtol or np.inf) * np.abs(tally.mean)
        return bool(np.all(close & (tally.hits >= _LEAST_HITS)))

    def _estimate(self, tally: Tally, run: Run, is_probability: bool) -> tuple[Real, Real, Status]:
        value, error, lost = tally.mean, tally.standard_error, tally.unfinished / tally.paths
        status = Status.OK
        if is_probability:
            # Scores lie in [0, 1], so if all were 0, or all 1, the mean is within this of them with 95% confidence.
            unseen = -math.expm1(math.log(0.05) / tally.paths)
            error = np.where((tally.hits == 0) | ((error == 0) & (value == 1)), unseen, error)
            status = Status.NO_RUIN_SEEN if (tally.hits == 0).any() else status
        if self.rtol is not None and not self._precise(tally):
            status = Status.TOLERANCE_NOT_MET
        if lost > 0:
            bounded = is_probability and run.estimator != "conditional"
            value, error, status = (
                value + lost * is_probability,
                error + (lost if bounded else np.inf),
                Status.STEP_LIMIT,
            )
        return value * run.factor + (1 - value) * run.beyond, error * run.factor + run.beyond, status

    def _refuse_long_paths(self, problem: Spec, net: NetProcess) -> None:
        horizon = getattr(problem, "finite_horizon", None)
        if horizon is not None and (claims := as_compound_poisson(net)[0] * horizon) > MAX_STEPS:
            raise wrong("horizon", horizon, f"means {claims:.3g} claims on a path, past the limit of {MAX_STEPS:,}")


def _known_answers(problem: RuinProbability | BarrierProblem, net: NetProcess) -> tuple[np.ndarray, np.ndarray]:
    """The answers that no finite simulation could give, or needs to, and which points they are for."""
    u, noisy = np.ravel(problem.u), net.sigma is not None
    if isinstance(problem, WorstCaseRuin):
        return np.zeros(u.shape), np.zeros(u.shape, bool)
    if isinstance(problem, BarrierProblem):
        if not net.risky and not hasattr(problem, "discount"):
            raise InputError("reinsurance: everything is ceded, so ruin never comes; retain something")
        return u * float(hasattr(problem, "discount")), np.full(u.shape, noisy and problem.barrier == 0)
    certain = noisy & (problem.check_period is None) & ((u == 0) | (problem.barrier == 0))
    if problem.finite_horizon is None:
        if isinstance(problem.reinsurance, SurplusPolicy):
            net, barrier = final_process(problem), min(problem.barrier, problem.reinsurance.barrier)
            return (doomed := np.asarray(net.doomed(u, barrier))).astype(float), doomed
        certain = np.asarray(net.doomed(u, problem.barrier))
    return certain.astype(float), certain | (not net.risky)
