"""Richardson's rule on lattices of halving step."""

import jax
import jax.numpy as jnp

from ruinjax.core.tracing import compiled
from ruinjax.core.types import Tensor
from ruinjax.methods.lattice.period import ROUNDING


@compiled(brief_below=1000)
def richardson(fine: Tensor, middle: Tensor, coarse: Tensor) -> tuple[Tensor, Tensor]:
    """A value without its error of order 2, and an estimate of what is left.

    Atoms spoil the expansion, so a part of the plain change is added to the change between two extrapolations.
    """
    best, previous = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
    error = jnp.abs(best - previous) + jnp.abs(fine - middle) / 8 + ROUNDING
    return best, jax.lax.stop_gradient(error)


@compiled(brief_below=1000)
def extrapolate(fine: Tensor, middle: Tensor, coarse: Tensor) -> tuple[Tensor, Tensor]:
    """`richardson` for a probability."""
    best, error = richardson(fine, middle, coarse)
    return jnp.clip(best, 0, 1), error
