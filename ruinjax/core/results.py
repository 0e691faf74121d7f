"""What a method returns."""

import enum
from typing import Any

import equinox as eqx
import numpy as np

from ruinjax.core.presentable import Presentable
from ruinjax.core.text import measured, table
from ruinjax.core.tracing import has_tracers
from ruinjax.core.types import Real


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


class Result(eqx.Module, Presentable):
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
    points: Real = None
    axis: str = eqx.field(static=True, default="point")
    quantity: str = eqx.field(static=True, default="value")

    @property
    def status(self) -> Status:
        """The worst status, if `vmap` has made this a batch. Inside a trace, use `ok` or `code`."""
        return list(Status)[int(np.max(self.code))]

    @property
    def ok(self) -> Real:
        return self.code == Status.OK.code

    def __str__(self) -> str:
        if self.points is None or has_tracers(self) or np.shape(self.points) != np.shape(self.value):
            return repr(self)
        cells = zip(*map(np.ravel, (self.points, self.value, self.error)), strict=True)
        rows = table([self.axis, self.quantity], [(f"{x:g}", measured(value, error)) for x, value, error in cells])
        kind = "one standard error" if self.statistical else "estimated error"
        note = " (where no path was ruined, the error is a 95% upper bound)" * (self.status == Status.NO_RUIN_SEEN)
        return f"{rows}\n\nmethod: {self.method} (+/- {kind})\nstatus: {self.status}{note}"

    def __repr__(self) -> str:
        if has_tracers(self):
            return f"Result({self.method}, traced)"
        with np.printoptions(threshold=12, precision=9):
            value = str(np.asarray(self.value))
        with np.printoptions(threshold=12, formatter={"float": "{:.1e}".format}):
            error = np.array2string(np.asarray(self.error))
        return f"Result(value={value}, error={error}, method={self.method}, status={self.status})"
