"""The steps that deterministic methods share: planning the grids, and turning an error into a status."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ruinjax.claims.law import laws_in
from ruinjax.core.arrays import xp
from ruinjax.core.errors import AccuracyWarning
from ruinjax.core.kernels import set_up
from ruinjax.core.results import Code, Result, Status
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import chosen, has_hidden_values, has_tracers, peek, seen, stop_gradient
from ruinjax.core.types import Scalar, Tensor, Truth
from ruinjax.methods.refinement import Plan
from ruinjax.methods.safety import TABLE_FACTOR
from ruinjax.models.net import NetProcess, net_process
from ruinjax.problems.problem import Problem
from ruinjax.problems.surplus import SurplusProblem

Asked = TypeVar("Asked", bound=SurplusProblem)

RAREST = 1e-9
# No grid can mend a law's table, so its error sets the status only from this part of the value on.
_TABLE_TOLERANCE = 1e-6
# A book with more claims than this before the horizon is too large for a grid that resolves each one.
MANY_CLAIMS = 20_000
# A start is near if it is below this part of the farthest.
_NEAR = 1 / 8


class Grid(eqx.Module):
    """The finest grid that a solver used."""

    steps: Scalar
    step: Scalar


def sizes_to_try(numbers: PyTree, sizes: Sequence[int], traced_size: int) -> Sequence[int]:
    """`sizes`, or one larger grid if `jit` or `vmap` hides the `numbers`, and with them the error that refines."""
    return (traced_size,) if has_hidden_values(numbers) else sizes


class BestSoFar(Generic[Plan]):
    """For `refine`, where a later plan need not be better at every point. The plans to come may read `result`."""

    def __init__(
        self,
        evaluate: Callable[[Plan], Result],
        combine: Callable[[Result, Result], Result],
        start: Result | None = None,
    ) -> None:
        self._evaluate, self._combine = evaluate, combine
        self.result = start

    def __call__(self, plan: Plan) -> Result:
        found = self._evaluate(plan)
        self.result = found if self.result is None else self._combine(self.result, found)
        return self.result


def merged(old: Result, new: Result, takes_new: Truth, allowed: Callable[[Tensor], Tensor]) -> Result:
    """The `new` result at some points and the `old` at the others. `allowed` gives the tolerance for a value."""
    value, error = chosen(takes_new, (new.value, new.error), (old.value, old.error))
    code = xp.where(new.code == Status.INADMISSIBLE.code, new.code, status_code(error, allowed(value)))
    return swapped(new, value=value, error=error, code=code[()])


def with_near_starts_apart(
    solve: Callable[[Asked], Result], problem: Asked, found: Result, allowed: Callable[[Tensor], Tensor]
) -> Result:
    """A grid that reaches a far start may be too coarse for the near ones, which then get their own."""
    is_near = problem.u < _NEAR * problem.u.max()
    if not known_true(is_near & (found.error > allowed(found.value))):
        return found
    near = solve(swapped(problem, u=problem.u * is_near))
    return merged(near, found, ~(is_near & (near.error < found.error)), allowed)


def closer(first: Result, second: Result) -> Result:
    """The one of two known results that meets its tolerance, or else has the smaller error."""

    def rank(result: Result) -> tuple[bool, float]:
        # Where the largest errors are nearly the same, the others decide.
        logs = np.log(np.nan_to_num(seen(result.error), nan=np.inf) + 1e-16)
        return not known_true(result.ok), logs.max() + 0.1 * logs.mean()

    return min(first, second, key=rank)


@set_up()
def rare_tolerance(tolerance: Scalar, probability: Tensor) -> Array:
    """An absolute tolerance, tightened to 1% of a probability down to 1e-9."""
    return xp.minimum(tolerance, 0.01 * xp.maximum(xp.abs(probability), RAREST))


def unless_invalid(result: Result, problem: Problem) -> Result:
    """NaN, with a status that says why, for traced input that is out of its range."""
    if not has_tracers(is_valid := problem.is_valid):
        return result
    value = jax.tree.map(lambda part: jnp.where(is_valid, part, jnp.nan), result.value)
    return swapped(result, value=value, code=jnp.where(is_valid, result.code, Status.INADMISSIBLE.code))


def with_table_error(result: Result, problem: Problem, tolerance: Scalar) -> Result:
    """Adds what the error of a numerical law can do to the answer.

    Scaling the rate of claims by 1 + e moves an answer by about e times the number of claims that shape it.
    """
    inexact = sum(law.table_error for law in laws_in(problem.model))
    if result.statistical or (not has_tracers(inexact) and inexact == 0):
        return result
    net, horizon = net_process(problem.model, problem.treaty), getattr(problem, "horizon", math.inf)
    claims = jnp.minimum(net.outflow / (jnp.abs(net.drift) + 1e-100), jnp.sqrt(net.rate * horizon + 1e-100))
    rarity = jnp.abs(jnp.log(jnp.clip(jnp.abs(result.value), 1e-30, 1)))
    added = jax.lax.stop_gradient(TABLE_FACTOR * inexact * (1 + claims) * (1 + rarity) * jnp.abs(result.value))
    allowed = jnp.maximum(tolerance, _TABLE_TOLERANCE) * jnp.abs(result.value)
    code = jnp.maximum(result.code, status_code(added, allowed))
    return dataclasses.replace(result, error=result.error + added, code=code)


@set_up()
def status_code(error: Tensor, allowed: Tensor) -> Code:
    return xp.where(xp.all(error <= allowed), Status.OK.code, Status.TOLERANCE_NOT_MET.code)


@set_up("method")
def with_status(
    method: str, net: NetProcess, value: Tensor, error: Tensor, allowed: Tensor, diagnostics: PyTree = None
) -> Result:
    """A result whose status says whether `error` is within `allowed`."""
    code = xp.where(net.admissible, status_code(error, allowed), Status.INADMISSIBLE.code)
    return Result(xp.where(net.admissible, value, xp.nan), stop_gradient(error), code, method, diagnostics)


def warn_if_short(result: Result) -> Result:
    code = None if has_hidden_values(result.error) else peek(result.code)
    if code is not None and code > Status.NO_RUIN_SEEN.code:
        message = (
            f"{result.method} ended with status {result.status}; its error is up to "
            f"{max(np.max(seen(part)) for part in jax.tree.leaves(result.error)):.2g}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result
