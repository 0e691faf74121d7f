"""`solve`: one problem, one method."""

import functools
import pkgutil
from collections.abc import Iterator

import jax

from ruinjax.core.errors import NotApplicableError
from ruinjax.core.progress import activity
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import instance, known_true, swapped
from ruinjax.core.tracing import double_precision, on_device, on_host
from ruinjax.methods.error_control import closer, warn_if_short
from ruinjax.methods.method import Method, posed
from ruinjax.problems.problem import ControlProblem, Problem
from ruinjax.problems.ruin import RequiredCapital

# In order of preference. Each is loaded when its turn comes, which a quick answer need not wait for.
METHODS = (
    "exact.method:Exact",
    "volterra.method:BlockByBlock",
    "pde.method:PDE",
    "lattice.seal:Seal",
    "lattice.bellman:Bellman",
    "hjb.method:HJB",
    "montecarlo.method:MonteCarlo",
)


_COMPUTED = ("value", "error", "code", "diagnostics")


@functools.cache
def default_method(place: str) -> Method:
    return pkgutil.resolve_name(f"ruinjax.methods.{place}")()


def obstacle(problem: Problem, method: Method) -> str | None:
    return method.obstacle(posed(problem))


def in_turn(problem: Problem) -> Iterator[Method]:
    """The methods that apply and are worth running, or else any that apply."""
    instance("problem", problem, Problem, "a problem, such as RuinProbability(model, u)")
    asked = posed(problem)
    reasons, last_resorts, has_found = [], [], False
    for method in map(default_method, METHODS):
        if reason := method.obstacle(asked):
            reasons.append(f"{method.name}: {reason}")
        elif method.is_worth_running(asked):
            has_found = True
            yield method
        else:
            last_resorts.append(method)
    if not has_found and not last_resorts:
        raise NotApplicableError(f"problem: no method applies ({'; '.join(reasons)})")
    if not has_found:
        yield from last_resorts


@jax.enable_x64(True)
def applicable(problem: Problem, checking: bool = False) -> list[Method]:
    """Every method that can answer `problem`, the best first. `checking` adds the simulator for an optimal policy."""
    methods = list(in_turn(problem))
    return [*methods, default_method(METHODS[-1])] if checking and isinstance(problem, ControlProblem) else methods


def answer(problem: Problem, method: Method | None) -> Result:
    """As `solve`, but silent about a shortfall, which the status shows."""
    if method is None:
        methods = in_turn(problem)
        result = answer(problem, next(methods))
        # A closed form can lose its digits on a stiff problem, and each grid has laws that suit it less.
        while known_true(on_host(result.code) == Status.TOLERANCE_NOT_MET.code) and (other := next(methods, None)):
            result = result if other.statistical else closer(result, answer(problem, other))
        return result
    instance("problem", problem, Problem, "a problem, such as RuinProbability(model, u)")
    instance("method", method, Method, "a method object, such as MonteCarlo(paths=10**5)")
    if reason := obstacle(problem, method):
        others = applicable(problem)
        raise NotApplicableError(f"method = {method.name} does not apply: {reason}. Try {others[0].name}")
    return method.capital(problem) if isinstance(problem, RequiredCapital) else method.run(problem)


_precise_answer = double_precision(answer)


def labelled(result: Result, problem: Problem) -> Result:
    return swapped(result, points=problem.points, axis=problem.axis, quantity=problem.quantity, notes=problem.notes)


def solve(problem: Problem, method: Method | None = None) -> Result:
    """Answer `problem` by `method`, or by the best deterministic method that applies, or else by simulation.

    With x64 switched on, it composes with `jax.jit`, `jax.grad` and `jax.vmap`.

    >>> import ruinjax as rj
    >>> model = rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6)
    >>> round(float(rj.solve(rj.RuinProbability(model, u=10)).value), 8)
    0.01804371
    """
    with activity("solving"):
        result = labelled(warn_if_short(_precise_answer(problem, method)), problem)
    is_for_jax = jax.enable_x64.value and not result.statistical
    return swapped(result, **on_device({name: getattr(result, name) for name in _COMPUTED})) if is_for_jax else result
