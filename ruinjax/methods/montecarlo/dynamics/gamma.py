"""A gamma process under a quota share, from exact gamma increments instead of its infinitely many jumps.

Break the horizon at uniform points, each time of what is left. The highest loss has the law of the sum of the positive
parts of independent increments over the pieces (Pitman and Uribe Bravo, 2012). The last piece shrinks geometrically, so
about thirty increments settle a path on any horizon.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ruinjax.core.types import LaneFlags, Lanes, Real, Scalar, Vector
from ruinjax.methods.montecarlo.dynamics.arrivals import Arrival, Arrivals
from ruinjax.models.net import NetProcess
from ruinjax.numerics.random import Source, quick_log

# The piece left over has a shape below this. It could change a path's fate with a probability under 1e-8.
_NEGLIGIBLE_SHAPE = 1e-10


def _log_remainder(x: Vector) -> Vector:
    """log(1 + x) less the first three terms of its series."""
    series = x**4 * (-1 / 4 + x * (1 / 5 + x * (-1 / 6 + x * (1 / 7 + x * (-1 / 8 + x * (1 / 9 - x / 10))))))
    return jnp.where(jnp.abs(x) < 0.1, series, quick_log(1 + x) - x * (1 - x * (1 / 2 - x / 3)))


def _log_of_rest(x: Lanes) -> Lanes:
    """log(1 - x), which is likewise quicker than XLA's log1p."""
    if x.dtype == jnp.float64:
        return jnp.log1p(-x)
    return jnp.where(x < 0.05, -x * (1 + x * (1 / 2 + x * (1 / 3 + x * (1 / 4 + x * (1 / 5))))), quick_log(1 - x))


class Sticks(NamedTuple):
    """The next increment is drawn a step ahead, so that each part of a step reads it instead of drawing it again."""

    left: Lanes
    piece: Lanes
    wait: Lanes
    """The piece, or 0 if its increment was rejected."""
    jump: Lanes


class _Trial(NamedTuple):
    normal: Lanes
    log_uniform: Lanes
    log_shrink: Lanes
    cut: Lanes


class GammaPieces(Arrivals):
    """Each piece ends with its whole increment as one claim. With `equal` pieces they are the periods, in order."""

    shape: Scalar
    scale: Scalar
    horizon: Scalar
    equal: Scalar | None
    shortest: Scalar

    @classmethod
    def of(cls, net: NetProcess, horizon: float, check_period: float | None) -> "GammaPieces":
        scale = float(net.scale)
        shortest = _NEGLIGIBLE_SHAPE / (net.rate + net.premium / scale) if check_period is None else check_period / 2
        return cls(net.rate, scale, horizon, check_period, shortest)

    def _piece_of(self, left: Real, uniform: Lanes) -> Lanes:
        return left * uniform if self.equal is None else jnp.minimum(left, self.equal)

    def start(self, source: Source) -> Sticks:
        zero = jnp.zeros(len(source.states))
        return Sticks(zero + self.horizon, self._piece_of(self.horizon, source.coarse()[0]), zero, zero)

    def draw(self, source: Source, clock: PyTree = None) -> _Trial:
        normal = source.far_normal()
        # Tiny shapes need this uniform's resolution near 1, so it is drawn as its distance from 1.
        return _Trial(normal, quick_log(source.coarse()), _log_of_rest(source.fine() * (1 - 1e-7)), source.coarse())

    def next(self, clock: Sticks, time: Lanes, drawn: _Trial) -> Arrival:
        return Arrival(clock.wait, jnp.where(clock.wait > 0, clock.jump, 0))

    def after(self, clock: Sticks, time: Lanes, drawn: _Trial) -> Sticks:
        left = clock.left - clock.wait
        piece = jnp.where(clock.wait > 0, self._piece_of(left, drawn.cut), clock.piece)
        # Marsaglia and Tsang's method for shape + 1, scaled down. A rejected draw is a step that does nothing.
        shape = self.shape * piece
        d = shape + 2 / 3
        # The slow functions run in the variates' precision, on quantities that do not cancel.
        rough_shape, rough_d = jnp.maximum(shape, 1e-30).astype(drawn.normal.dtype), d.astype(drawn.normal.dtype)
        excess = drawn.normal * lax.rsqrt(9 * rough_d)
        accepted = (excess > -1) & (drawn.log_uniform < 3 * rough_d * _log_remainder(excess)) & (left >= self.shortest)
        jump = self.scale * d * (1 + excess.astype(float)) ** 3 * jnp.exp(drawn.log_shrink / rough_shape)
        return Sticks(left, piece, jnp.where(accepted, piece, 0), jump)

    def is_over(self, clock: Sticks) -> LaneFlags:
        return clock.left < self.shortest
