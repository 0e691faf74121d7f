"""From objects to what strict JSON can hold."""

import dataclasses
import math
from collections.abc import Mapping
from typing import overload

import numpy as np

from ruinjax.core.functions import name_of
from ruinjax.core.results import Result
from ruinjax.core.spec import Spec
from ruinjax.core.types import Document
from ruinjax.study.fingerprint import fingerprint
from ruinjax.verbs.annual.figures import CoverFigures, Figure, Summary


def _is_set(field: object) -> bool:
    return bool(np.any(np.asarray(field))) and not np.all(field == math.inf)


@overload
def to_plain(value: Mapping[str, object]) -> Document: ...
@overload
def to_plain(value: object) -> object: ...
def to_plain(value: object) -> object:
    """Stated objects come back through `from_plain`."""
    if isinstance(value, Spec):
        given = {name: field for name, field in value.arguments().items() if field is not None}
        given = {name: field for name, field in given.items() if name not in value.stored_if_set or _is_set(field)}
        is_own = not type(value).__module__.startswith("ruinjax.")
        return {
            "type": type(value).__name__,
            **to_plain(given),
            **({"code": fingerprint(type(value))} if is_own else {}),
        }
    if callable(value):
        return {"type": "function", "name": name_of(value), "code": fingerprint(value)}
    if dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value))
        plain = {name: to_plain(getattr(value, name)) for name in fields}
        if isinstance(value, Result):
            del plain["code"]
            plain = {name: field for name, field in plain.items() if name != "notes" or field}
            plain["status"] = str(value.status)
        return plain
    if isinstance(value, Figure | Summary | CoverFigures):
        return to_plain(value._asdict())
    if isinstance(value, Mapping):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return to_plain(np.asarray(value).tolist())
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
