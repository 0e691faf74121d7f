"""Simulated derivatives, with standard errors."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.claims.sampling import cells
from ruinjax.core.errors import InputError, NotApplicableError, wrong
from ruinjax.core.features import FIXED_COVER, OTHER_ARRIVALS, Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result, Status
from ruinjax.core.spec import field_value, instance
from ruinjax.core.tracing import double_precision
from ruinjax.covers.treaty import Treaty
from ruinjax.methods.capital import capital_process
from ruinjax.methods.montecarlo.dynamics.arrivals import Poisson
from ruinjax.methods.montecarlo.dynamics.assembly import dynamics_of, stream_of
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.methods.montecarlo.dynamics.surplus import Dynamics
from ruinjax.methods.montecarlo.escape import BURSTS, escape_level
from ruinjax.methods.montecarlo.estimators.smoothed.derivatives import Differenced, Differentiated
from ruinjax.methods.montecarlo.estimators.smoothed.grazing import Grazing, grazing
from ruinjax.methods.montecarlo.estimators.smoothed.knobs import Knobs, Smooth
from ruinjax.methods.montecarlo.estimators.smoothed.survival import Descending, WithDiffusion, WithoutDiffusion
from ruinjax.methods.montecarlo.estimators.smoothed.tracks import Tracked
from ruinjax.methods.montecarlo.estimators.tilted import tilted_arrivals
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.montecarlo.plan import plain_run
from ruinjax.methods.montecarlo.walker import Walker
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital, RuinProbability
from ruinjax.problems.surplus import SurplusProblem

# The fields with unbiased estimators, in a problem that has nothing beyond these features.
FIELDS = ("barrier", "reinsurance.share", "reinsurance.retention", "model.premium", "u")
_SMOOTH = FIXED_COVER | OTHER_ARRIVALS | {Has.FINITE_HORIZON, Has.CHECK_DATES, Has.DISCOUNT, Has.DIFFUSION, Has.BARRIER}
Derived: TypeAlias = Callable[..., SurplusProblem]

# Any other slope is a central difference, on common paths, over this part of the field's value.
_NUDGE = 0.02
_CAPITAL_ROUNDS = 12
_NEGLIGIBLE = 1e-5


@compiled()
def _direction(problem: Problem, above: Problem, below: Problem) -> Knobs:
    """How the knobs move with a field. Problems hold their fields as leaves, so two a unit apart give a tangent."""
    tangent = jax.tree.map(lambda a, b: jnp.where(a == b, 0.0, a - b), above, below)
    return jax.jvp(Knobs.of, (jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem),), (tangent,))[1]


def _surviving(problem: SurplusProblem, stream: Stream, dynamics: Dynamics) -> Smooth | None:
    knobs, net = Knobs.of(problem), stream.net
    if problem.is_probability and problem.finite_horizon is None:
        gross = cells(net.law.tail, float(net.law.mean), np.asarray(net.law.breaks()), stream.least / float(net.share))
        mass = gross.mass * np.minimum(
            np.minimum(float(net.share) * gross.centre, float(net.ceiling)), max(float(knobs.u), 1e-100)
        )
        return Descending(knobs, net, gross._replace(mass=mass).alias_table(), stream.rate * mass.sum())
    pays_time = not problem.is_probability and problem.discount_rate is None
    discount = 0.0 if pays_time else problem.discount_rate
    arrivals = dataclasses.replace(dynamics.arrivals, rate=stream.event_rate + (discount or 0.0))  # type: ignore[call-arg]
    free = dataclasses.replace(dynamics, arrivals=arrivals, level=None, horizon=math.inf)
    if net.sigma is None:
        return WithoutDiffusion(knobs, free, stream.event_rate, problem.horizon, discount, pays_time, net)
    return None if pays_time else WithDiffusion(knobs, free, stream.event_rate, problem.horizon, discount, pays_time)


def _tracked(problem: SurplusProblem, stream: Stream, dynamics: Dynamics) -> tuple[Tracked, float]:
    """The walker, and the estimated ruin probability of the tracks that escape."""
    knobs = Knobs.of(problem)
    if not problem.is_probability:
        return Tracked(
            knobs, dynamics, "time" if problem.discount_rate is None else "dividends", problem.discount_rate
        ), 0.0
    if problem.finite_horizon is not None:
        return Tracked(knobs, dynamics, "ruin"), 0.0
    if not stream.net.is_light:
        level, beyond = escape_level(stream.net, float(knobs.u), _NEGLIGIBLE, BURSTS)
        return Tracked(knobs, dataclasses.replace(dynamics, escape=level), "ruin"), beyond
    if (tilted := tilted_arrivals(problem.model, stream)) is None:
        raise InputError("problem: the premium always covers a claim before it can come, so ruin has no slope")
    return Tracked(knobs, dataclasses.replace(dynamics, arrivals=tilted[0]), "ruin", tilt=tilted[1]), 0.0


def differentiable(problem: SurplusProblem) -> tuple[Smooth | Grazing | None, float]:
    """A walker whose value has an unbiased derivative, if there is one, and the chance of ruin that it leaves out."""
    is_plain = problem.features <= _SMOOTH and isinstance(problem, RuinProbability | BarrierProblem)
    if not is_plain or not isinstance(problem.reinsurance, Treaty | None):
        return None, 0.0
    stream = stream_of(problem)
    net = stream.net
    if problem.is_probability and problem.finite_horizon is None and net.doomed(1.0, problem.level):
        raise InputError("problem: ultimate ruin is certain here, so it has no slope; set a horizon")
    if net.sigma is None and not (net.outflow > 0 and net.premium > 0):
        raise InputError("reinsurance: nothing is retained or nothing is earned, so there is no slope to simulate")
    dynamics = dynamics_of(problem, stream, float(np.max(problem.u)))
    if stream.least:
        # The knobs apply to gross jumps.
        gross = cells(net.law.tail, float(net.law.mean), np.zeros(0), stream.least / float(net.share))
        dynamics = dataclasses.replace(dynamics, arrivals=Poisson(stream.rate, gross.alias_table()))
    if problem.model.is_levy and problem.check_period is None:
        return _surviving(problem, stream, dynamics), 0.0
    walker, beyond = _tracked(problem, stream, dynamics)
    return grazing(walker, problem.model, stream), beyond


def _differenced(problem: Problem, fields: Sequence[str], derived: Derived, method: MonteCarlo) -> tuple[Walker, float]:
    around, scale = [derived(problem)], float(problem.model.parts()[3].unit)
    combinations = np.eye(len(fields) + 1, 2 * len(fields) + 1) * np.eye(len(fields) + 1)[0][:, None]
    for row, name in enumerate(fields, 1):
        value = _field(problem, name)
        is_money = name in FIELDS and not name.endswith("share")
        nudge, moves = _NUDGE * (max(abs(value), scale * is_money) or 1), []
        for change in (-nudge, nudge):
            try:
                around.append(derived(problem.replace({name: value + change})))
                moves.append(change)
            except InputError:
                around.append(around[0])
                moves.append(0.0)
        if not any(moves):
            raise NotApplicableError(f"field = {name!r} cannot be changed a little, so it has no slope")
        combinations[row, 2 * row - 1 : 2 * row + 1] = np.array([-1, 1]) / (moves[1] - moves[0])
    runs = [plain_run(one, method.request()) for one in around]
    return Differenced.of([run.walker for run in runs], combinations), runs[0].beyond


def _field(problem: Problem, name: str) -> float:
    try:
        value = field_value(problem, name)
    except InputError as error:
        raise NotApplicableError(f"{error}, so it has no simulated derivative") from None
    if not eqx.is_array_like(value) or np.size(value) != 1 or not np.all(np.isfinite(value)):
        raise NotApplicableError(f"field = {name!r} must be given one finite value in the problem")
    return float(np.ravel(value)[0])


def value_and_gradient(
    problem: Problem, fields: Sequence[str], method: MonteCarlo, derived: Derived = lambda same: same
) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard errors for `derived(problem)`: a row for the value and for each field, a column per u."""
    if isinstance(problem, RequiredCapital):
        return _capital(problem, fields, method)
    if not isinstance(problem, SurplusProblem):
        raise NotApplicableError(f"problem: a {type(problem).__name__} has no simulated derivative")
    columns = [_at_one_start(problem.replace({"u": float(u)}), fields, method, derived) for u in np.ravel(problem.u)]
    means, errors = np.moveaxis(np.array(columns), 0, -1)
    return means, errors


def _at_one_start(
    problem: SurplusProblem, fields: Sequence[str], method: MonteCarlo, derived: Derived
) -> tuple[np.ndarray, np.ndarray]:
    asked = derived(problem).with_finite_mean()
    for name in fields:
        _field(problem, name)
    if (reason := method.obstacle(asked)) is not None:
        raise NotApplicableError(f"method = MonteCarlo does not apply: {reason}")
    smooth, beyond = (
        differentiable(asked) if set(fields) <= set(FIELDS) and Has.NO_MEAN not in asked.features else (None, 0.0)
    )
    if smooth is None:
        walker, beyond = _differenced(problem, fields, derived, method)
    else:
        ends = ([derived(problem.replace({name: end})) for end in (1.0, 0.0)] for name in fields)
        directions = [_direction(asked, *pair) for pair in ends]
        walker = Differentiated(smooth, jax.tree.map(lambda *leaves: np.array(leaves), *directions))
    tally = method.tally(walker)
    # What the escaping paths leave out is taken to have the same relative slope as the rest.
    left_out = beyond / max(tally.mean[0], beyond, 1e-300) * np.abs(tally.mean)
    return tally.mean, tally.standard_error + left_out + (np.inf if tally.unfinished else 0)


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
    """The derivative of the answer in each of `fields`, with its standard error. For a solver's, use `jax.grad`.

    Under a treaty and a barrier the estimators are unbiased for `u`, the premium, the barrier and the treaty's terms.
    Any other slope is a central difference over 2% on common paths. So is that of a staircase, which the answer is if
    claims have atoms and can ruin only at fixed dates.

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
