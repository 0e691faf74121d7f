"""`solve`: one problem, one method."""

import dataclasses

import jax

from ruinjax.core.errors import NotApplicableError
from ruinjax.core.progress import activity
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import instance, known_true
from ruinjax.core.tracing import double_precision
from ruinjax.methods.exact.method import Exact
from ruinjax.methods.grading import closer, warn_if_short
from ruinjax.methods.hjb.method import HJB
from ruinjax.methods.lattice.bellman import Bellman
from ruinjax.methods.lattice.seal import Seal
from ruinjax.methods.method import Method
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.pde.method import PDE
from ruinjax.methods.volterra.method import BlockByBlock
from ruinjax.problems.problem import ControlProblem, Problem
from ruinjax.problems.ruin import RequiredCapital

# In order of preference.
METHODS: tuple[type[Method], ...] = (Exact, BlockByBlock, PDE, Seal, Bellman, HJB, MonteCarlo)


def obstacle(problem: Problem, method: Method) -> str | None:
    return method.obstacle(problem.ruin_from(0) if isinstance(problem, RequiredCapital) else problem)


@jax.enable_x64(True)
def applicable(problem: Problem, checking: bool = False) -> list[Method]:
    """Every method that can answer `problem`, the best first. `checking` adds the simulator for an optimal policy."""
    instance("problem", problem, Problem, "a problem, such as RuinProbability(model, u)")
    reasons = [(method, obstacle(problem, method)) for method in (kind() for kind in METHODS)]
    if all(reason for _, reason in reasons):
        listed = "; ".join(f"{method.name}: {reason}" for method, reason in reasons)
        raise NotApplicableError(f"problem: no method applies ({listed})")
    asked = problem.ruin_from(0) if isinstance(problem, RequiredCapital) else problem
    methods = [method for method, reason in reasons if reason is None]
    methods = [method for method in methods if method.is_worth_running(asked)] or methods
    return [*methods, MonteCarlo()] if checking and isinstance(problem, ControlProblem) else methods


def answer(problem: Problem, method: Method | None) -> Result:
    """As `solve`, but silent about a shortfall, which the status shows."""
    if method is None:
        best, *others = applicable(problem)
        result = answer(problem, best)
        # A closed form can lose its digits on a stiff problem, and each grid has laws that suit it less.
        for other in others:
            if not other.statistical and known_true(result.code == Status.TOLERANCE_NOT_MET.code):
                result = closer(result, answer(problem, other))
        return result
    instance("problem", problem, Problem, "a problem, such as RuinProbability(model, u)")
    instance("method", method, Method, "a method object, such as MonteCarlo(paths=10**5)")
    if reason := obstacle(problem, method):
        others = applicable(problem)
        raise NotApplicableError(f"method = {method.name} does not apply: {reason}. Try {others[0].name}")
    return method.capital(problem) if isinstance(problem, RequiredCapital) else method.run(problem)


def labelled(result: Result, problem: Problem) -> Result:
    return dataclasses.replace(result, points=problem.points, axis=problem.axis, quantity=problem.quantity)


@double_precision
def solve(problem: Problem, method: Method | None = None) -> Result:
    """Answer `problem` by `method`, or by the best deterministic method that applies, or else by simulation.

    With x64 switched on, deterministic methods compose with `jax.jit`, `jax.grad` and `jax.vmap`.

    >>> import ruinjax as rj
    >>> model = rj.CramerLundberg(rate=2, claims=rj.Lomax(shape=3, scale=2), premium=6)
    >>> round(float(rj.solve(rj.RuinProbability(model, u=10)).value), 8)
    0.01804371
    """
    with activity("solving"):
        result = answer(problem, method)
    return labelled(warn_if_short(result), problem)
