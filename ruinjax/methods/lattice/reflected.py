"""Ruin at check dates under a barrier. Between checks the surplus may be below zero, so the lattice goes there too."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result
from ruinjax.core.spec import swapped
from ruinjax.core.tracing import library_for, on_host
from ruinjax.core.types import Scalar, Tensor, Vector
from ruinjax.methods.atom_errors import chance_of_a_tie
from ruinjax.methods.error_control import Grid, rare_tolerance, refine, with_status
from ruinjax.methods.lattice.extrapolation import extrapolate
from ruinjax.methods.lattice.period import claim_rates
from ruinjax.models.net import NetProcess, checked_net_process
from ruinjax.numerics.compound import cubic_weights, read_off
from ruinjax.numerics.linear import matrix_exponential
from ruinjax.problems.dates import whole_periods
from ruinjax.problems.ruin import RuinProbability

_COARSEST = 128


@compiled("periods", "size")
def _survival(
    net: NetProcess, u: Vector, level: Scalar, length: Scalar, periods: int, size: int
) -> tuple[Tensor, Tensor]:
    """From the barrier down. A period is claims and premium in turn, a step of premium at a time (Strang, 1968)."""
    premium, variance = net.premium, 0.0 if net.sigma is None else net.sigma**2
    barrier = jnp.minimum(level, u.max() + net.reach(length * periods))
    least = lax.stop_gradient(barrier + net.reach(length) + 1e-9 * net.scale) / (_COARSEST - 4)
    step = jnp.where(barrier >= least, barrier / jnp.maximum(jnp.floor(barrier / least), 1), least) * _COARSEST / size
    index = jnp.arange(size)
    lag = index - index[:, None]
    is_spread = jnp.abs(premium) * step < 2 * variance
    up, down = (variance / (2 * step**2) + sign * is_spread * premium / (2 * step) for sign in (1, -1))
    generator = jnp.where(lag >= 0, claim_rates(net, step, size)[lag], 0)
    generator = (generator + up * (lag == -1) + down * (lag == 1) - (up + down) * (lag == 0)).at[0, 1].add(up)
    earned = jnp.where(is_spread, 0, premium * length / step)
    ticks = jnp.maximum(jnp.round(jnp.abs(earned)), 1)
    nodes, weights = cubic_weights(jnp.maximum(index - earned / ticks, 0))
    shift = jnp.zeros((size, size + 8)).at[index, jnp.abs(nodes)].add(weights)[:, :size]
    half = matrix_exponential(generator * length / ticks / 2)
    tick = half @ shift @ half

    def digit(powers: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        (total, power), left = powers, ticks.astype(int) >> bit
        total = lax.cond(left % 2 == 1, lambda: total @ power, lambda: total)
        return (total, lax.cond(left > 1, lambda: power @ power, lambda: power)), None

    period = lax.scan(digit, (jnp.eye(size), tick), jnp.arange(size.bit_length() + 3))[0][0]
    passes = jnp.maximum(jnp.clip(lax.stop_gradient(barrier / step) - index + 0.5, 0, 1), index == 0)
    survival = lax.scan(lambda now, _: (period @ (passes * now), None), jnp.ones(size), length=periods)[0]
    below = jnp.where(u < barrier, barrier - u, 0) / step
    return read_off(survival, below[:, None] + np.arange(4) * jnp.where(below > 3, -1, 1)[:, None]), step


def ruin_under_barrier(name: str, problem: RuinProbability, tolerance: float) -> Result:
    net, shape = checked_net_process(problem.model, problem.treaty), np.shape(problem.u)
    periods = whole_periods("checked_every", problem.checked_every, problem.horizon)
    stated = net, problem.u.ravel(), problem.level, problem.checked_every, periods
    level = functools.cache(lambda size: on_host(_survival(*stated, size)))
    ties = 0.0 if net.sigma is not None else on_host(chance_of_a_tie(swapped(net, cap=None), problem.checked_every))

    def on(size: int) -> Result:
        fine, middle, coarse = (1 - level(size // coarser)[0] for coarser in (1, 2, 4))
        value, error = (part[:, 0] for part in on_host(extrapolate(fine, middle, coarse)))
        error = error + abs(fine - middle)[:, 0] / 3 + abs(fine @ np.array([1, -3, 3, -1]))
        error = error + library_for(value).minimum(4 * value, 1) * ties
        parts = (part.reshape(shape) for part in (value, error, rare_tolerance(tolerance, value)))
        return with_status(name, net, *parts, Grid(size, level(size)[1]))

    return refine(on, (512, 1024), 512)
