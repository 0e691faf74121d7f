"""The base of everything a user states: checked when built, immutable, and a pytree."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Self, TypedDict, TypeVar, Unpack, cast, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ruinjax.core.errors import FieldError, nearest, wrong
from ruinjax.core.features import NONE, Features
from ruinjax.core.gradients import Gradients
from ruinjax.core.tracing import has_tracers, peek, seen
from ruinjax.core.types import Document, Scalar, Tensor, Truth, Vector

T = TypeVar("T")


class Node(eqx.Module):
    """A module with Python's own methods. Equinox would build a module for each, which takes longer than most run."""

    __getattribute__ = object.__getattribute__


class Spec(Node):
    """An object that can be rebuilt from its constructor's arguments."""

    is_plain_data: ClassVar[bool] = True
    """False if it holds a function, which no file can."""
    stored_if_set: ClassVar[tuple[str, ...]] = ()
    """Arguments newer than format 1. Files leave them out at their defaults, so that older studies stay the same."""

    needs_jax: ClassVar[bool] = False
    """True if its formulas cannot run in NumPy, as a user's need not."""
    gradients: ClassVar[Gradients | None] = None
    """Its simulated derivatives. With None, no problem that holds it has any."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls.needs_jax = cls.needs_jax or not cls.__module__.startswith("ruinjax.")
        if "__init__" in vars(cls):
            cls.__init__ = _naming_fields(vars(cls)["__init__"])  # type: ignore[method-assign]

    @classmethod
    def constructor_for(cls, names: Iterable[str]) -> Callable[..., "Spec"]:
        """What builds this from keywords with these names."""
        return cls

    @property
    def features(self) -> Features:
        return NONE

    def arguments(self) -> Document:
        return {name: getattr(self, name) for name in _field_names(type(self).__init__)}

    def replace(self, changes: Mapping[str, object]) -> Self:
        """A checked copy with fields changed. Nested fields have dotted names, such as "model.claims.shape"."""
        arguments = self.arguments()
        nested: dict[str, Document] = {}
        for path, value in changes.items():
            name, _, rest = path.partition(".")
            if name not in arguments:
                raise wrong("field", path, f"{type(self).__name__} has no such field; {nearest(name, arguments)}")
            if rest:
                nested.setdefault(name, {})[rest] = value
            else:
                arguments[name] = value
        for name, inner in nested.items():
            arguments[name] = _replaced(name, arguments[name], inner)
        return type(self)(**arguments)

    def __repr__(self) -> str:
        with np.printoptions(threshold=8):
            fields = ", ".join(
                f"{name}={_shown(value)}" for name, value in self.arguments().items() if value is not None
            )
        return f"{type(self).__name__}({fields})"


def _shown(value: object) -> str:
    return value.__name__ if inspect.isfunction(value) else repr(value)


@functools.cache
def _field_names(init: Callable[..., None]) -> list[str]:
    return [name for name in list(inspect.signature(init).parameters)[1:] if not name.startswith("_")]


def _naming_fields(init: Callable[..., None]) -> Callable[..., None]:
    """Turns Python's bare complaint about arguments into one that lists the fields."""

    @functools.wraps(init)
    def checked(self: Spec, *args: object, **kwargs: object) -> None:
        if not args and (other := type(self).constructor_for(kwargs)) is not type(self):
            args, kwargs = (), other(**kwargs).arguments()
        try:
            init(self, *args, **kwargs)
        except TypeError as error:
            if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
                raise
            names = _field_names(init)
            unknown = [name for name in kwargs if name not in names]
            cause = f"has no field {unknown[0]!r}" if unknown else str(error).partition("() ")[2]
            if not unknown and " given" in cause:
                # Python's own count includes self.
                cause = f"takes at most {init.__code__.co_argcount - 1} arguments by position, but got {len(args)}"
            also = ", or mean and sd" * hasattr(self, "matching_moments")
            raise FieldError(f"{type(self).__name__} {cause}; it takes {', '.join(names)}{also}") from None

    return checked


def parts_of(owner: object) -> dict[str, object]:
    """What a dotted name can reach inside `owner`: fields, keys or positions."""
    if isinstance(owner, Spec):
        return owner.arguments()
    if isinstance(owner, Mapping):
        return {str(key): part for key, part in owner.items()}
    return {str(index): part for index, part in enumerate(owner)} if isinstance(owner, list | tuple) else {}


def field_value(owner: object, path: str) -> PyTree:
    """The value at a dotted name."""
    for name in path.split("."):
        if name not in (parts := parts_of(owner)):
            raise wrong(
                "field", path, f"is no field here; {nearest(name, parts) if parts else 'state its owner first'}"
            )
        owner = parts[name]
    return owner


def _replaced(name: str, owner: object, changes: dict[str, object]) -> object:
    if isinstance(owner, Spec):
        return owner.replace(changes)
    if not (parts := parts_of(owner)):
        raise wrong(name, owner, f"has no field {next(iter(changes))!r}; state {name} in full first")
    nested: dict[str, Document] = {}
    for path, value in changes.items():
        key, _, rest = path.partition(".")
        if key not in parts:
            raise wrong("field", f"{name}.{path}", f"is no part of {name}; {nearest(key, parts)}")
        if rest:
            nested.setdefault(key, {})[rest] = value
        else:
            parts[key] = value
    parts |= {key: _replaced(key, parts[key], inner) for key, inner in nested.items()}
    if isinstance(owner, Mapping):
        return dict(zip(owner, parts.values(), strict=True))
    remake: Callable[..., object] = getattr(owner, "_make", type(owner))
    return remake(parts.values())


class Range(TypedDict, total=False):
    above: float
    least: float
    most: float
    infinite: bool


def array(
    field: str,
    value: object,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
    infinite: bool = False,
) -> Tensor:
    """`value` as float64, refused unless every entry lies within the bounds. Unknown traced values pass."""
    traced = has_tracers(value)
    try:
        result = jnp.asarray(value, float) if traced else np.array(value)
    except ValueError:
        raise wrong(field, value, "must be a number or a rectangular list of numbers") from None
    if not traced:
        if result.dtype.kind not in "iuf" or result.size == 0:
            raise wrong(field, value, "must be a number, or a list of numbers that is not empty")
        result = result.astype(float)
    known = peek(result)
    if known is None:
        # A value that cannot be refused here becomes NaN, as does its derivative. The result's status says so.
        is_valid = (result > above) & (result >= least) & (result <= most) & (jnp.isfinite(result) | infinite)
        result = result * jnp.where(is_valid, 1, jnp.nan)
    else:
        for bad, advice in (
            (np.isnan(known), "must be a number, not NaN"),
            (np.isinf(known) & ((known < 0) | (not infinite)), "must be finite"),
            (known <= above, f"must be greater than {above:g}"),
            (known < least, f"must be at least {least:g}"),
            (known > most, f"must be at most {most:g}"),
        ):
            if bad.any():
                place = "".join(f"[{index}]" for index in np.argwhere(bad)[0]) if known.ndim else ""
                raise wrong(field + place, float(known[bad][0]), advice)
    return result


def _is_finite_within(
    value: float, above: float = -math.inf, least: float = -math.inf, most: float = math.inf, **_: bool
) -> bool:
    """Spares most numbers the making of arrays, which a sweep would pay for at every point."""
    return above < value < math.inf and least <= value <= most


@overload
def number(field: str, value: float, **bounds: Unpack[Range]) -> float: ...
@overload
def number(field: str, value: object, **bounds: Unpack[Range]) -> Scalar: ...
def number(field: str, value: object, **bounds: Unpack[Range]) -> Scalar:
    """One number, checked as `array` does: a float, or under a trace a tracer."""
    if isinstance(value, float) and _is_finite_within(value, **bounds):
        return float(value)
    result = array(field, value, **bounds)
    if result.ndim:
        raise wrong(field, value, "must be a single number; use jax.vmap for a batch")
    return result if has_tracers(result) else float(result)


def whole(field: str, value: object, least: int, most: int) -> int:
    """A count. Floats such as 1e6 are accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise wrong(field, value, "must be a whole number")
    count = int(cast(float, value))
    if not least <= count <= most:
        raise wrong(field, value, f"must lie between {least:,} and the limit of {most:,}")
    return count


def choice(field: str, value: object, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise wrong(field, value, f"unknown; {nearest(value, options)}")
    return value


@overload
def instance(field: str, value: object, kind: type[T], example: str) -> T: ...
@overload
def instance(field: str, value: T, kind: tuple[type, ...], example: str) -> T: ...
def instance(field: str, value: object, kind: type | tuple[type, ...], example: str) -> object:
    if not isinstance(value, kind):
        raise wrong(field, value, f"must be {example}")
    return value


def probabilities(field: str, value: object) -> Vector:
    result = array(field, value, least=0)
    if result.ndim != 1:
        raise wrong(field, value, "must be a flat list of probabilities")
    if known_true(abs(result.sum() - 1) > 1e-9):
        raise wrong(field, value, f"must sum to 1, but the sum is {seen(result).sum():.10g}")
    return result / result.sum()


def known_true(condition: Truth) -> bool:
    """True if `condition` can be seen to hold anywhere; False if it does not, or is hidden by a trace."""
    if isinstance(condition, bool | np.bool_):
        return bool(condition)
    known = peek(condition)
    return known is not None and bool(known.any())


def unless(value: T, absent: float) -> T | None:
    """None in place of the value that switches a feature off, so that the pytree's structure shows the choice."""
    return None if not has_tracers(value) and value == absent else value


def swapped(module: T, **fields: object) -> T:
    """A copy with other fields and no checks, for values that are known to be valid."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy
