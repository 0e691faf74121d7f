"""The `BlockByBlock` method, for infinite horizons.

With constant characteristics, ruin and the scale function solve a renewal equation g = f + k * g, which `equations`
states. Any other Markov model goes to collocation. Reference: Kasumo (2019), section 3.6.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from ruinjax.core.arrays import mapped, xp
from ruinjax.core.errors import wrong
from ruinjax.core.features import LEVY, NONE, Has
from ruinjax.core.kernels import compiled, set_up
from ruinjax.core.results import Result
from ruinjax.core.spec import known_true, number, swapped, whole
from ruinjax.core.tracing import on_host, peek, seen, stop_gradient
from ruinjax.core.types import Real, Scalar, Tensor, Truth, Vector, present
from ruinjax.methods import safety
from ruinjax.methods.barrier import barrier_answer, barrier_points
from ruinjax.methods.collocation.equation import FEATURES, PENALTIES, unsupported_reason
from ruinjax.methods.error_control import BestSoFar, Grid, merged, sizes_to_try, with_near_starts_apart, with_status
from ruinjax.methods.method import Method, Route
from ruinjax.methods.refinement import Estimate, extrapolate, refine
from ruinjax.methods.volterra import equations
from ruinjax.methods.volterra.by_collocation import solve_by_collocation
from ruinjax.methods.volterra.equations import Tabled
from ruinjax.methods.volterra.mesh import Mesh
from ruinjax.models.net import NetProcess, checked_net_process
from ruinjax.problems.dividends import BarrierProblem
from ruinjax.problems.endings import RuinPenalty
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.surplus import SurplusProblem

MAX_STEPS = 2**21
MAX_CLAIM_SIZES = 1e7
# Few sizes, far apart: each one compiles once and then serves every parameter value.
_SIZES = (128, 1024, 8192, 65536, 524288)
_TRACED_SIZE = 2048
_SMALLEST = 1e-240
# Those of the first two blocks of the coarsest level.
_FIRST_STEPS = 16


class _Plan(NamedTuple):
    steps: int
    u: Tensor
    """The surpluses, with 0 in place of those that the grid need not reach."""


class BlockByBlock(Method):
    r"""The Volterra equation of an infinite horizon, by the fourth-order block-by-block Simpson scheme.

    .. math:: \psi(u) = \frac{\lambda}{c} \Big(E (X - u)^+ + \int_0^u \psi(u - x) \, P(X > x) \, dx\Big)

    The scale function, which values a barrier, solves a renewal equation with the same kind of kernel. With returns,
    a threshold, lump sums, injections, a penalty or arrivals with states, it is collocation of order six on a graded
    mesh. A block then stands for 16 steps, and the tolerance is no tighter than 1e-6.

    Args:
        tolerance: The grid is refined until the error is at most this part of the value.
        steps: A fixed number of steps instead; under `jit` and `vmap`, 2,048 by default. The status still says
            whether the tolerance was met.

    Examples:
        >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
        >>> print(f"{rj.solve(rj.RuinProbability(model, u=10), rj.BlockByBlock()).value:.4f}")
        0.1259

    References:
        Kasumo (2019), Optimization of dividend payouts and reinsurance policies, section 3.6.
    """

    pads_points: ClassVar[bool] = True
    batch_size: ClassVar[int] = 16
    tolerance: float
    steps: int | None = eqx.field(static=True)
    _levels: ClassVar[int] = 3

    def __init__(self, tolerance: float = 1e-8, steps: int | None = None) -> None:
        self.tolerance = number("tolerance", tolerance, above=0, most=0.1)
        self.steps = None if steps is None else -(-whole("steps", steps, 16, MAX_STEPS) // 16) * 16

    def for_batch(self) -> list[Method]:
        sizes = [self.steps] if self.steps else [256, 1024][self.tolerance < 1e-6 :]
        return [BlockByBlock(self.tolerance, size) for size in sizes]

    def for_search(self, finer: bool) -> Method:
        return _OneLevel(self.tolerance, *(self.steps or size for size in ((16384, 1536) if finer else (1024, 512))))

    def _by_convolution(self, problem: RuinProbability | BarrierProblem) -> Result:
        is_ruin = isinstance(problem, RuinProbability)
        net = checked_net_process(problem.model, problem.treaty)
        _refuse_vast("u" if is_ruin else "barrier", problem.u if is_ruin else problem.level, net, is_ruin)

        def evaluate(plan: _Plan) -> Result:
            return solve_on(swapped(problem, u=plan.u), net, self.tolerance, plan.steps, self._levels)

        if self.steps is not None:
            return evaluate(_Plan(self.steps, problem.u))
        sizes: Sequence[int] = _SIZES if known_true(self.tolerance >= 1e-5) else _SIZES[1:]
        sizes = sizes_to_try((self, problem), sizes, _TRACED_SIZE)
        if not is_ruin:
            return refine(evaluate, (_Plan(steps, problem.u) for steps in sizes))
        best = BestSoFar(evaluate, partial(_with_misses_replaced, self.tolerance))
        found = refine(best, self._plans_by_range(problem.u, sizes, best))
        return with_near_starts_apart(self._by_convolution, problem, found, partial(_allowed, self.tolerance))

    def _plans_by_range(self, u: Tensor, sizes: Sequence[int], best: BestSoFar[_Plan]) -> Iterator[_Plan]:
        """Each grid ends at the farthest point that misses the tolerance. A much shorter one needs no more steps."""
        for steps in sizes:
            is_much_shorter = True
            while is_much_shorter:
                yield _Plan(steps, u)
                misses = seen(_misses(self.tolerance, present(best.result)))
                farthest = seen(u)[misses].max()
                is_much_shorter = farthest < seen(u).max() / 4
                u = u * (seen(u) <= farthest)

    @property
    def _collocation_steps(self) -> int | None:
        return self.steps

    def _by_collocation(self, problem: SurplusProblem) -> Result:
        return solve_by_collocation(problem, self.tolerance, self._collocation_steps, self._levels)

    routes: ClassVar[tuple[Route, ...]] = (
        Route(RuinProbability, _by_convolution, NONE, LEVY | {Has.BARRIER}),
        Route(BarrierProblem, _by_convolution, frozenset({Has.BARRIER}), LEVY | {Has.DISCOUNT}),
        Route(RuinProbability, _by_collocation, NONE, FEATURES, unsupported_reason),
        Route(BarrierProblem, _by_collocation, NONE, FEATURES | {Has.INJECTIONS}, unsupported_reason),
        Route(RuinPenalty, _by_collocation, NONE, FEATURES | PENALTIES, unsupported_reason),
    )


def _allowed(tolerance: Scalar, value: Tensor) -> Tensor:
    return tolerance * xp.abs(value) + _SMALLEST


@set_up()
def _misses(tolerance: Scalar, result: Result) -> Truth:
    return ~(result.error <= _allowed(tolerance, result.value))


@set_up()
def _with_misses_replaced(tolerance: Scalar, old: Result, new: Result) -> Result:
    return merged(old, new, _misses(tolerance, old), partial(_allowed, tolerance))


class _OneLevel(BlockByBlock):
    """For a search. Collocation costs the square of its blocks, and is of a high order, so it takes few."""

    _levels: ClassVar[int] = 1
    collocation_steps: int = eqx.field(static=True)

    def __init__(self, tolerance: float, steps: int, collocation_steps: int) -> None:
        self.tolerance, self.steps, self.collocation_steps = tolerance, steps, collocation_steps

    @property
    def _collocation_steps(self) -> int:
        return self.collocation_steps


def _refuse_vast(field: str, extent: Real, net: NetProcess, is_ruin: bool) -> None:
    known, scale = peek(extent), peek(net.scale)
    if known is None or scale is None or (is_ruin and known_true(net.premium <= net.outflow)):
        return
    if known.max() > MAX_CLAIM_SIZES * scale:
        advice = f"is past the grid limit of {MAX_CLAIM_SIZES:g} mean claims of {scale:.4g}; check the units of money"
        raise wrong(field, float(known.max()), advice)


@set_up()
def _range_of(problem: SurplusProblem, net: NetProcess, steps: int) -> tuple[Vector, Scalar]:
    """Where the solution is needed, and how far the grid must reach."""
    points = xp.ravel(problem.u) if problem.is_probability else barrier_points(problem)
    extent = stop_gradient(xp.maximum(points.max(), 1e-6 * net.scale))
    return equations.outside_layer(net.sigma, points, extent / steps), extent


def _unevenness(net: NetProcess) -> Scalar:
    """The factor on the error for a break in the tail, or under diffusion for claims that are nearly constant."""
    if len(net.breaks()):
        return safety.BREAK_FACTOR
    if net.sigma is None:
        return 1.0
    near_mean = on_host(net.tail(net.scale * np.array([0.9, 1.1]))) @ np.array([1, -1])
    return 1 + (safety.BREAK_FACTOR - 1) * (near_mean > 0.5)


def _on_a_coarse_grid(problem: SurplusProblem, found: Estimate, step: Scalar, scale: Scalar) -> Tensor:
    """The error, widened if a step spans whole claims: the order falls to one, and near 0 all levels err alike."""
    is_near = (problem.u > 0) & (problem.u < _FIRST_STEPS * step)
    doubt = is_near * xp.minimum(step / (safety.UNRESOLVED_STEP * scale), 1) ** 4
    widened = safety.COARSE_BLOCKS * found.error + doubt * (1.0 if problem.is_probability else xp.abs(found.value))
    return stop_gradient(xp.where(step > scale / 2, widened, found.error))


def solve_on(problem: SurplusProblem, net: NetProcess, tolerance: Scalar, steps: int, count: int) -> Result:
    """On `count` levels. Only the small kernels that outline and table the claims depend on their law."""
    lawless = swapped(problem, model=None, reinsurance=None), swapped(net, law=None, cap=None)
    points, extent = _range_of(*lawless, steps)
    meshes, claims = equations.tabled_on_meshes(net, points, extent, steps, count)
    evaluate = _in_steps if net.sigma is None and steps in _SIZES[1:3] else _at_once
    return on_host(evaluate(*lawless, meshes, claims, points, extent, _unevenness(net), tolerance))


def _on_levels(
    problem: SurplusProblem,
    net: NetProcess,
    meshes: Mesh,
    tables: Tabled,
    points: Vector,
    extent: Scalar,
    unevenness: Scalar,
    tolerance: Scalar,
) -> Result:
    def level(one: tuple[Mesh, Tabled]) -> Estimate:
        """The answer and its rounding."""
        if problem.is_probability:
            psi, rounding = equations.ruin(net, *one, points, extent)
            return Estimate(psi.reshape(xp.shape(problem.u)), rounding.reshape(xp.shape(problem.u)))
        scale, rounding = equations.scale_function(net, *one, problem.discount, points, extent)
        answer = barrier_answer(problem, net, scale)
        return Estimate(answer, xp.abs(answer * rounding[-1] / scale.derivative[-1]))

    levels = mapped(level, (meshes, tables))
    value, error = extrapolate(levels.value, safety.THIRD_ORDER)
    relative_rounding = safety.VOLTERRA_ROUNDING + safety.VOLTERRA_ROUNDING_PER_CLAIM * extent / net.scale
    grid = Grid(meshes.steps, xp.ravel(meshes.step)[0])
    error = _on_a_coarse_grid(problem, Estimate(value, unevenness * error), grid.step, net.scale)
    error += levels.error[0] + relative_rounding * xp.abs(value)
    if problem.is_probability:
        certain = net.doomed(problem.u, problem.level)
        value, error = xp.where(certain, 1, xp.clip(value, 0, 1)), xp.where(certain, 0, error)
    return with_status("BlockByBlock", net, value, error, _allowed(tolerance, value), grid)


# A script waits for the first grids of the default tolerance. On those only the block equations are compiled, or with
# diffusion everything but unoptimised. On other grids one optimised kernel repays its compiling.
_in_steps = set_up()(_on_levels)
_at_once = compiled(brief_below=30_000, is_small=lambda problem, net, meshes, *_: meshes.steps == _SIZES[1])(_on_levels)
