"""Ruin under renewal arrivals with any waits, where the surplus from claim to claim is a random walk."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ruinjax.claims.law import Law
from ruinjax.core.kernels import in_pieces
from ruinjax.core.results import Result, Status
from ruinjax.core.tracing import to_numpy
from ruinjax.core.types import Real
from ruinjax.methods.error_control import Grid, rare_tolerance, refine, status_code
from ruinjax.models.arrivals import SparreAndersen
from ruinjax.models.net import NetProcess, checked_net_process, net_process
from ruinjax.numerics.compound import Circle, common_unit, convolved, read_off
from ruinjax.problems.ruin import RuinProbability

_ROUNDING = 8e-12
_MOST_ROUNDS = 400


def _cell_tails(stop_loss: Callable[[np.ndarray], Real], step: float, count: int) -> np.ndarray:
    """P(X > j) for X split between its two nearest nodes, which keeps its mean."""
    return -np.diff(in_pieces(stop_loss, step * np.arange(count + 1))) / step


def _correlated(weights: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sum over j of weights[j] values[k + j], for the first `count` k."""
    return np.pad(convolved(weights[::-1], values)[len(weights) - 1 :], (0, count))[:count]


def _walk_ruin(net: NetProcess, waits: Law, step: float, size: int) -> tuple[np.ndarray, float]:
    """P(highest loss > k steps), by iterating Wiener and Hopf's equations for the two ladder heights, and its doubt."""
    circle, tick = Circle(size), step / float(net.premium)
    wait_tails = _cell_tails(waits.stop_loss, tick, size)
    income, excess = -np.diff(wait_tails, prepend=1), in_pieces(net.stop_loss, step * np.arange(3 * size + 1)) / step
    tails = -np.diff(excess)
    above, summed = _correlated(income, tails, 2 * size), _correlated(income, excess, size)
    falls, one = _correlated(-np.diff(tails[:size], prepend=1), income, size), np.eye(1, size)[0]
    rises, change = np.zeros(size), 1.0
    for _ in range(_MOST_ROUNDS):
        visits = circle.masses(1 / (1 - circle.transform(-np.diff(rises, prepend=rises[0]))))
        down = np.maximum(_correlated(visits, falls, size), 0)
        down /= down.sum()
        density = 1 / (down @ np.arange(size))
        uneven = circle.masses(circle.transform(one - density * (1 - np.cumsum(down))) / (1 - circle.transform(down)))
        rises, before = density * summed + _correlated(uneven, above, size), rises
        if (change := float(np.abs(rises - before).max())) < 1e-12:
            break
    ruin = circle.masses(circle.transform(rises) / (1 - circle.transform(-np.diff(rises, prepend=rises[0]))))
    left_out = (
        float(waits.stop_loss(tick * size) / waits.mean)
        + np.abs(uneven[size * 3 // 4 :]).max() / density * above[size // 2]
    )
    return ruin, (30 * change + left_out) / max(1 - rises[0], 1e-12) + 4 * _ROUNDING


def _refined(
    name: str,
    problem: RuinProbability,
    tolerance: float,
    level: Callable[[int], tuple[np.ndarray, np.ndarray, float]],
    sizes: Sequence[int],
) -> Result:
    """`level` gives the values, what else is in doubt about them, and the step."""
    level, shape = functools.cache(level), np.shape(problem.u)

    def on(size: int) -> Result:
        (fine, doubt, step), (middle, _, _), (coarse, _, _) = (level(size // coarser) for coarser in (1, 2, 4))
        best = fine + (fine - middle) / 3
        error = np.abs(best - middle - (middle - coarse) / 3) + np.abs(fine - middle) / 3 + doubt
        code = status_code(error, rare_tolerance(tolerance, best))
        return Result(np.clip(best, 0, 1).reshape(shape), error.reshape(shape), code, name, Grid(size, step))

    return refine(on, sizes, 0)


def _with_jump(values: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    around = read_off(values, position[:, None] + np.array([0, 3, 6, 9]))
    return around[:, 0], 2 * np.abs(around @ np.array([1, -3, 3, -1]))


def ultimate_renewal(name: str, problem: RuinProbability, tolerance: float) -> Result:
    net, waits = (
        to_numpy(checked_net_process(problem.model, problem.treaty)),
        cast(SparreAndersen, problem.model.underwriting).waits,
    )
    u, premium = np.ravel(problem.u), float(net.premium)
    if not net.risky or not net.profitable:
        return Result(0 * problem.u + float(net.risky), 0 * problem.u, Status.OK.code, name)
    probes = float(waits.mean) * 2.0 ** np.arange(0, 10, 0.25)
    longest = probes[min(int(np.sum(in_pieces(waits.stop_loss, probes) > 1e-8 * probes[0])), len(probes) - 1)]
    extent = max(1.2 * u.max(), 2 * premium * longest, 30 * premium * probes[0])
    (sizes, masses), (times, chances) = net.law.atoms(), waits.atoms()
    if masses.sum() > in_pieces(net.law.tail, 0.0) - 1e-12 and chances.sum() > in_pieces(waits.tail, 0.0) - 1e-12:
        unit = common_unit(np.r_[np.minimum(net.share * sizes, net.ceiling), premium * times], extent / 2**16)
        if unit is not None:
            ruin, doubt = _walk_ruin(net, waits, unit, 1 << int(4 * extent / unit + 64).bit_length())
            value, error = ruin[np.floor(problem.u / unit + 1e-9).astype(int)], doubt + 0 * problem.u
            return Result(value, error, status_code(error, rare_tolerance(tolerance, value)), name)

    def level(size: int) -> tuple[np.ndarray, np.ndarray, float]:
        ruin, doubt = _walk_ruin(net, waits, extent / size, size)
        value, jump = _with_jump(ruin, u * size / extent - 0.5)
        return value, doubt + jump, extent / size

    return _refined(name, problem, tolerance, level, (2**13, 2**15, 2**17))


def beyond_ticks(method: object, problem: RuinProbability) -> str | None:
    net = net_process(problem.model, problem.treaty)
    if np.max(problem.u) > 400 * net.premium * problem.horizon or net.premium <= 0 or net.rate * problem.horizon > 512:
        return "it takes at most 512 expected claims, and a surplus of at most 400 times the premiums"
    return None


def finite_renewal(name: str, problem: RuinProbability, tolerance: float) -> Result:
    """Backwards in ticks in which the premium earns one step. Surplus plus ticks left does not change in a wait."""
    net, waits = (
        to_numpy(checked_net_process(problem.model, problem.treaty)),
        cast(SparreAndersen, problem.model.underwriting).waits,
    )
    u, horizon, (times, chances) = np.ravel(problem.u), float(problem.horizon), waits.atoms()
    premium, periods = max(float(net.premium), 1e-100), 1
    if len(times) == 1 and chances[0] > 1 - 1e-12:
        periods = math.floor(horizon / times[0] * (1 + 1e-12))
        horizon = periods * float(times[0])
    if not periods or not net.risky:
        return Result(0 * problem.u, 0 * problem.u, Status.OK.code, name)

    def level(size: int) -> tuple[np.ndarray, np.ndarray, float]:
        ticks = (
            max(int(coarsest * min(1, 12 * premium * horizon / (u.max() + 1e-100))) // periods, 1)
            * periods
            * size
            // coarsest
        )
        step = max(premium * horizon / ticks, 1e-100)
        count = ticks + int(u.max() / step) + 16
        circle, tails = Circle(1 << count.bit_length()), _cell_tails(net.stop_loss, step, count)
        fatal, claims = (
            in_pieces(net.tail, step * (np.arange(count) + 1e-9)),
            circle.transform(-np.diff(tails, prepend=1)),
        )
        wait_tails, quiet = (
            _cell_tails(waits.stop_loss, horizon / ticks, ticks + 1),
            in_pieces(waits.tail, horizon / ticks * (np.arange(ticks + 1) + 1e-9)),
        )
        weights, edge = -np.diff(wait_tails, prepend=1), fatal - tails
        struck = np.zeros((ticks + 1, count))
        struck[0] = fatal
        for k in range(1, ticks + 1):
            left = count - k
            known = np.append(wait_tails[k - 1] - quiet[k], weights[k - 1 : 0 : -1]) @ struck[:k, k:]
            at_zero = (known[0] + weights[0] * fatal[0]) / (1 - weights[0] * (1 - fatal[0]))
            source = fatal[:left] - edge[:left] * at_zero
            spectrum = circle.transform(known + weights[0] * source) / (1 - weights[0] * claims)
            struck[k, k:] = circle.masses(spectrum * claims)[:left] + source
        value, jump = _with_jump(circle.masses(spectrum)[:left], u / step)
        return value, jump + _ROUNDING, step

    coarsest = 128
    return _refined(name, problem, tolerance, level, (512, 2048) if periods <= 128 else (512,))
