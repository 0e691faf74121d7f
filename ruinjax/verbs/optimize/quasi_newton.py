"""The default optimiser: BFGS in the unit box, as an optax transformation that needs one evaluation a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from ruinjax.core.arrays import either, xp
from ruinjax.core.kernels import set_up
from ruinjax.core.types import Matrix, Scalar, Tensor, Vector

_FIRST_MOVE, _LONGEST_MOVE = 0.02, 0.15
# Losses this close are told apart by their gradients, since a solver's own noise is of this size.
_NOISE = 1e-9


class State(NamedTuple):
    point: Tensor
    loss: Tensor
    gradient: Tensor
    hessian: Tensor
    radius: Tensor


def _solve_in_numpy(matrix: Matrix, vector: Vector) -> Vector:
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return np.nan * vector


_solve = either(jnp.linalg.solve, _solve_in_numpy)


def box_bfgs() -> optax.GradientTransformationExtraArgs:
    """A trial that is no better, or has no finite loss, shrinks the step, which also closes in on kinks and jumps."""

    @set_up()
    def init(point: Vector) -> State:
        loss, radius = xp.array([xp.inf, _FIRST_MOVE / 2])
        return State(point, loss, 0 * point, xp.zeros((len(point),) * 2), radius)

    @set_up()
    def update(gradient: Vector, state: State, params: Any = None, *, value: Scalar, **_: Any) -> tuple[Vector, State]:
        move, change, identity = params - state.point, gradient - state.gradient, xp.eye(len(params))
        flatter = (
            xp.abs(_free(params, gradient) * gradient).max()
            < xp.abs(_free(state.point, state.gradient) * state.gradient).max()
        )
        finite = xp.isfinite(value) & xp.isfinite(gradient).all()
        better = finite & ((value < state.loss) | (flatter & (value < state.loss + _NOISE)))
        bend = move @ change
        known = xp.where(state.hessian.any(), state.hessian, identity * bend / (move @ move))
        pushed = known @ move
        revised = known + (change[:, None] * change) / bend - (pushed[:, None] * pushed) / (move @ pushed)
        learnt = finite & (bend > 1e-8 * xp.linalg.norm(move) * xp.linalg.norm(change)) & xp.isfinite(revised).all()
        # Without curvature along an accepted move, the old estimate only holds the next one back.
        hessian = xp.where(learnt, revised, xp.where(better, state.hessian / 4, state.hessian))
        radius = xp.where(better, xp.minimum(2 * state.radius, _LONGEST_MOVE), xp.abs(move).max() / 3)
        point, loss, gradient = (
            xp.where(better, new, old) for new, old in zip((params, value, gradient), state, strict=False)
        )
        free = _free(point, gradient)
        system = hessian * (free[:, None] * free) + identity * xp.where(free, 1e-12 * xp.trace(hessian) + 1e-100, 1)
        step = -_solve(system, gradient * free)
        # Adding to the diagonal turns a step that is too long towards the gradient, as well as shortening it.
        damping = xp.where(xp.abs(step).max() > radius, 0.1 * xp.abs(gradient * free).max() / (radius + 1e-300), 0)
        step = -_solve(system + damping * identity, gradient * free)
        step = xp.nan_to_num(step * xp.minimum(1, radius / (xp.abs(step).max() + 1e-300)))
        return xp.clip(point + step, 0, 1) - params, State(point, loss, gradient, hessian, radius)

    return optax.GradientTransformationExtraArgs(init, update)


def resumed(fresh: State, last: State, stiffening: float) -> State:
    """A `fresh` state for a loss that is stiffer than the `last`, with its curvature. A first step quarters that."""
    return fresh._replace(hessian=4 * stiffening * np.asarray(last.hessian))


def _free(point: Vector, gradient: Vector) -> Tensor:
    """Coordinates that are not pressed against a bound."""
    return ~((point <= 0) & (gradient > 0) | (point >= 1) & (gradient < 0))
