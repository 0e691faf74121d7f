"""Ruin and dividends as renewal equations g = f + k * g.

With n(y) = discount + rate P(Y > y), the kernel k is n / c without diffusion, and otherwise n convolved with
exp(-c y / D) / D, where D = sigma^2 / 2. The first terms of g's Neumann series hold its kinks and its boundary layer.
They are known exactly and taken out, so that the blocks interpolate only a smooth remainder.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.arrays import xp
from ruinjax.core.kernels import set_up
from ruinjax.core.tracing import on_host, stacked, stop_gradient
from ruinjax.core.types import Matrix, Scalar, Vector, present
from ruinjax.methods.barrier import Scale
from ruinjax.methods.claims_on_grid.atoms import TIE, main_break
from ruinjax.methods.claims_on_grid.steps import step_through
from ruinjax.methods.refinement import COARSENINGS, Estimate
from ruinjax.methods.volterra.blocks import solve_blocks
from ruinjax.methods.volterra.mesh import Mesh, Profile
from ruinjax.models.net import NetProcess

# On the coarsest level this is four steps, over which the solution is read as one quartic.
_STEPS_TO_AN_EDGE = 16


class Tabled(NamedTuple):
    """All that the equations need of the claims, so that one kernel serves every law."""

    tail: Matrix
    """At the mesh's samples."""
    tail_at_points: Vector
    excess_beyond: Scalar


@set_up("count")
def _outline(net: NetProcess, extent: Scalar, steps: int, count: int) -> tuple[Vector, Vector, Vector]:
    """Each level's step, the points that its mesh must hold, and the mean excess of a claim over its end.

    The steps cover `extent`, and move with the main break so that it stays on a block's edge.
    """
    least = stop_gradient(extent) / steps * (1 + 2 * TIE)
    widths = step_through(main_break(net, extent) / _STEPS_TO_AN_EDGE, least) * np.array(COARSENINGS[:count])
    breaks = xp.concatenate([net.breaks(), net.share * net.law.landmarks()])
    return widths, xp.append(breaks, np.zeros(-len(breaks) % 64)), net.stop_loss(widths * steps)


_tail = set_up()(NetProcess.tail)


def tabled_on_meshes(net: NetProcess, points: Vector, extent: Scalar, steps: int, count: int) -> tuple[Mesh, Tabled]:
    """A batch with one for each level.

    The coarser levels keep the array sizes and leave the excess unused, so that one compiled body serves all three.
    """
    widths, breaks, excess = on_host(_outline(net, extent, steps, count))
    meshes = Mesh.batch(widths, steps, points, breaks)
    samples = meshes.samples
    tail = on_host(_tail(net, stacked(samples, points)))
    at_samples, at_points = tail[: samples.size], tail[samples.size :]
    return meshes, Tabled(at_samples.reshape(samples.shape), at_points + np.zeros((count, 1)), excess)


def _diffusion(net: NetProcess, premium: Scalar, step: Scalar) -> Array:
    """D. A traced sigma of zero becomes a layer too thin to matter."""
    return jnp.where(present(net.sigma) > 0, present(net.sigma) ** 2 / 2, 1e-13 * lax.stop_gradient(step) * premium)


def outside_layer(sigma: Scalar | None, points: Vector, step: Scalar) -> Vector:
    """The points, kept out of that layer."""
    return points if sigma is None else xp.where(sigma > 0, points, xp.maximum(points, 4e-11 * step))


def _at_node_below(values: Vector, position: Vector) -> Array:
    return xp.take(values, position.astype(int), mode="clip")


def ruin(net: NetProcess, mesh: Mesh, claims: Tabled, u: Vector, extent: Scalar) -> Estimate:
    """psi(u) and its rounding, for a process with a net profit."""
    premium = xp.where(net.profitable & (net.premium > 0), net.premium, net.outflow + net.scale)
    load, step = net.outflow / premium, mesh.step
    intensity = mesh.fit(net.rate * claims.tail)
    kernel_tail = mesh.integral_above(intensity, net.rate * claims.excess_beyond).times(1 / premium)
    if net.sigma is None:
        kernel, convolved, rough = mesh.moments(intensity) / premium, kernel_tail, kernel_tail
    else:
        diffusion = _diffusion(net, premium, step)
        once, twice = mesh.smoothed(intensity / diffusion, premium / diffusion)
        kernel, kernel_tail = once.moments, kernel_tail.plus(once.times(diffusion / premium))
        convolved = kernel_tail.plus(twice)
        rough = convolved.plus(mesh.decaying(premium / diffusion))
    forcing = load * present(kernel_tail.values)[mesh.at_nodes]
    smooth, rounding = solve_blocks(
        mesh.by_cell(kernel), mesh.by_cell((1 - load) * convolved.moments), forcing, step, extent
    )
    psi = (1 - load) * present(rough.values)[mesh.at_points] + smooth.at(u)
    return Estimate(psi, _at_node_below(rounding, u / step))


def scale_function(
    net: NetProcess, mesh: Mesh, claims: Tabled, discount: Scalar, x: Vector, extent: Scalar
) -> tuple[Scale, Array]:
    """W and the rounding of W'. The unknown is W', so that it has the scheme's full order at the barrier."""
    step, steps = mesh.step, mesh.steps
    if net.sigma is None:
        unit, atom = xp.where(net.premium > 0, net.premium, 1.0), 1.0
    else:
        unit, atom = _diffusion(net, net.premium, step), 0.0
    intensity = mesh.fit(discount + net.rate * claims.tail) / unit
    if net.sigma is None:
        kernel = convolved = rough = Profile(None, mesh.moments(intensity))
        rough_derivative = (discount + net.rate * claims.tail_at_points) / unit
    else:
        kernel, convolved = mesh.smoothed(intensity, net.premium / unit)
        rough = convolved.plus(mesh.decaying(net.premium / unit))
        rough_derivative = present(rough.values)[mesh.at_points]
    cells = mesh.by_cell(kernel.moments), mesh.by_cell(convolved.moments)
    smooth, rounding = solve_blocks(*cells, xp.zeros(steps + 1), step, extent)
    plain, weighted = xp.array(mesh.running_integrals(rough.moments)) + xp.array(smooth.running_integrals(x))
    value, derivative = atom + plain, rough_derivative + smooth.at(x)
    return Scale(value, derivative, x * value - weighted, unit), _at_node_below(rounding, x / step)
