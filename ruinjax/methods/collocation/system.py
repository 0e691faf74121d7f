"""The `Equation` as a matrix. Each state has the unknowns V(0), v(0), v(top) and v at the nodes, where v = V'."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.errors import wrong
from ruinjax.core.functions import name_of
from ruinjax.core.results import Result
from ruinjax.core.tracing import peek
from ruinjax.core.types import Matrix, Scalar, Tensor, Vector
from ruinjax.methods import safety
from ruinjax.methods.claims_on_grid.atoms import LEAST_MASS, main_break, mass_at
from ruinjax.methods.claims_on_grid.table import stop_loss_table
from ruinjax.methods.collocation.blocks import DIFFERENCES, ORDER, TOP_DEGREES, WEIGHTS, Anchors, Blocks, Layers
from ruinjax.methods.collocation.equation import Equation, Rewards
from ruinjax.methods.collocation.penalty import expected_penalty, jumps_in_surplus
from ruinjax.methods.collocation.top import at_top, top_for
from ruinjax.methods.refinement import Estimate, extrapolate
from ruinjax.models.characteristics import State
from ruinjax.models.net import NetProcess
from ruinjax.problems.endings import RuinPenalty
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.payouts import Payout

_TABLE_ROWS = 16384
_HEAD = 3
_ANCHORED_BREAKS = 4
# For an exponential, the fifth Legendre coefficient is about 1.1 times the geometric mean of its neighbours.
_SMOOTH_FIFTH = 1.5
# Coefficients may jump at an edge, so they are read this part of a block inside it.
_INSET = 1e-10
# The coarser meshes use these parts of the blocks, and a nearer top, so that the error sees both.
USED = np.array([1.0, 0.6, 0.4])


class System(NamedTuple):
    """mass y' = matrix y + forcing, and the answers are reading y + offset."""

    mass: Matrix
    matrix: Matrix
    forcing: Vector
    reading: Matrix
    offset: Vector
    widths: Vector
    """Of the blocks."""


class _Local(NamedTuple):
    """The part of the equation in one state that involves no other, as rows over that state's unknowns."""

    motion: Matrix
    """The drift and the diffusion at each node."""
    heads: Matrix
    """The conditions at 0 and at the turn of the drift."""
    wanted: Vector
    """The values that those must give."""
    is_held: Array
    """Whether, without noise, a negative drift holds the surplus at the turn, as a barrier does."""
    dividend_rates: Vector


def _blocks(equation: Equation, count: int, used: Scalar) -> Blocks:
    problem, _, net, rewards = equation
    payout, scale = problem.payout, net.scale
    level = 0.0 if payout is None else payout.top
    highest = jnp.maximum(jnp.minimum(jnp.max(problem.u), problem.level), level)
    focus = 1.3 * highest + 4 * jnp.minimum(scale, _noise_length(problem, net))
    if net.interest is not None:
        focus += jnp.clip(-net.drift / (net.interest + 1e-100), 0, 10 * focus)
    is_open = payout is None or payout.is_abrupt
    top = lax.stop_gradient(top_for(equation, focus, used)) if is_open else jnp.maximum(level, 1e-9 * scale)
    finest = jnp.minimum(scale, top) * (1e-4 if net.law.has_infinite_mass else 3e-3)
    kink, widths = main_break(net, top), jnp.full(3, 1e6 * top)
    places = jnp.array([level * is_open, kink, (level + kink) * (level * is_open * kink > 0)])
    if net.sigma is not None:
        layer = jnp.minimum(net.sigma**2 / (2 * jnp.abs(net.premium) + 1e-100), _noise_length(problem, net) / 8)
        finest = jnp.where(layer > 0, jnp.clip(layer / 2, 1e-7 * finest, finest), finest)
        widths = jnp.where((layer > 0) & (places > 0), jnp.maximum(layer, 1e-6 * scale), widths)
    anchors = _anchors(net, rewards, level * is_open, kink)
    return Blocks.graded(count, finest, focus, top, Layers(places, widths), anchors, used)


def _anchors(net: NetProcess, rewards: Rewards, threshold: Scalar, kink: Scalar) -> Anchors:
    """v jumps where the drift does and at an atom, and each claim carries that on, a derivative higher."""
    breaks = jnp.sort(jnp.minimum(net.breaks(), net.ceiling))[:_ANCHORED_BREAKS]
    # A break with no mass comes last, or an edge would follow it off a sum of atoms that it ties with.
    sizes = jnp.where(jnp.isfinite(breaks), breaks, 0)
    atoms = jnp.where(mass_at(net.tail, sizes) > LEAST_MASS, sizes, 0)
    of_the_penalty = [] if rewards.penalty is None else [jumps_in_surplus(rewards.penalty, net.scale, kink)]
    after_main_atoms = jnp.array([threshold, 0.0]) + kink * np.arange(1, 5)[:, None]
    sums = [after_main_atoms.ravel(), atoms + kink, (atoms + atoms[:, None]).ravel(), kink * np.arange(5, 16)]
    rough = jnp.concatenate([jnp.array([threshold, kink]), *of_the_penalty, atoms, *sums])
    return Anchors(rough, slight=jnp.append(breaks, breaks + kink))


def _noise_length(problem: SurplusProblem, net: NetProcess) -> Scalar:
    """For a diffusion alone, how far it spreads before the horizon or the discount."""
    if net.sigma is None:
        return jnp.inf
    spread = net.sigma / jnp.sqrt(problem.discount + 1 / problem.horizon + 1e-100)
    return jnp.where(net.rate > 0, jnp.inf, spread)


def _motion(blocks: Blocks, diffusion: Array, drift: Array) -> tuple[Array, Array, Array]:
    """diffusion v' + drift v as rows over v(0), the nodes and v(top), and v from below and from above at the turn.

    Each block takes its jump of v from the side on which a boundary layer decays: the left, until the `turn` from
    which the drift stays negative.
    """
    count, size = len(drift), drift.size
    is_back = jnp.cumprod((drift.max(1) < 0)[::-1])[::-1] > 0
    place, own = np.arange(size).reshape(count, ORDER) + 1, np.repeat(np.arange(count), ORDER)
    lift = diffusion / (blocks.widths[:, None] * WEIGHTS[0])
    rows = jnp.pad(
        np.kron(np.eye(count), DIFFERENCES) * (diffusion / blocks.widths[:, None]).reshape(-1, 1), ((0, 0), (1, 1))
    )
    rows = rows.at[np.arange(size), place.ravel()].add(drift.ravel())
    first, last = jnp.where(is_back, 0, lift[:, 0]), jnp.where(is_back, lift[:, -1], 0)
    rows = rows.at[place[:, 0] - 1, place[:, 0]].add(first).at[place[:, 0] - 1, place[:, 0] - 1].add(-first)
    rows = rows.at[place[:, -1] - 1, place[:, -1]].add(-last).at[place[:, -1] - 1, place[:, -1] + 1].add(last)
    turn = jnp.sum(~is_back[own])
    return rows, 1.0 * (jnp.arange(size + 2) == turn), 1.0 * (jnp.arange(size + 2) == turn + 1)


def _local_terms(equation: Equation, blocks: Blocks, state: State) -> _Local:
    process, rewards = equation.process, equation.rewards
    x, top = blocks.points(_INSET), blocks.edges[-1]
    motion, below, above = _motion(blocks, process.variance(0.0, x, state) / 2, process.drift(0.0, x, state))
    unit = np.eye(_HEAD, x.size + _HEAD)

    # At 0: ruin or an injection under noise, and otherwise nothing but a name for the first v.
    is_noisy = process.variance(0.0, 0.0, state) > 0
    if rewards.injection_cost is not None:
        row, value = unit[1], rewards.injection_cost
    else:
        row, value = unit[0], 0.0 if rewards.penalty is None else rewards.penalty.at(0.0, 0.0)
    at_zero = jnp.where(is_noisy, row, unit[1] - unit[2])

    is_held = (process.variance(0.0, top, state) == 0) & (above[-1] == 0)
    at_turn = jnp.append(0, jnp.where(is_held, below, below - above))
    wanted = jnp.stack([jnp.where(is_noisy, value, 0), jnp.where(is_held, rewards.dividends, 0)])
    dividend_rates = process.dividend_rate(0.0, x, state).ravel()
    return _Local(jnp.pad(motion, ((0, 0), (1, 0))), jnp.stack([at_zero, at_turn]), wanted, is_held, dividend_rates)


def system_of(equation: Equation, count: int, used: Scalar) -> System:
    problem, process, _, rewards = equation
    payout, states = problem.payout, len(process.states)
    blocks = _blocks(equation, count, used)
    x, top, size = blocks.points(_INSET).ravel(), blocks.edges[-1], count * ORDER
    u = jnp.ravel(problem.u)
    left, lump_sum = (u, 0.0) if payout is None else payout.paid(u)
    # From the top the surplus drops to where a lump sum leaves it; without one, the top is compared with its half.
    lower, _ = (top / 2, 0.0) if payout is None or payout.is_abrupt else payout.paid(top)
    read = jnp.concatenate([blocks.points().ravel(), jnp.stack([top, lower]), jnp.asarray(left)])
    values = jnp.concatenate([jnp.ones((len(read), 1)), jnp.pad(blocks.integral_to(read), ((0, 0), (1, 1)))], axis=1)
    nodal, near_top, at_u = values[:size], values[size : size + 2], values[size + 2 :]

    # The axes of the rows are the state, the node, the next state and its unknown.
    local = jax.vmap(partial(_local_terms, equation, blocks))(process.states)
    claim_rates = jax.vmap(partial(process.claim_rates_at, 0.0), out_axes=1)(x)
    generator = jax.vmap(partial(process.generator_at, 0.0), out_axes=1)(x)
    by_law = zip(*(_claims(part, blocks, rewards) for part in process.claims), strict=True)
    claims, losses = (jnp.stack(parts * (states // len(parts))) for parts in by_law)
    inner = _within_states(local.motion - problem.discount * nodal)
    inner += generator[..., None] * nodal[:, None] + claim_rates[..., None] * claims[:, :, None]
    forcing = claim_rates.sum(-1) * losses + rewards.time + rewards.dividends * local.dividend_rates

    high = at_top(equation, blocks, near_top, forcing.sum(0)[-ORDER:])
    level_top = np.eye(states)[..., None] * np.eye(size + _HEAD)[-1]
    last_row = jnp.where(local.is_held[:, None, None], level_top, high.rows)
    heads = jnp.concatenate([_within_states(local.heads), last_row[:, None]], axis=1)
    wanted = jnp.column_stack([local.wanted, jnp.where(local.is_held, 0, high.wanted)])
    if payout is not None and rewards.injection_cost is None and any(len(part.breaks()) for part in process.claims):
        ties = jax.vmap(partial(_ties_at_rest, equation, payout))(process.states, local.is_held)
        penalty = 0.0 if rewards.penalty is None else jnp.nan_to_num(rewards.penalty.at(payout.top, 0.0))
        heads, wanted = heads.at[..., 0].add(-ties), wanted - penalty * ties.sum(-1)
    is_infinite = (high.is_infinite & ~local.is_held.all()) | jnp.isinf(forcing).any()

    matrix = jnp.concatenate([heads, inner], axis=1).reshape(states * (size + _HEAD), -1)
    mass = _within_states(jnp.pad(nodal, ((_HEAD, 0), (0, 0)))[None].repeat(states, 0)).reshape(matrix.shape)
    reading = (process.start[:, None] * at_u[:, None]).reshape(len(u), -1)
    forcing = jnp.where(is_infinite, 0, jnp.concatenate([-wanted, forcing], axis=1).ravel())
    offset = jnp.where(is_infinite, jnp.inf, rewards.dividends * lump_sum + 0 * u)
    return System(mass, matrix, forcing, reading, offset, blocks.widths)


def _ties_at_rest(equation: Equation, payout: Payout, state: State, is_held: Array) -> Array:
    """For each of the three conditions and each next state, the rate of claims that equal a surplus at rest on the
    payout's level, over the income there.

    Such a claim leaves zero, and from just below the level it ruins. So V' below the level exceeds the worth of a
    dividend by this times V(0) less the penalty.
    """
    process, level = equation.process, payout.top
    masses = jnp.stack([mass_at(part.tail, level) for part in process.claims])
    rates = process.claim_rates_at(0.0, level) * jnp.where(masses > LEAST_MASS, masses, 0)[:, None]
    income = process.drift(0.0, level, state) + process.dividend_rate(0.0, level, state)
    rests = jnp.array([False, is_held, payout.reflects & ~is_held]) & (process.variance(0.0, level, state) == 0)
    return rests[:, None] * rates[state] / jnp.where(income > 0, income, jnp.inf)


def _within_states(rows: Tensor) -> Array:
    """Each state's own rows, with zeros for the unknowns of the others."""
    return jnp.eye(len(rows))[:, None, :, None] * rows[:, :, None, :]


def _claims(net: NetProcess, blocks: Blocks, rewards: Rewards) -> tuple[Tensor, Tensor]:
    """For claims at unit rate: the rows of E[V(x - Y); Y <= x] - V(x), and what the other claims earn."""
    top, x = blocks.edges[-1], blocks.points(_INSET).ravel()
    table = stop_loss_table(net, top, min(_TABLE_ROWS, 32 * len(x)))
    tail = blocks.projected_tail(table.at, net.ceiling).ravel()
    kink = main_break(net, top) if len(net.breaks()) else None
    convolved = jnp.pad(blocks.convolution(table.at, table.tail, net.ceiling, kink), ((0, 0), (2, 1)))
    if rewards.injection_cost is not None:
        return -convolved, -rewards.injection_cost * table.at(x)
    earned = 0 * tail if rewards.penalty is None else expected_penalty(rewards.penalty, net, x, tail)
    return -convolved.at[:, 0].set(tail), earned


def unresolved_part(system: System, solution: Vector, states: int) -> Array:
    """The last Legendre coefficients of V on each block, summed without signs, so that they cannot vanish by chance.

    A kink in the middle of a block may show in the odd degrees alone. So the fifth counts too, as far as it stands out
    from the geometric decay of a smooth V.
    """
    slopes = lax.stop_gradient(solution).reshape(states, -1)[:, _HEAD - 1 : -1].reshape(states, -1, ORDER)
    fourth, fifth, sixth = (jnp.abs(slopes @ row) * lax.stop_gradient(system.widths) for row in TOP_DEGREES)
    return (sixth + jnp.maximum(fifth - _SMOOTH_FIFTH * jnp.sqrt(fourth * sixth), 0)).sum(1).max()


def estimate(equation: Equation, levels: Array, unresolved: Scalar = 0.0) -> Estimate:
    """From the answers on each mesh, with the cases that need no equation put right."""
    problem, _, net, rewards = equation
    is_stationary = problem.finite_horizon is None
    if len(net.law.breaks()) > 1:
        value, error = extrapolate(levels, safety.SEVERAL_BREAKS if is_stationary else safety.SEVERAL_BREAKS_IN_TIME)
        error += safety.UNRESOLVED_FACTOR * unresolved
    else:
        value, error = extrapolate(levels, safety.THIRD_ORDER)
        error *= safety.BREAK_FACTOR if len(net.breaks()) else 1
        if len(net.breaks()) and not is_stationary:
            is_sharp = net.rate * problem.horizon <= safety.CLAIMS_THAT_SMOOTH
            error = jnp.where(is_sharp, extrapolate(levels, safety.MOVING_KINK).error, error)
    error += safety.ELIMINATION_ROUNDING * jnp.abs(value)
    if rewards.penalty is not None:
        error += safety.PENALTY_ROUNDING
        if is_stationary and problem.discount_rate is None:
            error += safety.UNDAMPED_ROUNDING * jnp.abs(value)
        if rewards.penalty.own is not None:
            error += safety.PENALTY_QUADRATURE * jnp.abs(value)
    if problem.payout is not None:
        value = jnp.where(problem.payout.is_valid, value, jnp.nan)
    if problem.is_probability:
        value = jnp.clip(value, 0, 1)
        if is_stationary:
            certain = equation.far.doomed(jnp.ravel(problem.u), problem.level)
            value, error = jnp.where(certain, 1, value), jnp.where(certain, 0, error)
    return Estimate(value, jnp.where(jnp.isfinite(value) & jnp.isfinite(error), error, jnp.inf))


def unless_infinite(result: Result, problem: SurplusProblem) -> Result:
    if isinstance(problem, RuinPenalty) and (value := peek(result.value)) is not None and np.isinf(value).any():
        name = problem.penalty if isinstance(problem.penalty, str) else name_of(problem.penalty)
        raise wrong("penalty", name, "has an infinite mean under these claims; cap the penalty, or cover the claims")
    return result
