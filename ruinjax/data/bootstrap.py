"""`bootstrap`: how much an answer depends on the luck of the observed claims."""

import dataclasses
from typing import Any

import numpy as np

from ruinjax.claims.empirical import Empirical
from ruinjax.claims.law import Law
from ruinjax.core.errors import InputError
from ruinjax.core.presentable import Presentable
from ruinjax.core.progress import progress_bar
from ruinjax.core.spec import array, choice, instance, whole
from ruinjax.core.text import measured, table
from ruinjax.core.tracing import double_precision
from ruinjax.core.types import Real
from ruinjax.data.claims import ClaimData
from ruinjax.data.fitting import FAMILIES, fit
from ruinjax.methods.method import Method
from ruinjax.models.levy import CramerLundberg
from ruinjax.problems.problem import Problem
from ruinjax.verbs.solve import answer, applicable


def law_from(amounts: Real, law: str, threshold: float) -> Law:
    """The claims themselves, one fitted law, or the best."""
    if choice("law", law, ("Empirical", "best", *FAMILIES)) == "Empirical":
        return Empirical(amounts)
    return fit(amounts, threshold, None if law == "best" else [law]).best


@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty(Presentable):
    """`error` is numerical. `spread`, and the 95% interval from `low` to `high`, come from the data.

    `failed` counts the resamples that had no answer, such as fits with an infinite mean; the rest leave them out.
    """

    problem: Problem
    value: Real
    error: Real
    spread: Real
    low: Real
    high: Real
    resamples: int
    failed: int

    def __repr__(self) -> str:
        columns = map(np.ravel, (self.problem.points, self.value, self.error, self.spread, self.low, self.high))
        rows = [
            (f"{x:g}", measured(v, e), f"{s:.2g}", f"{a:.3g} to {b:.3g}")
            for x, v, e, s, a, b in zip(*columns, strict=True)
        ]
        header = [self.problem.axis, "value +/- numerical error", "sd from the data", "95% from the data"]
        return f"{table(header, rows)}\n\n{self.resamples} resamples, of which {self.failed} had no answer"


@double_precision
def bootstrap(
    problem: Problem,
    claims: Any = None,
    law: str = "Empirical",
    threshold: float = 0.0,
    resamples: int = 200,
    seed: int = 0,
    method: Method | None = None,
) -> Uncertainty:
    """Solve `problem` again on resamples of `claims`, by default its own `Empirical` ones, refitting `law` each time.

    The premium in money stays what it is on the data, as it would in life. If `claims` comes from `read_claims` with a
    period, the claim rate varies too, as a Poisson count does.
    """
    model: Any = instance("model", getattr(problem, "model", None), CramerLundberg, "a CramerLundberg, to bootstrap")
    given = getattr(model.claims, "data", None) if claims is None else getattr(claims, "amounts", claims)
    amounts, rng = np.ravel(array("claims", given, least=0)), np.random.default_rng(whole("seed", seed, 0, 2**63))
    problem = problem.replace({"model.claims": law_from(amounts, law, threshold)})
    result, resamples = answer(problem, method), whole("resamples", resamples, 10, 100_000)
    quick = method or applicable(problem)[0]
    quick = quick if method or quick.statistical else quick.replace({"tolerance": 1e-3})
    fixed, values = {"model.premium": float(problem.model.parts()[0]), "model.loading": None}, []
    with progress_bar("resampling", resamples) as report:
        for done in range(resamples):
            count = rng.poisson(len(amounts)) if isinstance(claims, ClaimData) and claims.years else len(amounts)
            try:
                again = {"model.claims": law_from(rng.choice(amounts, len(amounts)), law, threshold)}
                resampled = problem.replace(fixed | again | {"model.rate": model.rate * count / len(amounts)})
                values.append(np.asarray(answer(resampled, quick if law != "best" else method).value))
            except InputError:
                pass
            report(done + 1)
    if len(values) < 2:
        raise InputError("claims: the resamples have no answer; try law = 'Empirical'")
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    numbers = np.asarray(result.value), np.asarray(result.error), np.std(values, axis=0, ddof=1), low, high
    return Uncertainty(problem, *numbers, resamples, resamples - len(values))
