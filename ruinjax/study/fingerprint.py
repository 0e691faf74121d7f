"""The description of a user's code that the folders of format 1 hold, so that they can still be resumed."""

import functools
import hashlib
import itertools
import types
from collections.abc import Iterable, Mapping

import jax
import numpy as np

from ruinjax.core.functions import name_of

_DEPTH = 6


def fingerprint(function: object) -> str:
    """A digest of the code and of the values that it closes over or names. Moving or commenting it changes nothing."""
    return hashlib.sha256(_described(function, _DEPTH).encode()).hexdigest()[:32]


def _described(thing: object, depth: int) -> str:
    def each(parts: Iterable[object]) -> str:
        return f"({','.join(_described(part, depth - 1) for part in parts)})"

    if thing is None or isinstance(thing, str | bytes | int | float | complex):
        return repr(thing)
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        thing = jax.random.key_data(thing)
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
