"""Training all parameters of a rule at once, on the gradient of its simulated or its lattice value."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ruinjax.core.devices import in_threads
from ruinjax.core.errors import InputError, wrong
from ruinjax.core.features import Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result
from ruinjax.core.spec import Node, instance, swapped, whole
from ruinjax.core.tracing import to_numpy
from ruinjax.core.types import Scalar, Truth, Vector
from ruinjax.methods.lattice.bellman import Bellman
from ruinjax.methods.lattice.decisions import jumps_in_its_parameters, under_rule
from ruinjax.methods.lattice.tabled_rule import TabledRule
from ruinjax.methods.method import Method
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.problems.problem import Problem
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Rule
from ruinjax.verbs.optimize.descent import Iterate, Point, descend, optax_step
from ruinjax.verbs.optimize.goal import Gauge, sign
from ruinjax.verbs.optimize.objective import Objective
from ruinjax.verbs.optimize.on_simulator import Settings, Stochastic, default_optimizer
from ruinjax.verbs.optimize.optimum import History, Optimum
from ruinjax.verbs.optimize.space import Space
from ruinjax.verbs.optimize.targets import RuinTarget
from ruinjax.verbs.solve import answer

_FIELD = "reinsurance.parameters"
# Of the way that training went, in the order in which they are tried.
_PARTS_KEPT = (1.0, 0.9, 0.75, 0.5, 0.25, 0.0)


class _Parameters(Node):
    """In place of a `Space`: each array moves in units of its own size, so that money and weights train together."""

    sizes: Vector
    gauge: Gauge

    def placed(self, problem: SurplusProblem, z: Vector) -> SurplusProblem:
        rule = cast(Rule, problem.reinsurance)
        start, unflatten = ravel_pytree(rule.numbers)
        return swapped(problem, reinsurance=swapped(rule, numbers=unflatten(start + self.sizes * z)))


class _Trained(NamedTuple):
    z: Vector
    measures: Vector
    """At each step; NaN where the rule was not admissible."""


def trained(
    problem: Problem,
    over: str,
    method: Method | None,
    optimizer: optax.GradientTransformation | None,
    steps: int | None,
    target: RuinTarget | None,
) -> Optimum:
    if over != _FIELD or Has.RULE not in problem.features:
        raise wrong("over", over, f'must map fields to bounds, or be "{_FIELD}" in a problem with a Rule')
    problem = cast(SurplusProblem, problem)
    given = cast(Rule, problem.reinsurance)
    if target is not None:
        raise wrong("subject_to", target, "needs bounds for each field; or put a price on ruin in an Expected payoff")
    if np.size(problem.points) != 1:
        raise wrong(problem.axis, problem.points, "must be one number, since each has its own optimum")
    is_default, method = method is None, instance("method", method or MonteCarlo(), Method, "a method object")
    steps = None if steps is None else whole("steps", steps, 1, 10**6)
    if not jax.tree.leaves(given.numbers):
        raise wrong(_FIELD, given.parameters, "holds no floating-point number to train")
    sizes = [np.full(np.size(x), np.sqrt(np.mean(np.square(x))) or 0.3) for x in jax.tree.leaves(given.numbers)]
    space = _Parameters(np.concatenate(sizes), Gauge.for_problem(problem))
    found = (
        _on_a_table(problem, space, method, optimizer, steps or 200) if is_default or not method.statistical else None
    )
    return _report(problem, space, method, found or _on_the_method(problem, space, method, optimizer, steps or 150))


@compiled("optimizer", "steps")
def _descended(table: TabledRule, space: _Parameters, optimizer: optax.GradientTransformation, steps: int) -> _Trained:
    def loss(z: Vector) -> tuple[Scalar, Truth]:
        value, is_valid = table.value(cast(Rule, space.placed(table.problem, z).reinsurance))
        return sign(table.problem) * space.gauge.of(value), is_valid

    def evaluate(_: Array, now: Iterate) -> Point:
        (value, is_valid), gradient = jax.value_and_grad(loss, has_aux=True)(now.trial)
        return Point(now.trial, jnp.asarray(value), gradient, is_valid)

    def step(now: Iterate, here: Point) -> Iterate:
        return optax_step(optimizer, now, here, here.details & (here.loss < now.kept.loss), lambda z: loss(z)[0])

    def measure(here: Point) -> Array:
        return jnp.where(here.details, sign(table.problem) * here.loss, jnp.nan)

    z = jnp.zeros(len(space.sizes))
    run = descend(evaluate, step, Iterate.at(z, optimizer.init(z), details=False), steps, measure)
    return _Trained(run.now.kept.z, run.trail)


def _on_a_table(
    problem: SurplusProblem,
    space: _Parameters,
    method: Method,
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> _Trained | None:
    """None if no small lattice holds the problem, or if the rule strays where the table cannot lead it back."""
    route = Bellman().route(problem)
    if isinstance(route, str) or route.solver is not under_rule:
        return None
    if jumps_in_its_parameters(cast(Rule, problem.reinsurance)):
        return None

    def on_the_table() -> _Trained | None:
        table = TabledRule.of(problem)
        chosen_optimizer = optimizer or default_optimizer(0.15, steps, 0.02, 0.85, 0.95)
        return None if table is None else to_numpy(_descended(table, space, chosen_optimizer, steps))

    # The first answer refuses a rule that starts out inadmissible, and meanwhile compiles what the last one needs.
    few = method.child(0, 1000) if isinstance(method, MonteCarlo) else method
    tasks: list[Callable[[], PyTree]] = [functools.partial(answer, problem, few), on_the_table]
    found = in_threads(tasks)[1]
    return found if found is not None and np.isfinite(found.measures[-1]) else None


def _on_the_method(
    problem: SurplusProblem,
    space: _Parameters,
    method: Method,
    optimizer: optax.GradientTransformation | None,
    steps: int,
) -> _Trained:
    seed, inner = 0, method.for_search(False)
    if isinstance(method, MonteCarlo):
        seed, inner = method.origin, method.child(0, max(method.settings.paths // 25, 1000)).replace({"seed": 0})
    settings = Settings(optimizer or default_optimizer(0.06, steps, 0.05, 0.7, 0.95), None, is_bounded=False)
    search, z = (
        Stochastic(Objective.of(problem, cast(Space, space), [inner], None), settings, seed),
        np.zeros((1, len(space.sizes))),
    )
    # A rule that starts out inadmissible is refused here, with its cause.
    answer(problem, inner)
    search.looked_at(z, 0.05)
    now, trail = search.run(search.begun(z), steps)
    return _Trained(now.kept.z[0], trail.details.measure[0])


def _has_stopped_improving(losses: np.ndarray) -> bool:
    """Whether the last quarter gains on the third no more than its noise and 2%."""
    third, last = np.array_split(losses[len(losses) // 2 :], 2)
    if len(last) <= 1:
        return False
    return bool(third.mean() - last.mean() < 4 * last.std() / len(last) ** 0.5 + 0.02 * abs(last.mean()))


class _Valued(NamedTuple):
    problem: SurplusProblem
    result: Result
    refusal: InputError | None
    """That of the rule as it was trained, if it had to be taken back."""


def _valued(problem: SurplusProblem, space: _Parameters, method: Method, z: Vector) -> _Valued:
    """More paths can meet an inadmissible action that training missed. The rule then goes back towards its start."""
    refusals: list[InputError] = []
    for part in _PARTS_KEPT:
        rule = cast(Rule, to_numpy(space.placed(problem, part * z)).reinsurance)
        placed = problem.replace({_FIELD: rule.parameters})
        try:
            return _Valued(placed, to_numpy(answer(placed, method)), next(iter(refusals), None))
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[-1]


def _report(problem: SurplusProblem, space: _Parameters, method: Method, found: _Trained) -> Optimum:
    """The value comes from a run that took no part in the training."""
    problem, result, refusal = _valued(problem, space, method, found.z)
    values = space.gauge.undone(np.asarray(found.measures)[np.isfinite(found.measures)])
    status, message = "converged", "the answer has stopped improving"
    if refusal is not None:
        advice = "let the function give only admissible actions, as by a clip"
        status, message = "not_converged", f"the rule was taken back from where training led it ({refusal}); {advice}"
    elif not _has_stopped_improving(sign(problem) * values):
        status, message = "not_converged", "the answer was still improving; allow more steps"
    history = History({}, np.array(values)[:, None])
    return Optimum(
        {_FIELD: cast(Rule, problem.reinsurance).parameters},
        result.value.item(),
        result.error.item(),
        status,
        message,
        {},
        result.method,
        problem,
        history,
    )
