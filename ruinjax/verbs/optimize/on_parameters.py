"""Training all parameters of a rule on the simulator.

Ruin is no smooth function of a path, so the gradient comes from pairs of opposite random changes to the parameters,
all walked on the same claims (Salimans and others, 2017).
"""

from typing import cast

import equinox as eqx
import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ruinjax.core.errors import InputError, wrong
from ruinjax.core.features import Has
from ruinjax.core.progress import progress_bar
from ruinjax.core.spec import instance, whole
from ruinjax.core.tracing import to_numpy
from ruinjax.methods.method import Method
from ruinjax.methods.montecarlo.estimators.differenced import Differenced
from ruinjax.methods.montecarlo.method import DEFAULT_PATHS, MonteCarlo
from ruinjax.numerics.random import child_seed
from ruinjax.problems.problem import Problem
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Rule
from ruinjax.verbs.optimize.goal import sign
from ruinjax.verbs.optimize.optimum import History, Optimum
from ruinjax.verbs.optimize.targets import RuinTarget
from ruinjax.verbs.solve import answer

_PAIRS = 8
_CHANGE = 0.08
_FIELD = "reinsurance.parameters"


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
    method = instance("method", method or MonteCarlo(), MonteCarlo, "a MonteCarlo, to train a rule")
    steps, (start, unflatten) = whole("steps", steps or 150, 1, 10**6), ravel_pytree(given.numbers)
    if not start.size:
        raise wrong(_FIELD, given.parameters, "holds no floating-point number to train")
    # Each array moves in units of its own size, so that amounts of money and weights can be trained together.
    sizes = ravel_pytree(
        [None if x is None else np.full(np.shape(x), np.sqrt(np.mean(np.square(x))) or 0.3) for x in given.numbers]
    )[0]
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.06, steps, alpha=0.05), b1=0.7, b2=0.95)
    walker, rng = plain_run(problem, method.request()).walker, np.random.default_rng(method.seed)
    z, values, paths = np.zeros(start.size), [], max((method.paths or DEFAULT_PATHS) // 50, 1000)
    state, sound, update = optimizer.init(z), z, jax.jit(optimizer.update)

    def numbers(point: np.ndarray) -> PyTree:
        return to_numpy(unflatten(start + sizes * point))

    with progress_bar("training", steps) as report:
        for step in range(steps):
            changes = rng.standard_normal((_PAIRS, len(z))) * _CHANGE * (1 - 0.6 * step / steps)
            tried = [
                eqx.tree_at(lambda w: w.dynamics.contract.rule.numbers, walker, numbers(point))
                for point in z + np.r_[changes, -changes]
            ]
            batch = method.replace({"paths": paths, "rtol": None, "seed": child_seed(method.seed, step)})
            try:
                means = batch.tally(Differenced.of(tried, np.eye(len(tried)))).mean
            except InputError:
                if not step:
                    raise
                # Some action was not admissible, so go back towards parameters that had none such.
                z, sound = sound, 0.98 * sound
                continue
            gradient = (
                sign(problem) * (means[:_PAIRS] - means[_PAIRS:]) @ changes / (np.square(changes).mean() * 2 * _PAIRS)
            )
            move, state = update(gradient / (np.abs(means).mean() + 1e-300), state, z)
            sound, z = z, z + np.asarray(move)
            values.append(means.mean())
            report(step + 1)
    rule = eqx.tree_at(lambda one: one.numbers, given, numbers(sound))
    problem = problem.replace({_FIELD: rule.parameters})
    result, late = to_numpy(answer(problem, method)), np.array_split(np.array(values[len(values) // 2 :]), 2)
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
