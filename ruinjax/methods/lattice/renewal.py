"""Ruin before a horizon under renewal arrivals with any waits.

    psi(u, t) = E[1 if X > u + c W, else psi(u + c W - X, t - W); W <= t],   for a wait W and a claim X.

Reference: Sparre Andersen (1957).
"""

import jax.numpy as jnp
from jax import Array, lax

from ruinjax.claims.law import Law
from ruinjax.core.kernels import compiled
from ruinjax.core.types import Scalar
from ruinjax.methods.claims_on_grid.atoms import LEAST_MASS, atoms_of
from ruinjax.methods.claims_on_grid.rounding import masses_of, tails_keeping_mean
from ruinjax.models.net import NetProcess
from ruinjax.numerics.compound import Circle


def _fatal_chances(net: NetProcess, waits: Law, step: Scalar, count: int) -> Array:
    """That a claim exceeds each node. A wait with a density takes the mean of this over the cell around the node,
    and so sees where in the cell an atom of the claims lies."""
    at_nodes = net.tail(step * (jnp.arange(count) + 1e-9))
    around_nodes = jnp.append(at_nodes[0], tails_keeping_mean(net.stop_loss, step * (jnp.arange(count) + 0.5)))
    return jnp.where(atoms_of(waits).masses.sum() > LEAST_MASS, at_nodes, around_nodes)


@compiled("ticks", "count")
def ruin_by_ticks(net: NetProcess, waits: Law, horizon: Scalar, ticks: int, count: int) -> Array:
    """Backwards in ticks in which the premium earns one step. Surplus plus ticks left does not change in a wait."""
    step, nodes, lags = jnp.maximum(net.premium * horizon / ticks, 1e-100), jnp.arange(count), jnp.arange(ticks + 1)
    circle, tails = Circle(1 << count.bit_length()), tails_keeping_mean(net.stop_loss, step * jnp.arange(count + 1))
    fatal, claims = _fatal_chances(net, waits, step, count), circle.transform(masses_of(tails))
    wait_tails = tails_keeping_mean(waits.stop_loss, horizon / ticks * jnp.arange(ticks + 2))
    quiet = waits.tail(horizon / ticks * (lags + 1e-9))
    weights, edge = masses_of(wait_tails), fatal - tails

    def tick(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        at_claims, _ = state
        earlier = jnp.where(lags < k, weights[k - lags], 0).at[0].set(wait_tails[k - 1] - quiet[k])
        known = jnp.where(nodes < count - k, jnp.roll(earlier @ at_claims, -k), 0)
        at_zero = (known[0] + weights[0] * fatal[0]) / (1 - weights[0] * (1 - fatal[0]))
        source = fatal - edge * at_zero
        spectrum = circle.transform(known + weights[0] * source) / (1 - weights[0] * claims)
        struck = jnp.where(nodes < k, 0, jnp.roll(circle.masses(spectrum * claims)[:count] + source, k))
        return at_claims.at[k].set(struck), spectrum

    start = jnp.zeros((ticks + 1, count)).at[0].set(fatal), jnp.zeros_like(claims)
    _, spectrum = lax.fori_loop(1, ticks + 1, tick, start)
    return circle.masses(spectrum)[: count - ticks]
