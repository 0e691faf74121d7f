"""A gamma process under a quota share, from exact gamma increments instead of its infinitely many jumps.

Break the horizon at uniform points, each time of what is left. The highest loss has the law of the sum of the positive
parts of independent increments over the pieces (Pitman and Uribe Bravo, 2012). The last piece shrinks geometrically, so
about thirty increments settle a path on any horizon.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ruinjax.methods.montecarlo.driver import Walker
from ruinjax.numerics.random import Source
from ruinjax.tracing import Real

# The piece left over has a shape below this. It could change a path's fate with a probability under 1e-8.
_NEGLIGIBLE_SHAPE = 1e-10


def _log_remainder(x: Real) -> Real:
    """log(1 + x) less the first three terms of its series."""
    series = x**4 * (-1 / 4 + x * (1 / 5 + x * (-1 / 6 + x * (1 / 7 + x * (-1 / 8 + x * (1 / 9 - x / 10))))))
    return jnp.where(jnp.abs(x) < 0.1, series, jnp.log(1 + x) - x * (1 - x * (1 / 2 - x / 3)))


class Sticks(NamedTuple):
    left: Real
    piece: Real
    loss: Real
    highest: Real


class GammaIncrements(Walker):
    """With a `check_period` the pieces are the periods, in order."""

    shape: Real
    scale: Real
    premium: Real
    u: Real
    horizon: Real
    check_period: Real

    @property
    def stride(self) -> int:
        return 8

    def _piece(self, left: Real, uniform: Real) -> Real:
        return left * uniform if self.check_period is None else jnp.minimum(left, self.check_period)

    def start(self, source: Source) -> Sticks:
        return Sticks(self.horizon, self._piece(self.horizon, source.coarse()[0]), jnp.zeros(()), jnp.zeros(()))

    def draw(self, source: Source) -> tuple[Real, ...]:
        normal = jnp.sqrt(-2 * jnp.log(source.fine())) * jnp.cos(jnp.pi * source.coarse())
        # Tiny shapes need this uniform's resolution near 1, so it is drawn as its distance from 1.
        return normal, jnp.log(source.coarse()), jnp.log1p(-source.fine() * (1 - 1e-7)), source.coarse()

    def step(self, state: Sticks, draws: tuple[Real, ...]) -> Sticks:
        # Marsaglia and Tsang's method for shape + 1, scaled down. A rejected draw is a step that does nothing.
        normal, log_uniform, log_shrink, uniform = draws
        shape = self.shape * state.piece
        d = shape + 2 / 3
        # The slow functions run in the variates' precision, on quantities that do not cancel.
        rough_shape, rough_d = jnp.maximum(shape, 1e-30).astype(normal.dtype), d.astype(normal.dtype)
        excess = normal * lax.rsqrt(9 * rough_d)
        accepted = (excess > -1) & (log_uniform < 3 * rough_d * _log_remainder(excess)) & ~self._over(state)
        jump = self.scale * d * (1 + excess.astype(float)) ** 3 * jnp.exp(log_shrink / rough_shape)
        change = jnp.where(accepted, jump - self.premium * state.piece, 0)
        loss = state.loss + (jnp.maximum(change, 0) if self.check_period is None else change)
        left = jnp.where(accepted, state.left - state.piece, state.left)
        return Sticks(
            left, jnp.where(accepted, self._piece(left, uniform), state.piece), loss, jnp.maximum(state.highest, loss)
        )

    def _over(self, state: Sticks) -> Real:
        if self.check_period is None:
            return state.left * (self.shape + self.premium / self.scale) < _NEGLIGIBLE_SHAPE
        return state.left < self.check_period / 2

    def finished(self, state: Sticks) -> Real:
        return self._over(state) | (state.highest > self.u.max())

    def score(self, state: Sticks) -> Real:
        return (state.highest > self.u[:, None]).astype(float)
