"""How well the claims behind a study pin its answer down."""

import math
from collections.abc import Mapping

import numpy as np

from ruinjax.core.errors import InputError
from ruinjax.core.results import Result
from ruinjax.core.spec import field_value
from ruinjax.core.tracing import double_precision
from ruinjax.core.types import present
from ruinjax.data.bootstrap import Uncertainty, at_the_same_premium, quickly, resampled, worst_answer
from ruinjax.data.sources import ClaimSource
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.problems.problem import Problem

_NORMAL_975 = 1.959964
_STEP = 0.25
_MOST_DIRECTIONS = 8


@double_precision
def from_the_data(problem: Problem, result: Result, sources: Mapping[str, ClaimSource]) -> Uncertainty:
    """The answer at the two ends of the parameters' 95% ellipsoid that lie along its gradient.

    Solving anew at those ends keeps the skew that the delta method would lose. Observed claims are resampled instead.
    """
    method = MonteCarlo(20_000) if result.statistical else None
    if any(source.fitted is None for source in sources.values()):
        return resampled(problem, sources, 60, 0, method)
    fixed = at_the_same_premium(problem)
    roots = {owner: present(source.fitted).root_of_covariance() for owner, source in sources.items()}
    ends = np.cumsum([len(root) + 1 for root in roots.values()])

    def at(scores: np.ndarray) -> np.ndarray:
        """For each source, those of its parameters and then of its rate."""
        changes: dict[str, object] = {}
        try:
            for (owner, source), own in zip(sources.items(), np.split(scores, ends[:-1]), strict=True):
                changes[f"{owner}.claims"] = source.claims_at(present(source.fitted).logs + roots[owner] @ own[:-1])
                changes[f"{owner}.rate"] = field_value(problem, f"{owner}.rate") * math.exp(
                    own[-1] * _rate_error(source)
                )
            return quickly(fixed.replace(changes), method).ravel()
        except InputError:
            return np.full(np.size(result.value), worst_answer(problem))

    with np.errstate(invalid="ignore"):
        slopes = np.array([at(_STEP * axis) - at(-_STEP * axis) for axis in np.eye(ends[-1])]).T / (2 * _STEP)
    spread, slopes = np.linalg.norm(slopes, axis=1), np.nan_to_num(slopes, posinf=1e100, neginf=-1e100)
    # Many points share a few directions, and each takes the widest of what those give it.
    some = slopes[np.unique(np.linspace(0, len(slopes) - 1, _MOST_DIRECTIONS).round().astype(int))]
    directions = [side * _NORMAL_975 * row / np.linalg.norm(row) for row in some if row.any() for side in (-1, 1)]
    reached = np.array([np.ravel(result.value), *map(at, directions)])
    spread, low, high = (np.reshape(part, np.shape(result.value)) for part in (spread, reached.min(0), reached.max(0)))
    return Uncertainty(problem, np.asarray(result.value), np.asarray(result.error), spread, low, high, 0, 0)


def _rate_error(source: ClaimSource) -> float:
    """Relative, from the Poisson count and the dispersion between years."""
    data = source.data
    return 0.0 if data.years is None else math.sqrt(1 / len(data.amounts) + (data.dispersion or 0) ** 2 / data.years)
