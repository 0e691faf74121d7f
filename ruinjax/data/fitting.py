"""`fit`: claim laws ranked by likelihood, and held against the claims' own mean and tail."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from ruinjax.claims.large import Spliced
from ruinjax.claims.law import Law
from ruinjax.core.errors import DataWarning, InputError, wrong
from ruinjax.core.presentable import Presentable
from ruinjax.core.spec import array, choice, number
from ruinjax.core.text import table
from ruinjax.data.claims import ClaimData, read_claims
from ruinjax.data.likelihood import FAMILIES, Fitted, fitted, spliced

if TYPE_CHECKING:
    import pandas as pd

    from ruinjax.core.types import Vector

LAWS = (*FAMILIES, "Spliced")
_USUAL = ("Exponential", "Gamma", "Lomax", "Pareto", "LogNormal", "Weibull", "Burr")
LEVELS = (0.9, 0.99, 0.999)
_LEAST_TO_SPLICE = 60
# The largest claims contradict a law that makes so many of them, or so few, less likely than this.
_UNLIKELY = 0.005

Amounts: TypeAlias = "ClaimData | Vector | Sequence[float] | pd.DataFrame | pd.Series"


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
    mean: float = math.nan
    quantiles: tuple[float, ...] = ()
    """At 90%, 99% and 99.9%."""
    misses: tuple[str, ...] = ()
    """How it contradicts the claims' mean or tail."""


@dataclasses.dataclass(frozen=True, repr=False)
class Fits(Presentable):
    """The fits by Akaike's criterion, best first; index it by a law's name. It plots the tail and the mean excess."""

    ranking: list[Fit]
    data: ClaimData
    threshold: float

    @property
    def chosen(self) -> Fit | None:
        """The best that can be used."""
        return next((fitted for fitted in self.ranking if fitted.law is not None), None)

    @property
    def best(self) -> Law:
        if self.chosen is None:
            raise InputError(f"law: no fit can be used ({self.ranking[0].name}: {self.ranking[0].note}); try Empirical")
        return cast(Law, self.chosen.law)

    @property
    def dispersion(self) -> float | None:
        return self.data.dispersion

    @property
    def warnings(self) -> list[str]:
        return [] if self.chosen is None else self.doubts(self.chosen)

    def doubts(self, fitted: Fit) -> list[str]:
        """Why this fit may mislead, and what to use instead; empty if there is no such reason."""
        found = [f"the {fitted.name} law {miss}" for miss in fitted.misses]
        if better := [one.name for one in self.ranking if one.law is None and one.aic < fitted.aic - 2]:
            found.append(f"better fits were passed over because they have no finite mean: {', '.join(better)}")
        sound = [one.name for one in self.ranking if one.law is not None and not one.misses and one is not fitted]
        advice = (
            f"use law = 'Empirical'{f' or {sound[0]!r}' if sound else ''} instead, and a retention or a stated "
            "premium where the mean is in doubt"
        )
        return [*found, advice] if found else []

    def __getitem__(self, name: str) -> Fit:
        names = tuple(fitted.name for fitted in self.ranking)
        return self.ranking[names.index(choice("law", name, names))]

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        amounts = self.data.amounts
        own = [f"{np.quantile(amounts, level):,.5g}" if len(amounts) * (1 - level) >= 0.999 else "" for level in LEVELS]
        rows = [["the claims", "", "", "", f"{amounts.mean():,.5g}", *own, f"largest {amounts.max():,.7g}"]]
        for one in self.ranking:
            numbers = f"{one.aic - self.ranking[0].aic:.1f}", f"{one.log_likelihood:.2f}", f"{one.distance:.4f}"
            notes = [*_parameters(one.law), one.note, "misses the claims" * bool(one.misses and one.law)]
            rows.append(
                [one.name, *numbers, *(f"{x:,.5g}" for x in (one.mean, *one.quantiles)), ", ".join(filter(None, notes))]
            )
        return [
            (
                [
                    "law",
                    "AIC above best",
                    "log-likelihood",
                    "KS",
                    "mean",
                    *(f"{100 * level:g}%" for level in LEVELS),
                    "parameters",
                ],
                rows,
            )
        ]

    def __repr__(self) -> str:
        lines = [f"{self.data}; threshold {self.threshold:g}", "", table(*self.tables()[0])]
        if self.dispersion is not None:
            lines.append(
                f"dispersion of the yearly counts: {self.dispersion:.3g}, from {len(self.data.yearly_counts)} years"
            )
        if self.threshold == 0 and self.data.amounts.min() > 0.25 * np.median(self.data.amounts):
            lines.append("no claim is small: if the file holds only claims above some amount, give that as threshold")
        return "\n".join([*lines, *(f"warning: {line}" for line in self.warnings)])


def _parameters(law: Law | None) -> list[str]:
    if isinstance(law, Spliced):
        return [
            f"{type(getattr(law.below, 'law', law.below)).__name__} to {law.threshold:.5g}",
            f"tail {_parameters(law.above)[0]}",
        ]
    return (
        [] if law is None else [f"{name} {value:.5g}" for name, value in getattr(law, "law", law).arguments().items()]
    )


def fit(
    claims: Amounts, threshold: float = 0.0, laws: Sequence[str] | None = None, *, splice_at: float | None = None
) -> Fits:
    """Fit `laws` to amounts, a pandas table or `read_claims` data recorded only from `threshold` up.

    By default they are the seven usual ones and "Spliced"; "LogLogistic" and "InverseGaussian" can be named too.
    "Spliced" has a generalized Pareto tail from `splice_at`, by default the 90% quantile; choose it where the plot of
    the mean excess turns straight. A `DataWarning` says if the best usable law misses the claims' mean or tail, or if a
    better one has no finite mean.

    >>> rj.fit(rj.Exponential(mean=100).sample(2000), laws=["Exponential", "LogNormal"]).ranking[0].name
    'Exponential'
    """
    fits = ranked(claims, threshold, laws, splice_at)
    if fits.warnings:
        warnings.warn("; ".join(fits.warnings), DataWarning, stacklevel=2)
    return fits


def ranked(claims: Amounts, threshold: float, laws: Sequence[str] | None, splice_at: float | None) -> Fits:
    """As `fit`, without the warning."""
    data = read_claims(claims) if hasattr(claims, "to_numpy") else claims
    data = data if isinstance(data, ClaimData) else ClaimData(np.ravel(array("claims", claims, least=0)), None, "")
    amounts, threshold = np.sort(data.amounts), number("threshold", threshold, least=0)
    splice_at = None if splice_at is None else number("splice_at", splice_at, above=threshold)
    if amounts[0] < threshold:
        raise wrong("threshold", threshold, f"is above the smallest claim, {amounts[0]:g}")
    if amounts[0] == 0:
        raise wrong(
            "claims", f"{np.count_nonzero(amounts == 0)} zeros", "fit no continuous law; remove them or use Empirical"
        )
    if len(np.unique(amounts)) < 4:
        raise wrong("claims", amounts, "needs at least four different amounts to fit")
    sides = np.split(np.unique(amounts), [np.searchsorted(np.unique(amounts), np.quantile(amounts, 0.9), "right")])
    can_splice = splice_at is not None or (len(amounts) >= _LEAST_TO_SPLICE and min(map(len, sides)) >= 4)
    names = [
        choice("laws", name, LAWS)
        for name in ([laws] if isinstance(laws, str) else laws or [*_USUAL, *["Spliced"] * can_splice])
    ]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = (
            spliced(amounts, threshold, splice_at) if name == "Spliced" else fitted(name, amounts, threshold)
            for name in names
        )
        return Fits(
            sorted(map(functools.partial(_judged, amounts), names, found), key=lambda one: one.aic), data, threshold
        )


def _judged(amounts: np.ndarray, name: str, found: Fitted) -> Fit:
    distance = float(
        np.abs(-np.expm1(found.log_tail(amounts)) - (np.arange(len(amounts)) + 0.5) / len(amounts)).max()
        + 0.5 / len(amounts)
    )
    sizes = amounts[len(amounts) // 2] * np.exp(np.linspace(-20, 80, 20001))
    logs = np.minimum.accumulate(np.nan_to_num(found.log_tail(sizes), nan=-1e300, neginf=-1e300))
    quantiles = np.exp(np.interp(-np.log1p(-np.array(LEVELS)), -logs, np.log(sizes)))
    # The mean by the trapezoid rule, with a power law beyond, so that nothing has to be compiled.
    index = (logs[-2] - logs[-1]) / 0.005 if logs[-1] > -700 else math.inf
    mean = float(
        sizes[0]
        + np.trapezoid(sizes * np.exp(logs), dx=0.005)
        + (sizes[-1] * math.exp(logs[-1]) / (index - 1) if index > 1 else math.inf)
    )
    law, note = None, "infinite mean"
    try:
        law, note = (found.law(), found.note) if math.isfinite(mean) else (law, note)
    except InputError as error:
        note = str(error)
    aic = 2 * found.parameters - 2 * found.log_likelihood
    return Fit(
        name,
        law,
        found.log_likelihood,
        aic,
        distance,
        note,
        mean,
        tuple(quantiles.tolist()),
        tuple(_misses(amounts, mean, found)),
    )


def _misses(amounts: np.ndarray, mean: float, found: Fitted) -> Iterator[str]:
    from scipy.special import bdtr, bdtrc

    own, count = float(amounts.mean()), len(amounts)
    gap = abs(math.log(mean / own))
    if (
        gap > math.log(1.3)
        or (gap > math.log(1.05) and abs(mean - own) > 2 * amounts.std() / math.sqrt(count))
        or (gap > math.log(1.15) and mean < own)
    ):
        yield (
            f"has a mean of {mean:,.5g} where the claims have {own:,.5g}, so a premium loaded on it is too "
            f"{'low' if mean < own else 'high'}"
        )
    for rank in sorted({1, min(3, count // 2), max(count // 100, 1)}):
        size = amounts[-rank]
        chance = float(np.exp(found.log_tail(np.array(size))))
        if min(bdtrc(rank - 1, count, chance), bdtr(rank - 1, count, chance)) < _UNLIKELY:
            yield (
                f"misses the tail: it expects {count * chance:.2g} claims of {size:,.5g} or more, and there are "
                f"{np.count_nonzero(amounts >= size)}"
            )
            return
