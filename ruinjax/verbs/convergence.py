"""`convergence`: the observed order of a user's scheme, and whether its limit is right."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence

import numpy as np

from ruinjax.core.errors import wrong
from ruinjax.core.presentable import Presentable
from ruinjax.core.spec import array
from ruinjax.core.text import table
from ruinjax.core.tracing import double_precision, to_numpy
from ruinjax.core.types import Real, Vector
from ruinjax.problems.problem import Problem
from ruinjax.verbs.solve import answer


@dataclasses.dataclass(frozen=True, repr=False)
class Convergence(Presentable):
    """`order` and `limit` come from the scheme's three finest answers alone; `verdict` compares that limit with ours.

    `errors` holds the largest distance from our answer at each of `steps`, coarsest first.
    """

    steps: np.ndarray
    values: Vector
    errors: np.ndarray
    order: float
    limit: np.ndarray
    limit_error: np.ndarray
    reference: np.ndarray
    verdict: str

    def __repr__(self) -> str:
        rows = [(f"{step:g}", f"{error:.3g}") for step, error in zip(self.steps, self.errors, strict=True)]
        gap = np.abs(self.limit - self.reference).max()
        verdict = f"verdict: {self.verdict} (its limit is {gap:.2g} from ours)"
        return f"{table(['step', 'error'], rows)}\n\norder: {self.order:.2f}\n{verdict}"


@double_precision
def convergence(problem: Problem, scheme: Callable[..., Real], steps: Sequence[float]) -> Convergence:
    """Run `scheme(step)`, or `scheme(problem, step)`, at three or more step sizes. It returns values shaped as `u`.

    Whole numbers that rise, such as 50, 100, 200, are taken as counts of steps.
    """
    from scipy.optimize import brentq

    sizes = np.ravel(array("steps", steps, above=0))
    if len(set(sizes)) < max(len(sizes), 3):
        raise wrong("steps", steps, "needs at least three values, all different")
    if not callable(scheme):
        raise wrong("scheme", scheme, "must be a function of the step")
    sizes = 1 / sizes if np.all(sizes % 1 == 0) and np.all(np.diff(sizes) > 0) and sizes[0] > 1 else sizes
    given = [list(steps)[i] for i in np.argsort(-sizes)]
    h, reference = np.sort(sizes)[::-1], to_numpy(answer(problem, None))
    needs = sum(
        p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
        for p in inspect.signature(scheme).parameters.values()
    )
    outputs = [scheme(problem, step) if needs > 1 else scheme(step) for step in given]
    values = array("scheme's values", [np.asarray(getattr(output, "value", output)) for output in outputs])
    if values[0].size != np.size(reference.value):
        raise wrong(
            "scheme's values", outputs[0], f"must have the shape of the problem's points, {np.shape(reference.value)}"
        )
    values = values.reshape(len(h), *np.shape(reference.value))
    before, last = (np.abs(change).max() for change in np.diff(values[-3:], axis=0))
    a, b = h[-3:-1] / h[-1]

    def mismatch(order: float) -> float:
        return (a**order - b**order) * last - (b**order - 1) * before

    order = brentq(mismatch, 0.05, 30) if mismatch(0.05) < 0 < mismatch(30) else np.nan
    correction = np.nan_to_num((values[-1] - values[-2]) / (b**order - 1))
    limit, doubt = values[-1] + correction, np.abs(correction).max() / 2 + 1e-12 * np.abs(values[-1])
    allowed = doubt + (4 if reference.statistical else 1) * reference.error
    if np.isnan(order) and last > 1e-11 * np.abs(values[-1]).max():
        verdict = "inconclusive"
    elif np.any(np.abs(limit - reference.value) > allowed):
        verdict = "disagree"
    else:
        verdict = "agree" if np.max(allowed) <= 0.2 * np.abs(reference.value).max() else "inconclusive"
    errors = np.abs(values - reference.value).reshape(len(h), -1).max(1)
    return Convergence(np.array(given, float), values, errors, float(order), limit, doubt, reference.value, verdict)
