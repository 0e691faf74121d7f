"""A user's own answer, as a result whose error is the rounding of its printed digits."""

import dataclasses
import inspect
from collections.abc import Callable
from decimal import Decimal, InvalidOperation

import numpy as np

from ruinjax.core.errors import wrong
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import array
from ruinjax.problems.problem import Problem

# A function's values, and numbers with more digits than this, are held to this many significant ones.
_DIGITS = 7


def as_result(candidate: object, problem: Problem) -> Result:
    points, is_computed = np.asarray(problem.points), callable(candidate)
    if callable(candidate):
        candidate = _called(candidate, problem, points)
    elif hasattr(candidate, "items"):
        listed = {float(point): value for point, value in candidate.items()}
        candidate = (
            [listed[x] for x in points.ravel()] if all(x in listed for x in points.ravel()) else list(listed.values())
        )
    if isinstance(candidate, Result):
        result = dataclasses.replace(candidate, method="candidate")
    else:
        cells = np.asarray(candidate, object).ravel()
        try:
            printed = [Decimal(cell.strip() if isinstance(cell, str) else repr(float(cell))) for cell in cells]
        except (InvalidOperation, TypeError, ValueError):
            raise wrong("candidate", candidate, "must hold numbers, or numerals such as '0.0450'") from None
        value = array("candidate", [float(cell) for cell in printed])
        rounding = 0.0 if is_computed else _rounding(printed, all(isinstance(cell, str) for cell in cells))
        error = np.maximum(rounding, 5 * 10.0**-_DIGITS * np.abs(value)) + 1e-12 * is_computed
        shape = points.shape if value.size == points.size else value.shape
        result = Result(value.reshape(shape), error.reshape(shape), Status.OK.code, "candidate")
    if np.shape(result.value) != points.shape:
        raise wrong("candidate", result.value, f"must have one value for each of the problem's {points.size} points")
    return result


def _called(function: Callable[..., object], problem: Problem, points: np.ndarray) -> object:
    if next(iter(inspect.signature(function).parameters), None) in ("problem", "p"):
        return function(problem)
    try:
        return function(points)
    except AttributeError:
        return function(problem)
    except (TypeError, ValueError):
        return [function(float(point)) for point in points.ravel()]


def _rounding(printed: list[Decimal], is_text: bool) -> np.ndarray:
    """Half a unit of the last digit.

    Numbers lose their trailing zeros, as does text that a spreadsheet has saved. So a cell is taken to have as many
    decimals as the longest, unless that would give it more significant digits than any has.
    """
    cells = printed if is_text else [cell.normalize() for cell in printed]
    own = np.array([cell.as_tuple().exponent for cell in cells], float)
    significant = max(len(cell.as_tuple().digits) for cell in cells)
    implied = np.array([cell.adjusted() + 1 - significant if cell else own.min() for cell in cells])
    is_whole = np.array([cell == cell.to_integral() for cell in cells])
    padded = np.minimum(own, np.maximum(own.min(), implied - is_whole))
    return 0.5 * 10.0 ** np.where(is_text & ~is_whole, own, np.minimum(padded, 0))
