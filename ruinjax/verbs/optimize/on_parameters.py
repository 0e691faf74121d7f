"""Training all parameters of a rule at once, on the gradient of its simulated or its lattice value."""

from typing import cast

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from ruinjax.core.errors import wrong
from ruinjax.core.features import Has
from ruinjax.core.spec import Node, instance, swapped, whole
from ruinjax.core.tracing import to_numpy
from ruinjax.core.types import Vector
from ruinjax.methods.method import Method
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.problems.problem import Problem
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Rule
from ruinjax.verbs.optimize.goal import Gauge, sign
from ruinjax.verbs.optimize.objective import Objective
from ruinjax.verbs.optimize.on_simulator import Settings, Stochastic, default_optimizer
from ruinjax.verbs.optimize.optimum import History, Optimum
from ruinjax.verbs.optimize.space import Space
from ruinjax.verbs.optimize.targets import RuinTarget
from ruinjax.verbs.solve import answer

_FIELD = "reinsurance.parameters"


class _Parameters(Node):
    """In place of a `Space`: each array moves in units of its own size, so that money and weights train together."""

    sizes: Vector
    gauge: Gauge

    def placed(self, problem: SurplusProblem, z: Vector) -> SurplusProblem:
        rule = cast(Rule, problem.reinsurance)
        start, unflatten = ravel_pytree(rule.numbers)
        return swapped(problem, reinsurance=swapped(rule, numbers=unflatten(start + self.sizes * z)))


def trained(
    problem: Problem,
    over: str,
    method: Method | None,
    optimizer: "optax.GradientTransformation | None",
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
    method, steps = (
        instance("method", method or MonteCarlo(), Method, "a method object"),
        whole("steps", steps or 150, 1, 10**6),
    )
    if not jax.tree.leaves(given.numbers):
        raise wrong(_FIELD, given.parameters, "holds no floating-point number to train")
    sizes = [np.full(np.size(x), np.sqrt(np.mean(np.square(x))) or 0.3) for x in jax.tree.leaves(given.numbers)]
    space, seed, inner = _Parameters(np.concatenate(sizes), Gauge.for_problem(problem)), 0, method.for_search(False)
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
    now, rows = search.run(search.begun(z), steps)
    rule = cast(Rule, to_numpy(space.placed(problem, now.sound[0])).reinsurance)
    problem, values = (
        problem.replace({_FIELD: rule.parameters}),
        space.gauge.undone(rows[0, np.isfinite(rows[0, :, 1]), 1]),
    )
    result, late = to_numpy(answer(problem, method)), np.array_split(values[len(values) // 2 :], 2)
    is_settled = len(late[1]) > 1 and sign(problem) * (late[0].mean() - late[1].mean()) < 4 * np.std(late[1]) / len(
        late[1]
    ) ** 0.5 + 0.02 * abs(late[1].mean())
    status, message = (
        ("converged", "the answer has stopped improving")
        if is_settled
        else ("not_converged", "the answer was still improving; allow more steps")
    )
    history = History({}, np.array(values)[:, None])
    return Optimum(
        {_FIELD: rule.parameters},
        result.value.item(),
        result.error.item(),
        status,
        message,
        {},
        result.method,
        problem,
        history,
    )
