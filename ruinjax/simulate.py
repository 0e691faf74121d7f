"""`simulate`: sample paths to look at."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.errors import wrong
from ruinjax.methods.montecarlo.arrivals import with_arrivals
from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.methods.montecarlo.flow import as_compound_poisson
from ruinjax.methods.montecarlo.method import MAX_STEPS
from ruinjax.methods.montecarlo.plan import controlled_run, surplus_walker
from ruinjax.methods.montecarlo.surplus import Path
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source, advance, path_states
from ruinjax.presentable import Presentable
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.reinsurance.net import checked_net_process
from ruinjax.reinsurance.surplus_policy import SurplusPolicy
from ruinjax.reinsurance.worst_case import WorstCasePolicy
from ruinjax.spec import instance, whole
from ruinjax.tracing import Real, double_precision

MAX_RECORDED = 3 * 10**7
_MAX_PATHS = 10**6
_CHUNK = 16
_BROWNIAN_POINTS = 200


class Paths(eqx.Module, Presentable):
    """Arrays in the shape of `u`, then one axis for the paths, and for the tracks one for the events.

    `ruin_time` is infinite and `deficit` NaN on a path that survives. `dividends` are not discounted. `surplus` is
    what is left after the retained `claims` at each of `times`; a path that has ended repeats its last point.
    """

    ruin_time: Real
    deficit: Real
    dividends: Real
    times: Real
    surplus: Real
    claims: Real
    barrier: float = np.inf

    @property
    def ruined(self) -> Real:
        return np.isfinite(self.ruin_time)

    def __repr__(self) -> str:
        return f"Paths({self.ruined.size:,} paths, {self.ruined.sum():,} ruined)"


@double_precision
def simulate(problem: Any, paths: int = 10, seed: int = 0, *, record: bool = True, **fields: Any) -> Paths:
    """Sample paths of a problem's surplus, exact at each recorded time, up to ruin or a finite horizon.

    `problem` is a `RuinProbability`, a barrier problem or a model; `fields` set or replace `u`, `horizon`,
    `reinsurance`, `barrier` and `checked_every`. Without `record` only each path's ending is kept.
    """
    instance("problem", problem, (Model, RuinProbability, BarrierProblem), "a model, a ruin or a barrier problem")
    if isinstance(problem, BarrierProblem):
        problem = RuinProbability(problem.model, problem.u, reinsurance=problem.reinsurance, barrier=problem.barrier)
    problem = (RuinProbability(problem, 0.0) if isinstance(problem, Model) else problem).replace(fields)
    if problem.finite_horizon is None:
        raise wrong("horizon", problem.horizon, "paths need an end; pass a finite horizon")
    net, u = checked_net_process(problem.model, problem.treaty), np.ravel(problem.u)
    paths, seed = whole("paths", paths, 1, _MAX_PATHS // len(u)), whole("seed", seed, 0, 2**63 - 1)
    events = as_compound_poisson(net)[0] * problem.horizon
    _refuse_too_many(events, events * paths * len(u) * record, paths)
    if isinstance(problem.reinsurance, WorstCasePolicy):
        return _replayed(problem, paths, seed)
    marks = problem.horizon / _BROWNIAN_POINTS if record and net.sigma is not None else None
    is_controlled = isinstance(problem.reinsurance, SurplusPolicy)
    if problem.check_period is not None and (is_controlled or not problem.model.is_levy):
        raise wrong("checked_every", problem.checked_every, "needs Poisson arrivals, and a treaty or a review policy")
    plain: Any = (
        controlled_run(problem, net, np.arange(len(u)), 0).walker if is_controlled else surplus_walker(problem, net, u)
    )
    walker = with_arrivals(dataclasses.replace(plain, quantity="path", survival=1.0, mark_period=marks), problem.model)
    walker = jax.tree.map(jnp.asarray, walker)
    position = path_states(np.uint64(seed), jnp.arange(paths))
    source = Source(position, 1, double=True)
    state = jax.tree.map(lambda leaf: leaf + jnp.zeros(paths, leaf.dtype), walker.start(source))
    position += advance(source.words_used)
    history, steps = [np.asarray(_event(state))[:, None]], 0
    while not np.all(walker.finished(state)):
        state, position, events = _advance(walker, state, position)
        steps += _CHUNK
        _refuse_too_many(steps, steps * paths * len(u) * record, paths)
        history += [np.asarray(events)] if record else []
    path = _path(state)
    ruined = np.asarray(path.stop < 0)
    when = np.where(ruined, np.minimum(path.time, problem.horizon), np.inf)
    endings = when, np.where(ruined, np.abs(path.surplus), np.nan), np.asarray(path.paid)
    shape = (*np.shape(problem.u), paths)
    tracks = [
        np.moveaxis(part, 0, -1).reshape(*shape, -1) if record else None for part in np.concatenate(history, axis=1)
    ]
    ruin_time, deficit, paid = (part.reshape(shape) for part in endings)
    # Renewal and modulated paths run a rounding error past the horizon.
    times = None if tracks[0] is None else np.minimum(tracks[0], problem.horizon)
    return Paths(ruin_time, deficit, paid, times, tracks[1], tracks[2], problem.barrier)


def _replayed(problem: Any, paths: int, seed: int) -> Paths:
    """The worst-case policy on the claims that the seed gives any treaty."""
    safe = problem.replace(
        {"reinsurance": None, "u": 1e6 * problem.model.premium * problem.horizon + 1e12 * problem.model.mean_claim}
    )
    gross, policy = simulate(safe, paths, seed), problem.reinsurance
    left = np.maximum(policy.max_claims - np.cumsum(gross.claims > 0, axis=1)[:, :-1], 0)
    ceded, owed = policy.exposure(gross.times[:, 1:], left)
    cost = policy.max_size * (policy.exposure(gross.times[:, :-1], left)[1] - owed)
    claims = np.pad(gross.claims[:, 1:] * (1 - ceded), ((0, 0), (1, 0)))
    gains = problem.model.premium * gross.times - np.cumsum(claims + np.pad(cost, ((0, 0), (1, 0))), axis=1)
    surplus, event = np.asarray(problem.u)[..., None, None] + gains, np.arange(gains.shape[1])
    ruined = (surplus < 0).any(-1)
    last = np.where(ruined, np.argmax(surplus < 0, axis=-1), event[-1])[..., None]
    times, surplus = (
        np.take_along_axis(np.broadcast_to(x, surplus.shape), np.minimum(event, last), -1)
        for x in (gross.times, surplus)
    )
    endings = np.where(ruined, times[..., -1], np.inf), np.where(ruined, -surplus[..., -1], np.nan), 0.0 * ruined
    return Paths(*endings, times, surplus, claims * (event <= last))


def _refuse_too_many(steps: float, recorded: float, paths: int) -> None:
    if steps > MAX_STEPS or recorded > MAX_RECORDED:
        advice = f"needs more than the limit of {MAX_RECORDED:,} events; use fewer, a shorter horizon or record=False"
        raise wrong("paths", paths, advice)


def _path(state: Any) -> Path:
    """Markov-modulated arrivals keep the chain's state beside the path."""
    return state if isinstance(state, Path) else state[-1]


def _event(state: Any) -> Real:
    path = _path(state)
    return jnp.array([path.time, path.surplus, path.claim])


@jax.jit
def _advance(walker: Walker, state: Any, position: Real) -> tuple[Any, Real, Real]:
    source = Source(position, _CHUNK, double=True)

    def step(state: Any, draws: Any) -> tuple[Any, Real]:
        state = walker.settle(walker.step(state, draws))
        return state, _event(state)

    state, events = lax.scan(step, state, walker.draw(source))
    return state, position + advance(source.words_used), jnp.swapaxes(events, 0, 1)
