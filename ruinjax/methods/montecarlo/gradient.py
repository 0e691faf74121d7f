"""Simulated derivatives, with standard errors."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.claims.sampling import cells
from ruinjax.errors import InputError, NotApplicableError, nearest, wrong
from ruinjax.methods.capital import capital_process
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import as_compound_poisson, plain_flow
from ruinjax.methods.montecarlo.grazing import Grazing, grazing
from ruinjax.methods.montecarlo.method import MonteCarlo
from ruinjax.methods.montecarlo.smooth import Descending, Knobs, Smooth, WithDiffusion, WithoutDiffusion
from ruinjax.methods.montecarlo.tracks import tracked
from ruinjax.numerics.random import Source
from ruinjax.problems.dividends import BarrierProblem, ExpectedRuinTime
from ruinjax.problems.ruin import RequiredCapital, RuinProbability
from ruinjax.reinsurance.net import NetProcess, checked_net_process
from ruinjax.results import Result, Status
from ruinjax.spec import instance
from ruinjax.tracing import Real, compiled, double_precision

FIELDS = ("barrier", "reinsurance.share", "reinsurance.retention", "model.premium", "u")
# Where atoms make the answer a staircase, its slope is a central difference over this part of the field's value.
_NUDGE = 0.02
_CAPITAL_ROUNDS = 12


class Differentiated(Walker):
    """Carries forward derivatives along each of `directions` beside the state. Scores the value and then those."""

    walker: Smooth | Grazing
    directions: Knobs

    def _along(self, function: Callable[[Any, Any], Any], state: Any) -> tuple[Any, Any]:
        def at(knobs: Knobs, state: Any) -> Any:
            return function(eqx.tree_at(lambda walker: walker.knobs, self.walker, knobs), state)

        def push(direction: Knobs, tangent: Any) -> tuple[Any, Any]:
            return jax.jvp(at, (self.walker.knobs, state[0]), (direction, tangent))

        return jax.vmap(push, out_axes=(None, 0))(self.directions, state[1])

    def start(self, source: Source) -> Any:
        return self._along(lambda walker, _: walker.start(source), (None, None))

    def draw(self, source: Source) -> Any:
        return self.walker.draw(source)

    def step(self, state: Any, draws: Any) -> Any:
        return self._along(lambda walker, now: walker.step(now, draws), state)

    def finished(self, state: Any) -> Real:
        return self.walker.finished(state[0])

    def score(self, state: Any) -> Real:
        value, slopes = self._along(lambda walker, now: walker.score(now), state)
        return jnp.concatenate([value, *slopes])


class Differenced(Walker):
    """Walkers on the same variates, one at the point and two around it for each field."""

    walkers: tuple[Walker, ...]
    gaps: Real

    def start(self, source: Source) -> Any:
        # Each starts from the same variates, so each reads a copy of the source but the last.
        sources = [*(Source(source.states, source.steps, source.double) for _ in self.walkers[1:]), source]
        return [walker.start(own) for walker, own in zip(self.walkers, sources, strict=True)]

    def draw(self, source: Source) -> Any:
        return self.walkers[0].draw(source)

    def step(self, state: Any, draws: Any) -> Any:
        return [walker.step(now, draws) for walker, now in zip(self.walkers, state, strict=True)]

    def finished(self, state: Any) -> Real:
        return jnp.all(jnp.array([walker.finished(now) for walker, now in zip(self.walkers, state, strict=True)]), 0)

    def score(self, state: Any) -> Real:
        scores = jnp.array([walker.score(now) for walker, now in zip(self.walkers, state, strict=True)])
        return jnp.concatenate([scores[0], *((scores[2::2] - scores[1::2]) / self.gaps[:, None, None])])


@compiled()
def _direction(problem: Any, above: Any, below: Any) -> Knobs:
    """How the knobs move with a field. Problems hold their fields as leaves, so two a unit apart give a tangent."""
    tangent = jax.tree.map(lambda a, b: jnp.where(a == b, 0.0, a - b), above, below)
    return jax.jvp(Knobs.of, (jax.tree.map(lambda leaf: jnp.asarray(leaf, float), problem),), (tangent,))[1]


def _smooth_walker(problem: Any, net: NetProcess) -> Smooth:
    knobs = Knobs.of(problem)
    if isinstance(problem, RuinProbability) and problem.finite_horizon is None:
        rate, least, _ = as_compound_poisson(net)
        gross = cells(net.law.tail, float(net.law.mean), np.asarray(net.law.breaks()), least)
        mass = gross.mass * np.minimum(
            np.minimum(float(net.share) * gross.centre, float(net.ceiling)), max(np.max(problem.u), 1e-100)
        )
        return Descending(knobs, net, gross._replace(mass=mass).alias_table(), rate * mass.sum())
    pays_time = isinstance(problem, ExpectedRuinTime)
    horizon, discount = getattr(problem, "horizon", np.inf), getattr(problem, "discount", 0.0 if pays_time else None)
    flow = plain_flow(net, 10 * discount if discount else 1 / horizon)
    if net.sigma is None:
        return WithoutDiffusion(knobs, flow, horizon, discount, pays_time, net)
    if pays_time:
        raise NotApplicableError("problem: the time to ruin under diffusion has no simulated slope; use a solver")
    return WithDiffusion(knobs, flow, horizon, discount, pays_time)


def _differentiable(problem: Any, net: NetProcess) -> tuple[Smooth | Grazing | None, float]:
    """A walker whose score has an unbiased derivative, if there is one, and the chance of ruin that it leaves out."""
    is_forever = isinstance(problem, RuinProbability) and problem.finite_horizon is None
    if is_forever and net.doomed(1.0, problem.barrier):
        raise InputError("problem: ultimate ruin is certain here, so it has no slope; set a horizon")
    if net.sigma is None and not (net.outflow > 0 and net.premium > 0):
        raise InputError("reinsurance: nothing is retained or nothing is earned, so there is no slope to simulate")
    if problem.model.is_levy and getattr(problem, "check_period", None) is None:
        return _smooth_walker(problem, net), 0.0
    walker, beyond = tracked(problem, net)
    return grazing(walker, problem.model, net), beyond


def _differenced(problem: Any, fields: Sequence[str], derived: Callable[[Any], Any], scale: float) -> Differenced:
    around, gaps = [derived(problem)], []
    if isinstance(around[0], RuinProbability) and around[0].finite_horizon is None:
        raise NotApplicableError("problem: with atoms in the waits and in the retained claims, set a finite horizon")
    for name in fields:
        value = _field(problem, name)
        nudge = _NUDGE * (1 if name.endswith("share") else max(np.max(value), scale))
        below = min(nudge, np.min(value))
        above = min(nudge, 1 - value) if name.endswith("share") else nudge
        around += [derived(problem.replace({name: value + change})) for change in (-below, above)]
        gaps.append(above + below)
    walkers = (tracked(one, checked_net_process(one.model, one.treaty))[0] for one in around)
    return Differenced(tuple(walkers), np.array(gaps))


def _field(problem: Any, name: str) -> Real:
    if name not in FIELDS:
        raise NotApplicableError(f"field = {name!r} has no simulated derivative; {nearest(name, FIELDS)}")
    value = problem
    for part in name.split("."):
        value = value.arguments().get(part) if hasattr(value, "arguments") else None
    if value is None or not np.all(np.isfinite(value)):
        raise NotApplicableError(f"field = {name!r} must be given a finite value in the problem")
    return value


def value_and_gradient(
    problem: Any, fields: Sequence[str], method: MonteCarlo, derived: Callable[[Any], Any] = lambda same: same
) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard errors for `derived(problem)`: a row for the value and for each field, a column per u."""
    if isinstance(problem, RequiredCapital):
        return _capital(problem, fields, method)
    if problem.has_policy or not isinstance(problem, RuinProbability | BarrierProblem):
        raise NotApplicableError("problem: simulated derivatives need a ruin or barrier problem with a fixed treaty")
    asked = derived(problem)
    net, values = checked_net_process(asked.model, asked.treaty), [_field(problem, name) for name in fields]
    if (reason := method.obstacle(asked)) is not None:
        raise NotApplicableError(f"method = MonteCarlo does not apply: {reason}")
    walker, beyond = _differentiable(asked, net)
    if walker is None:
        tally = method.tally(_differenced(problem, fields, derived, float(net.scale)))
    else:
        directions = []
        for name, value in zip(fields, values, strict=True):
            ends = (np.full_like(value, end) for end in (1.0, 0.0))
            directions.append(_direction(asked, *(derived(problem.replace({name: end})) for end in ends)))
        tally = method.tally(Differentiated(walker, jax.tree.map(lambda *leaves: jnp.array(leaves), *directions)))
    means, errors = (part.reshape(len(fields) + 1, -1) for part in (tally.mean, tally.standard_error))
    # What the escaping paths leave out is taken to have the same relative slope as the rest.
    left_out = beyond / np.maximum(means[0], max(beyond, 1e-300)) * np.abs(means)
    return means, errors + left_out + (np.inf if tally.unfinished else 0)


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
def simulated_gradient(problem: Any, fields: Sequence[str], method: MonteCarlo | None = None) -> dict[str, Result]:
    """The derivative of the answer in each of `fields`, with its standard error. For a solver's, use `jax.grad`.

    The estimators are unbiased. If claims have atoms and can ruin only at fixed dates, without diffusion, the answer
    is a staircase; its slope is then a central difference over 2% on common paths.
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
