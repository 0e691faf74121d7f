"""Simulated derivatives, with standard errors."""

import contextlib
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.devices import core_count, in_threads
from ruinjax.core.errors import InputError, NotApplicableError, wrong
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import field_value, instance
from ruinjax.core.tracing import double_precision, to_numpy
from ruinjax.core.types import Matrix, Scalar, Vector, present
from ruinjax.methods.capital import capital_process
from ruinjax.methods.montecarlo.adjoint import walked
from ruinjax.methods.montecarlo.dynamics.assembly import stream_of
from ruinjax.methods.montecarlo.estimators.differenced import Differenced
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.montecarlo.plans.keyed import known_answers, rows_for_a_start, walk_from
from ruinjax.methods.montecarlo.pure import Settings, path_values
from ruinjax.methods.montecarlo.slopes import obstacle_to_slopes, smooth_walker
from ruinjax.methods.montecarlo.tally import Tally
from ruinjax.methods.montecarlo.walker import Walker
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital
from ruinjax.problems.surplus import SurplusProblem

# A difference is taken over this part of the field's value, and over smaller parts while its bias outweighs its noise.
_NUDGE, _SHRINKINGS = 0.02, 5
_CAPITAL_ROUNDS = 12
_LANES = 2048
_MONEY = ("barrier", "reinsurance.retention", "model.premium", "u")


@compiled("fields", "settings")
def _forward(
    problem: SurplusProblem, at: Vector, seed: Scalar, blocks: Array, fields: tuple[str, ...], settings: Settings
) -> Tally:
    """The tally of the value and of its derivative in each field, over these blocks of paths."""

    def walker_at(values: Vector) -> Walker:
        moved = problem.replace(dict(zip(fields, values, strict=True))).with_finite_mean()
        return smooth_walker(moved, stream_of(moved, True), jnp.reshape(moved.u, ()), settings.negligible)

    def each_path(first: Array) -> tuple[Array, Array]:
        def along(direction: Vector) -> tuple[Matrix, Matrix]:
            return jax.jvp(
                lambda values: path_values(walker_at(values), seed, first, _LANES, walked)[0], (at,), (direction,)
            )

        values, slopes = lax.map(along, jnp.eye(len(fields)))
        rows = jnp.concatenate([values[:1], slopes])
        return rows.mean(1), _LANES * rows.var(1)

    means, scatters = lax.map(each_path, _LANES * blocks)
    scatter, blank = scatters.sum(0) + _LANES * len(blocks) * means.var(0), jnp.zeros(len(fields) + 1)
    return Tally._make((jnp.asarray(_LANES * len(blocks)), 0, 0, means.mean(0), scatter, blank, blank))


def _unbiased(problem: SurplusProblem, fields: Sequence[str], method: MonteCarlo) -> tuple[np.ndarray, np.ndarray]:
    at, count = np.array([_field(problem, name) for name in fields]), -(-method.settings.paths // _LANES)
    parts = np.arange(-(-count // core_count()) * core_count()).reshape(core_count(), -1)
    task = functools.partial(
        _forward, problem, at, np.uint64(method.origin), fields=tuple(fields), settings=method.settings
    )
    tally = functools.reduce(Tally.plus, to_numpy(in_threads([functools.partial(task, part) for part in parts])))
    return tally.mean, tally.standard_error


def _differenced(problem: SurplusProblem, name: str, method: MonteCarlo) -> tuple[np.ndarray, np.ndarray]:
    """The value and one slope. Two steps on common paths show the bias, which is added to the error."""
    value, best = _field(problem, name), None
    nudge = _NUDGE * (max(abs(value), float(problem.model.parts()[3].unit) * (name in _MONEY)) or 1)

    def walker(change: float) -> Walker | None:
        try:
            moved = problem.replace({name: value + change}).with_finite_mean()
            return walk_from(moved, stream_of(moved, True), float(moved.u), method.settings.negligible).walker
        except InputError:
            return None

    for _ in range(_SHRINKINGS):
        walkers = {part: one for part in (0, -1, -0.5, 0.5, 1) if (one := walker(part * nudge)) is not None}
        sides = [side for side in (-1, 1) if side in walkers and side / 2 in walkers]
        if not sides:
            raise NotApplicableError(f"field = {name!r} cannot be changed a little, so it has no slope")
        here = np.array([part == 0 for part in walkers], float)
        wide, narrow = (
            np.mean(
                [
                    (np.array([part == side * step for part in walkers]) - here) / (side * step * nudge)
                    for side in sides
                ],
                0,
            )
            for step in (1, 0.5)
        )
        tally = method.tally(Differenced.of(list(walkers.values()), np.array([here, narrow, wide - narrow])))
        noise = tally.standard_error + (np.inf if tally.unfinished else 0)
        found = tally.mean[:2], noise[:2] + np.array([0, abs(tally.mean[2])])
        best = found if best is None or found[1][1] < best[1][1] else best
        if abs(tally.mean[2]) < 2 * noise[2] + 0.01 * abs(tally.mean[1]):
            return best if abs(best[0][1] - found[0][1]) < 3 * (best[1][1] + found[1][1]) else found
        nudge /= 4
    return present(best)


def _field(problem: Problem, name: str) -> float:
    try:
        value = field_value(problem, name)
    except InputError as error:
        raise NotApplicableError(f"{error}, so it has no simulated derivative") from None
    if not eqx.is_array_like(value) or np.size(value) != 1 or not np.all(np.isfinite(value)):
        raise NotApplicableError(f"field = {name!r} must be given one finite value in the problem")
    return float(np.ravel(value)[0])


def value_and_gradient(problem: Problem, fields: Sequence[str], method: MonteCarlo) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard errors: a row for the value and for each field, and a column for each u."""
    if isinstance(problem, RequiredCapital):
        return _capital(problem, fields, method)
    if not isinstance(problem, SurplusProblem):
        raise NotApplicableError(f"problem: a {type(problem).__name__} has no simulated derivative")
    columns = [_at_one_start(problem.replace({"u": float(u)}), fields, method) for u in np.ravel(problem.u)]
    means, errors = np.moveaxis(np.array(columns), 0, -1)
    return means, errors


def _at_one_start(problem: SurplusProblem, fields: Sequence[str], method: MonteCarlo) -> np.ndarray:
    asked = problem.with_finite_mean()
    for name in fields:
        _field(problem, name)
    if (reason := method.obstacle(asked)) is not None:
        raise NotApplicableError(f"method = MonteCarlo does not apply: {reason}")
    if rows_for_a_start(asked) > 1:
        raise NotApplicableError("problem: needs one number that varies from path to path")
    if known_answers(asked, stream_of(asked))[0].all():
        raise InputError("problem: ruin is certain here, so it has no slope; set a horizon, or start above 0")
    # A field at the value that switches its feature off cannot move both ways.
    shape = jax.tree.structure(problem)
    smooth = [name for name in fields if not obstacle_to_slopes(asked)(name) and _keeps(shape, problem, name)]
    found, rows = np.full((2, len(fields) + 1), np.nan), [0, *(1 + list(fields).index(name) for name in smooth)]
    if smooth:
        found[:, rows] = _unbiased(problem, smooth, method)
    for row, name in enumerate(fields, 1):
        if np.isnan(found[:, row]).any():
            found[:, [0, row]] = _differenced(problem, name, method)
    return found


def _keeps(shape: object, problem: Problem, name: str) -> bool:
    with contextlib.suppress(InputError):
        return jax.tree.structure(problem.replace({name: _field(problem, name) * (1 + 1e-9) + 1e-12})) == shape
    return True


def _capital(problem: RequiredCapital, fields: Sequence[str], method: MonteCarlo) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on log psi finds the capital; its derivatives are those of psi over the slope in u."""
    u, target = np.full(np.size(problem.target), 4 * float(capital_process(problem).scale)), np.ravel(problem.target)
    for _ in range(_CAPITAL_ROUNDS):
        means, errors = value_and_gradient(problem.ruin_from(u), [*fields, "u"], method)
        psi, slope = np.maximum(means[0], 1e-280), np.maximum(-means[-1], 1e-280)
        before, u = u, np.clip(u + np.log(psi / target) * psi / slope, u / 3, 3 * u)
        if np.all(np.abs(u - before) < 0.01 * u):
            break
    spread = np.hypot(errors[1:-1], means[1:-1] * errors[-1] / slope)
    return np.vstack([u, means[1:-1] / slope]), np.vstack([errors[0], spread]) / slope


@double_precision
def simulated_gradient(problem: Problem, fields: Sequence[str], method: MonteCarlo | None = None) -> dict[str, Result]:
    """The derivative of the answer in each of `fields`, with its standard error.

    It is the unbiased estimator that `jax.grad` of a simulated value gives. Where that is refused, as on a staircase,
    it is a central difference on common paths over 1% or less, and the bias that a wider step shows is in the error.

    >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
    >>> print(f"{rj.simulated_gradient(rj.RuinProbability(model, u=10), ['u'])['u'].value:.3f}")
    -0.021
    """
    method = instance("method", method or MonteCarlo(), MonteCarlo, "a MonteCarlo")
    if not instance("fields", fields, (list, tuple), 'a list of fields, such as ["barrier"]'):
        raise wrong("fields", fields, "names no field")
    means, errors = (
        part[1:].reshape(-1, *np.shape(problem.points)) for part in value_and_gradient(problem, fields, method)
    )
    code = (Status.OK if np.isfinite(errors).all() else Status.STEP_LIMIT).code
    return {
        name: Result(mean, error, code, method.name, statistical=True)
        for name, mean, error in zip(fields, means, errors, strict=True)
    }
