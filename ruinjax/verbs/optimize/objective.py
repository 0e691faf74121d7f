"""A solver's answer as a function on the unit box, with gradients by autodiff where the solver can be traced."""

import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.core.devices import in_threads, local_devices
from ruinjax.core.errors import InputError
from ruinjax.core.kernels import compiled
from ruinjax.core.spec import swapped
from ruinjax.core.types import Scalar, Tensor, Vector
from ruinjax.methods.method import Method
from ruinjax.problems.dates import TimedProblem
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital
from ruinjax.verbs.optimize.goal import Gauge
from ruinjax.verbs.optimize.space import Space
from ruinjax.verbs.optimize.targets import RuinTarget

# A solver that cannot be traced is differenced over this part of the box.
NUDGE = 2e-3


def _logarithm(problem: Problem, space: Space, method: Method, target: RuinTarget | None, z: Vector) -> Scalar:
    problem = problem.replace(dict(zip(space.names, space.values(z), strict=True)))
    problem = problem if target is None else target.ruin(problem)
    result = method.capital(problem) if isinstance(problem, RequiredCapital) else method.run(problem)
    value = jnp.where(jnp.isfinite(result.error), result.value, jnp.nan).reshape(())
    return (space.gauge if target is None else Gauge(None)).of(value)


@compiled("dates")
def _along(
    stated: tuple[Problem, Space, Method, RuinTarget | None],
    z: Tensor,
    direction: Tensor,
    dates: tuple[float, float] | None,
) -> tuple[Tensor, Tensor]:
    """The logarithm and its slope, for one point or a batch.

    `dates` repeats a horizon and its check period, which fix the number of periods and so must be known.
    """
    problem = stated[0] if dates is None else swapped(stated[0], finite_horizon=dates[0], check_period=dates[1])

    def one(point: Vector, tangent: Vector) -> tuple[Tensor, Tensor]:
        # Forward mode: there are few fields, and it compiles faster and passes through while loops.
        return jax.jvp(functools.partial(_logarithm, problem, *stated[1:]), (point,), (tangent,))

    return one(z, direction) if z.ndim == 1 else jax.vmap(one)(z, direction)


class Objective:
    """The logarithm of the answer to `problem` or, with a `target`, of the ruin probability that it limits."""

    def __init__(self, problem: Problem, space: Space, method: Method, target: RuinTarget | None) -> None:
        sample = space.sound_problem(problem)
        sample = sample if target is None else target.ruin(sample)
        period = getattr(problem, "check_period", None)
        dates = None if period is None else (float(cast(TimedProblem, problem).horizon), float(period))
        self.is_traced = method.can_trace(sample)
        self.logarithm = functools.partial(_logarithm, problem, space, method, target)
        self._kernel = functools.partial(_along, (problem, space, method, target), dates=dates)
        self._directions = np.eye(len(space.names))
        self._plain_value, self._value_and_slope = functools.cache(self._plainly), functools.cache(self._traced)

    def at(self, z: np.ndarray, with_slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The value at each row of `z`, and the gradient, which may be left incomplete unless `with_slopes`."""
        if not self.is_traced:
            return self._differenced(z, with_slopes)
        fields = z.shape[1] if with_slopes else 1
        if local_devices()[0].platform != "cpu":
            found = np.transpose(self._kernel(np.repeat(z, fields, 0), np.tile(self._directions[:fields], (len(z), 1))))
        else:
            # A CPU gains nothing from a batch, which takes twice as long to compile.
            asked = [(tuple(point), field) for point in z.tolist() for field in range(fields)]
            tasks = [functools.partial(self._value_and_slope, *pair) for pair in dict.fromkeys(asked)]
            # The first compiles the kernel before the threads race to.
            tasks[0]()
            in_threads(tasks[1:])
            found = np.array([self._value_and_slope(*pair) for pair in asked])
        return found[::fields, 0], np.broadcast_to(found[:, 1].reshape(len(z), fields), z.shape)

    def _traced(self, point: tuple[float, ...], field: int) -> tuple[float, float]:
        value, slope = self._kernel(np.array(point), self._directions[field])
        return float(value), float(slope)

    def _plainly(self, point: tuple[float, ...]) -> float:
        try:
            return float(self.logarithm(np.array(point)))
        except InputError:
            return math.nan

    def _differenced(self, z: np.ndarray, with_slopes: bool) -> tuple[np.ndarray, np.ndarray]:
        def at(points: np.ndarray) -> np.ndarray:
            return np.array([self._plain_value(tuple(point)) for point in points.tolist()])

        here, gradient = at(z), np.zeros(z.shape)
        for field, nudge in enumerate(self._directions * NUDGE if with_slopes else []):
            ends = [np.clip(z + side * nudge, 0, 1) for side in (-1, 1)]
            (low, left), (high, right) = (
                (np.where(np.isnan(v := at(end)), here, v), np.where(np.isnan(v), z[:, field], end[:, field]))
                for end in ends
            )
            gradient[:, field] = (high - low) / np.maximum(right - left, 1e-300)
        return here, gradient
