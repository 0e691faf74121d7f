"""One estimator on some points of a problem, and what its tally says about them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ruinjax.core.results import Status
from ruinjax.core.types import Real, Scalar
from ruinjax.methods.montecarlo.tally import Tally
from ruinjax.methods.montecarlo.walker import Walker

# Stopping on a variance estimated from fewer nonzero scores would favour runs that underestimate it.
LEAST_HITS = 100
# Weights that amount to fewer equal paths than this cannot support a standard error.
_LEAST_EFFECTIVE_PATHS = 30
# Below about this probability, "auto" leaves path counting for an estimator made for rare events.
RARE = 2e-3
_NO_LEVELS = np.zeros(1)


class Request(NamedTuple):
    """What a plan needs to know of the method."""

    estimator: str
    paths: int
    negligible: float
    """A probability that an endless path may leave out."""
    pilot: Callable[[Walker], Tally]
    """A short run on paths of its own."""


class Run(NamedTuple):
    """A walker whose values at `levels`, times `factor` and plus `offset`, estimate the answers at `points`."""

    estimator: str
    walker: Walker
    points: np.ndarray
    levels: np.ndarray = _NO_LEVELS
    factor: Real = 1.0
    offset: Scalar = 0.0
    beyond: float = 0.0
    """The estimated ruin probability of the paths that escape."""
    bias: Callable[[np.ndarray], Real] | None = None
    """From the estimates to the error of any approximation in them."""
    coarser: Walker | None = None
    """The same on longer steps, where time is stepped."""
    unseen: Real = 0.0
    """About how much of the answer lies on paths too unusual for this estimator to meet."""
    events: float = 0.0
    """About how many a path has, where that is known."""

    @property
    def is_weighted(self) -> bool:
        return self.estimator not in ("crude", "escape", "controlled")

    def rows_of(self, tally: Tally) -> Tally:
        """Without the rows that only fill a kernel's shape."""
        return Tally(*tally[:3], *(part[: len(self.points)] for part in tally[3:]))


class Plan(NamedTuple):
    known: np.ndarray
    """The answers that need no paths; the runs fill in the others."""
    runs: list[Run]


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    status: Status


def estimate(run: Run, tally: Tally, coarser: Tally | None, is_probability: bool) -> Estimate:
    value, error, lost, status = tally.mean, tally.standard_error, tally.unfinished / tally.paths, Status.OK
    if run.is_weighted or not is_probability:
        # A variance that hangs on one path is too small more often than not, so allow for another such path.
        outlier = np.maximum(tally.largest - np.abs(value), 0)
        error = error + np.where(outlier**2 > tally.scatter / 4, outlier / tally.paths, 0)
    if is_probability:
        # If all values were 0, or all 1, the mean is within this of them with 95% confidence.
        unseen = -math.expm1(math.log(0.05) / tally.paths)
        error = np.where((tally.hits == 0) | ((error == 0) & (value == 1)), unseen, error)
        status = Status.NO_RUIN_SEEN if (tally.hits == 0).any() else status
    if run.is_weighted:
        is_thin = (tally.hits > 0) & (tally.effective_paths < min(_LEAST_EFFECTIVE_PATHS, tally.paths / 10))
        is_blind = run.unseen > np.maximum(2 * error, 0.05 * value) * run.factor
        error = np.where(is_thin, np.maximum(error, 3 * np.abs(value)), error) + np.where(
            is_blind, run.unseen / run.factor, 0
        )
        status = Status.TOLERANCE_NOT_MET if np.any(is_thin | is_blind) else status
    if coarser is not None:
        error = np.hypot(error, value - coarser.mean)
    if lost > 0:
        is_bounded = is_probability and run.estimator not in ("conditional", "mixed")
        value, error, status = (
            value + lost * is_probability,
            error + (lost if is_bounded else np.inf),
            Status.STEP_LIMIT,
        )
    value, error = value * run.factor + run.offset, error * run.factor
    left_out = run.beyond * (1 - value if is_probability else tally.largest * run.factor)
    bias = 0.0 if run.bias is None else run.bias(value)
    return Estimate(value + left_out * is_probability, error + left_out + bias, status)
