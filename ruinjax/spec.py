"""The base of everything a user states: checked when built, immutable, and a pytree."""

import inspect
import math
import numbers
from typing import Any, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ruinjax.errors import nearest, wrong
from ruinjax.tracing import Real, has_tracers, peek

T = TypeVar("T")


class Spec(eqx.Module):
    """An object that can be rebuilt from its constructor's arguments."""

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in list(inspect.signature(type(self).__init__).parameters)[1:]}

    def replace(self, changes: dict[str, Any]) -> Self:
        """A checked copy with fields changed. Nested fields have dotted names, such as "model.claims.shape"."""
        arguments = self.arguments()
        nested: dict[str, dict[str, Any]] = {}
        for path, value in changes.items():
            name, _, rest = path.partition(".")
            if name not in arguments:
                raise wrong("field", path, f"{type(self).__name__} has no such field; {nearest(name, arguments)}")
            if rest:
                nested.setdefault(name, {})[rest] = value
            else:
                arguments[name] = value
        for name, inner in nested.items():
            if not isinstance(arguments[name], Spec):
                raise wrong(name, arguments[name], f"has no field {next(iter(inner))!r}; state {name} in full first")
            arguments[name] = arguments[name].replace(inner)
        return type(self)(**arguments)

    def __repr__(self) -> str:
        with np.printoptions(threshold=8):
            fields = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items() if value is not None)
        return f"{type(self).__name__}({fields})"


def array(
    field: str,
    value: Any,
    *,
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
    infinite: bool = False,
) -> Real:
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
    if known is not None:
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


def number(field: str, value: Any, **bounds: Any) -> Real:
    """One number, checked as `array` does."""
    result = array(field, value, **bounds)
    if result.ndim:
        raise wrong(field, value, "must be a single number; use jax.vmap for a batch")
    return result if has_tracers(result) else float(result)


def whole(field: str, value: Any, least: int, most: int) -> int:
    """A count. Floats such as 1e6 are accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise wrong(field, value, "must be a whole number")
    count = int(value)  # type: ignore[call-overload]
    if not least <= count <= most:
        raise wrong(field, value, f"must lie between {least:,} and the limit of {most:,}")
    return count


def choice(field: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise wrong(field, value, f"unknown; {nearest(value, options)}")
    return value


def instance(field: str, value: T, kind: type | tuple[type, ...], example: str) -> T:
    if not isinstance(value, kind):
        raise wrong(field, value, f"must be {example}")
    return value


def probabilities(field: str, value: Any) -> Real:
    result = array(field, value, least=0)
    if result.ndim != 1:
        raise wrong(field, value, "must be a flat list of probabilities")
    if known_true(abs(result.sum() - 1) > 1e-9):
        raise wrong(field, value, f"must sum to 1, but the sum is {peek(result).sum():.10g}")
    return result / result.sum()


def known_true(condition: Real) -> bool:
    """True if `condition` can be seen to hold anywhere; False if it does not, or is hidden by a trace."""
    known = peek(condition)
    return known is not None and bool(known.any())


def unless(value: Real, absent: float) -> Real:
    """None in place of the value that switches a feature off, so that the pytree's structure shows the choice."""
    return None if not has_tracers(value) and value == absent else value
