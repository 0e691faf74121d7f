"""Stochastic descent on simulated gradients. Every step has paths of its own."""

from collections.abc import Callable
from typing import cast

import numpy as np
import optax

from ruinjax.core.errors import InputError, NotApplicableError
from ruinjax.core.progress import progress_bar
from ruinjax.methods.method import Method
from ruinjax.methods.montecarlo.gradient import value_and_gradient
from ruinjax.methods.montecarlo.method import DEFAULT_PATHS, MonteCarlo
from ruinjax.numerics.random import child_seed
from ruinjax.problems.problem import Problem
from ruinjax.verbs.optimize.goal import Descent, Gauge, penalty, require_some, sign
from ruinjax.verbs.optimize.space import Space, best_apart
from ruinjax.verbs.optimize.targets import RuinTarget

_SCREENED_PER_FIELD = 12
_STIFFNESS = 2.0


class SimulatorSearch:
    def __init__(
        self, problem: Problem, space: Space, optimizer: "optax.GradientTransformation | None", starts: int, steps: int
    ) -> None:
        self.problem, self.space, self.starts, self.steps = problem, space, starts, steps
        self.optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.04, steps, alpha=0.1), b1=0.5, b2=0.9)

    def descend(self, methods: list[Method], target: RuinTarget | None) -> Descent:
        self.method = cast(MonteCarlo, methods[0])
        self.target, self.draws = target, 0
        full = self.method.paths or DEFAULT_PATHS
        batch = max(full // 20, 1000)
        points = self.space.sample(_SCREENED_PER_FIELD * len(self.space.names) ** 2)
        common = self._fresh(batch)
        losses = np.array([self._evaluate(point, common, 0.0)[0] for point in points])
        require_some(losses)
        with progress_bar("searching", self.starts * self.steps) as report:
            runs = [self._run(start, batch, report) for start in best_apart(points, losses, self.starts)]
        common = self._fresh(full)
        finals = [self._evaluate(point, common, multiplier) for point, multiplier, _ in runs]
        best = int(np.argmin([final[0] for final in finals]))
        point, (_, gradient, noise, _, _) = runs[best][0], finals[best]
        # Settled if the slope left is noise, or would gain under a thousandth across a twentieth of the range.
        left = np.abs(np.clip(point - gradient, 0, 1) - point)
        points = np.stack([[point for point, _ in run[2]] for run in runs], axis=1)
        values = np.stack([[value for _, value in run[2]] for run in runs], axis=1)
        return Descent(
            point, bool(np.all(left <= np.maximum(4 * noise, 0.02 + 0.2 * (runs[best][1] > 0)))), points, values
        )

    def _fresh(self, paths: int) -> MonteCarlo:
        """Paths of a new seed. The method's own seed is left for judging the optimum."""
        self.draws += 1
        seed = child_seed(self.method.seed, self.draws)
        return self.method.replace({"paths": paths, "rtol": None, "seed": seed})

    def _run(
        self, z: np.ndarray, batch: int, report: Callable[[int], None]
    ) -> tuple[np.ndarray, float, list[tuple[np.ndarray, float]]]:
        optimizer = optax.with_extra_args_support(self.optimizer)
        state, multiplier, last_good, trail = optimizer.init(z), 0.0, z, []
        for _ in range(self.steps):
            loss, gradient, _, value, pull = self._evaluate(z, self._fresh(batch), multiplier)
            report(self.draws)
            if not np.isfinite(loss):
                z = (z + last_good) / 2
                trail.append((last_good, np.nan))
                continue
            trail.append((z, value))
            move, state = optimizer.update(gradient, state, z, value=loss)
            last_good, z, multiplier = z, np.clip(z + np.asarray(move), 0, 1), multiplier + 0.15 * (pull - multiplier)
        late = np.array([point for point, _ in trail[len(trail) * 3 // 5 :]])
        median = np.median(late, axis=0)
        return np.where((median == 0) | (median == 1), median, late.mean(0)), multiplier * (multiplier > 1e-3), trail

    def _evaluate(
        self, z: np.ndarray, method: MonteCarlo, multiplier: float
    ) -> tuple[float, np.ndarray, np.ndarray, float, float]:
        """The loss, its gradient and that gradient's standard error in the unit box, the answer, and the multiplier."""

        def logarithmic(derived: Derived, gauge: Gauge) -> tuple[float, np.ndarray, np.ndarray]:
            means, errors = value_and_gradient(problem, self.space.names, method, derived)
            slopes = self.space.slopes(z) * gauge.slope(means[0, 0])
            # Where no path scored, the logarithm is as steep as can be.
            return means[0, 0], np.clip(means[1:, 0] * slopes, -1e3, 1e3), np.minimum(errors[1:, 0] * slopes, 1e3)

        try:
            problem = self.problem.replace(dict(zip(self.space.names, np.asarray(self.space.values(z)), strict=True)))
            value, gradient, noise = logarithmic(lambda same: same, self.space.gauge)
            loss, gradient, pull = sign(problem) * float(self.space.gauge.of(value)), sign(problem) * gradient, 0.0
            if self.target is not None:
                ruin, slope, spread = logarithmic(self.target.ruin, Gauge(None))
                cost, pull = map(
                    float, penalty(np.log(max(ruin, 1e-280) / self.target.probability), multiplier, _STIFFNESS)
                )
                loss, gradient, noise = loss + cost, gradient + pull * slope, np.hypot(noise, pull * spread)
        except NotApplicableError:
            raise
        except InputError:
            return np.inf, 0 * z, 0 * z, np.nan, multiplier
        return loss, gradient, noise, value, pull
