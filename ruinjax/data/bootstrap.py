"""`bootstrap`: how much an answer depends on the luck of the observed claims."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np

from ruinjax.core.errors import DataWarning, InputError
from ruinjax.core.presentable import Presentable
from ruinjax.core.progress import progress_bar
from ruinjax.core.spec import field_value, instance, whole
from ruinjax.core.text import measured, table, within_interval
from ruinjax.core.tracing import double_precision
from ruinjax.core.types import Real, present
from ruinjax.data.fitting import Amounts
from ruinjax.data.sources import ClaimSource
from ruinjax.methods.method import Method
from ruinjax.models.levy import CramerLundberg
from ruinjax.models.portfolio import Portfolio
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital
from ruinjax.verbs.solve import answer, applicable


@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty(Presentable):
    """`error` is numerical. `spread`, and the 95% interval from `low` to `high`, come from the data.

    `failed` counts the resamples that had no answer, such as fits with an infinite mean. The interval takes them as
    the worst, and the rest leave them out. With no `resamples`, the interval comes from the fit's covariance.
    `predictive` is the answer when the parameters are random too: the mean over the draws, or the capital at which
    the mean probability of ruin meets the target. Its error is a standard error over the draws.
    """

    problem: Problem
    value: Real
    error: Real
    spread: Real
    low: Real
    high: Real
    resamples: int
    failed: int
    predictive: Real | None = None
    predictive_error: Real | None = None

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        columns = map(np.ravel, (self.problem.points, self.value, self.error, self.spread, self.low, self.high))
        rows = [
            [f"{x:g}", "{} to {}".format(*within_interval(v, a, b)[1:]), f"{s:.2g}", measured(v, e)]
            for x, v, e, s, a, b in zip(*columns, strict=True)
        ]
        header = [self.problem.axis, "95% from the data", "sd from the data", "value +/- numerical error"]
        if self.predictive is not None:
            cells = map(measured, np.ravel(self.predictive), np.ravel(present(self.predictive_error)))
            header, rows = (
                [*header, "with that uncertainty"],
                [[*row, cell] for row, cell in zip(rows, cells, strict=True)],
            )
        return [(header, rows)]

    def __repr__(self) -> str:
        return f"{table(*self.tables()[0])}\n\n{self.source}"

    @property
    def source(self) -> str:
        if not self.resamples:
            return "from the covariance of the fitted parameters and of the rate, at the same premium in money"
        return f"{self.resamples} resamples, of which {self.failed} had no answer"


@double_precision
def bootstrap(
    problem: Problem,
    claims: "Amounts | Mapping[str, Amounts] | None" = None,
    law: str = "Empirical",
    threshold: float = 0.0,
    resamples: int = 200,
    seed: int = 0,
    method: Method | None = None,
) -> Uncertainty:
    """Solve `problem` again on resamples of `claims`, by default its own `Empirical` ones, refitting `law` each time.

    The premium in money stays what it is on the data, as it would in life. If `claims` comes from `read_claims` with a
    period, the claim rate varies too, as a Poisson count does. For a `Portfolio`, `claims` maps the names of
    lines to their claims. Under "Empirical", a heavy tail is drawn afresh from a generalized Pareto law fitted to each
    resample, and a `DataWarning` says that the interval may still be too narrow.
    """
    model = instance(
        "model",
        getattr(problem, "model", None),
        (CramerLundberg, Portfolio),
        "a CramerLundberg or a Portfolio, to bootstrap",
    )
    if isinstance(model, Portfolio):
        given = {
            f"model.lines.{name}": one
            for name, one in instance("claims", claims, Mapping, "a mapping from lines to claims").items()
        }
    else:
        given = {"model": getattr(cast(CramerLundberg, model).claims, "data", None) if claims is None else claims}
    sources = {owner: ClaimSource.of(one, law, threshold) for owner, one in given.items()}
    problem = problem.replace({f"{owner}.claims": source.claims for owner, source in sources.items()})
    return resampled(problem, sources, whole("resamples", resamples, 10, 100_000), seed, method)


def at_the_same_premium(problem: Problem) -> Problem:
    return problem.replace({"model.premium": float(cast(CramerLundberg, problem.model).premium), "model.loading": None})


def resampled(
    problem: Problem, sources: Mapping[str, ClaimSource], count: int, seed: int, method: Method | None
) -> Uncertainty:
    """`sources` are by the field of the model or the line that has their claims."""
    rng, fixed = np.random.default_rng(whole("seed", seed, 0, 2**63)), at_the_same_premium(problem)
    if any(source.hides_a_heavy_tail for source in sources.values()):
        advice = "the claims have a heavy tail, of which a sample shows little, so the interval may be too narrow"
        warnings.warn(
            f"{advice}, most of all for a capital above the largest claim; fit a law", DataWarning, stacklevel=4
        )

    def drawn(_: int) -> Problem:
        changes: dict[str, object] = {}
        for owner, source in sources.items():
            size = len(source.data.amounts)
            changes[f"{owner}.rate"] = field_value(problem, f"{owner}.rate") * (
                rng.poisson(size) / size if source.data.years else 1
            )
            changes[f"{owner}.claims"] = source.resampled(rng)
        return fixed.replace(changes)

    return _spread(problem, drawn, count, method)


def worst_answer(problem: Problem) -> float:
    """What claims with no finite mean stand for."""
    return 1.0 if problem.is_probability else 0.0 if problem.seeks_most else math.inf


def quickly(problem: Problem, method: Method | None) -> np.ndarray:
    best = method or applicable(problem)[0]
    is_loose = method is None and hasattr(best, "tolerance")
    return np.asarray(answer(problem, best.replace({"tolerance": 1e-3}) if is_loose else best).value)


@double_precision
def over_draws(problem: Problem, draws: Sequence[Mapping[str, object]], method: Method | None = None) -> Uncertainty:
    """Carries your own draws of the parameters, each a mapping of dotted fields or a row of a table, into the answer.

    >>> problem = rj.RuinProbability(rj.CramerLundberg(1, rj.Exponential(1), premium=4), u=0)
    >>> print(f"{rj.over_draws(problem, [{'model.rate': 1}, {'model.rate': 2}]).predictive:.3f}")
    0.375
    """
    rows = (
        draws.to_dict("records")
        if hasattr(draws, "to_dict")
        else instance("draws", draws, (list, tuple), "a list of mappings")
    )
    for field in {name for row in rows for name in instance("draws", row, Mapping, "a list of mappings")}:
        field_value(problem, field)
    return _spread(
        problem,
        lambda number: problem.replace(dict(rows[number])),
        whole("number of draws", len(rows), 2, 100_000),
        method,
    )


def _spread(problem: Problem, drawn: Callable[[int], Problem], count: int, method: Method | None) -> Uncertainty:
    result, solved, cause = answer(problem, method), [], None

    with progress_bar("resampling", count) as report:
        for done in range(count):
            try:
                one = drawn(done)
                solved.append((one, quickly(one, method)))
            except InputError as error:
                cause = error
            report(done + 1)
    if len(solved) < 2:
        raise InputError(f"claims: the resamples have no answer ({cause}); try law = 'Empirical'")
    values = np.array([value for _, value in solved])
    spread = np.std(values, axis=0, ddof=1)
    predictive = values.mean(0), spread / math.sqrt(len(values))
    if isinstance(problem, RequiredCapital) and values.max() > values.min():
        u = np.linspace(values.min(), values.max(), 65)
        ruin = np.array([quickly(cast(RequiredCapital, one).ruin_from(u), method) for one, _ in solved])
        mean, noise = ruin.mean(0), ruin.std(0, ddof=1) / math.sqrt(len(ruin))
        low, middle, high = (
            np.interp(-np.log(problem.target), -np.log(np.maximum(mean + side * noise, 1e-300)), u)
            for side in (-1, 0, 1)
        )
        predictive = middle, (high - low) / 2
    every = np.concatenate(
        [values, np.full((count - len(values), *values.shape[1:]), min(worst_answer(problem), 1e300))]
    )
    low, high = np.quantile(every, [0.025, 0.975], axis=0, method="weibull")
    numbers = np.asarray(result.value), np.asarray(result.error), spread, low, np.where(high > 1e280, math.inf, high)
    return Uncertainty(problem, *numbers, count, count - len(solved), *predictive)
