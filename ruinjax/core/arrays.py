"""`xp`, for formulas that serve both JAX's kernels and the small set-up work that a plain call does in NumPy."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

P = ParamSpec("P")
T = TypeVar("T")

_is_numpy = contextvars.ContextVar("is_numpy", default=False)
is_numpy = _is_numpy.get


class _InForce:
    """`jax.numpy`, or NumPy while `using_numpy`."""

    def __getattr__(self, name: str) -> object:
        return getattr(np if is_numpy() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _InForce()


@contextlib.contextmanager
def using_numpy(is_on: bool = True) -> Iterator[None]:
    """The formulas compute both sides of a `where`, so NumPy is as silent about infinities as JAX is."""
    token = _is_numpy.set(is_on)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _is_numpy.reset(token)


def either(in_jax: Callable[P, T], in_numpy: Callable[..., object]) -> Callable[P, T]:
    """A function that the two libraries spell differently."""

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return cast(T, in_numpy(*args, **kwargs)) if is_numpy() else in_jax(*args, **kwargs)

    return call


def entrywise_in_numpy(function: Callable[..., object]) -> Callable[..., np.ndarray]:
    """`np.vectorize` would pass Python's floats, which raise where NumPy's turn infinite."""

    def call(*args: ArrayLike) -> np.ndarray:
        entries = np.broadcast(*args)
        return np.reshape([function(*entry) for entry in entries], entries.shape)

    return call


entrywise = either(jnp.vectorize, entrywise_in_numpy)


def _map_in_numpy(function: Callable[..., T], batch: object) -> T:
    leaves, structure = jax.tree.flatten(batch)
    found = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.array(parts), *found)


def _loop_in_numpy(first: int, end: int, body: Callable[[int, T], T], state: T) -> T:
    return functools.reduce(lambda now, step: body(step, now), range(first, end), state)


def _iterate_in_jax(step: Callable[[T], T], start: T, most: int) -> T:
    """`most` steps towards a fixed point, which is one number. NumPy stops on reaching it."""
    return lax.fori_loop(0, most, lambda _, now: step(now), start)


def _iterate_in_numpy(step: Callable[[float], float], now: float, most: int) -> float:
    for _ in range(most):
        before, now = now, step(now)
        if abs(now - before) <= 1e-14 * abs(now):
            break
    return now


iterated = either(_iterate_in_jax, _iterate_in_numpy)
mapped = either(lax.map, _map_in_numpy)
repeated = either(lax.fori_loop, _loop_in_numpy)
