"""Descent on the answers of a solver, from several starts."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ruinjax.core.progress import progress_bar
from ruinjax.core.types import Matrix, Real, Vector
from ruinjax.methods.method import Method
from ruinjax.problems.problem import Problem
from ruinjax.verbs.optimize.goal import Descent, penalty, require_some, sign
from ruinjax.verbs.optimize.objective import NUDGE, Objective
from ruinjax.verbs.optimize.quasi_newton import State, resumed, started, stepped
from ruinjax.verbs.optimize.space import Space, best_apart
from ruinjax.verbs.optimize.targets import RuinTarget

if TYPE_CHECKING:
    import optax

_SCREENED_PER_FIELD = 32
_SMALLEST_MOVE = 2e-8
_MULTIPLIER_ROUNDS = 10
_STIFFENING = 4
# The search aims this far inside a target, in the logarithm, so that it ends on the right side.
_MARGIN = 2e-7
# The noise of a solver that cannot be traced needs a wider margin.
_ROUGH_MARGIN = 1e-3


def _default_update(gradient: Matrix, states: list[State], z: Matrix, loss: Vector) -> tuple[Matrix, list[State]]:
    steps = [stepped(*row) for row in zip(gradient, states, z, loss, strict=True)]
    return np.array([move for move, _ in steps]), [state for _, state in steps]


class SolverSearch:
    def __init__(
        self, problem: Problem, space: Space, optimizer: "optax.GradientTransformation | None", starts: int, steps: int
    ) -> None:
        self.problem, self.space, self.sign = problem, space, sign(problem)
        self.optimizer, self.starts, self.steps = optimizer, starts, steps

    def descend(self, methods: list[Method], target: RuinTarget | None, start: np.ndarray | None = None) -> Descent:
        """`methods` holds the one for the objective and, with a target, the one for its ruin probability."""
        self.target = target
        self.objectives = [
            Objective(self.problem, self.space, *pair) for pair in zip(methods, (None, target), strict=False)
        ]
        self.is_smooth = all(objective.is_traced for objective in self.objectives)
        self.multiplier, self.stiffness = np.zeros(self.starts), 20.0
        self.state: list[State] | None = None
        z = self._screen() if start is None else np.tile(start, (self.starts, 1))
        trail: list[tuple[np.ndarray, np.ndarray]] = []
        with progress_bar("searching", None) as report:
            for _ in range(_MULTIPLIER_ROUNDS):
                z, settled = self._minimise(z, trail, report)
                loss, _, logarithm, excess = self._evaluate(z)
                missed = np.abs(np.maximum(excess, -self.multiplier / self.stiffness))
                best = int(np.argmin(loss))
                if missed[best] < (_MARGIN if self.is_smooth else _ROUGH_MARGIN):
                    break
                self.multiplier = np.nan_to_num(penalty(excess, self.multiplier, self.stiffness)[1])
                self.stiffness *= _STIFFENING
        point = self._snapped(z[best], best) if target is None else z[best]
        return Descent(
            point,
            bool(settled[best]),
            *(np.array(part) for part in zip(*trail, (z, self.space.gauge.undone(logarithm)), strict=True)),
        )

    def answers(self, point: np.ndarray) -> list[float]:
        """The answer and, with a target, its ruin probability, on the grids of the last descent."""
        _, _, logarithm, excess = self._evaluate(np.tile(point, (self.starts, 1)))
        ruin = [] if self.target is None else [np.exp(excess[0] - self._margin) * self.target.probability]
        return [float(self.space.gauge.undone(logarithm[0])), *ruin]

    def _evaluate(
        self, z: np.ndarray, with_slopes: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The loss, its gradient, the logarithm of the answer and the excess over the target."""
        logarithm, gradient = self.objectives[0].at(z, with_slopes)
        loss, gradient, excess = self.sign * logarithm, self.sign * gradient, np.full(len(z), -1.0)
        if self.target is not None:
            ruin, slope = self.objectives[1].at(z, with_slopes)
            excess = ruin - np.log(self.target.probability) + self._margin
            cost, pull = map(np.asarray, penalty(excess, self.multiplier, self.stiffness))
            loss, gradient = loss + cost, gradient + pull[:, None] * slope
        return np.where(np.isnan(loss), np.inf, loss), gradient, logarithm, excess

    def try_out(self, method: Method, target: RuinTarget) -> None:
        Objective(self.problem, self.space, method, target).at(np.full((self.starts, len(self.space.names)), 0.5))

    @property
    def _margin(self) -> float:
        return _MARGIN if self.is_smooth else _ROUGH_MARGIN

    def _screen(self) -> np.ndarray:
        count = _SCREENED_PER_FIELD * len(self.space.names) ** 2
        batches = -(-(count if self.is_smooth else count // 4) // self.starts)
        points = self.space.sample(batches * self.starts)
        losses = np.concatenate([self._evaluate(batch, False)[0] for batch in np.split(points, batches)])
        require_some(losses)
        return best_apart(points, losses, self.starts)

    def _minimise(
        self, z: np.ndarray, trail: list[tuple[np.ndarray, np.ndarray]], report: Callable[[int], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        update: Callable[..., tuple[Matrix, PyTree]]
        if self.optimizer is None:
            update, state = _default_update, [started(point) for point in z]
            if self.state is not None:
                state = [resumed(*pair, _STIFFENING) for pair in zip(state, self.state, strict=True)]
        else:
            import optax

            optimizer = optax.with_extra_args_support(self.optimizer)
            update, state = self._update_with(optimizer), jax.vmap(optimizer.init)(z)
        best, least = z, np.full(len(z), np.inf)
        for _ in range(self.steps):
            loss, gradient, logarithm, _ = self._evaluate(z)
            trail.append((z, self.space.gauge.undone(logarithm)))
            report(len(trail))
            better = loss < least + 1e-9 * (self.optimizer is None)
            best, least = np.where(better[:, None], z, best), np.minimum(loss, least)
            move, state = update(gradient if self.optimizer is None else np.nan_to_num(gradient), state, z, loss)
            moved = np.clip(z + np.nan_to_num(move), 0, 1)
            if self.optimizer is not None:
                # Other optimisers cannot see that a point has no answer, so they are led back towards one that has.
                moved = np.where(np.isfinite(loss)[:, None], moved, (z + best) / 2)
            settled, z = np.abs(moved - z).max(1) < (_SMALLEST_MOVE if self.is_smooth else NUDGE / 20), moved
            if settled.all():
                break
        if self.optimizer is None:
            self.state = state
            return best, settled
        # A small step may only mean a small learning rate, so these are judged by the slope that is left.
        return best, np.abs(np.clip(best - self._evaluate(best)[1], 0, 1) - best).max(1) < 1e-3

    def _update_with(self, optimizer: "optax.GradientTransformationExtraArgs") -> Callable[..., tuple[Matrix, PyTree]]:
        def one(gradient: Real, state: PyTree, z: Real, loss: Real, multiplier: Real) -> tuple[Vector, PyTree]:
            def loss_at(point: Real) -> Real:
                inside = jnp.where(point < 0, 0, jnp.where(point > 1, 1, point))
                total = self.sign * self.objectives[0].logarithm(inside)
                if self.target is None:
                    return total
                ruin = self.objectives[1].logarithm(inside)
                return total + penalty(ruin - np.log(self.target.probability) + _MARGIN, multiplier, self.stiffness)[0]

            return optimizer.update(gradient, state, z, value=loss, grad=gradient, value_fn=loss_at)

        return functools.partial(lambda step, *args: step(*args, self.multiplier), jax.jit(jax.vmap(one)))

    def _snapped(self, point: np.ndarray, row: int) -> np.ndarray:
        """Moves a field to a bound that is as good: far out, a retention has too little slope to get there."""
        for field in range(len(point)):
            trials = [point, *(np.where(np.arange(len(point)) == field, end, point) for end in (0, 1))]
            here, low, high = (self._evaluate(np.tile(trial, (self.starts, 1)), False)[0][row] for trial in trials)
            point = trials[2] if high <= min(here, low) + 1e-9 else trials[1] if low <= here + 1e-9 else point
        return point
