"""Simulated derivatives in named fields, with standard errors."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.core.devices import in_threads
from ruinjax.core.errors import InputError, NotApplicableError, wrong
from ruinjax.core.features import TRENDS
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import field_value, instance
from ruinjax.core.tracing import double_precision
from ruinjax.core.types import Matrix, Scalar, Truth, Vector
from ruinjax.methods.montecarlo.dynamics.assembly import stream_of
from ruinjax.methods.montecarlo.extremes import extremes_of
from ruinjax.methods.montecarlo.gradients.lockstep import path_values
from ruinjax.methods.montecarlo.gradients.refusals import guarded_for_the_mean
from ruinjax.methods.montecarlo.gradients.smoothing import Smoothing, smoothed, smoothing_for
from ruinjax.methods.montecarlo.layout import GRADIENT_LANES
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.montecarlo.plans.counting import rows_for_a_start, walk_from
from ruinjax.methods.montecarlo.plans.known import known_answers
from ruinjax.methods.montecarlo.run import LEAST_HITS
from ruinjax.methods.montecarlo.traced import Settings
from ruinjax.problems.dates import Dates, dates_of, with_dates
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital
from ruinjax.problems.surplus import SurplusProblem

# A difference is taken over these parts of the field's value in turn, while its bias outweighs its noise.
_NUDGES = 0.02 / 4 ** np.arange(4)
# With a larger relative error, a difference could hide a bias that matters within its noise.
_ROUGH = 0.04
_MONEY = ("barrier", "reinsurance.retention", "model.premium", "u")


class Derivatives(NamedTuple):
    """A row for the value and then for each field."""

    means: np.ndarray
    errors: np.ndarray
    codes: np.ndarray


class Block(NamedTuple):
    first: Scalar
    is_coarser: Truth


def _lanes(settings: Settings) -> int:
    return max(GRADIENT_LANES, settings.layout.for_gradients(settings.paths))


@compiled("fields", "settings", "dates", "smoothing")
def _kernel(
    problem: SurplusProblem,
    at: Vector,
    seed: Scalar,
    block: Block,
    fields: tuple[str, ...],
    settings: Settings,
    dates: Dates,
    smoothing: Smoothing,
) -> Matrix:
    def values(numbers: Vector) -> tuple[Vector, Vector]:
        moved = with_dates(problem, dates).replace(dict(zip(fields, numbers, strict=True))).with_finite_mean()
        stream, start = stream_of(moved, True), jnp.reshape(moved.u, ())
        walker = smoothed(moved, stream, start, settings.negligible, smoothing, settings.double, True, block.is_coarser)
        (found,) = path_values(walker, seed, block.first, _lanes(settings))
        return found, found

    derivatives, found = jax.jacfwd(values, has_aux=True)(at)
    return jnp.vstack([found, derivatives.T])


def by_path(problem: SurplusProblem, fields: Sequence[str], method: MonteCarlo) -> Callable[[Block], Matrix]:
    """For a block: the value of each path, and its derivative in each field."""
    dates = dates_of(problem) if problem.features & TRENDS else ()
    smoothing = smoothing_for(problem.with_finite_mean()) if fields else Smoothing()
    given = problem, np.array([_field(problem, name) for name in fields]), np.uint64(method.origin)
    return lambda block: np.asarray(_kernel(*given, block, tuple(fields), method.settings, dates, smoothing))


def _averaged(of_block: Callable[[Block], Matrix], method: MonteCarlo, is_stepped: bool) -> Derivatives:
    """The bias of any time step shows in a second run on longer steps. The codes say which rows rest on few paths."""
    lanes = _lanes(method.settings)
    firsts = np.arange(0, method.settings.paths, lanes)

    def moments(first: np.integer, is_coarser: bool) -> np.ndarray:
        rows = of_block(Block(np.asarray(first), np.asarray(is_coarser)))
        return np.array([rows.mean(1), rows.var(1), np.count_nonzero(rows, 1)])

    # Block by block, so that Ctrl-C ends it. The first compiles the kernel before the threads race to.
    tasks = [
        functools.partial(moments, first, is_coarser)
        for is_coarser in (False, True)[: 1 + is_stepped]
        for first in firsts
    ]
    found = np.array([tasks[0](), *in_threads(tasks[1:])])
    means, variances, hits = found[: len(firsts)].swapaxes(0, 1)
    noise = np.sqrt((variances.mean(0) + means.var(0)) / (lanes * len(firsts) - 1))
    bias = means.mean(0) - found[-len(firsts) :, 0].mean(0)
    return Derivatives(means.mean(0), np.hypot(noise, bias), (hits.sum(0) < LEAST_HITS) * Status.TOLERANCE_NOT_MET.code)


def _differences(problem: SurplusProblem, name: str, nudge: float, method: MonteCarlo) -> Callable[[Block], Matrix]:
    """The value, a difference on common paths over half the nudge, and what the whole nudge adds to that."""
    at, walks = _field(problem, name), {0.0: by_path(problem, (), method)}
    for side in (-nudge, nudge):
        with contextlib.suppress(InputError):
            walks |= {step: by_path(problem.replace({name: at + step}), (), method) for step in (side, side / 2)}
    low, high = min(walks), max(walks)
    if low == high:
        raise NotApplicableError(f"field = {name!r} cannot be changed a little, so it has no derivative")

    def rows(block: Block) -> Matrix:
        values = {step: walk(block)[0] for step, walk in walks.items()}
        wide, narrow = ((values[part * high] - values[part * low]) / (part * (high - low)) for part in (1, 0.5))
        return np.array([values[0], narrow, wide - narrow])

    return rows


def _differenced(problem: SurplusProblem, name: str, method: MonteCarlo, is_stepped: bool) -> Derivatives:
    """The value and one derivative, whose error includes the bias that a wider step shows."""
    size = max(abs(_field(problem, name)), float(problem.model.parts().law.unit) * (name in _MONEY)) or 1
    for nudge in size * _NUDGES:
        found = _averaged(_differences(problem, name, nudge, method), method, is_stepped)
        (value, derivative, bias), (value_error, noise, noise_of_bias) = found.means, found.errors
        if abs(bias) < 2 * noise_of_bias + 0.01 * abs(derivative):
            break
    error = noise + abs(bias)
    is_rough = found.codes[1] or error > (method.rtol or _ROUGH) * abs(derivative)
    codes = np.array([0, Status.TOLERANCE_NOT_MET.code if is_rough else 0])
    return Derivatives(np.array([value, derivative]), np.array([value_error, error]), codes)


def _field(problem: Problem, name: str) -> float:
    try:
        value = field_value(problem, name)
    except InputError as error:
        raise NotApplicableError(f"{error}, so it has no simulated derivative") from None
    if not eqx.is_array_like(value) or np.size(value) != 1 or not np.all(np.isfinite(value)):
        raise NotApplicableError(f"field = {name!r} must be given one finite value in the problem")
    return float(np.ravel(value)[0])


def _has_estimator(problem: SurplusProblem, name: str) -> bool:
    asked = problem.with_finite_mean()
    tells_atoms = smoothing_for(asked).tells_atoms

    def leaves(value: Scalar) -> list[Scalar]:
        moved = problem.replace({name: value}).with_finite_mean()
        # Called for its refusal, which a walk would meet only later.
        moved.model.underwriting.without_moving_jumps()
        return jax.tree.leaves(guarded_for_the_mean(moved, tells_atoms))

    try:
        moved, _ = jax.jvp(leaves, (_field(problem, name),), (1.0,))
    except (InputError, NotApplicableError):
        return False
    # A field at the value that switches its feature off cannot move both ways.
    return len(moved) == len(jax.tree.leaves(asked))


def value_and_gradient(problem: Problem, fields: Sequence[str], method: MonteCarlo) -> Derivatives:
    """With a column for each u."""
    if isinstance(problem, RequiredCapital):
        return _capital(problem, fields, method)
    if not isinstance(problem, SurplusProblem):
        raise NotApplicableError(f"problem: a {type(problem).__name__} has no simulated derivative")
    columns = [_at_one_start(problem.replace({"u": float(u)}), fields, method) for u in np.ravel(problem.u)]
    return Derivatives(*np.stack(columns, axis=-1))


def _at_one_start(problem: SurplusProblem, fields: Sequence[str], method: MonteCarlo) -> np.ndarray:
    """The means, the errors and the codes."""
    asked = problem.with_finite_mean()
    for name in fields:
        _field(problem, name)
    if (reason := method.obstacle(asked)) is not None:
        raise NotApplicableError(f"method = MonteCarlo does not apply: {reason}")
    if rows_for_a_start(asked) > 1:
        raise NotApplicableError("problem: needs one number that varies from path to path")
    stream = stream_of(asked, True)
    is_known, answers = known_answers(asked, stream)
    if is_known.all() and np.isinf(answers).all():
        raise InputError("problem: the answer is infinite, so it has no derivative")
    if is_known.all():
        raise InputError("problem: ruin is certain here, so it has no derivative; set a horizon, or start above 0")
    run = walk_from(asked, stream, float(asked.u), method.settings.negligible)
    is_stepped, smooth = run.coarser is not None, [name for name in fields if _has_estimator(problem, name)]
    found = np.full((3, len(fields) + 1), np.nan)
    if smooth:
        means, errors, _ = _averaged(by_path(problem, smooth, method), method, is_stepped)
        found[:, [0, *(1 + list(fields).index(name) for name in smooth)]] = means, errors, np.zeros_like(means)
    for row, name in enumerate(fields, 1):
        if np.isnan(found[:, row]).any():
            found[:, [0, row]] = _differenced(problem, name, method, is_stepped)
    means, errors, codes = found
    # The paths that escape would have added to each derivative too, and nothing here says how much.
    left_out = run.beyond * (1 if problem.is_probability else abs(means[0]))
    codes = np.maximum(codes, (left_out > errors[0]) * Status.TOLERANCE_NOT_MET.code)
    extremes = extremes_of(asked, getattr(run.walker, "score", None))
    if extremes is not None and extremes.lacks_variance.any():
        codes[:] = Status.NO_VARIANCE.code
    return np.array([means, errors, np.where(np.isfinite(errors), codes, Status.STEP_LIMIT.code)])


def _capital(problem: RequiredCapital, fields: Sequence[str], method: MonteCarlo) -> Derivatives:
    """The derivatives of psi at the capital, over the rate at which psi falls with u. A capital of 0 does not move."""
    capital = method.capital(problem)
    u, error = np.ravel(capital.value), np.ravel(capital.error)
    means, errors, codes = value_and_gradient(problem.ruin_from(u), [*fields, "u"], method)
    sensitivity = (u > 0) / np.maximum(-means[-1], 1e-280)
    derivatives = means[1:-1] * sensitivity
    spread = np.hypot(errors[1:-1], derivatives * errors[-1]) * sensitivity
    codes = np.maximum(np.maximum(codes[:-1], codes[-1]), capital.code)
    return Derivatives(np.vstack([u, derivatives]), np.vstack([error, spread]), codes)


@double_precision
def simulated_gradient(problem: Problem, fields: Sequence[str], method: MonteCarlo | None = None) -> dict[str, Result]:
    """Derivatives of the answer by simulation, each with its standard error.

    It is the estimator that `jax.grad` of a simulated value gives, and the bias of any time step is in the error.
    Where that is refused, as for a piecewise constant answer, it is a central difference on common paths over 1% or
    less, and the bias that a wider step shows is in the error.

    Args:
        problem: Any that the simulator answers.
        fields: Dotted names, such as "model.premium".
        method: The simulator's paths and seed. A difference has the status `tolerance_not_met` if it rests on fewer
            than 100 paths, or if its error is over the method's `rtol`, by default 4% of it.

    Examples:
        >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
        >>> print(f"{rj.simulated_gradient(rj.RuinProbability(model, u=10), ['u'])['u'].value:.3f}")
        -0.021
    """
    method = instance("method", method or MonteCarlo(), MonteCarlo, "a MonteCarlo")
    if not instance("fields", fields, (list, tuple), 'a list of fields, such as ["barrier"]'):
        raise wrong("fields", fields, "names no field")
    means, errors, codes = (
        part[1:].reshape(-1, *np.shape(problem.points)) for part in value_and_gradient(problem, fields, method)
    )
    return {
        name: Result(mean, error, int(code.max()), method.name, statistical=True)
        for name, mean, error, code in zip(fields, means, errors, codes, strict=True)
    }
