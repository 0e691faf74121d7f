"""Double precision without touching JAX's settings, and telling numbers from tracers."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from ruinjax.core.arrays import PLAIN, is_numpy, xp
from ruinjax.core.arrays import has_tracers as has_tracers
from ruinjax.core.errors import InputError
from ruinjax.core.meshes import is_mesh_set, with_plain_types
from ruinjax.core.types import Real, Scalar, Tensor, Truth, Untyped, Vector

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


_is_outermost = contextvars.ContextVar("is_outermost", default=True)


def is_transformed() -> bool:
    """Whether any of JAX's transformations is in force."""
    return get_opaque_trace_state() != _UNTRACED


def is_staged() -> bool:
    """Whether a caller's jit is recording, so that even constants come back as tracers."""
    return is_transformed() and has_tracers(jax.device_put(np.int32(0)))


def outside_the_trace(function: Callable[P, T]) -> Callable[P, T]:
    """For a question about numbers that are known, whose answer a caller's jit must not record."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.core.eval_context():
            return function(*args, **kwargs)

    return wrapped


def peek(value: Real | Truth) -> np.ndarray | None:
    """The NumPy value if it is known, as it is under a plain `grad`; None under `jit` or `vmap`."""
    if isinstance(value, PLAIN):
        return np.asarray(value)
    try:
        return np.asarray(jax.lax.stop_gradient(value) if has_tracers(value) else value)
    except jax.errors.TracerArrayConversionError:
        return None


def hidden_as(value: Real, default: float) -> float:
    """For planning a shape: the number itself, or `default` if it is traced."""
    return default if has_tracers(value) else float(value)


def seen(value: Real | Truth) -> np.ndarray:
    """`peek`, for a value that fixes a shape or a route."""
    if (known := peek(value)) is None:
        raise InputError("problem: a traced value fixes the shape of this computation; keep it out of the arguments")
    return known


def has_hidden_values(tree: object) -> bool:
    """Whether `jit` or `vmap` keeps Python from steering by these values."""
    return is_staged() or any(peek(leaf) is None for leaf in jax.tree.leaves(tree))


def _as_numpy(leaf: object) -> object:
    return np.asarray(leaf)[()] if not isinstance(leaf, PLAIN) and isinstance(leaf, jax.Array) else leaf


def to_numpy(tree: T) -> T:
    return jax.tree.map(_as_numpy, tree)


def on_host(tree: T) -> T:
    """As NumPy unless a trace is in force, so that small steps on it compile nothing."""
    leaves, structure = jax.tree.flatten(tree)
    if all(isinstance(leaf, PLAIN) for leaf in leaves) or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return tree
    return jax.tree.unflatten(structure, map(_as_numpy, leaves))


def on_device(tree: T) -> T:
    """NumPy's arrays as JAX's, which a caller who has switched x64 on expects."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree)


def stop_gradient(value: T) -> T:
    """Numbers that are not traced stay as they are, since they may fix a shape."""
    if is_numpy() or not has_tracers(value):
        return value
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if has_tracers(leaf) else leaf, value)


def user_code_in(tree: object) -> list[Untyped]:
    """The parts that hold a user's function or law, the inner ones first."""
    found = []
    for part in jax.tree.leaves(tree, lambda part: getattr(type(part), "holds_code", False)):
        if getattr(type(part), "holds_code", False):
            found += [*user_code_in(list(vars(part).values())), part]
    return found


@contextlib.contextmanager
def outside_any_call(is_outside: bool = True) -> Iterator[None]:
    token = _is_outermost.set(is_outside)
    try:
        yield
    finally:
        _is_outermost.reset(token)


def with_usual_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """The formulas broadcast and mix whole numbers with floats, which a user may have told JAX to forbid."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.numpy_rank_promotion.value == "allow" and jax.numpy_dtype_promotion.value == "standard":
            return function(*args, **kwargs)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def no_mesh_unless_traced() -> contextlib.AbstractContextManager[None]:
    """A plain call steers from the host and picks its own devices, whatever `jax.set_mesh` has set."""
    return jax.set_mesh(None) if is_mesh_set() and not is_transformed() else contextlib.nullcontext()


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run in float64, on users' code as it is now. With x64 off, results are NumPy's and tracing is refused."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if _is_outermost.get():
            with outside_any_call(False), no_mesh_unless_traced():
                # On the caller's mesh, where the values that users' code reads have their types.
                for part in user_code_in((args, kwargs)):
                    part.retrace()
                return (with_plain_types(wrapped) if is_transformed() else wrapped)(*args, **kwargs)
        if jax.enable_x64.value:
            return function(*args, **kwargs)
        if has_tracers((args, kwargs)) or is_staged():
            raise InputError(
                "ruinjax needs double precision under jit, grad and vmap: "
                'call jax.config.update("jax_enable_x64", True) when your program starts'
            )
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return with_usual_promotion(wrapped)


def plain(value: Real) -> Scalar:
    """A Python float, unless it is traced."""
    return value if has_tracers(value) else float(value)


def stacked(*values: Real) -> Vector:
    """One flat array of these."""
    return xp.concatenate([xp.asarray(value, float).ravel() for value in values])


def chosen(condition: Truth, new: T, old: T) -> T:
    """`where` on each leaf of two pytrees."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), new, old)


def while_true(condition: Callable[[T], Truth], step: Callable[[T], T], state: T) -> T:
    """A loop in Python for known numbers, and in JAX for traced ones."""
    if has_tracers(state):
        return jax.lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def only_if(condition: Truth, compute: Callable[[], Scalar]) -> Scalar:
    """What `compute` gives, or 0 without running it."""
    if has_tracers(condition):
        return jax.lax.cond(condition, compute, lambda: 0.0)
    return compute() if condition else 0.0


def absolute(value: Real) -> Tensor:
    """`abs`, with a type that mypy can follow."""
    return cast(Tensor, abs(value))
