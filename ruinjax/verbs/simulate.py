"""`simulate`: sample paths to look at."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruinjax.core.errors import wrong
from ruinjax.core.presentable import Presentable
from ruinjax.core.spec import instance, whole
from ruinjax.core.tracing import double_precision, to_numpy
from ruinjax.core.types import Document, Matrix, Tensor
from ruinjax.methods.montecarlo.driver import traced_paths
from ruinjax.methods.montecarlo.dynamics.assembly import dynamics_of, stream_of
from ruinjax.methods.montecarlo.dynamics.flows import Stepping
from ruinjax.methods.montecarlo.dynamics.surplus import Draws
from ruinjax.methods.montecarlo.estimators.crude import Crude, Walk
from ruinjax.methods.montecarlo.plan import MAX_STEPS
from ruinjax.methods.montecarlo.scores.payoff import Payoff
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.surplus import SurplusProblem

MAX_RECORDED = 3 * 10**7
_MAX_PATHS = 10**6
_BROWNIAN_POINTS = 200


class Paths(eqx.Module, Presentable):
    """Arrays in the shape of `u`, then one axis for the paths, and for the tracks one for the events.

    `ruin_time` is infinite and `deficit` NaN on a path that survives. `dividends` are not discounted. `surplus` is
    what is left after the retained `claims` at each of `times`; a path that has ended repeats its last point.
    """

    ruin_time: Tensor
    deficit: Tensor
    dividends: Tensor
    times: Matrix | None
    surplus: Matrix | None
    claims: Matrix | None
    barrier: float = np.inf

    @property
    def ruined(self) -> Tensor:
        return np.isfinite(self.ruin_time)

    def __repr__(self) -> str:
        return f"Paths({self.ruined.size:,} paths, {self.ruined.sum():,} ruined)"


@double_precision
def simulate(problem: Problem, paths: int = 10, seed: int = 0, *, record: bool = True, **fields: object) -> Paths:
    """Sample paths of a problem's surplus, exact at each recorded time, up to ruin or a finite horizon.

    `problem` is a model or a problem about its surplus; `fields` set or replace `u`, `horizon`,
    `reinsurance`, `barrier` and `checked_every`. Without `record` only each path's ending is kept.

    >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
    >>> rj.simulate(model, paths=100, u=5, horizon=10, barrier=20).ruin_time.shape
    (100,)
    """
    instance("problem", problem, (Model, SurplusProblem), "a model, or a problem about its surplus")
    injection_cost = getattr(problem, "injection_cost", None)
    if isinstance(problem, Model):
        problem = RuinProbability(problem, 0.0)
    given = ("model", "u", "horizon", "reinsurance", "barrier", "checked_every")
    if "horizon" not in fields and getattr(problem, "finite_horizon", None) is None:
        raise wrong("horizon", math.inf, "paths need an end; pass a finite horizon")
    settings: Document = {name: fields.pop(name, getattr(problem, name)) for name in given}
    problem = RuinProbability(**settings).replace(fields)
    if problem.finite_horizon is None:
        raise wrong("horizon", problem.horizon, "paths need an end; pass a finite horizon")
    problem = problem.with_finite_mean()
    stream, u = stream_of(problem), np.ravel(problem.u)
    paths, seed = whole("paths", paths, 1, _MAX_PATHS // len(u)), whole("seed", seed, 0, 2**63 - 1)
    events = stream.rate * float(problem.horizon)
    _refuse_too_many(events, events * paths * len(u) * record, paths)
    score, dynamics = Payoff(None, None), dynamics_of(problem, stream, float(u.max()))
    dynamics = dataclasses.replace(score.prepared(dynamics, stream.event_rate), injects=injection_cost is not None)
    if record and dynamics.flow.is_noisy:
        dynamics = dataclasses.replace(
            dynamics, stepping=Stepping(problem.horizon / _BROWNIAN_POINTS).joined(dynamics.stepping)
        )

    endings, tracks = [], []
    for start in u.tolist():
        walker, history = _Recording(dataclasses.replace(dynamics, start=start), score, steps_at_once=1), []
        for count, (state, points) in enumerate(traced_paths(walker, _point, paths, seed)):
            _refuse_too_many(16 * count, 16 * count * paths * len(u) * record, paths)
            history += [np.asarray(points)] * record
            last = state
        outcome = to_numpy(walker.outcome(last))
        walker.refuse_faults(outcome)
        endings.append(outcome.scored)
        tracks += [np.concatenate(history)] if record else []
    shape, ending = (*np.shape(problem.u), paths), jax.tree.map(lambda *parts: np.array(parts), *endings)
    when = np.where(ending.ruined, np.minimum(ending.time, problem.horizon), np.inf).reshape(shape)
    deficit = np.where(ending.ruined, np.abs(ending.surplus), np.nan).reshape(shape)
    times = surplus = claims = None
    if record:
        longest = max(map(len, tracks))
        padded = np.array(
            [np.concatenate([track, *[track[-1:] * [[1], [1], [0]]] * (longest - len(track))]) for track in tracks]
        )
        times, surplus, claims = np.transpose(padded, (2, 0, 3, 1)).reshape(3, *shape, -1)
        times = np.minimum(times, problem.horizon)
    return Paths(when, deficit, ending.dividends.reshape(shape), times, surplus, claims, float(problem.level))


class _Recording(Crude):
    """Keeps the last step's retained claim beside the score."""

    def start(self, source: Source) -> Walk:
        return super().start(source)._replace(weights=jnp.zeros(()))

    def step(self, state: Walk, draws: Draws) -> Walk:
        move = self.dynamics.step(state.path, draws)
        return self.after(state, move)._replace(weights=move.claim)


def _point(state: Walk) -> Array:
    return jnp.array([state.path.time, state.path.surplus, state.weights])


def _refuse_too_many(steps: float, recorded: float, paths: int) -> None:
    if steps > MAX_STEPS or recorded > MAX_RECORDED:
        advice = f"needs more than the limit of {MAX_RECORDED:,} events; use fewer, a shorter horizon or record=False"
        raise wrong("paths", paths, advice)
