"""Gauss-Legendre rules."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ruinjax.tracing import Real


@functools.cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def panels(function: Callable[[Real], Real], edges: Real, count: int) -> Real:
    """The integral of `function` over each interval between sorted `edges`."""
    nodes, weights = gauss(count)
    widths = jnp.diff(edges)
    return function(edges[..., :-1, None] + widths[..., None] * nodes) @ weights * widths
