"""`fit`: claim laws by maximum likelihood, with left truncation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ruinjax.claims.heavy import Burr, LogNormal, Lomax, Pareto, Weibull
from ruinjax.claims.law import Law
from ruinjax.claims.light import Exponential, Gamma
from ruinjax.claims.truncated import Truncated
from ruinjax.core.errors import InputError, wrong
from ruinjax.core.presentable import Presentable
from ruinjax.core.spec import array, choice, number
from ruinjax.core.text import table
from ruinjax.data.claims import ClaimData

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
}


@dataclasses.dataclass(frozen=True)
class Fit:
    """`law` is for the claims in the file, so truncated if they are. It is None if `note` says it cannot be used."""

    name: str
    law: Law | None
    log_likelihood: float
    aic: float
    distance: float
    """Kolmogorov and Smirnov's."""
    note: str


@dataclasses.dataclass(frozen=True, repr=False)
class Fits(Presentable):
    """The fits by Akaike's criterion, best first; index it by a law's name."""

    ranking: list[Fit]
    data: ClaimData
    threshold: float

    @property
    def best(self) -> Law:
        for fitted in self.ranking:
            if fitted.law is not None:
                return fitted.law
        raise InputError(f"law: no fit can be used ({self.ranking[0].name}: {self.ranking[0].note}); try Empirical")

    def __getitem__(self, name: str) -> Fit:
        return self.ranking[
            [fitted.name for fitted in self.ranking].index(choice("law", name, tuple(f.name for f in self.ranking)))
        ]

    def __repr__(self) -> str:
        rows = []
        for fitted in self.ranking:
            law = getattr(fitted.law, "law", fitted.law)
            values = [] if law is None else [f"{name} {value:.5g}" for name, value in law.arguments().items()]
            numbers = (
                f"{fitted.aic - self.ranking[0].aic:.1f}",
                f"{fitted.log_likelihood:.2f}",
                f"{fitted.distance:.4f}",
            )
            rows.append((fitted.name, *numbers, ", ".join(values + [fitted.note] * bool(fitted.note))))
        hint = ""
        if self.threshold == 0 and self.data.amounts.min() > 0.25 * np.median(self.data.amounts):
            hint = "\nno claim is small: if the file holds only claims above some amount, give that as threshold"
        header = ["law", "AIC above best", "log-likelihood", "KS", "parameters"]
        return f"{self.data}; threshold {self.threshold:g}\n\n{table(header, rows)}{hint}"


def fit(claims: Any, threshold: float = 0.0, laws: Sequence[str] | None = None) -> Fits:
    """Fit `laws`, by default all seven, to amounts or to `read_claims` data recorded only from `threshold` up."""
    data = claims if isinstance(claims, ClaimData) else ClaimData(np.ravel(array("claims", claims, least=0)), None, "")
    amounts, threshold = np.sort(data.amounts), number("threshold", threshold, least=0)
    if amounts[0] < threshold:
        raise wrong("threshold", threshold, f"is above the smallest claim, {amounts[0]:g}")
    if amounts[0] == 0:
        raise wrong(
            "claims", f"{np.count_nonzero(amounts == 0)} zeros", "fit no continuous law; remove them or use Empirical"
        )
    if len(np.unique(amounts)) < 4:
        raise wrong("claims", amounts, "needs at least four different amounts to fit")
    names = [choice("laws", name, tuple(FAMILIES)) for name in ([laws] if isinstance(laws, str) else laws or FAMILIES)]
    return Fits(sorted((_fitted(name, amounts, threshold) for name in names), key=lambda f: f.aic), data, threshold)


def _grouped(x: np.ndarray) -> tuple[np.ndarray, Any]:
    """Many claims as the means and counts of narrow bands, which moves a fit far less than its sampling error."""
    if len(x) <= _GROUPS:
        return x, None
    band = (np.log(x / x[0]) / np.log(x[-1] / x[0]) * _GROUPS).astype(int)
    counts = np.bincount(band)
    return np.bincount(band, x)[counts > 0] / counts[counts > 0], counts[counts > 0]


def _fitted(name: str, amounts: np.ndarray, threshold: float) -> Fit:
    from scipy import optimize, stats

    family, unit = FAMILIES[name], float(np.median(amounts))
    x, cut, law = amounts / unit, threshold / unit, getattr(stats, family.name)

    def loss(logs: np.ndarray, x: np.ndarray, weights: Any) -> float:
        *shapes, scale = np.exp(logs)
        kept = law.logsf(cut, *shapes, scale=scale)
        value = kept - np.average(law.logpdf(x, *shapes, scale=scale), weights=weights)
        return value if np.isfinite(value) and kept > -200 else 1e30

    def search(start: np.ndarray, size: float) -> Any:
        simplex = np.clip(start + size * np.eye(len(start) + 1, len(start), -1), -_REACH, _REACH + size)
        options = {"xatol": 1e-6, "fatol": 1e-12, "initial_simplex": simplex, "maxfev": 2000}
        return optimize.minimize(
            loss, start, grouped, "Nelder-Mead", bounds=[(-_REACH, _REACH)] * len(start), options=options
        )

    grouped = _grouped(x)
    with np.errstate(all="ignore"):
        if name == "Pareto":
            logs = np.log([1 / np.log(x / (cut or x[0])).mean(), (cut or x[0]) * (1 - 1e-15)])
        else:
            tries = (search(np.full(family.shapes + 1, start), 0.5) for start in (-1.0, 0.0, 1.0))
            logs = search(min(tries, key=lambda found: found.fun).x, 0.02).x
        *shapes, scale = np.exp(logs)
        likelihood = -len(x) * (loss(logs, x, None) + np.log(unit))
        below = -np.expm1(law.logsf(x, *shapes, scale=scale) - law.logsf(cut, *shapes, scale=scale))
    distance = float(np.abs(below - (np.arange(len(x)) + 0.5) / len(x)).max() + 0.5 / len(x))
    note = "at the edge of the family" * bool(np.abs(logs).max() > _REACH - 0.5)
    try:
        found: Law | None = family.law(*shapes, scale * unit)
        found = Truncated(found, threshold) if threshold and name != "Pareto" and found else found
        if found is not None and not found.has_mean:
            found, note = None, "infinite mean"
    except InputError as error:
        found, note = None, "infinite mean" if "infinite mean" in str(error) else str(error)
    count = len(logs) - (name == "Pareto" and threshold > 0)
    return Fit(name, found, likelihood, 2 * count - 2 * likelihood, distance, note)
