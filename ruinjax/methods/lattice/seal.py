"""The `Seal` method. With G the law of the claims up to a time and g its density, survival obeys Prabhu's formulae

    phi(u, t) = G(u + c t, t) - c * (the integral of phi(0, t - s) g(u + c s, s) over s up to t),
    phi(0, t) = (the integral of G(y, t) over y up to c t) / (c t).

`continuous.py` solves them on a lattice, here with the whole horizon as one period.
Reference: Dickson and Waters (2006), equations 3.3 and 3.4.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.core.arrays import xp
from ruinjax.core.features import LEVY, Has
from ruinjax.core.kernels import compiled, set_up
from ruinjax.core.results import Result
from ruinjax.core.spec import known_true, number, whole
from ruinjax.core.tracing import on_host, seen, stop_gradient
from ruinjax.core.types import Flags, Scalar, Tensor
from ruinjax.methods import safety
from ruinjax.methods.atom_errors import periodic_error, usual_rise
from ruinjax.methods.claims_on_grid.atoms import atoms_of, main_break
from ruinjax.methods.claims_on_grid.steps import is_multiple, step_through
from ruinjax.methods.error_control import MANY_CLAIMS, Grid, rare_tolerance, sizes_to_try, with_status
from ruinjax.methods.lattice.continuous import SealsFormula
from ruinjax.methods.lattice.grids import Nodes
from ruinjax.methods.method import Method, Route
from ruinjax.methods.refinement import COARSENINGS, extrapolate, refine
from ruinjax.models.net import NetProcess, checked_net_process
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RuinProbability

_SIZES = (2048, 4096, 8192, 16384, 32768)
# The gaps between levels are rounding too, so an error below this many times that of one level will not fall.
_ABOVE_ROUNDING = 4


_atoms = set_up()(atoms_of)


class _Level(NamedTuple):
    ruin: Tensor
    step: Scalar
    misreading: Tensor
    """What a kink between the nodes around u may do to the value read off there."""
    holds_atoms: Flags


class Seal(Method):
    r"""Seal's formula for ruin on a finite horizon without diffusion, on extrapolated lattices.

    .. math:: \phi(u, t) = G(u + c t, t) - c \int_0^t \phi(0, t - s) \, g(u + c s, s) \, ds

    Here phi is the probability of survival, G the law of the claims up to a time, and g its density.

    Args:
        tolerance: The lattice is refined until the absolute error is at most this.
        steps: A fixed number of nodes instead.

    Examples:
        >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
        >>> print(f"{rj.solve(rj.RuinProbability(model, u=0, horizon=0.001), rj.Seal()).value:.4f}")
        0.0020

    References:
        Dickson and Waters (2006), Optimal dynamic reinsurance, equations 3.3 and 3.4.
    """

    pads_points: ClassVar[bool] = True
    tolerance: float
    steps: int | None = eqx.field(static=True)

    def __init__(self, tolerance: float = 1e-5, steps: int | None = None) -> None:
        self.tolerance = number("tolerance", tolerance, above=0, most=0.1)
        self.steps = None if steps is None else -(-whole("steps", steps, 128, _SIZES[-1]) // 4) * 4

    def is_worth_running(self, problem: Problem) -> bool:
        return not known_true(problem.model.parts().rate * getattr(problem, "horizon", 0) > MANY_CLAIMS)

    def _can_improve(self, net: NetProcess, result: Result) -> bool:
        """No finer lattice gets below the rounding."""
        error, rounding = seen(result.error), seen(_added_rounding(net, on_host(result.diagnostics.steps)))
        return bool(
            np.any(
                (error > _ABOVE_ROUNDING * safety.LATTICE_ROUNDING + rounding)
                & (error > seen(rare_tolerance(self.tolerance, result.value)))
            )
        )

    def _ruin(self, problem: RuinProbability) -> Result:
        net = checked_net_process(problem.model, problem.treaty)
        sizes = _sizes_for(net, problem) if self.steps is None else (self.steps,)
        coarsest = sizes[0] // 4

        @functools.cache
        def level(used: int) -> _Level:
            # Coarse levels leave part of the first lattice unused, and so share its kernel.
            return ruin_on(net, problem.u, problem.horizon, coarsest, used, max(used, min(4 * coarsest, _SIZES[0])))

        def on(size: int) -> Result:
            levels = [level(size // coarsening) for coarsening in COARSENINGS]
            return _with_error(net, problem.horizon, levels, self.tolerance, size)

        return refine(on, sizes, functools.partial(self._can_improve, net))

    routes: ClassVar[tuple[Route, ...]] = (
        Route(RuinProbability, _ruin, frozenset({Has.FINITE_HORIZON}), LEVY - {Has.DIFFUSION}),
    )


def _sizes_for(net: NetProcess, problem: RuinProbability) -> Sequence[int]:
    """Claims that are mostly atoms start on a lattice that passes through all of them, if one is affordable."""
    if Has.TRACED in problem.features:
        return sizes_to_try(problem, _SIZES, _SIZES[1])
    if not len(net.breaks()):
        return _SIZES
    sizes, masses = on_host(_atoms(net))
    if masses.sum() < 0.5 or masses.max() < 0.1:
        return _SIZES
    reach = np.max(problem.u) + net.premium * problem.horizon
    return tuple(size for size in _SIZES if (size // 4 - 8) * sizes[masses.argmax()] > reach) or _SIZES


@set_up()
def _added_rounding(net: NetProcess, size: Scalar) -> Scalar:
    """The transforms are damped, so their rounding grows with what the surplus gains, as it does with their length."""
    gain = xp.maximum(net.drift, 0) / xp.maximum(net.premium, 1e-100)
    return stop_gradient(safety.ROUNDING_BY_GAIN * gain**2 * size**0.5)


@set_up()
def _with_error(net: NetProcess, horizon: Scalar, levels: list[_Level], tolerance: Scalar, size: int) -> Result:
    fine, middle, coarse = levels
    value, error = extrapolate([level.ruin for level in levels], safety.SMOOTH)
    value, error = xp.clip(value, 0, 1), error + safety.LATTICE_ROUNDING
    is_settled = xp.abs(middle.ruin - coarse.ruin) < safety.SETTLED * value
    error = xp.maximum(error, stop_gradient(xp.where(is_settled, 0, xp.abs(fine.ruin - middle.ruin))))
    error = xp.hypot((safety.OFF_LATTICE_BREAKS if len(net.law.breaks()) > 1 else 1) * error, fine.misreading)
    rise = usual_rise(value, horizon)
    error += xp.where(fine.holds_atoms, 0, periodic_error(net, horizon, safety.LATTICE_RIPPLE_WIDTH * fine.step, rise))
    error += _added_rounding(net, size)
    return with_status("Seal", net, value, error, rare_tolerance(tolerance, value), Grid(size, fine.step))


@compiled("size", brief_below=2100)
def ruin_on(net: NetProcess, u: Tensor, horizon: Scalar, coarsest: int, used: int, size: int) -> _Level:
    income = net.premium * horizon
    least = lax.stop_gradient(jnp.max(u) + income + 1e-6 * net.scale) / (coarsest - 8)
    # A whole number of steps makes up the cap, where psi has a kink, or else the premium.
    anchor = main_break(net, jnp.max(u) + income)
    anchor = jnp.where(anchor >= least, anchor, income)
    step = step_through(anchor, least) * coarsest / used
    (survival,) = SealsFormula.of(net, horizon, step, size, size).survive(jnp.ones(size))
    at_u, misreading = Nodes(step, jnp.max(u), size).estimate(survival, u)
    position = lax.stop_gradient(u / step)
    # A step above most claims hides how the answer falls over the first few nodes.
    is_hidden = (position > 0) & (position < 4) & (net.tail(step) < 0.5)
    misreading = jnp.where(is_hidden, lax.stop_gradient(survival[4] - survival[0]), misreading)
    sizes, masses = atoms_of(net)
    return _Level(1 - at_u, step, misreading, masses @ is_multiple(sizes, step) > 1 - 1e-9)
