"""What every method offers, and the steps that the deterministic ones share."""

import abc
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ruinjax.errors import AccuracyWarning
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.reinsurance.net import NetProcess
from ruinjax.results import Result, Status
from ruinjax.spec import Spec, known_true
from ruinjax.tracing import Real, peek


class Method(Spec):
    statistical: ClassVar[bool] = False
    needs_levy: ClassVar[bool] = True
    batch_size: ClassVar[int] = 0
    """How many points of a sweep share one vmap; 0 if they run one by one."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @abc.abstractmethod
    def obstacle(self, problem: Problem) -> str | None:
        """Why this method cannot answer `problem`; None if it can."""

    @abc.abstractmethod
    def run(self, problem: Any) -> Result:
        """The answer to a problem without an obstacle. `solve` calls this in double precision."""

    def for_batch(self) -> list["Method"]:
        """This method on the fixed grids that a batch should try in turn."""
        return [self]

    def for_search(self, finer: bool) -> "Method":
        """This method on one fixed grid, without the coarser ones that only serve its error."""
        return self


class Grid(eqx.Module):
    """The finest grid that a solver used."""

    steps: Real
    step: Real


def level_error(levels: Real, order: int) -> Real:
    """An error estimate for the first of three answers on steps h, 2h and 4h.

    The whole last change is reported, which covers any convergence of order 1 or more. The change before it guards
    against two levels that agree by chance.
    """
    if len(levels) == 1:
        return jnp.zeros_like(levels[0])
    fine, middle, coarse = jax.lax.stop_gradient(levels)
    return jnp.maximum(jnp.abs(fine - middle), jnp.abs(middle - coarse) / 2**order)


def refine(run: Callable[[int], Result], sizes: Sequence[int], traced_size: int) -> Result:
    """The result on the first size that meets its tolerance. A trace that hides the error gets `traced_size`."""
    for size in sizes:
        result = run(size)
        if peek(result.code) is None:
            return result if size == traced_size else run(traced_size)
        if known_true(result.ok):
            break
    return result


def continuous_ruin_obstacle(problem: Problem) -> str | None:
    """Why this is not ruin on a finite horizon, under a fixed treaty and continuous checking."""
    if not isinstance(problem, RuinProbability):
        return f"it does not solve {type(problem).__name__}"
    if problem.finite_horizon is None or problem.check_period is not None or problem.has_policy:
        return "it needs a finite horizon, a fixed treaty and continuous checking"
    return None


def status_code(error: Real, allowed: Real) -> Real:
    return jnp.where(jnp.all(error <= allowed), Status.OK.code, Status.TOLERANCE_NOT_MET.code)


def graded(method: str, net: NetProcess, value: Real, error: Real, allowed: Real, diagnostics: Any = None) -> Result:
    """A result whose status says whether `error` is within `allowed`."""
    code = jnp.where(net.admissible, status_code(error, allowed), Status.INADMISSIBLE.code)
    return Result(jnp.where(net.admissible, value, jnp.nan), jax.lax.stop_gradient(error), code, method, diagnostics)


def warn_if_short(result: Result) -> Result:
    code = peek(result.code)
    if code is not None and code > Status.NO_RUIN_SEEN.code:
        message = (
            f"{result.method} ended with status {result.status}; its error is up to {peek(result.error).max():.2g}"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return result
