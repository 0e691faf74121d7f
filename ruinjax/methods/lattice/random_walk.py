"""Ruin on an infinite horizon where the surplus is a random walk: from check date to check date, or claim to claim.

    psi(u) = P(the highest loss so far ever exceeds u),

and the highest loss is a geometric sum of ladder heights, whose law solves the Wiener-Hopf equations.
Reference: Asmussen and Albrecher (2010), chapter 6.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.claims.law import Law
from ruinjax.core.arrays import xp
from ruinjax.core.batches import any_in_batch
from ruinjax.core.kernels import compiled, set_up
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Scalar, Vector
from ruinjax.methods import safety
from ruinjax.methods.claims_on_grid.rounding import deposited, masses_of, tails_keeping_mean
from ruinjax.methods.lattice.grids import THIRD_DIFFERENCE
from ruinjax.methods.refinement import Estimate
from ruinjax.methods.yearly.loss import Loss
from ruinjax.models.net import NetProcess
from ruinjax.numerics.compound import Circle, convolved, read_off

_MOST_ROUNDS = 400


def _correlated(weights: Vector, values: Vector, count: int) -> Array:
    """The sum over j of weights[j] values[k + j], for the first `count` k."""
    return jnp.pad(convolved(weights[::-1], values)[len(weights) - 1 :], (0, count))[:count]


class _Ladder(NamedTuple):
    rises: Array
    """P(the first new high of the loss is more than k steps above the last)."""
    change: Array
    left_out: Array


@compiled()
def _highest_loss(income: Vector, excess: Vector, missed: Scalar) -> Estimate:
    """P(highest loss > k steps), by iterating the equations for the two ladder heights.

    Each step of the walk earns j nodes with the chance `income[j]`, and loses by the stop-loss premiums `excess`.
    """
    size = len(income)
    circle, tails = Circle(size), -jnp.diff(excess)
    above, summed = _correlated(income, tails, 2 * size), _correlated(income, excess, size)
    falls, one = _correlated(masses_of(tails[:size]), income, size), 1.0 * (jnp.arange(size) == 0)

    def renewals(rises: Vector) -> Array:
        return 1 / (1 - circle.transform(-jnp.diff(rises, prepend=rises[0])))

    @jax.checkpoint
    def improved(ladder: _Ladder) -> _Ladder:
        # An atom between two nodes has negative weights beside it, which keep its moments and so must stay.
        down = _correlated(circle.masses(renewals(ladder.rises)), falls, size)
        down /= down.sum()
        density = 1 / (down @ jnp.arange(size))
        uneven = circle.masses(circle.transform(one - density * (1 - jnp.cumsum(down))) / (1 - circle.transform(down)))
        better = density * summed + _correlated(uneven, above, size)
        left_out = jnp.abs(uneven[size * 3 // 4 :]).max() / density * above[size // 2]
        return _Ladder(better, *lax.stop_gradient((jnp.abs(better - ladder.rises).max(), left_out)))

    def one_round(ladder: _Ladder, _: None) -> tuple[_Ladder, None]:
        return lax.cond(any_in_batch(ladder.change >= 1e-12), improved, lambda same: same, ladder), None

    ladder, _ = lax.scan(one_round, _Ladder(jnp.zeros(size), jnp.ones(()), jnp.zeros(())), length=_MOST_ROUNDS)
    residual = safety.ROUNDS_TO_COME * ladder.change + ladder.left_out + missed
    error = residual / jnp.maximum(1 - ladder.rises[0], 1e-12) + safety.WALK_ROUNDING
    return Estimate(circle.masses(circle.transform(ladder.rises) * renewals(ladder.rises)), lax.stop_gradient(error))


@set_up("may_tie")
def read_with_jump(curve: Estimate, position: Vector, may_tie: bool = False) -> Estimate:
    """The error covers a jump that is smeared over a few cells, or over many where long sums of atoms may tie."""
    strides = np.array([[3], [12]] if may_tie else [[3]])
    around = read_off(curve.value, position[:, None, None] + strides * np.arange(4))
    roughness = xp.abs(around @ THIRD_DIFFERENCE).max(1)
    return Estimate(around[:, 0, 0], curve.error + safety.JUMP_BY_ROUGHNESS * roughness)


@compiled("size")
def ruin_by_claim(net: NetProcess, waits: Law, step: Scalar, size: int) -> Estimate:
    tick = step / net.premium
    income = masses_of(tails_keeping_mean(waits.stop_loss, tick * jnp.arange(size + 1)))
    excess = net.stop_loss(step * jnp.arange(3 * size + 1)) / step
    return _highest_loss(income, excess, waits.stop_loss(tick * size) / waits.mean)


@set_up("size")
def ruin_by_date(loss: Loss, income: Scalar, drift: Scalar, step: Scalar, size: int) -> Estimate:
    """What lies beyond the window follows from the mean of the loss, so no tail is cut off."""
    start = loss.first * loss.step
    masses = deposited((loss.amounts - start) / step, loss.masses, 3 * size)
    masses = masses + deposited((loss.atoms - start) / step, loss.atom_masses, 3 * size)
    excess = (income - drift - start) / step - xp.append(0, xp.cumsum(1 - xp.cumsum(masses)))
    ruin, error = _highest_loss(deposited(xp.reshape((income - start) / step, 1), np.ones(1), size), excess, 0.0)
    return Estimate(ruin, error + stop_gradient(loss.rounding * size * step / drift))
