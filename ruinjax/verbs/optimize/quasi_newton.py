"""The default optimiser: BFGS in the unit box, as an optax transformation that needs one evaluation a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from ruinjax.core.types import Scalar, Tensor, Vector

_FIRST_MOVE, _LONGEST_MOVE = 0.02, 0.15
# Losses this close are told apart by their gradients, since a solver's own noise is of this size.
_NOISE = 1e-9


class _State(NamedTuple):
    point: Tensor
    loss: Tensor
    gradient: Tensor
    hessian: Tensor
    radius: Tensor


def box_bfgs() -> optax.GradientTransformationExtraArgs:
    """A trial that is no better, or has no finite loss, shrinks the step, which also closes in on kinks and jumps."""

    def init(point: Vector) -> _State:
        loss, radius = jnp.array([jnp.inf, _FIRST_MOVE / 2])
        return _State(point, loss, 0 * point, jnp.zeros((len(point),) * 2), radius)

    def update(
        gradient: Vector, state: _State, params: Any = None, *, value: Scalar, **_: Any
    ) -> tuple[Vector, _State]:
        move, change, identity = params - state.point, gradient - state.gradient, jnp.eye(len(params))
        flatter = (
            jnp.abs(_free(params, gradient) * gradient).max()
            < jnp.abs(_free(state.point, state.gradient) * state.gradient).max()
        )
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        better = finite & ((value < state.loss) | (flatter & (value < state.loss + _NOISE)))
        bend = move @ change
        known = jnp.where(state.hessian.any(), state.hessian, identity * bend / (move @ move))
        pushed = known @ move
        revised = known + (change[:, None] * change) / bend - (pushed[:, None] * pushed) / (move @ pushed)
        learnt = finite & (bend > 1e-8 * jnp.linalg.norm(move) * jnp.linalg.norm(change)) & jnp.isfinite(revised).all()
        # Without curvature along an accepted move, the old estimate only holds the next one back.
        hessian = jnp.where(learnt, revised, jnp.where(better, state.hessian / 4, state.hessian))
        radius = jnp.where(better, jnp.minimum(2 * state.radius, _LONGEST_MOVE), jnp.abs(move).max() / 3)
        point, loss, gradient = (
            jnp.where(better, new, old) for new, old in zip((params, value, gradient), state, strict=False)
        )
        free = _free(point, gradient)
        system = hessian * (free[:, None] * free) + identity * jnp.where(free, 1e-12 * jnp.trace(hessian) + 1e-100, 1)
        step = -jnp.linalg.solve(system, gradient * free)
        # Adding to the diagonal turns a step that is too long towards the gradient, as well as shortening it.
        damping = jnp.where(jnp.abs(step).max() > radius, 0.1 * jnp.abs(gradient * free).max() / (radius + 1e-300), 0)
        step = -jnp.linalg.solve(system + damping * identity, gradient * free)
        step = jnp.nan_to_num(step * jnp.minimum(1, radius / (jnp.abs(step).max() + 1e-300)))
        return jnp.clip(point + step, 0, 1) - params, _State(point, loss, gradient, hessian, radius)

    return optax.GradientTransformationExtraArgs(init, update)


def resumed(fresh: _State, last: _State, stiffening: float) -> _State:
    """A `fresh` state for a loss that is stiffer than the `last`, with its curvature. A first step quarters that."""
    return fresh._replace(hessian=4 * stiffening * np.asarray(last.hessian))


def _free(point: Vector, gradient: Vector) -> Tensor:
    """Coordinates that are not pressed against a bound."""
    return ~((point <= 0) & (gradient > 0) | (point >= 1) & (gradient < 0))
