"""A period up to a check date whose claims have a gamma density that is smooth on the lattice."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruinjax.claims.gamma_jumps import GammaJumps
from ruinjax.core.arrays import using_numpy
from ruinjax.core.types import Scalar, Vector
from ruinjax.models.net import NetProcess
from ruinjax.numerics.compound import Circle

_DAMPING = 23.0
_NEGLIGIBLE_EXPONENT = -40.0
# Gregory's rule of order 6: the trapezoid rule, with these weights at the end where the integrand is cut off.
_END_WEIGHTS = np.array([95 / 288, 317 / 240, 23 / 30, 793 / 720, 157 / 160])


def are_smooth(nets: NetProcess, floors: Vector | None, length: Scalar, step: Scalar) -> bool:
    """Whether these gamma processes have nothing too fine for the lattice over `length`, nor an atom at a floor."""
    law, shape = cast(GammaJumps, nets.law), nets.rate * length
    with using_numpy():
        fastest = shape * law.exponent(np.pi * 1j / np.asarray(step)).real
    if not np.all(fastest < _NEGLIGIBLE_EXPONENT):
        return False
    # Chernoff's bound on the chance of claims below this part of their mean.
    part = np.clip(0 if floors is None else floors / nets.outflow, 1e-300, 1)
    return bool(np.all(shape * (1 - part + np.log(part)) < _NEGLIGIBLE_EXPONENT))


def loss_transform(net: NetProcess, length: Scalar, step: Scalar, size: int) -> Array:
    """Of the claims less the premium, which so needs no rounding to whole steps."""
    s = -Circle(size, _DAMPING).log_z / step
    noise = 0 if net.sigma is None else (net.sigma * s) ** 2 / 2
    return jnp.exp(length * (net.rate * cast(GammaJumps, net.law).exponent(s) + net.premium * s + noise))


def survive_smoothly(loss: Vector, survival: Vector) -> Array:
    """E survival(U) over U >= 0 at the period's end. Nodes within a period's premium of the top are out of range."""
    circle = Circle(len(survival), _DAMPING)
    weights = np.concatenate([_END_WEIGHTS, np.ones(len(survival) - len(_END_WEIGHTS))])
    return circle.masses(loss * circle.transform(survival * weights))
