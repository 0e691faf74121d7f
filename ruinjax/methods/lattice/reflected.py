"""Ruin at check dates under a barrier. Between checks the surplus may be below zero, so the lattice goes there too."""

import functools
import math

import numpy as np

from ruinjax.core.results import Result
from ruinjax.core.tracing import to_numpy
from ruinjax.methods.error_control import Grid, rare_tolerance, refine, status_code
from ruinjax.methods.lattice.extrapolation import extrapolate
from ruinjax.methods.lattice.period import claim_rates
from ruinjax.models.net import NetProcess, checked_net_process
from ruinjax.numerics.compound import cubic_weights, read_off
from ruinjax.problems.dates import whole_periods
from ruinjax.problems.ruin import RuinProbability


def _survival(net: NetProcess, problem: RuinProbability, coarsest: int, size: int) -> tuple[np.ndarray, float]:
    """From the barrier down. A period is claims and premium in turn, a step of premium at a time (Strang, 1968)."""
    from scipy.linalg import expm, toeplitz

    length, premium, variance = float(problem.checked_every), float(net.premium), float(net.sigma or 0) ** 2
    barrier = min(float(problem.level), float(np.max(problem.u) + net.reach(problem.horizon)))
    least = (barrier + float(net.reach(length)) + 1e-9 * float(net.scale)) / (coarsest - 4)
    step = (barrier / math.floor(barrier / least) if barrier >= least else least) * coarsest / size
    rates = np.asarray(claim_rates(net, step, size))
    generator, index = toeplitz(np.eye(1, size)[0] * rates[0], rates), np.arange(size)
    is_spread = abs(premium) * step < 2 * variance
    up, down = (variance / (2 * step**2) + sign * is_spread * premium / (2 * step) for sign in (1, -1))
    generator += np.diag(np.full(size - 1, up), -1) + np.diag(np.full(size - 1, down), 1) - (up + down) * np.eye(size)
    generator[0, 1] += up
    if is_spread:
        period = expm(generator * length)
    else:
        ticks = max(round(abs(premium) * length / step), 1)
        half, shift = expm(generator * length / ticks / 2), np.zeros((size, size + 8))
        nodes, weights = cubic_weights(np.maximum(index - premium * length / ticks / step, 0))
        np.add.at(shift, (index, np.abs(nodes)), weights)
        period = np.linalg.matrix_power(half @ shift[:, :size] @ half, ticks)
    passes, survival = np.maximum(np.clip(barrier / step - index + 0.5, 0, 1), index == 0), np.ones(size)
    for _ in range(whole_periods("checked_every", length, problem.horizon)):
        survival = period @ (passes * survival)
    below = (barrier - np.minimum(np.ravel(problem.u), barrier)) / step
    return read_off(survival, below[:, None] + np.array([0, 1, 2, 3]) * np.where(below > 3, -1, 1)[:, None]), step


def ruin_under_barrier(name: str, problem: RuinProbability, tolerance: float) -> Result:
    net, shape = to_numpy(checked_net_process(problem.model, problem.treaty)), np.shape(problem.u)
    level = functools.cache(functools.partial(_survival, net, problem, 128))
    # The lattice counts half of a tie as ruin. The mass of one is about that of a node, times the nodes between atoms.
    masses = net.law.atoms()[1]
    expected = float(net.rate * problem.checked_every)
    ties = (
        0.0
        if net.sigma is not None
        else math.exp(-expected * (1 - masses.sum())) * masses.max(initial=0) / math.sqrt(1 + expected)
    )

    def on(size: int) -> Result:
        fine, middle, coarse = (1 - level(size // coarser)[0] for coarser in (1, 2, 4))
        value, error = (np.asarray(part)[:, 0] for part in extrapolate(fine, middle, coarse))
        error = (
            error
            + np.abs(fine - middle)[:, 0] / 3
            + np.abs(fine @ np.array([1, -3, 3, -1]))
            + np.minimum(4 * value, 1) * ties * (ties > 0.01)
        )
        code = status_code(error, rare_tolerance(tolerance, value))
        return Result(value.reshape(shape), error.reshape(shape), code, name, Grid(size, level(size)[1]))

    return refine(on, (512, 1024), 0)
