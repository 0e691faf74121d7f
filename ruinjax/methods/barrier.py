"""Dividends and the time to ruin under a barrier b, from the scale function W."""

import jax.numpy as jnp

from ruinjax.problems.dividends import BarrierProblem, DividendValue
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real


def barrier_points(problem: BarrierProblem) -> tuple[Real, Real]:
    """Where W is needed, with the barrier last, and the discount rate that W is for."""
    below = jnp.where(problem.u < problem.barrier, problem.u, problem.barrier)
    return jnp.append(below, problem.barrier), problem.discount if isinstance(problem, DividendValue) else 0.0


def barrier_answer(
    problem: BarrierProblem, net: NetProcess, value: Real, slope: Real, integral: Real, unit: Real
) -> Real:
    """W(u) / W'(b) for dividends, and W(u) W(b) / W'(b) minus the integral of W for time; W is `value / unit`."""
    idle = (net.premium == 0) & (True if net.sigma is None else net.sigma == 0)
    ratio = value[:-1] / slope[-1]
    if isinstance(problem, DividendValue):
        excess = jnp.where(problem.u < problem.barrier, 0, problem.u - problem.barrier)
        return jnp.where(idle, 0, ratio).reshape(jnp.shape(problem.u)) + excess
    return jnp.where(idle, jnp.nan, (ratio * value[-1] - integral[:-1]) / unit).reshape(jnp.shape(problem.u))
