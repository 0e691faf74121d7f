"""Double precision without touching JAX's settings, and telling numbers from tracers."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.errors import InputError

# A Python number, a NumPy array or a JAX array: which one depends on the caller's transformation and x64 setting.
Real: TypeAlias = Any
P = ParamSpec("P")
T = TypeVar("T")


def has_tracers(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether a caller's jit is recording, so that even constants come back as tracers."""
    return has_tracers(jnp.negative(np.int32(0)))


def peek(value: Real) -> Any:
    """The NumPy value if it is known, as it is under a plain `grad`; None under `jit` or `vmap`."""
    try:
        return np.asarray(jax.lax.stop_gradient(value) if has_tracers(value) else value)
    except jax.errors.TracerArrayConversionError:
        return None


def has_hidden_values(tree: object) -> bool:
    """Whether `jit` or `vmap` keeps Python from steering by these values."""
    return is_staged() or any(peek(leaf) is None for leaf in jax.tree.leaves(tree))


def to_numpy(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf, tree)


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run in float64. With x64 off, a plain call returns NumPy arrays and a traced one is refused."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.enable_x64.value:
            return function(*args, **kwargs)
        if has_tracers((args, kwargs)) or is_staged():
            raise InputError(
                "ruinjax needs double precision under jit, grad and vmap: "
                'call jax.config.update("jax_enable_x64", True) when your program starts'
            )
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return wrapped


def formula(function: Callable[..., Real]) -> Callable[..., Real]:
    """A jitted float64 method of a pytree whose other arguments are numbers or lists of numbers."""
    compiled = jax.jit(function)

    def as_floats(value: Real) -> Real:
        return jnp.asarray(value, float) if has_tracers(value) else np.asarray(value, float)

    @double_precision
    @functools.wraps(function)
    def wrapped(self: object, *args: Real, **kwargs: Real) -> Real:
        return compiled(self, *map(as_floats, args), **{name: as_floats(value) for name, value in kwargs.items()})

    return wrapped
