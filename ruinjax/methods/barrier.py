"""Dividends and the time to ruin under a barrier b, from the scale function W."""

import jax.numpy as jnp

from ruinjax.core.arrays import xp
from ruinjax.core.types import Scalar, Tensor, Vector
from ruinjax.models.net import NetProcess
from ruinjax.problems.dividends import BarrierProblem, DividendValue


def barrier_points(problem: BarrierProblem) -> tuple[Vector, Scalar]:
    """Where W is needed, with the barrier last, and the discount rate that W is for."""
    below = jnp.where(problem.u < problem.level, problem.u, problem.level)
    return jnp.append(below, problem.level), problem.discount


def barrier_answer(
    problem: BarrierProblem, net: NetProcess, value: Vector, slope: Vector, integral: Vector, unit: Scalar
) -> Tensor:
    """W(u) / W'(b) for dividends, and W(u) W(b) / W'(b) minus the integral of W for time; W is `value / unit`."""
    idle = (net.premium == 0) & (True if net.sigma is None else net.sigma == 0)
    ratio = value[:-1] / slope[-1]
    if isinstance(problem, DividendValue):
        excess = xp.where(problem.u < problem.level, 0, problem.u - problem.level)
        return xp.where(idle, 0, ratio).reshape(xp.shape(problem.u)) + excess
    return xp.where(idle, xp.nan, (ratio * value[-1] - integral[:-1]) / unit).reshape(xp.shape(problem.u))
