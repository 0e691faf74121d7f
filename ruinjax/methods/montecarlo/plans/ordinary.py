"""Ruin of a few percent: a tilt is used where its variance times its cost is foreseen to be below that of counting."""

import dataclasses
import math

import numpy as np

from ruinjax.claims.sampling import Cells
from ruinjax.methods.montecarlo.dynamics.surplus import Dynamics
from ruinjax.methods.montecarlo.estimators.crude import stride_for
from ruinjax.methods.montecarlo.estimators.exponents import Exponents
from ruinjax.methods.montecarlo.estimators.tilted import TiltedUpToACap, tilted_poisson
from ruinjax.methods.montecarlo.run import Run
from ruinjax.methods.montecarlo.scores.ruin import Ruin

# What a step with a tilted table costs beside a plain one, and the steps that starting and ending a path cost.
_STEP_COST, _OVERHEAD = 1.6, 16
_WORTHWHILE = 0.7


def relative_cost(exponents: Exponents, theta: float, u: float, horizon: float, check_period: float | None) -> float:
    """Of a tilted path against a plain one."""
    speed = exponents.at(theta)[1]
    time = min(horizon, (u + exponents.scale) / max(speed, 1e-300) + (check_period or 0.0))
    return _STEP_COST * (exponents.claim_rates(theta).sum() * time + _OVERHEAD) / (exponents.rate * horizon + _OVERHEAD)


def tilt_pays(exponents: Exponents, u: float, horizon: float, check_period: float | None) -> bool:
    """No weight exceeds Chernoff's bound, so the variance is at most that part of a count's."""
    theta = exponents.best(u, horizon, check_period, 1e-3)
    bound = math.exp(min(exponents.log_bound(theta, u, horizon, check_period), 0))
    cost = relative_cost(exponents, theta, u, horizon, check_period)
    return bool(exponents.rate > 0 and theta * exponents.scale > 1e-6 and bound * cost < _WORTHWHILE * (1 - bound / 2))


def _capped(exponents: Exponents, cap: float) -> Exponents:
    mass, left, width = exponents.cells
    return dataclasses.replace(exponents, cells=Cells(mass, np.minimum(left, cap), np.where(left < cap, width, 0)))


def _foreseen(whole: Exponents, cap: float, u: float, horizon: float, period: float | None) -> tuple[float, float]:
    """The variance of the best tilt up to `cap` as a part of a count's, and that tilt."""
    capped = _capped(whole, cap)
    theta = capped.best(u, horizon, period, 1e-2)
    bound = math.exp(min(capped.log_bound(theta, u, horizon, period), 0))
    # A claim above the cap may ruin a path that has gained much, whose weight has grown with that gain.
    times, (kappa, _), (against, fall) = horizon * np.linspace(0.01, 1, 50), capped.at(theta), capped.at(-theta)
    log_weights = np.minimum((kappa + against) * times - theta * cap, 100)
    large = whole.rate * horizon * np.mean(whole.tail(np.maximum(u - fall * times, cap)) * np.exp(log_weights))
    return bound + large / max(bound / 4, whole.one_claim(u, horizon, period)), theta


def tilted_up_to_a_cap(dynamics: Dynamics, exponents: Exponents, u: float, point: int) -> Run | None:
    """None if no cap is foreseen to pay."""
    dates, ends = (float(dynamics.horizon), dynamics.check_period), np.sort(exponents.cells.left)
    gain = max(-exponents.at(0.0)[1], 0) * dates[0]
    wanted = [u + exponents.scale + part * gain for part in (0.1, 0.5, 1.5)]
    caps = ends[np.minimum(np.searchsorted(ends, wanted), len(ends) - 1)].tolist()
    (variance, theta), cap = min((_foreseen(exponents, cap, u, *dates), cap) for cap in caps)
    capped = _capped(exponents, cap)
    if not variance * relative_cost(capped, theta, u, *dates) < _WORTHWHILE or variance > _WORTHWHILE:
        return None
    tilted, tilt = tilted_poisson(dynamics, capped, theta, exponents.cells)
    falling = dataclasses.replace(tilted, level=-u, slack=dynamics.slack + 1e-11 * u)
    stride = stride_for(falling, Ruin(), capped.claim_rates(theta).sum())
    return Run("tilted", TiltedUpToACap(falling, Ruin(), tilt, 0.0, cap, steps_at_once=stride), np.array([point]))
