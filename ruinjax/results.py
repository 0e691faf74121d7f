"""What a method returns."""

import enum
from typing import Any

import equinox as eqx
import numpy as np

from ruinjax.tracing import Real, has_tracers


class Status(enum.StrEnum):
    """How a computation ended. The order is that of the codes that stand in for it under `jit` and `vmap`."""

    OK = "ok"
    NO_RUIN_SEEN = "no_ruin_seen"
    TOLERANCE_NOT_MET = "tolerance_not_met"
    STEP_LIMIT = "step_limit"
    INADMISSIBLE = "inadmissible"

    @property
    def code(self) -> int:
        return list(Status).index(self)


class Result(eqx.Module):
    """An answer in the shape of `u`.

    `error` is one standard error where `statistical` is true, and otherwise an estimate meant to exceed the true
    error. `diagnostics` is a record whose type depends on the method.
    """

    value: Real
    error: Real
    code: Real
    method: str = eqx.field(static=True)
    diagnostics: Any = None
    policy: Any = None
    statistical: bool = eqx.field(static=True, default=False)

    @property
    def status(self) -> Status:
        """The worst status, if `vmap` has made this a batch. Inside a trace, use `ok` or `code`."""
        return list(Status)[int(np.max(self.code))]

    @property
    def ok(self) -> Real:
        return self.code == Status.OK.code

    def __repr__(self) -> str:
        if has_tracers(self):
            return f"Result({self.method}, traced)"
        with np.printoptions(threshold=12, precision=9):
            value = str(np.asarray(self.value))
        with np.printoptions(threshold=12, formatter={"float": "{:.1e}".format}):
            error = np.array2string(np.asarray(self.error))
        return f"Result(value={value}, error={error}, method={self.method}, status={self.status})"
