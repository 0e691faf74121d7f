"""The families of laws that can be fitted, as functions of the logarithms of their parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ruinjax.claims.heavy import Burr, LogNormal, Lomax, Pareto, Weibull
from ruinjax.claims.large import GeneralizedPareto, InverseGaussian, LogLogistic, Spliced
from ruinjax.claims.law import Law
from ruinjax.claims.light import Exponential, Gamma
from ruinjax.claims.truncated import Truncated

_ANY = (-600.0, 600.0)
# Past these, a family is a simpler one to all the digits that matter.
_UNTIL_SIMPLER, _POSITIVE = (-12.0, 12.0), (-12.0, 600.0)


class Family(NamedTuple):
    log_tail: Callable[[np.ndarray, np.ndarray], np.ndarray]
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray]
    law: Callable[[np.ndarray, float], Law]
    """From the logarithms, and the size above which losses are recorded."""
    bounds: tuple[tuple[float, float], ...]
    parameters: int


def _from_scipy(name: str, build: Callable[..., Law], *shapes: tuple[float, float]) -> Family:
    """The parameters are SciPy's shapes, and a scale."""

    def method(which: str) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        def at(logs: np.ndarray, x: np.ndarray) -> np.ndarray:
            from scipy import stats

            if which == "logsf" and not x.any():
                return np.zeros(x.shape)
            return getattr(getattr(stats, name), which)(x, *np.exp(logs[:-1]), scale=np.exp(logs[-1]))

        return at

    def law(logs: np.ndarray, start: float) -> Law:
        whole = build(*np.exp(logs))
        return Truncated(whole, start) if start else whole

    return Family(method("logsf"), method("logpdf"), law, (*shapes, _ANY), len(shapes) + 1)


FAMILIES = {
    "Exponential": _from_scipy("expon", Exponential),
    "Gamma": _from_scipy("gamma", Gamma, _POSITIVE),
    "Lomax": _from_scipy("lomax", Lomax, _UNTIL_SIMPLER),
    "Pareto": _from_scipy("pareto", Pareto, _POSITIVE),
    "LogNormal": _from_scipy("lognorm", lambda sigma, scale: LogNormal(np.log(scale), sigma), _ANY),
    "Weibull": _from_scipy("weibull_min", Weibull, _POSITIVE),
    "Burr": _from_scipy("burr12", lambda power, shape, scale: Burr(shape, power, scale), *[_UNTIL_SIMPLER] * 2),
    "LogLogistic": _from_scipy("fisk", LogLogistic, _POSITIVE),
    "InverseGaussian": _from_scipy(
        "invgauss", lambda ratio, scale: InverseGaussian(ratio * scale, scale), (-600.0, 30.0)
    ),
}


def pareto_from(minimum: float, is_estimated: bool) -> Family:
    def log_tail(logs: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -np.exp(logs[0]) * np.log(np.maximum(x / minimum, 1))

    return Family(
        log_tail,
        lambda logs, x: log_tail(logs, x) + logs[0] - np.log(x),
        lambda logs, _: Pareto(math.exp(logs[0]), minimum * (1 - 1e-15)),
        (_POSITIVE,),
        1 + is_estimated,
    )


def spliced_at(body: Family, joint: float, start: float) -> Family:
    """Two parameters for the body from `start` on, two for a Lomax law of the excess, and the odds of the tail."""
    tail = FAMILIES["Lomax"]

    def log_tail(logs: np.ndarray, x: np.ndarray) -> np.ndarray:
        first, last = body.log_tail(logs[:2], np.array([start, joint]))
        inside = np.expm1(body.log_tail(logs[:2], np.clip(x, start, joint)) - first) / np.expm1(last - first)
        far = tail.log_tail(logs[2:4], np.maximum(x - joint, 0)) - np.logaddexp(0, -logs[4])
        return np.where(x < joint, np.log1p(-inside / (1 + np.exp(logs[4]))), far)

    def log_density(logs: np.ndarray, x: np.ndarray) -> np.ndarray:
        first, last = body.log_tail(logs[:2], np.array([start, joint]))
        found, is_body, mass = np.empty(x.shape), x <= joint, first + np.log(-np.expm1(last - first))
        # A body with next to no mass between its ends would lose its digits.
        found[is_body] = body.log_density(logs[:2], x[is_body]) - (mass if mass > -15 else np.inf)
        found[~is_body] = tail.log_density(logs[2:4], x[~is_body] - joint) + logs[4]
        return found - np.logaddexp(0, logs[4])

    def law(logs: np.ndarray, start: float) -> Law:
        shape, scale, odds = np.exp(logs[2:])
        above = GeneralizedPareto(1 / shape, scale / shape, joint)
        return Spliced(body.law(logs[:2], start), above, joint, odds / (1 + odds))

    return Family(log_tail, log_density, law, (*body.bounds, *tail.bounds, (-30.0, 30.0)), 6)
