"""Ruin and dividends as renewal equations g = f + k * g.

With n(y) = discount + rate P(Y > y), the kernel k is n / c without diffusion, and otherwise n convolved with
exp(-c y / D) / D, where D = sigma^2 / 2. The first terms of g's Neumann series hold its kinks and its boundary layer.
They are known exactly and taken out, so that the blocks interpolate only a smooth remainder.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ruinjax.core.types import Real
from ruinjax.methods.volterra.blocks import solve_blocks
from ruinjax.methods.volterra.mesh import Mesh, Profile
from ruinjax.models.net import NetProcess


class Scale(NamedTuple):
    """The scale function W at each point, its right derivative and its integral, all times `unit`."""

    value: Real
    slope: Real
    integral: Real
    unit: Real
    rounding: Real


def grid_step(net: NetProcess, extent: Real, steps: int) -> Real:
    """A step that covers `extent` and, on three levels, puts the cap on a block boundary. It moves with the cap."""
    least = lax.stop_gradient(extent) / steps * (1 + 1e-9)
    anchor = net.main_break(extent)
    count = jnp.floor(lax.stop_gradient(anchor) / (16 * least))
    return jnp.where(count > 0, anchor / (16 * jnp.maximum(count, 1)), least)


def _mesh(net: NetProcess, points: Real, step: Real, steps: int) -> Mesh:
    return Mesh(step, steps, points, jnp.concatenate([net.breaks(), net.share * net.law.landmarks()]))


def _diffusion(net: NetProcess, premium: Real, points: Real, step: Real) -> tuple[Real, Real]:
    """D and the points. A traced sigma of zero becomes a layer too thin to matter, with the points outside it."""
    width = 1e-13 * lax.stop_gradient(step)
    noisy = net.sigma > 0
    return jnp.where(noisy, net.sigma**2 / 2, width * premium), jnp.where(
        noisy, points, jnp.maximum(points, 50 * width)
    )


def ruin(net: NetProcess, u: Real, extent: Real, step: Real, steps: int) -> tuple[Real, Real]:
    """psi(u) and its rounding, for a process with a net profit."""
    premium = jnp.where(net.profitable & (net.premium > 0), net.premium, net.outflow + net.scale)
    load = net.outflow / premium
    if net.sigma is not None:
        diffusion, u = _diffusion(net, premium, u, step)
    mesh = _mesh(net, u, step, steps)
    intensity = mesh.fit(lambda y: net.rate * net.tail(y))
    kernel_tail = mesh.integral_above(intensity, net.rate * net.stop_loss(mesh.x[-1])).times(1 / premium)
    if net.sigma is None:
        kernel, convolved, rough = mesh.moments(intensity) / premium, kernel_tail, kernel_tail
    else:
        once, twice = mesh.smoothed(intensity / diffusion, premium / diffusion)
        kernel, kernel_tail = once.moments, kernel_tail.plus(once.times(diffusion / premium))
        convolved = kernel_tail.plus(twice)
        rough = convolved.plus(mesh.decaying(premium / diffusion))
    forcing = load * kernel_tail.values[mesh.at_nodes]
    smooth, rounding = solve_blocks(
        mesh.by_cell(kernel), mesh.by_cell((1 - load) * convolved.moments), forcing, step, extent
    )
    return (1 - load) * rough.values[mesh.at_points] + smooth.at(u), rounding[(u / step).astype(int)]


def scale_function(net: NetProcess, discount: Real, x: Real, extent: Real, step: Real, steps: int) -> Scale:
    """Solves for the derivative of W, so that the slope at the barrier has the scheme's full order."""
    if net.sigma is None:
        unit, atom = jnp.where(net.premium > 0, net.premium, 1.0), 1.0
    else:
        (unit, x), atom = _diffusion(net, net.premium, x, step), 0.0
    mesh = _mesh(net, x, step, steps)
    intensity = mesh.fit(lambda y: discount + net.rate * net.tail(y)) / unit
    if net.sigma is None:
        kernel = convolved = rough = Profile(None, mesh.moments(intensity))
        rough_slope = (discount + net.rate * net.tail(x)) / unit
    else:
        kernel, convolved = mesh.smoothed(intensity, net.premium / unit)
        rough = convolved.plus(mesh.decaying(net.premium / unit))
        rough_slope = rough.values[mesh.at_points]
    cells = mesh.by_cell(kernel.moments), mesh.by_cell(convolved.moments)
    smooth, rounding = solve_blocks(*cells, jnp.zeros(steps + 1), step, extent)
    plain, weighted = jnp.array(mesh.running_integrals(rough.moments)) + jnp.array(smooth.running_integrals(x))
    value, slope = atom + plain, rough_slope + smooth.at(x)
    return Scale(value, slope, x * value - weighted, unit, rounding[(x / step).astype(int)])
