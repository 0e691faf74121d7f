"""Reading a traced program: a digest of what it computes, and whether its result can jump."""

import hashlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.extend.core import Literal

from ruinjax.core.types import Untyped

_JUMPS = frozenset(
    {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin", "rem", "lt_to", "le_to"}
)
# JAX writes these with comparisons, but they are continuous.
_CONTINUOUS = frozenset({"leaky_relu", "elu", "selu", "celu", "hard_tanh", "_interp", "softplus", "sparse_plus"})


def _values(constant: Untyped) -> str:
    if isinstance(constant, jax.core.Tracer):
        return f"traced {id(constant)}"
    if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    return "" if constant is None else hashlib.sha256(np.asarray(constant).tobytes()).hexdigest()


def _words(thing: Untyped) -> Iterator[str]:
    """JAX's own print leaves out the constants of inner programs, and holds addresses."""
    if hasattr(thing, "eqns"):
        yield from map(_values, getattr(thing, "consts", ()))
        jaxpr: Untyped = thing.jaxpr if hasattr(thing, "jaxpr") else thing
        made = [*jaxpr.constvars, *jaxpr.invars, *(out for eqn in jaxpr.eqns for out in eqn.outvars)]
        numbers = {id(variable): str(number) for number, variable in enumerate(made)}
        yield from (variable.aval.str_short() for variable in made)
        steps: list[Untyped] = [(eqn.primitive.name, eqn.invars, eqn.params) for eqn in jaxpr.eqns]
        for name, inputs, settings in [*steps, ("return", jaxpr.outvars, {})]:
            yield name
            yield from (_values(one.val) if isinstance(one, Literal) else numbers[id(one)] for one in inputs)
            yield from _words([settings[key] for key in sorted(settings) if key != "name"])
    elif isinstance(thing, list | tuple):
        yield from (word for part in thing for word in _words(part))
        yield ")"
    elif isinstance(thing, np.ndarray):
        yield _values(thing)
    elif thing is None or isinstance(thing, str | int | float | np.generic | np.dtype):
        yield str(thing)


def digest_of(jaxpr: Untyped, constants: Sequence[object], more: str = "") -> str:
    return hashlib.sha256("|".join([*_words(jaxpr), *map(_values, constants), more]).encode()).hexdigest()[:32]


def may_jump(jaxpr: Untyped, constants: Sequence[bool], inputs: Sequence[bool]) -> tuple[bool, list[bool]]:
    """Whether a value that follows from those marked True is compared or rounded, and which results follow too."""
    marked = {
        id(one) for one, mark in zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True) if mark
    }
    jumps = False
    for eqn in jaxpr.eqns:
        marks, name = [id(one) in marked for one in eqn.invars], eqn.primitive.name
        if not any(marks):
            continue
        results = [True] * len(eqn.outvars)
        is_cast = name == "convert_element_type" and np.dtype(eqn.params["new_dtype"]).kind != "f"
        jumps |= name in _JUMPS or (is_cast and eqn.invars[0].aval.dtype.kind == "f")
        is_trusted = name.startswith("custom_") or eqn.params.get("name") in _CONTINUOUS
        parts = () if is_trusted else jax.tree.leaves(eqn.params, lambda part: hasattr(part, "eqns"))
        for inner in (part.jaxpr if hasattr(part, "jaxpr") else part for part in parts if hasattr(part, "eqns")):
            is_call = name in ("jit", "pjit")
            found = may_jump(inner, [False] * len(inner.constvars), marks if is_call else [True] * len(inner.invars))
            jumps, results = jumps or found[0], found[1] if is_call else results
        marked |= {id(one) for one, mark in zip(eqn.outvars, results, strict=True) if mark}
    return jumps, [id(one) in marked for one in jaxpr.outvars]
