"""From a tally to a value, an error that covers what the paths cannot show, and a status."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.core.features import BY_YEAR, RETURNS, Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Status
from ruinjax.core.tracing import library_for, on_host, without_slope
from ruinjax.core.types import Flags, Tensor, present
from ruinjax.methods.montecarlo.run import Run
from ruinjax.methods.montecarlo.scores.score import Score
from ruinjax.methods.montecarlo.tally import Tally
from ruinjax.models.net import NetProcess, net_process
from ruinjax.problems.problem import Problem

# Weights that amount to fewer equal paths than this cannot support a standard error.
_LEAST_EFFECTIVE_PATHS = 30
_DEFICITS = 2.0 ** np.arange(-4, 100, 0.25)


class Estimate(NamedTuple):
    value: Tensor
    error: Tensor
    code: Tensor
    """A status for each value."""


def _by_deficit(problem: Problem, score: Score | None) -> tuple[Tensor, Flags] | None:
    """What a ruined path typically scores, and whether the tail of the claims leaves its square without a mean."""
    if (
        score is None
        or Has.CLAIMS not in problem.features
        or jax.eval_shape(score.at_deficit, _DEFICITS, _DEFICITS) is None
    ):
        return None
    # With no discount and no horizon, ruin meets claims in proportion to their size.
    is_biased = problem.features.isdisjoint(RETURNS | {Has.FINITE_HORIZON, Has.DISCOUNT, Has.BARRIER, Has.LUMP_SUMS})
    net = net_process(problem.model, problem.treaty)
    typical, is_wild = on_host(_moments(without_slope(score), without_slope(net), is_biased))
    # What a policy or a year's terms leave of a vast claim is not known here, so there the sample alone must tell.
    return typical, is_wild & (not problem.has_policy and not problem.features & BY_YEAR)


@compiled("is_biased", brief_below=1000)
def _moments(score: Score, net: NetProcess, is_biased: bool) -> tuple[Tensor, Flags]:
    deficits = net.scale * _DEFICITS
    tails = net.tail(deficits) * _DEFICITS**is_biased
    sizes = jnp.abs(present(score.at_deficit(net.scale + 0 * deficits, deficits)))
    chances = tails - jnp.append(tails[1:], 0)
    typical = jnp.where(tails > 1e-6, sizes * jnp.abs(chances), 0).sum(1) / (tails[0] + 1e-300)
    logs = jnp.where(tails > 1e-280, 2 * jnp.log(sizes + 1e-300) + jnp.log(tails), -jnp.inf)
    last = jnp.sum(tails > 1e-280) - 1
    has_ended = (tails[last] > 1e-150) & (last < len(tails) - 1)
    return typical, ~has_ended & (sizes[:, last] > 0) & ~(logs[:, last] < logs[:, last - 4] - 1e-3)


def estimate(run: Run, tally: Tally, coarser: Tally | None, problem: Problem) -> Estimate:
    library, is_probability = library_for(tally), problem.is_probability
    paths, value, error = library.maximum(tally.paths, 1), tally.mean, tally.standard_error
    if is_probability and run.estimator == "crude":
        # A count gives the same digits however its paths were split into blocks.
        value = tally.hits / paths
    # If all values were 0, or all 1, the mean is within this of them with 95% confidence.
    unseen, code = -library.expm1(math.log(0.05) / paths), library.where(tally.hits == 0, Status.NO_RUIN_SEEN.code, 0)
    if run.is_weighted or not is_probability:
        # A variance that hangs on one path is too small more often than not, so allow for another such path.
        outlier = library.maximum(tally.largest - abs(value), 0)
        error = error + library.where(outlier**2 > tally.scatter / 4, outlier / paths, 0)
    if is_probability:
        error = library.where((tally.hits == 0) | ((error == 0) & (value == 1)), unseen, error)
    elif not run.is_weighted:
        is_lone = (outlier**2 > tally.scatter / 2) & (paths >= 1000) & (tally.hits >= _LEAST_EFFECTIVE_PATHS)
        code = library.where(is_lone & (tally.scatter > 0), Status.NO_VARIANCE.code, code)
    if not is_probability and (found := _by_deficit(problem, getattr(run.walker, "score", None))) is not None:
        gap = abs(found[0] / run.factor - abs(value))
        is_constant = (tally.hits == 0) | (
            (error <= 1e-14 * abs(value)) & (gap > 1e-3 * abs(value)) & problem.seeks_most
        )
        error, code = error + is_constant * unseen * gap, library.where(is_constant, Status.NO_RUIN_SEEN.code, code)
        code = library.where(found[1], Status.NO_VARIANCE.code, code)
    if run.is_weighted:
        is_thin = (tally.hits > 0) & (tally.effective_paths < library.minimum(_LEAST_EFFECTIVE_PATHS, paths / 10))
        is_blind = run.unseen > library.maximum(2 * error, 0.05 * value) * run.factor
        error = (
            library.where(is_thin, library.maximum(error, 3 * abs(value)), error) + is_blind * run.unseen / run.factor
        )
        code = library.maximum(code, (is_thin | is_blind) * Status.TOLERANCE_NOT_MET.code)
    if coarser is not None:
        error = library.hypot(error, value - coarser.mean)
    lost, is_bounded = tally.unfinished / paths, is_probability and run.estimator not in ("conditional", "mixed")
    value, error = value + lost * is_probability, error + library.where(lost > 0, lost if is_bounded else np.inf, 0)
    value, error = value * run.factor + run.offset, error * run.factor
    left_out = run.beyond * (1 - value if is_probability else tally.largest * run.factor)
    bias = 0.0 if run.bias is None else run.bias(value)
    code = library.where(lost > 0, Status.STEP_LIMIT.code, code)
    return Estimate(value + left_out * is_probability, error + left_out + bias, code)
