"""The default optimiser: BFGS in the unit box, with one evaluation a step."""

from typing import NamedTuple

import numpy as np

from ruinjax.core.types import Matrix, Real, Scalar, Tensor, Vector

_FIRST_MOVE, _LONGEST_MOVE = 0.02, 0.15
# Losses this close are told apart by their gradients, since a solver's own noise is of this size.
_NOISE = 1e-9


class State(NamedTuple):
    point: Tensor
    loss: Real
    gradient: Tensor
    hessian: Tensor
    radius: Real


def _solve(matrix: Matrix, vector: Vector) -> Vector:
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return np.nan * vector


def started(point: Vector) -> State:
    return State(point, np.inf, 0 * point, np.zeros((len(point),) * 2), _FIRST_MOVE / 2)


@np.errstate(all="ignore")
def stepped(gradient: Vector, state: State, params: Vector, value: Scalar) -> tuple[Vector, State]:
    """The next move. A trial that is no better, or has no finite loss, shrinks it, to close in on kinks and jumps."""
    move, change, identity = params - state.point, gradient - state.gradient, np.eye(len(params))
    flatter = (
        np.abs(_free(params, gradient) * gradient).max()
        < np.abs(_free(state.point, state.gradient) * state.gradient).max()
    )
    finite = np.isfinite(value) & np.isfinite(gradient).all()
    better = finite & ((value < state.loss) | (flatter & (value < state.loss + _NOISE)))
    bend = move @ change
    known = np.where(state.hessian.any(), state.hessian, identity * bend / (move @ move))
    pushed = known @ move
    revised = known + (change[:, None] * change) / bend - (pushed[:, None] * pushed) / (move @ pushed)
    learnt = finite & (bend > 1e-8 * np.linalg.norm(move) * np.linalg.norm(change)) & np.isfinite(revised).all()
    # Without curvature along an accepted move, the old estimate only holds the next one back.
    hessian = np.where(learnt, revised, np.where(better, state.hessian / 4, state.hessian))
    radius = np.where(better, np.minimum(2 * state.radius, _LONGEST_MOVE), np.abs(move).max() / 3)
    point, loss, gradient = (
        np.where(better, new, old) for new, old in zip((params, value, gradient), state, strict=False)
    )
    free = _free(point, gradient)
    system = hessian * (free[:, None] * free) + identity * np.where(free, 1e-12 * np.trace(hessian) + 1e-100, 1)
    step = -_solve(system, gradient * free)
    # Adding to the diagonal turns a step that is too long towards the gradient, as well as shortening it.
    damping = np.where(np.abs(step).max() > radius, 0.1 * np.abs(gradient * free).max() / (radius + 1e-300), 0)
    step = -_solve(system + damping * identity, gradient * free)
    step = np.nan_to_num(step * np.minimum(1, radius / (np.abs(step).max() + 1e-300)))
    return np.clip(point + step, 0, 1) - params, State(point, loss, gradient, hessian, radius)


def resumed(fresh: State, last: State, stiffening: float) -> State:
    """A `fresh` state for a loss that is stiffer than the `last`, with its curvature. A first step quarters that."""
    return fresh._replace(hessian=4 * stiffening * np.asarray(last.hessian))


def _free(point: Vector, gradient: Vector) -> Tensor:
    """Coordinates that are not pressed against a bound."""
    return ~((point <= 0) & (gradient > 0) | (point >= 1) & (gradient < 0))
