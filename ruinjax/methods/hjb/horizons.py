"""The optimum on one level of the chain, and the chance of ruin that its dividends bring.

An infinite horizon takes one policy iteration. A finite one takes one for each step back in time, whose actions are
then held over the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ruinjax.core.kernels import compiled
from ruinjax.core.results import YEARS_SHOWN
from ruinjax.core.types import Flags, Matrix, Real, Scalar, Tensor, Vector
from ruinjax.methods.chain.equation import Equation
from ruinjax.methods.chain.levels import Level
from ruinjax.methods.chain.pulses import unseen_events
from ruinjax.methods.chain.resolvent import Values, at_horizon, plain_resolvent, rational_step
from ruinjax.methods.chain.scheme import ANSWER, ENDED, Chain, System, cells_at
from ruinjax.methods.hjb.controlled import while_waiting, with_payments
from ruinjax.methods.hjb.controls import Actions, Controls
from ruinjax.methods.hjb.hamiltonian import Landings, signal_of
from ruinjax.methods.hjb.iteration import POLE, WEIGHTS, Howard, evaluated, sizes_by_node


class Optimum(NamedTuple):
    values: Tensor
    """At time 0, by state, node and reward."""
    actions: Actions
    is_telling: Flags
    """By cell, whether the choice ever matters."""
    unsettled: Matrix
    """By state and node, the change that the iteration had not got rid of."""
    ruin: Matrix | None
    """For dividends, the chance of ruin by state and node."""
    unseen_events: Scalar
    rise: Vector
    """By node, the rate at which V changes in time."""


def _undiscounted(chain: Chain, system: System) -> System:
    """For the chance of ruin alone."""
    matrix = system.matrix + chain.equation.problem.discount * system.mass
    return System(system.mass, matrix, system.forcing[:, ENDED, None])


class _Step(NamedTuple):
    """One in time, or all of them."""

    middle: Vector
    shift: Vector


def _steps(times: Vector) -> _Step:
    return _Step((times[1:] + times[:-1]) / 2, -1 / (POLE * jnp.diff(times)))


class _Later(NamedTuple):
    values: Matrix
    rate: Vector
    """That of V, backward in time."""
    actions: Actions
    ruin: Matrix | None


class _Chosen(NamedTuple):
    actions: Actions
    unsettled: Array


class _AtTimeZero(NamedTuple):
    values: Matrix
    actions: Actions
    unsettled: Vector
    ruin: Matrix | None
    rate: Real = 0.0


def _ruin_within_years(chain: Chain, system: System) -> Matrix:
    """Under actions that never change."""
    steps = len(chain.level.nodes) // 12
    resolve = plain_resolvent(_undiscounted(chain, system), steps / (POLE * YEARS_SHOWN))

    def earlier(later: Values, _: None) -> tuple[Values, None]:
        return rational_step(lambda before, _: resolve(before), later, None, WEIGHTS)[0], None

    return lax.scan(earlier, Values(jnp.zeros((len(system.mass), 1)), None), length=steps)[0].fresh


def _on_infinite_horizon(chain: Chain, controls: Controls, guess: Matrix, actions: Actions) -> _AtTimeZero:
    howard = Howard(chain, controls, Landings.on(chain.level.nodes), cells_at(chain, 0.0), at_horizon(chain), None)
    found = howard.solved(guess.ravel(), actions)
    ruin = _ruin_within_years(chain, found.system) if chain.equation.rewards.dividends else None
    return _AtTimeZero(found.evaluation.values, found.actions, jnp.abs(found.progress.change), ruin)


def _from_the_horizon(chain: Chain, controls: Controls, actions: Actions) -> _AtTimeZero:
    landings, terminal = Landings.on(chain.level.nodes), at_horizon(chain)
    steady = None if chain.equation.depends_on_time else cells_at(chain, 0.0)

    def step(later: _Later, when: _Step) -> tuple[_Later, _Chosen]:
        time, shift = when
        cells = cells_at(chain, time) if steady is None else steady
        guess = later.values[:, ANSWER] + later.rate / shift
        found = Howard(chain, controls, landings, cells, later.values, shift).solved(guess, later.actions)
        values = found.evaluation.values
        ruin = None if later.ruin is None else evaluated(_undiscounted(chain, found.system), later.ruin, shift).values
        rate = (values - later.values)[:, ANSWER] * POLE * shift
        return _Later(values, rate, found.actions, ruin), _Chosen(found.actions, found.progress.unsettled)

    no_ruin = jnp.zeros((len(terminal), 1)) if chain.equation.rewards.dividends else None
    last = _Later(terminal, jnp.zeros(len(terminal)), actions, no_ruin)
    first, by_step = lax.scan(step, last, _steps(chain.level.times))
    unsettled = jnp.sum(by_step.unsettled) * sizes_by_node(chain, first.values[:, ANSWER])
    return _AtTimeZero(first.values, by_step.actions, unsettled, first.ruin, first.rate)


def _is_brief(equation: Equation, controls: Controls, level: Level, focus: Scalar, guess: Matrix, *_: Actions) -> bool:
    return guess.size**2 * len(level.times) ** 0.5 < 100_000


@compiled(brief_below=10**6, is_small=_is_brief)
def optimum_on(
    equation: Equation, controls: Controls, level: Level, focus: Scalar, guess: Matrix, actions: Actions
) -> Optimum:
    """From these actions. On an infinite horizon, the first dividends are chosen for the `guess` of V."""
    chain = Chain.of(equation, equation.process, level, focus)
    if equation.problem.finite_horizon is None:
        found = _on_infinite_horizon(chain, controls, guess, actions)
    else:
        found = _from_the_horizon(chain, controls, actions)
    values, unsettled = found.values.reshape(*guess.shape, -1), found.unsettled.reshape(guess.shape)
    ruin = None if found.ruin is None else found.ruin.reshape(guess.shape)
    tells = jnp.any(signal_of(chain, values[..., ANSWER]).tells, axis=0)
    rise = jnp.abs(found.rate + jnp.zeros(guess.size)).reshape(guess.shape).max(0)
    return Optimum(values, found.actions, tells, unsettled, ruin, unseen_events(equation, level, focus), rise)


@compiled()
def values_under(equation: Equation, controls: Controls, level: Level, focus: Scalar, actions: Actions) -> Tensor:
    """Those of an `Optimum` again. By the envelope theorem, it moves as the value of its own actions does."""
    chain = Chain.of(equation, equation.process, level, focus)

    def earlier(later: Matrix, actions: Actions, time: Scalar, shift: Scalar | None) -> Matrix:
        waiting = while_waiting(chain, controls, cells_at(chain, time), actions)
        return evaluated(with_payments(waiting, controls, level.nodes, actions.target), later, shift).values

    values: Matrix = at_horizon(chain)
    if equation.problem.finite_horizon is None:
        values = earlier(values, actions, 0.0, None)
    else:
        step = jax.checkpoint(lambda later, given: (earlier(later, *given), None))
        values, _ = lax.scan(step, values, (actions, *_steps(level.times)))
    return values.reshape(len(chain.process.states), len(level.nodes), -1)
