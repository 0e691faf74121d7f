"""Dense linear algebra that is safe under `vmap`.

On a CPU, a batched LAPACK call in jaxlib 0.10 holds a pool thread while it waits for the others. As many such calls at
once as there are cores never return. So nothing here hands LAPACK a batch.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from ruinjax.tracing import Real

_TAYLOR_TERMS = 18
_MOST_SQUARINGS = 56


@jax.custom_jvp
def inverse(matrix: Real) -> Real:
    return (sequential_vmap(jnp.linalg.inv) if jax.default_backend() == "cpu" else jnp.linalg.inv)(matrix)


inverse.defjvps(lambda tangent, inverted, _: -inverted @ tangent @ inverted)


def solve_linear(matrix: Real, vector: Real) -> Real:
    """One round of refinement makes this as accurate as elimination."""
    inverted = inverse(matrix)
    first = inverted @ vector
    return first + inverted @ (vector - matrix @ first)


def matrix_exponential(matrix: Real) -> Real:
    """By scaling, Taylor's series and squaring. The identity is added last, so that slow modes keep their digits."""
    identity = jnp.eye(len(matrix))
    squarings = jnp.clip(jnp.ceil(jnp.log2(lax.stop_gradient(jnp.abs(matrix).sum(1).max()))), 0, _MOST_SQUARINGS)
    small = matrix / 2**squarings
    change = lax.fori_loop(0, _TAYLOR_TERMS, lambda i, rest: small @ (identity + rest) / (_TAYLOR_TERMS - i), 0 * small)

    def square(count: Real, change: Real) -> Real:
        return jnp.where(count < squarings, 2 * change + change @ change, change)

    return identity + lax.fori_loop(0, _MOST_SQUARINGS, square, change)


def lagrange_coefficients(nodes: Real) -> Real:
    """The inverses of the Vandermonde matrices of the rows of `nodes`: entry (q, k) is t^q's in node k's polynomial."""
    count = nodes.shape[-1]
    coefficients = jnp.zeros((len(nodes), count, count)).at[:, 0].set(1)
    for j in range(count):
        is_own, root = jnp.arange(count) == j, nodes[:, j, None, None]
        raised = jnp.pad(coefficients[:, :-1], ((0, 0), (1, 0), (0, 0))) - root * coefficients
        coefficients = jnp.where(is_own, coefficients, raised / jnp.where(is_own, 1, nodes[:, None] - root))
    return coefficients
