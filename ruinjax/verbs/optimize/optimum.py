"""What a search returns."""

import dataclasses

import numpy as np
from jaxtyping import PyTree

from ruinjax.core.presentable import Presentable
from ruinjax.core.text import measured, table
from ruinjax.problems.problem import Problem


@dataclasses.dataclass(frozen=True)
class History:
    """Each field and the answer, by step and by start."""

    parameters: dict[str, np.ndarray]
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class TargetReport:
    """`cost` is the dividends given up for the target, against the `unconstrained` optimum."""

    probability: float
    ruin: float
    ruin_error: float
    binds: bool
    cost: float
    unconstrained: dict[str, float]


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum(Presentable):
    """`status` is "converged", "at_bound", "not_converged" or "infeasible", and `message` puts it in words.

    `value` and `error` come from solving `problem`, which holds the `parameters`, anew. `at_bounds` maps a field that
    ended on a bound to "low" or "high". An infeasible search returns the point nearest to the target, and NaN.
    """

    parameters: dict[str, PyTree]
    value: float
    error: float
    status: str
    message: str
    at_bounds: dict[str, str]
    method: str
    problem: Problem
    history: History
    target: TargetReport | None = None

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        rows = [
            (name, f"{value:.7g}" if isinstance(value, float) else "trained") for name, value in self.parameters.items()
        ]
        rows.append((self.problem.quantity, measured(self.value, self.error)))
        if self.target is not None:
            rows.append(
                (f"ruin (target {self.target.probability:g})", measured(self.target.ruin, self.target.ruin_error))
            )
        return [(["", "optimum"], list(map(list, rows)))]

    def __repr__(self) -> str:
        return f"{table(*self.tables()[0])}\n\nmethod: {self.method}\nstatus: {self.status} ({self.message})"


@dataclasses.dataclass(frozen=True, repr=False)
class Frontier(Presentable):
    """The most dividends for each limit on ruin."""

    optima: list[Optimum]

    @property
    def ruin(self) -> np.ndarray:
        return np.array([optimum.target.ruin for optimum in self.optima if optimum.target])

    @property
    def dividends(self) -> np.ndarray:
        return np.array([optimum.value for optimum in self.optima])

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        rows = [
            [f"{o.target.probability:g}", f"{o.target.ruin:.6g}", measured(o.value, o.error), f"{o.target.cost:.6g}"]
            + [f"{value:.7g}" for value in o.parameters.values()]
            + [o.status]
            for o in self.optima
            if o.target
        ]
        goal = "dividends" if self.optima[0].problem.seeks_most else "cost of cover"
        return [(["target", "ruin", goal, "cost", *self.optima[0].parameters, "status"], rows)]

    def __repr__(self) -> str:
        return table(*self.tables()[0])
