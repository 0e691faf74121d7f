"""Users' functions: trying them out early, and telling one from another in a stored file."""

import functools
import hashlib
import itertools
import types
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from ruinjax.core.errors import InputError, wrong

_DEPTH = 6


def try_out(field: str, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The shapes that `function` returns, or an error that says why JAX cannot trace it."""
    if not callable(function):
        raise wrong(field, function, "must be a function")
    cause: Exception
    try:
        with jax.enable_x64(True):
            return jax.eval_shape(lambda *given: function(*given), *arguments)
    except jax.errors.TracerBoolConversionError as error:
        cause, advice = error, "it branches on a value with if, and, or, min or max; use jnp.where or jnp.maximum"
    except (jax.errors.TracerArrayConversionError, jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause, advice = error, "it hands a value to NumPy, math, int or float; use jax.numpy throughout"
    except InputError:
        raise
    except Exception as error:
        cause, advice = error, f"it raised {type(error).__name__}: {error}"
    raise InputError(f"{field} = {name_of(function)}: JAX cannot trace this function, because {advice}") from cause


def name_of(function: object) -> str:
    return getattr(function, "__qualname__", type(function).__name__)


def fingerprint(function: object) -> str:
    """A digest of the code and of the values that it closes over or names. Moving or commenting it changes nothing."""
    return hashlib.sha256(_described(function, _DEPTH).encode()).hexdigest()[:32]


def _described(thing: object, depth: int) -> str:
    def each(parts: Iterable[object]) -> str:
        return f"({','.join(_described(part, depth - 1) for part in parts)})"

    if thing is None or isinstance(thing, str | bytes | int | float | complex):
        return repr(thing)
    if isinstance(thing, np.ndarray | np.generic | jax.Array):
        return f"{np.shape(thing)}{hashlib.sha256(np.asarray(thing).tobytes()).hexdigest()}"
    if depth == 0 or isinstance(thing, types.ModuleType):
        return getattr(thing, "__name__", "")
    if isinstance(thing, types.CodeType):
        return thing.co_code.hex() + repr(thing.co_names) + each(thing.co_consts)
    if isinstance(thing, Mapping):
        return repr(list(thing)) + each(thing.values())
    if isinstance(thing, list | tuple | set | frozenset):
        return each(sorted(thing, key=repr) if isinstance(thing, set | frozenset) else thing)
    if isinstance(thing, functools.partial):
        return each([thing.func, thing.args, thing.keywords])
    if isinstance(thing, types.MethodType):
        return each([thing.__func__, thing.__self__])
    if hasattr(thing, "__wrapped__"):
        return _described(thing.__wrapped__, depth)
    owner = thing if isinstance(thing, type | types.FunctionType) else type(thing)
    if str(owner.__module__).partition(".")[0] in ("jax", "jaxlib", "numpy", "equinox", "builtins", "ruinjax"):
        return name_of(owner) + ("" if owner is thing else each(getattr(thing, "__dict__", {}).values()))
    if isinstance(thing, types.FunctionType):
        named = [thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__]
        closed = [cell.cell_contents for cell in thing.__closure__ or ()]
        return each([thing.__code__, thing.__defaults__, thing.__kwdefaults__, *closed, *named])
    methods = [
        part for name, part in vars(owner).items() if callable(part) and (name == "__call__" or name[:2] != "__")
    ]
    return each([*methods, *([] if owner is thing else getattr(thing, "__dict__", {}).values())])


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *itertools.chain.from_iterable(inner)]


class Traced:
    """A function as a static part of a pytree. It is compiled anew once a value that it refers to has changed."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function, self.digest = function, fingerprint(function)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self.digest == other.digest and self._code is other._code

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def _code(self) -> object:
        """Only a plain function that closes over nothing is sure to be the same whenever its digest is."""
        is_plain = isinstance(self.function, types.FunctionType) and not self.function.__closure__
        return self.function.__code__ if is_plain else self.function
