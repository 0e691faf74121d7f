"""Where the answer jumps in the surplus, which every refinement level smears alike.

Without noise, a surplus can drift into ruin just at the horizon, or out of a deficit just as its delay ends. That has
a chance of its own if no jump comes in the meantime, and again after each sum of jumps that are atoms.
"""

import numpy as np

from ruinjax.claims.law import Law
from ruinjax.core.arrays import entries, xp
from ruinjax.core.kernels import set_up
from ruinjax.core.spec import swapped
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Scalar, Vector
from ruinjax.methods import safety
from ruinjax.methods.atom_errors import lattice_spacing, periodic_error
from ruinjax.methods.chain.equation import Coefficients, Equation
from ruinjax.methods.chain.survey import Survey
from ruinjax.methods.refinement import richardson
from ruinjax.models.characteristics import Characteristics
from ruinjax.models.net import NetProcess

# A smeared jump shows within so many nodes of the coarsest level.
_AROUND = np.arange(-6, 6)
# The levels are not of second order where their extrapolations differ by this part of their last change.
_DISORDER = 0.5


def near_a_jump(equation: Equation, survey: Survey, nodes: Vector, by_level: list[Vector]) -> Vector:
    """What a jump that some level resolves can do at each u. `by_level` is V at the `nodes` of the coarsest."""
    problem, u = equation.problem, xp.ravel(equation.problem.u)
    has_delay = problem.ruin is not None and problem.ruin.longest_stay is not None
    may_jump = ((survey.at_zero.drift < 0) & (problem.finite_horizon is not None)) | ((u < 0) & has_delay)
    around = xp.clip(xp.searchsorted(nodes, u)[:, None] + _AROUND, 0, len(nodes) - 1)
    fine, middle, coarse = (entries(values, around) for values in by_level)
    disorder = xp.abs(richardson(fine, middle, 2) - richardson(middle, coarse, 2)).max(1)
    change = xp.abs(fine - middle).max(1)
    return stop_gradient(safety.SMEARED_JUMP * change * (may_jump & (disorder > _DISORDER * change)))


@set_up()
def unseen_time(
    net: NetProcess, process: Characteristics[NetProcess], at_zero: Coefficients, horizon: Scalar, steps: int
) -> Scalar:
    """For the stairs of a surplus that drifts into ruin, or the ripple of one that earns round claims back."""
    step, drift = stop_gradient((horizon / steps, at_zero.drift))
    stairs = safety.UNSEEN_STEPS * xp.minimum(_time_between_ties(process, at_zero, horizon), step)
    near_zero = swapped(net, premium=drift, sigma=xp.sqrt(2 * at_zero.diffusion))
    return xp.maximum(stairs, periodic_error(near_zero, horizon, xp.abs(drift) * step + 1e-100, 1.0) * (drift > 0))


def _time_between_ties(process: Characteristics[NetProcess], at_zero: Coefficients, horizon: Scalar) -> Scalar:
    """That between two atoms of the time of ruin, times the chance that a path keeps to them; 0 if it has none."""
    process, at_zero, horizon = stop_gradient((process, at_zero, horizon))
    claims = process.claim_rates.sum(1).min() * at_zero.intensity * horizon
    jumps: list[tuple[Law | NetProcess, Scalar]] = [(law, claims / len(process.claims)) for law in process.claims]
    jumps += [(law, at_zero.gain_rate * horizon) for law in process.gains]
    spacing = xp.max(xp.stack([(count > 0) * lattice_spacing(law, count + 1e-100) for law, count in jumps]))
    blurring = sum(count for law, count in jumps if not len(law.breaks()))
    blurring += 4 * np.pi**2 * at_zero.diffusion * horizon / (spacing**2 + 1e-200)
    return (at_zero.drift < 0) * spacing * xp.exp(-blurring) / (xp.abs(at_zero.drift) + 1e-100)
