"""`bootstrap`: how much an answer depends on the luck of the observed claims."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np

from ruinjax.claims.empirical import Empirical
from ruinjax.claims.law import Law
from ruinjax.core.errors import DataWarning, InputError
from ruinjax.core.presentable import Presentable
from ruinjax.core.progress import progress_bar
from ruinjax.core.spec import array, choice, field_value, instance, whole
from ruinjax.core.text import measured, table
from ruinjax.core.tracing import double_precision
from ruinjax.core.types import Real, Vector, present
from ruinjax.data.fitting import LAWS, Amounts, ranked
from ruinjax.methods.method import Method
from ruinjax.models.levy import CramerLundberg
from ruinjax.models.portfolio import Portfolio
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital
from ruinjax.verbs.solve import answer, applicable


def law_from(amounts: Vector, law: str, threshold: float, warns: bool = True, splice_at: float | None = None) -> Law:
    """The claims themselves, one fitted law, or the best."""
    if choice("law", law, ("Empirical", "best", *LAWS)) == "Empirical":
        return Empirical(amounts)
    fits = ranked(amounts, threshold, None if law == "best" else [law], splice_at)
    if warns and fits.warnings:
        warnings.warn("; ".join(fits.warnings), DataWarning, stacklevel=3)
    return fits.best


@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty(Presentable):
    """`error` is numerical. `spread`, and the 95% interval from `low` to `high`, come from the data.

    `failed` counts the resamples that had no answer, such as fits with an infinite mean; the rest leave them out.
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
            [f"{x:g}", measured(v, e), f"{s:.2g}", f"{a:.3g} to {b:.3g}"]
            for x, v, e, s, a, b in zip(*columns, strict=True)
        ]
        header = [self.problem.axis, "value +/- numerical error", "sd from the data", "95% from the data"]
        if self.predictive is not None:
            cells = map(measured, np.ravel(self.predictive), np.ravel(present(self.predictive_error)))
            header, rows = (
                [*header, "with that uncertainty"],
                [[*row, cell] for row, cell in zip(rows, cells, strict=True)],
            )
        return [(header, rows)]

    def __repr__(self) -> str:
        return f"{table(*self.tables()[0])}\n\n{self.resamples} resamples, of which {self.failed} had no answer"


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
    lines to their claims.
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
    amounts = {owner: np.ravel(array("claims", getattr(one, "amounts", one), least=0)) for owner, one in given.items()}
    problem = problem.replace({f"{owner}.claims": law_from(one, law, threshold) for owner, one in amounts.items()})
    rng = np.random.default_rng(whole("seed", seed, 0, 2**63))
    fixed = {"model.premium": float(cast(CramerLundberg, problem.model).premium), "model.loading": None}

    def resampled(_: int) -> Problem:
        changes: dict[str, object] = dict(fixed)
        for owner, one in amounts.items():
            count = rng.poisson(len(one)) if getattr(given[owner], "years", None) else len(one)
            changes[f"{owner}.claims"] = law_from(rng.choice(one, len(one)), law, threshold, warns=False)
            changes[f"{owner}.rate"] = field_value(problem, f"{owner}.rate") * count / len(one)
        return problem.replace(changes)

    return _spread(problem, resampled, whole("resamples", resamples, 10, 100_000), method)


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

    def quickly(one: Problem) -> np.ndarray:
        best = method or applicable(one)[0]
        return np.asarray(answer(one, best if method or best.statistical else best.replace({"tolerance": 1e-3})).value)

    with progress_bar("resampling", count) as report:
        for done in range(count):
            try:
                one = drawn(done)
                solved.append((one, quickly(one)))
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
        ruin = np.array([quickly(cast(RequiredCapital, one).ruin_from(u)) for one, _ in solved])
        mean, noise = ruin.mean(0), ruin.std(0, ddof=1) / math.sqrt(len(ruin))
        low, middle, high = (
            np.interp(-np.log(problem.target), -np.log(np.maximum(mean + side * noise, 1e-300)), u)
            for side in (-1, 0, 1)
        )
        predictive = middle, (high - low) / 2
    numbers = np.asarray(result.value), np.asarray(result.error), spread, *np.quantile(values, [0.025, 0.975], axis=0)
    return Uncertainty(problem, *numbers, count, count - len(solved), *predictive)  # type: ignore[call-arg, arg-type]
