"""Compiling and double precision without touching JAX's settings, and telling numbers from tracers."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ruinjax.core.errors import InputError
from ruinjax.core.types import Real, Tensor, Truth, Vector

P = ParamSpec("P")
T = TypeVar("T")


def has_tracers(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether a caller's jit is recording, so that even constants come back as tracers."""
    return has_tracers(jax.device_put(np.int32(0)))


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


def on_host(tree: T) -> T:
    """As NumPy unless a trace is in force, so that small steps on it compile nothing."""
    return tree if has_tracers(tree) else to_numpy(tree)


def without_slope(value: T) -> T:
    return jax.lax.stop_gradient(value) if has_tracers(value) else value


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


@functools.cache
def _quick_compilation(is_brief: bool) -> dict[str, bool | int] | None:
    """XLA's plain CPU code generator compiles the solvers in half the time, and they run as fast."""
    options = {"xla_cpu_use_fusion_emitters": False, **({"xla_backend_optimization_level": 0} if is_brief else {})}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options


def compiled(*static: str, brief_below: int = 0) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these arguments static. Only an outermost jit may have compiler options.

    A call whose largest array or count is below `brief_below` is over too soon to repay optimised machine code.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.cache
        def jitted(is_nested: bool, is_brief: bool) -> Callable[..., T]:
            options = None if is_nested else _quick_compilation(is_brief)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> T:
            leaves = jax.tree.leaves((args, kwargs))
            is_brief = brief_below > 0 and all(
                (leaf if type(leaf) is int else np.size(leaf)) < brief_below for leaf in leaves
            )
            return jitted(has_tracers(leaves) or is_staged(), is_brief)(*args, **kwargs)

        return call

    return decorate


def formula(function: Callable[..., PyTree]) -> Callable[..., Tensor]:
    """A jitted float64 method of a pytree whose other arguments are numbers or lists of numbers."""
    kernel = compiled(brief_below=1000)(function)

    def as_floats(value: Real) -> Tensor:
        return library_for(value).asarray(value, float)

    @double_precision
    @functools.wraps(function)
    def wrapped(self: object, *args: Real, **kwargs: Real) -> Real:
        return kernel(self, *map(as_floats, args), **{name: as_floats(value) for name, value in kwargs.items()})

    return cast(Callable[..., Tensor], wrapped)


def in_pieces(function: Callable[..., Real], x: Real) -> np.ndarray:
    """An entrywise `formula` on any array, in pieces of two sizes only. The smaller one is quick to compile."""
    flat = np.ravel(x)
    size = 992 if flat.size < 20_000 else 16_384
    padded = np.pad(flat, (0, -flat.size % size), mode="edge").reshape(-1, size) if flat.size else flat
    return np.concatenate([np.zeros(0), *(function(piece) for piece in padded)])[: flat.size].reshape(np.shape(x))


def library_for(*values: object) -> Any:
    """NumPy unless a value is traced, so that set-up work in a plain call compiles nothing."""
    return jnp if has_tracers(values) else np


def stacked(*values: Real) -> Vector:
    """One flat array of these."""
    library = library_for(values)
    return library.concatenate([library.ravel(library.asarray(value, float)) for value in values])


def chosen(condition: Truth, new: T, old: T) -> T:
    """`jnp.where` on each leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
