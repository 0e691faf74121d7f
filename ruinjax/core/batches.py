"""Loops that a batch can share."""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_in_batch(flags: Array) -> Array:
    """`any`, over a `vmap`'s batch too. A loop that ends on it need not copy the state of members that are done."""
    return jnp.any(flags)


@any_in_batch.def_vmap
def _over_the_batch(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False
