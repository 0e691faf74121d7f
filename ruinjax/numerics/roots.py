"""Roots that compose with `jit`, `grad` and `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ruinjax.tracing import Real


def positive_root(function: Callable[[Real], Real], scale: Real) -> Real:
    """Where `function` turns from negative to positive or undefined, within a factor of 2^64 of `scale`.

    Bisection on the logarithm finds it; derivatives are the implicit ones.
    """

    def bisect(function: Callable[[Real], Real], guess: Real) -> Real:
        def halve(step: Real, low: Real) -> Real:
            trial = low * 2 ** (64 * 0.5**step)
            return jnp.where(function(trial) < 0, trial, low)

        return lax.fori_loop(0, 60, halve, guess * 2.0**-64)

    return lax.custom_root(function, lax.stop_gradient(scale), bisect, lambda linear, y: y / linear(jnp.ones_like(y)))


def slope(function: Callable[[Real], Real], x: Real) -> Real:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
