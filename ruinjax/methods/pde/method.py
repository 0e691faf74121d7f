"""The `PDE` method."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.features import LEVY, Has
from ruinjax.core.kernels import compiled
from ruinjax.core.results import Result
from ruinjax.core.spec import known_true, number, whole
from ruinjax.core.tracing import peek
from ruinjax.core.types import Scalar, Tensor
from ruinjax.methods.collocation.setting import FEATURES, PENALTIES, beyond_blocks
from ruinjax.methods.grading import MANY_CLAIMS, closer, graded, level_error, rare_tolerance
from ruinjax.methods.method import Method, Route
from ruinjax.methods.pde.generator import transition
from ruinjax.methods.pde.graded import evolve_graded
from ruinjax.methods.pde.grid import nodes_for
from ruinjax.methods.pde.surface import Surface
from ruinjax.methods.ripples import near_kinks, recent_rise, ripple
from ruinjax.models.net import NetProcess, checked_net_process
from ruinjax.problems.endings import RuinPenalty
from ruinjax.problems.ruin import RuinProbability
from ruinjax.problems.surplus import SurplusProblem

MAX_STEPS = 2048
_MOST_CLAIMS = 1500
_AROUND = np.array([1, 0.95, 0.98, 1.02, 1.05])[:, None]
_SIZES = (256, 640, 1536)


class PDE(Method):
    """The integro-differential equation in time and surplus, for ruin on a finite horizon.

    Quintic differences on a stretched grid and a fifth-order implicit rule in time. The grid is refined until the
    absolute error is at most `tolerance` and 1% of a value down to 1e-9, unless `steps` fixes it. The diagnostics
    hold psi(u, t) at `times` equal steps up to the horizon.

    >>> model = rj.CramerLundberg(rate=2, claims=rj.Exponential(mean=2), premium=6)
    >>> print(f"{rj.solve(rj.RuinProbability(model, u=10, horizon=500), rj.PDE()).value:.4f}")
    0.1259
    """

    pads_points: ClassVar[bool] = True
    batch_size: ClassVar[int] = 8
    tolerance: float
    steps: int | None = eqx.field(static=True)
    times: int = eqx.field(static=True)
    _levels: ClassVar[int] = 3

    def __init__(self, tolerance: float = 1e-5, steps: int | None = None, times: int = 50) -> None:
        self.tolerance = number("tolerance", tolerance, above=0, most=0.1)
        self.steps = None if steps is None else -(-whole("steps", steps, 64, MAX_STEPS) // 4) * 4
        self.times = whole("times", times, 16, 10_000)

    def for_search(self, finer: bool) -> Method:
        return _OneLevel(self.tolerance, self.steps or (384 if finer else 128), 16)

    def _ruin(self, problem: RuinProbability) -> Result:
        """Differences are the quickest. Blocks take over where those fall short, as for rare ruin and large books."""
        net = checked_net_process(problem.model, problem.treaty)
        run = partial(solve_on, problem, net, self.tolerance, self.times)
        if self.steps is not None:
            return run(self.steps, self._levels)
        claims = peek(net.rate * problem.horizon)
        is_large = claims is not None and claims > _MOST_CLAIMS
        best = self._on_graded_blocks(problem) if is_large else run(_SIZES[0])
        if peek(best.code) is None:
            return best
        # Without noise or a barrier, Seal's lattice is the better last resort.
        sizes = _SIZES[1 : None if problem.features & {Has.DIFFUSION, Has.BARRIER} else 2]
        others = [partial(self._on_graded_blocks, problem)] * (not is_large) + [partial(run, size) for size in sizes]
        for other in others if claims is None or claims < MANY_CLAIMS else []:
            best = best if known_true(best.ok) else closer(best, other())
        return best

    def _on_graded_blocks(self, problem: SurplusProblem) -> Result:
        return evolve_graded(problem, self.tolerance, self.times, self.steps, self._levels)

    routes: ClassVar[tuple[Route, ...]] = (
        Route(RuinProbability, _ruin, frozenset({Has.FINITE_HORIZON}), LEVY | {Has.BARRIER}),
        Route(RuinProbability, _on_graded_blocks, frozenset({Has.FINITE_HORIZON}), FEATURES, beyond_blocks),
        Route(RuinPenalty, _on_graded_blocks, frozenset({Has.FINITE_HORIZON}), FEATURES | PENALTIES, beyond_blocks),
    )


class _OneLevel(PDE):
    _levels: ClassVar[int] = 1


@compiled("times", "steps", "count", brief_below=300)
def solve_on(
    problem: RuinProbability, net: NetProcess, tolerance: Scalar, times: int, steps: int, count: int = 3
) -> Result:
    u = jnp.ravel(jnp.where(problem.u < problem.level, problem.u, problem.level))
    # No path from u gets as high as this, so a barrier there changes nothing.
    highest = lax.stop_gradient(1.1 * u.max() + net.reach(problem.horizon) + net.scale)
    top = jnp.where(problem.level < highest, jnp.maximum(problem.level, 1e-9 * net.scale), highest)
    # Two grids can agree at one point by chance, so the error looks at its neighbours too.
    points = jnp.where(u * _AROUND <= top, u * _AROUND, top).ravel()
    halvings = max(int(np.ceil(np.log2(steps / times))), 2)

    def level(coarser: Array) -> Tensor:
        has_barrier = problem.finite_barrier is not None
        nodes = nodes_for(net, problem.horizon, u.max(), top, net.main_break(top), steps, steps >> coarser, has_barrier)
        matrix = transition(net, nodes, problem.horizon / times, halvings - coarser, halvings)
        survival = lax.scan(lambda now, _: (jnp.matmul(matrix, now),) * 2, jnp.ones(steps + 1), length=times)[1]
        values = nodes.interpolate(survival, points)
        if net.sigma is None:
            # The kinks are those of the stop-loss function, once the premium has carried the surplus across them.
            missed = nodes.interpolate(net.stop_loss(nodes.x), points) - net.stop_loss(points)
            carried = net.premium * problem.horizon > net.scale
            values += survival[:, :1] * jnp.where(carried, missed * net.rate / jnp.where(carried, net.premium, 1), 0)
        return jnp.pad(1 - values, ((1, 0), (0, 0))).reshape(times + 1, len(_AROUND), *jnp.shape(problem.u))

    levels = lax.map(level, jnp.arange(count))
    errors = level_error(levels, 2 if len(net.law.breaks()) else 5) if net.cap is None else 2 * level_error(levels, 2)
    at_once = ((problem.u == 0) | (problem.level == 0)) & (False if net.sigma is None else net.sigma > 0)
    ruin = jnp.where(at_once, 1, jnp.clip(levels[0, :, 0], 0, 1)) * net.risky
    error = jnp.where(at_once, 0, jnp.maximum(errors[:, 0], errors.max(1) / 2) + 1e-10) * net.risky
    error += ripple(net, problem.horizon, top / steps, recent_rise(ruin, problem.horizon)) * (count > 1)
    dates = problem.horizon * np.linspace(0, 1, times + 1)
    error += near_kinks(net, dates, top / steps, u.reshape(jnp.shape(problem.u))) * (count > 1)
    surface = Surface(steps, dates, ruin, error)
    return graded("PDE", net, ruin[-1], error[-1], rare_tolerance(tolerance, ruin[-1]), surface)
