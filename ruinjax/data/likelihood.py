"""One family of laws by maximum likelihood, on claims that are recorded between two amounts."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ruinjax.claims.heavy import Burr, LogNormal, Lomax, Pareto, Weibull
from ruinjax.claims.large import GeneralizedPareto, InverseGaussian, LogLogistic, Spliced
from ruinjax.claims.law import Law
from ruinjax.claims.light import Exponential, Gamma
from ruinjax.claims.truncated import Truncated
from ruinjax.core.errors import wrong
from ruinjax.core.types import Real

if TYPE_CHECKING:
    from scipy import optimize

# Parameters are searched as logarithms within this distance of 0, on claims scaled to a median of 1.
_REACH = 12.0
_GROUPS = 5000


class _Family(NamedTuple):
    """SciPy's name and arguments, and our law, from positive parameters of which the last is a scale."""

    name: str
    shapes: int
    law: Callable[..., Law]


FAMILIES = {
    "Exponential": _Family("expon", 0, Exponential),
    "Gamma": _Family("gamma", 1, Gamma),
    "Lomax": _Family("lomax", 1, Lomax),
    "Pareto": _Family("pareto", 1, Pareto),
    "LogNormal": _Family("lognorm", 1, lambda sigma, scale: LogNormal(np.log(scale), sigma)),
    "Weibull": _Family("weibull_min", 1, Weibull),
    "Burr": _Family("burr12", 2, lambda power, shape, scale: Burr(shape, power, scale)),
    "LogLogistic": _Family("fisk", 1, LogLogistic),
    "InverseGaussian": _Family("invgauss", 1, lambda ratio, scale: InverseGaussian(ratio * scale, scale)),
}


class Fitted(NamedTuple):
    """`log_tail` is that of the claims as recorded."""

    law: Callable[[], Law]
    log_tail: Callable[[np.ndarray], np.ndarray]
    log_likelihood: float
    parameters: int
    note: str


def _grouped(x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Many claims as the means and counts of narrow bands, which moves a fit far less than its sampling error."""
    if len(x) <= _GROUPS:
        return x, None
    band = (np.log(x / x[0]) / np.log(x[-1] / x[0]) * _GROUPS).astype(int)
    counts = np.bincount(band)
    return np.bincount(band, x)[counts > 0] / counts[counts > 0], counts[counts > 0]


def fitted(name: str, amounts: np.ndarray, threshold: float, ceiling: float = math.inf) -> Fitted:
    """`amounts` are sorted."""
    from scipy import optimize, stats

    family, unit = FAMILIES[name], float(np.median(amounts))
    x, cut, law = amounts / unit, threshold / unit, getattr(stats, family.name)

    def loss(logs: Real, x: np.ndarray, weights: np.ndarray | None) -> float:
        *shapes, scale = np.exp(logs)
        low, high = law.logsf([cut, ceiling / unit], *shapes, scale=scale)
        kept = low + np.log(-np.expm1(high - low))
        value = kept - np.average(law.logpdf(x, *shapes, scale=scale), weights=weights)
        return value if np.isfinite(value) and kept > (-200 if math.isinf(ceiling) else -15) else 1e30

    def search(start: np.ndarray, size: float) -> "optimize.OptimizeResult":
        simplex = np.clip(start + size * np.eye(len(start) + 1, len(start), -1), -_REACH, _REACH + size)
        options = {"xatol": 1e-6, "fatol": 1e-12, "initial_simplex": simplex, "maxfev": 2000}
        return optimize.minimize(
            loss, start, grouped, "Nelder-Mead", bounds=[(-_REACH, _REACH)] * len(start), options=options
        )

    grouped = _grouped(x)
    if name == "Pareto":
        logs = np.log([1 / np.log(x / (cut or x[0])).mean(), (cut or x[0]) * (1 - 1e-15)])
    else:
        tries = (search(np.full(family.shapes + 1, start), 0.5) for start in (-1.0, 0.0, 1.0))
        logs = search(min(tries, key=lambda found: found.fun).x, 0.02).x
    *shapes, scale = np.exp(logs)

    def built() -> Law:
        whole = family.law(*shapes, scale * unit)
        return Truncated(whole, threshold) if threshold and name != "Pareto" else whole

    def log_tail(y: np.ndarray) -> np.ndarray:
        return law.logsf(np.maximum(y / unit, cut), *shapes, scale=scale) - law.logsf(cut, *shapes, scale=scale)

    note = "at the edge of the family" * bool(np.abs(logs).max() > _REACH - 0.5)
    return Fitted(
        built,
        log_tail,
        -len(x) * (loss(logs, x, None) + math.log(unit)),
        len(logs) - (name == "Pareto" and threshold > 0),
        note,
    )


def spliced(amounts: np.ndarray, threshold: float, joint: float | None) -> Fitted:
    """The best of three bodies up to `joint`, by default the 90% quantile, and a generalized Pareto tail above it."""
    joint = float(np.quantile(amounts, 0.9)) if joint is None else joint
    below, excess = amounts[amounts <= joint], amounts[amounts > joint] - joint
    if min(len(np.unique(below)), len(np.unique(excess))) < 4:
        raise wrong("splice_at", joint, "needs at least four different claims on each side")
    body = max(
        (fitted(name, below, threshold, joint) for name in ("LogNormal", "Gamma", "Weibull")),
        key=lambda one: one.log_likelihood,
    )
    tail, weight = fitted("Lomax", excess, 0.0), len(excess) / len(amounts)

    def built() -> Law:
        lomax = cast(Lomax, tail.law())
        return Spliced(body.law(), GeneralizedPareto(1 / lomax.shape, lomax.scale / lomax.shape, joint), joint, weight)

    def log_tail(y: np.ndarray) -> np.ndarray:
        inside = np.expm1(body.log_tail(y)) / np.expm1(body.log_tail(np.array(joint)))
        return np.where(y < joint, np.log1p(-(1 - weight) * inside), math.log(weight) + tail.log_tail(y - joint))

    split = len(excess) * math.log(weight) + len(below) * math.log1p(-weight)
    return Fitted(built, log_tail, body.log_likelihood + tail.log_likelihood + split, body.parameters + 4, "")
