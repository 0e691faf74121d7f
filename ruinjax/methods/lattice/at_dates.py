"""From the curves of `dates` to answers: ruin, with its far tail under a tilt, and the capital for a target."""

import dataclasses
import itertools
import math

import numpy as np

from ruinjax.core.features import BY_YEAR, Has
from ruinjax.core.results import Result, Status
from ruinjax.methods.error_control import rare_tolerance, status_code
from ruinjax.methods.lattice.dates import Curve, Found, Option, Schedule, curves, schedule_of
from ruinjax.methods.yearly.points import LAST_TAIL
from ruinjax.models.book import Book
from ruinjax.models.net import net_process
from ruinjax.problems.ruin import RequiredCapital, RuinProbability

_STEEPEST, _MOST_TILTS, _UNDERFLOW = 600.0, 6, 1e-290


def _tilted_towards(schedule: Schedule, u: float) -> Schedule | None:
    """With the tilt of Chernoff's best bound on ruin from u; None if that says too little, as for heavy tails."""
    period, income = schedule.options[0]
    claims = [period.claims(group, source) for group in period.groups for source in group.sources]
    added, rates = np.concatenate([(one.added, one.points.rates) for one in claims], axis=1)
    tilts = np.geomspace(1e-2, _STEEPEST, 300) / (u + 1e-100)
    logs = np.expm1(np.minimum(tilts[:, None] * added, 600)) @ rates + tilts * (tilts * period.variance / 2 - income)
    bounds = np.maximum(logs, schedule.periods * logs) - tilts * u
    if not bounds.min() < -5:
        return None
    return schedule._replace(options=[Option(dataclasses.replace(period, tilt=tilts[bounds.argmin()]), income)])


def _closer(first: Found, second: Found) -> Found:
    return Found(*np.where(second.error < first.error, second, first))


def _with_far_tail(problem: RuinProbability, schedule: Schedule, found: Found) -> Found:
    """Solves again, under a tilt, for the points that have fewer than two digits."""
    u, net = np.ravel(problem.u), net_process(problem.model, problem.treaty)
    # The claims beyond this chance are lumped, which is exact only where they are capped.
    lumped = LAST_TAIL * net.rate * problem.horizon * (min(net.ceiling, net.law.largest) == math.inf)
    is_tried = np.zeros(len(u), bool)
    for _ in range(_MOST_TILTS):
        is_short = (found.error > 0.005 * found.value + 2 * (lumped + _UNDERFLOW)) & (found.value < 1e-3) & ~is_tried
        if not is_short.any():
            break
        nearest = u[is_short].min()
        is_tried |= u <= nearest
        if (tilted := _tilted_towards(schedule, nearest)) is None:
            continue
        is_near = u <= min(u.max(), 2 * nearest)
        for curve, _ in itertools.islice(curves(tilted, float(u[is_near].max())), 2):
            value, error = curve(u * is_near)
            found = _closer(found, Found(value, np.where(is_near, error + lumped + _UNDERFLOW, np.inf)))
            if np.all((error <= 0.005 * value)[u == nearest]):
                break
    return found


def ruin_by_periods(name: str, problem: RuinProbability, tolerance: float) -> Result:
    u, schedule, far = np.ravel(problem.u), schedule_of(problem), None
    can_tilt = not (schedule.reacts or problem.features & BY_YEAR)
    for curve, grid in curves(schedule, float(u.max())):
        found = curve(u)
        if can_tilt:
            far = far or _with_far_tail(problem, schedule, found)
            found = _closer(found, far._replace(error=np.where(far.value < 1e-3, far.error, np.inf)))
        code = status_code(found.error, rare_tolerance(tolerance, found.value))
        result = Result(problem.shaped(found.value), problem.shaped(found.error), code, name, grid)
        if result.ok:
            break
    return result


def capital_by_periods(name: str, problem: RequiredCapital, tolerance: float) -> Result:
    """By bisection on the curve itself, which may be a staircase. The error is the shift that its error allows."""
    targets, shape = np.ravel(problem.target), np.shape(problem.target)
    sources = Book.of(problem.model, None).sources
    highest = 8 * math.sqrt(
        sum(
            float(s.law.unit) ** 2 * (1 + s.rate * problem.horizon + (s.rate * (s.dispersion or 0)) ** 2)
            for s in sources
        )
    )
    schedule, has_means = (
        schedule_of(problem.ruin_from(highest).with_finite_mean()),
        Has.NO_MEAN not in problem.features,
    )
    for _ in range(40):
        schedule = schedule if has_means else schedule_of(problem.ruin_from(highest).with_finite_mean())
        lattices = curves(schedule, highest)
        first = next(lattices)
        at_top = first[0](np.array([0.9 * highest])).value[0]
        if at_top < targets.min():
            break
        highest *= float(np.clip(at_top / targets.min(), 2, 8))
    for curve, grid in itertools.chain([first], lattices):
        value, low, high = (_crossing(curve, targets, highest, side) for side in (0, -1, 1))
        error = np.where(high < highest, np.maximum(high - value, value - low) + 1e-9 * value, np.inf)
        is_close = np.all(error <= 10 * tolerance * np.maximum(value, 1e-3 * highest))
        code = (Status.OK if is_close or np.all(error <= 1e-2 * value) else Status.TOLERANCE_NOT_MET).code
        found = Result(value.reshape(shape)[()], error.reshape(shape)[()], code, name, grid)
        if is_close:
            break
    return found


def _crossing(curve: Curve, targets: np.ndarray, highest: float, side: int) -> np.ndarray:
    def is_met(u: np.ndarray) -> np.ndarray:
        value, error = curve(u)
        return value + side * error <= targets

    low, high = np.zeros(len(targets)), np.where(is_met(0 * targets), 0, highest)
    for _ in range(44):
        middle = (low + high) / 2
        low, high = np.where(met := is_met(middle), low, middle), np.where(met, middle, high)
    # At a tie the bisection ends within rounding of the amount, and may be just short of it.
    return high * (1 + 2e-10)
