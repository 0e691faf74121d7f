"""The generator of the surplus as a matrix, and its exponential.

The survival probability obeys  d phi / dt = c phi' + D phi'' - n(u) phi(0) - integral of n(u - z) phi'(z) dz,
with n(y) = rate P(Y > y) and D = sigma^2 / 2. Its slope is 0 at the top, as it is at a dividend barrier.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from ruinjax.methods.pde.grid import POWERS, Nodes
from ruinjax.numerics.linear import inverse
from ruinjax.numerics.quadrature import gauss
from ruinjax.reinsurance.net import NetProcess
from ruinjax.tracing import Real

_TABLE_ROWS_PER_NODE = 24
# With this pole, five solves of one matrix make an L-stable approximation of exp of order five.
_POLE = 0.2780538411364523
_PARTIAL_FRACTIONS = np.linalg.solve(
    [[math.comb(k + n - 1, n) * _POLE**n for k in range(1, 6)] for n in range(5)],
    [1 / math.factorial(n) for n in range(5)],
)


def _stop_loss_table(net: NetProcess, top: Real, size: int) -> Callable[[Real], Real]:
    """rate E (Y - y)+ from a cubic table of the gross law, since the matrix needs it millions of times."""
    reach = jnp.minimum(top, net.ceiling) / net.share
    unit = lax.stop_gradient(1e-8 * jnp.minimum(net.law.mean, top / net.share))
    spacing = lax.stop_gradient(jnp.log1p((reach + unit) / unit)) / (size - 2)
    x = unit * jnp.expm1(spacing * np.arange(size))
    values, slopes, gaps = net.law.stop_loss(x), -net.law.tail(jnp.maximum(x, x[1] / 2)), jnp.diff(x)
    left, right, rise = slopes[:-1] * gaps, slopes[1:] * gaps, jnp.diff(values)
    columns = (x[:-1], 1 / gaps, values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise)

    def gross(z: Real) -> Real:
        index = jnp.clip((jnp.log1p(z / unit) / spacing).astype(jnp.int32), 0, size - 2)
        start, per_width, a, b, c, d = (column[index] for column in columns)
        t = (z - start) * per_width
        return a + t * (b + t * (c + t * d))

    return lambda y: net.rate * net.share * (gross(jnp.clip(y / net.share, 0, reach)) - gross(reach))


def _claim_moments(net: NetProcess, nodes: Nodes) -> Real:
    """For cell j, power q and node i: the integral over the cell of n(x_i - z) d(t^q).

    Integrating by parts moves the quadrature to the stop-loss function, which has no jumps.
    """
    x, widths = nodes.x, jnp.diff(nodes.x)[:, None]
    top = x[nodes.active]
    stop_loss, (points, weights) = _stop_loss_table(net, top, _TABLE_ROWS_PER_NODE * len(x)), gauss(4)
    distance = jnp.clip(x - x[:, None], 0, top)

    def averages(near: Real, far: Real, offset: Real, width: Real) -> list[Real]:
        near, far = jnp.minimum(near, net.ceiling), jnp.minimum(far, net.ceiling)
        y = near + (far - near) * points[:, None, None]
        weighted, t = stop_loss(y) * weights[:, None, None] * (far - near) / width, (offset - y) / width
        return [(weighted * t**power).sum(0) for power in range(4)]

    general = averages(distance[1:], distance[:-1], distance[:-1], widths)
    # The cell next to the node may be far wider than a claim, so it is cut into shrinking panels.
    kink = jnp.minimum(net.main_break(top), widths)
    edges = jnp.sort(jnp.concatenate([widths * np.r_[0, 2.0 ** np.arange(-20, 0.1, 0.5)], kink], axis=1))
    adjacent = [part.sum(1, keepdims=True) for part in averages(edges[:, :-1], edges[:, 1:], widths, widths)]
    lag = jnp.arange(len(x)) - jnp.arange(len(x) - 1)[:, None]
    ends = stop_loss(distance)
    inner = [
        ends[:-1],
        *(k * jnp.where(lag == 1, a, g) for k, a, g in zip(range(1, 5), adjacent, general, strict=True)),
    ]
    return jnp.stack([jnp.where(lag > 0, q * (ends[1:] - part) / widths, 0) for q, part in enumerate(inner, 1)], axis=1)


def generator(net: NetProcess, nodes: Nodes) -> Real:
    x, widths, index = nodes.x, jnp.diff(nodes.x)[:, None], jnp.arange(len(nodes.x))
    cell = index[:-1, None]
    diffusion = 0.0 if net.sigma is None else net.sigma**2 / 2
    # Drift uses the cell ahead. Diffusion averages both cells, and its slope terms pull any kink straight.
    span = (widths + jnp.append(widths[1:], widths[-1:], axis=0)) / 2
    last = cell == nodes.active - 1
    span = jnp.where(last, widths / 2, span)
    ahead = (net.premium + diffusion / jnp.append(span[:1], span[:-1], axis=0)) * (POWERS == 1) / widths
    ahead += diffusion * (POWERS == 2) / widths**2
    behind = diffusion * (jnp.where(last, 1, 0.5) * POWERS * (POWERS - 1) / widths**2 - POWERS / widths / span)
    local = ahead[:, 1:, None] * (index == cell)[:, None] + behind[:, 1:, None] * (index == cell + 1)[:, None]
    terms = jnp.where((cell < nodes.active)[..., None], local - _claim_moments(net, nodes), 0)
    columns = jnp.einsum("jqk,jqi->jki", nodes.polynomials[:, 1:], terms)
    matrix = jnp.zeros((len(x), len(x))).at[nodes.stencils].add(columns)
    # n is differenced from its integral as phi is, so the kinks that atoms put in both cancel.
    intensity = -(nodes.polynomials[:, 1] * net.rate * net.stop_loss(x)[nodes.stencils]).sum(1) / widths[:, 0]
    intensity = jnp.where(index < nodes.active, jnp.append(intensity, 0), net.rate * net.tail(x[nodes.active]))
    matrix = matrix.at[0].add(-intensity).T
    return jnp.where(alive(net, nodes)[:, None], matrix, 0)


def alive(net: NetProcess, nodes: Nodes) -> Real:
    """The nodes that are neither padding nor, under diffusion, ruined at once."""
    index = jnp.arange(len(nodes.x))
    return (index <= nodes.active) & ((index > 0) | (True if net.sigma is None else net.sigma == 0))


def transition(net: NetProcess, nodes: Nodes, time: Real, halvings: Real, most_halvings: int) -> Real:
    """exp(generator * time), in 2^halvings steps."""
    identity = jnp.eye(len(nodes.x))
    system = identity - _POLE * time / 2.0**halvings * generator(net, nodes)
    row_sizes = lax.stop_gradient(jnp.abs(system).max(1))
    resolvent = inverse(system / row_sizes[:, None]) / row_sizes
    matrix = _PARTIAL_FRACTIONS[-1] * resolvent
    for weight in _PARTIAL_FRACTIONS[-2::-1]:
        matrix = resolvent @ (matrix + weight * identity)

    def square(matrix: Real, count: Real) -> tuple[Real, None]:
        return lax.cond(count < halvings, lambda m: m @ m, lambda m: m, matrix), None

    return lax.scan(square, matrix, jnp.arange(most_halvings))[0] * alive(net, nodes)
