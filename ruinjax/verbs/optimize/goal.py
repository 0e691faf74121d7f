"""What both searches share: the loss, the penalty for a missed target, and the record of a descent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ruinjax.core.errors import InputError
from ruinjax.core.types import Real
from ruinjax.problems.problem import Problem


def sign(problem: Problem) -> float:
    """The loss is this times the logarithm of the answer, so that it has no unit."""
    return -1.0 if problem.seeks_most else 1.0


def penalty(excess: Real, multiplier: Real, stiffness: Real) -> tuple[Real, Real]:
    """The augmented Lagrangian's term for `excess` <= 0, and its derivative, which is also the next multiplier."""
    pull = jnp.maximum(multiplier + stiffness * excess, 0)
    return (pull**2 - multiplier**2) / (2 * stiffness), pull


def require_some(losses: np.ndarray) -> None:
    if not np.isfinite(losses).any():
        raise InputError(
            "over: no point tried within these bounds has an answer; the treaties there cost more than the premium, or "
            "leave no net profit. Allow more to be retained"
        )


class Descent(NamedTuple):
    """The best point in the unit box, and the points and answers of every start at every step."""

    point: np.ndarray
    settled: bool
    points: np.ndarray
    values: np.ndarray
