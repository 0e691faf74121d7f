"""The simulator, one review period at a time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruinjax.core.errors import InputError, wrong
from ruinjax.core.kernels import compiled
from ruinjax.core.spec import Node, instance, known_true, number, swapped
from ruinjax.core.tracing import chosen, double_precision, plain, stacked
from ruinjax.core.types import Lanes, Scalar, Tensor, present
from ruinjax.covers.prices import ExpectedValue, Price
from ruinjax.methods.montecarlo.adjoint import walked
from ruinjax.methods.montecarlo.driver import started
from ruinjax.methods.montecarlo.dynamics.assembly import dynamics_of, stream_of
from ruinjax.methods.montecarlo.dynamics.contracts import ByAction
from ruinjax.methods.montecarlo.dynamics.path import FAULT, Move, Path
from ruinjax.methods.montecarlo.dynamics.surplus import Dynamics
from ruinjax.methods.montecarlo.estimators.crude import Crude, Walk
from ruinjax.methods.montecarlo.scores.ruin import Ruin
from ruinjax.models.levy import Model
from ruinjax.numerics.random import Source, checked_key, path_states, seed_of
from ruinjax.problems.ruin import RuinProbability
from ruinjax.strategies.rule import FAULTS, Action, Rule
from ruinjax.strategies.treaties import Between

if TYPE_CHECKING:
    import gymnasium


class State(NamedTuple):
    path: Path
    done: Array


def _no_action(t: Scalar, surplus: Scalar, parameters: None) -> Action:
    return Action()


class _Commanded(ByAction):
    """Takes the action that it was handed."""

    action: Action
    review: Scalar

    @property
    def period(self) -> Scalar:
        return self.review

    def acted(self, time: Lanes, surplus: Lanes) -> Action:
        return Action(*(part + jnp.zeros_like(time) for part in self.action))


class _Period(Crude):
    """From a review to the moment before the next, which is the horizon of its dynamics."""

    origin: Path

    def start(self, source: Source) -> Walk:
        first = self.dynamics.resume(self.origin)
        return Walk(first.path, first.dividend + 0 * first.path.time)

    def after(self, state: Walk, move: Move) -> Walk:
        return state._replace(path=move.path)


class Environment(Node):
    """A surplus that starts from `u`, for reinforcement learning and for policies with a memory.

    `reset(key)` gives `(observation, state)`, and `step(key, state, action)` gives `(observation, state, reward, done,
    info)`. Both are pure, so `jit`, `vmap` and `scan` do the batching. The observation is `[t, surplus]`. An `Action`
    holds until the next review, and its cover is bought at `price`. The reward is the dividend, less `ruin_cost` at
    ruin, both discounted to time 0. A finished state ignores its action and earns nothing. `info["ruined"]` says how
    it ended. An action that is not admissible raises; under a trace it ends the episode with a reward of NaN, and
    `info["inadmissible"]` is true.

    >>> import jax
    >>> env = rj.Environment(rj.CramerLundberg(2, rj.Exponential(1), 3), 50, review=1, horizon=2)
    >>> seen, state = env.reset(jax.random.key(0))
    >>> seen, state, reward, done, info = env.step(jax.random.key(1), state, rj.Action(dividend=4))
    >>> float(seen[0]), float(reward), bool(done)
    (1.0, 4.0, False)
    """

    dynamics: Dynamics
    discount: Scalar
    ruin_cost: Scalar
    has_price: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        u: Scalar,
        *,
        review: Scalar,
        horizon: Scalar,
        price: Price | None = None,
        checked_every: float = 0.0,
        discount: Scalar = 0.0,
        ruin_cost: Scalar = 0.0,
    ) -> None:
        self.discount, self.ruin_cost = number("discount", discount, least=0), number("ruin_cost", ruin_cost, least=0)
        self.has_price, review = price is not None, number("review", review, above=0)
        idle = Rule(_no_action, cast(float, review), ExpectedValue(0) if price is None else price)
        self.dynamics = _dynamics(
            RuinProbability(model, number("u", u, least=0), horizon, idle, checked_every=checked_every)
        )

    @double_precision
    def reset(self, key: Array) -> tuple[Tensor, State]:
        return _reset(self.dynamics, seed_of(present(checked_key(key, 0))))

    @double_precision
    def step(
        self, key: Array, state: State, action: Action
    ) -> tuple[Tensor, State, Tensor, Tensor, Mapping[str, Tensor]]:
        if any(np.size(part) != 1 for part in instance("action", action, Action, "an Action")):
            raise wrong("action", action, "must hold single numbers; use jax.vmap for a batch")
        action = Action(*(stacked(part)[0] for part in action))
        found = _step(
            self,
            seed_of(present(checked_key(key, 0))),
            instance("state", state, State, "what reset or step gave"),
            action,
        )
        if known_true(found[4]["inadmissible"] & ~state.done):
            fault = round(FAULT - float(found[1].path.stop[0]))
            raise wrong("action", action, (*FAULTS, "cedes claims, which needs a price")[fault])
        return found

    def to_gymnasium(
        self, *, share: Between | None = None, retention: Between | None = None, dividend: Between | None = None
    ) -> "gymnasium.Env":
        """The same as a Gymnasium environment, which needs the `gymnasium` extra.

        An action has an entry from -1 to 1 for each term that is given bounds, in this order. A dividend is cut
        to the surplus.
        """
        try:
            from ruinjax.verbs.gymnasium_adapter import Adapter
        except ImportError:
            raise InputError("to_gymnasium needs Gymnasium; install the gymnasium extra") from None
        return Adapter(self.reset, self.step, {"share": share, "retention": retention, "dividend": dividend})


@double_precision
def _dynamics(problem: RuinProbability) -> Dynamics:
    problem = problem.with_finite_mean()
    stream, rule = stream_of(problem, True), cast(Rule, problem.reinsurance)
    contract = _Commanded(rule.price, *ByAction.market(stream), Action(), present(rule.period))
    return swapped(dynamics_of(problem, stream, plain(problem.u)), contract=contract, times_ruin=True)


def _seen(path: Path) -> Array:
    return jnp.concatenate([path.time, path.surplus])


@compiled()
def _reset(dynamics: Dynamics, seed: Scalar) -> tuple[Array, State]:
    # The clock of the arrivals has a path of its own, in case the first step is given the same key.
    path = dynamics.begin(Source(path_states(seed, jnp.ones(1)), 1, True)).path
    path = jax.tree.map(lambda leaf: leaf + jnp.zeros(1), path)
    return _seen(path), State(path, jnp.asarray(False))


@compiled()
def _step(
    env: Environment, seed: Scalar, state: State, action: Action
) -> tuple[Array, State, Array, Array, dict[str, Array]]:
    dynamics, before = env.dynamics, state.path
    review = present(dynamics.contract.period)
    end = review * (jnp.round(before.time[0] / review) + 1)
    end = jnp.where(end < dynamics.horizon - 1e-9 * review, end, dynamics.horizon)
    cedes = (not env.has_price) & ((action.share != 1) | (action.retention < jnp.inf))
    own = swapped(
        dynamics, horizon=jnp.where(state.done | cedes, 0, end), contract=swapped(dynamics.contract, action=action)
    )
    walker = _Period(own, Ruin(), before, steps_at_once=4)
    path, dividend, _ = walked(walker, *started(walker, jnp.asarray(seed), jnp.zeros(1), True))
    path = chosen(state.done, before, path._replace(stop=jnp.where(cedes, FAULT - len(FAULTS), path.stop)))
    is_ruined, has_failed = path.is_ruined[0], path.stop[0] <= FAULT
    paid, lost = (jnp.exp(-env.discount * at.time[0]) for at in (before, path))
    reward = jnp.where(has_failed, jnp.nan, paid * dividend[0] - lost * env.ruin_cost * is_ruined)
    done = is_ruined | has_failed | (path.time[0] >= dynamics.horizon)
    info = {"ruined": is_ruined, "inadmissible": has_failed}
    return _seen(path), State(path, done), jnp.where(state.done, 0, reward), done, info
