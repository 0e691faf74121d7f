"""From three grids to one result, for the controls that depend on the surplus."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ruinjax.core.results import Result, Status
from ruinjax.core.tracing import library_for, on_host, without_slope
from ruinjax.core.types import Real, Scalar, Vector
from ruinjax.methods.error_control import Grid, refine, status_code
from ruinjax.methods.lattice.extrapolation import richardson
from ruinjax.numerics.compound import interpolate
from ruinjax.strategies.surplus_policy import SurplusPolicy

SIZES: tuple[int, ...] = (1024, 2048)
PILOT_SIZE = 256


class Solved(NamedTuple):
    """Values at the nodes, a bound on the errors that refining does not show, and the policy."""

    values: Vector
    step: Scalar
    doubt: Scalar
    policy: SurplusPolicy | None
    top: Scalar = 0.0
    """The surplus from which the highest dividends are paid."""

    def at(self, u: Real) -> Real:
        return interpolate(self.values, u / self.step)


def extrapolated(
    name: str,
    solve: Callable[[int], Solved],
    u: Real,
    allowed: Callable[[Real], Real],
    sizes: Sequence[int],
    floor: float = 0.0,
) -> Result:
    level = functools.cache(solve)

    def on(size: int) -> Result:
        levels = [level(size // coarser) for coarser in (1, 2, 4)]
        value, error = on_host(richardson(*(one.at(u) for one in levels)))
        error = error * (value != 0) + without_slope(levels[0].doubt)
        return Result(
            library_for(value).maximum(value, floor),
            error,
            library_for(value).where(
                library_for(value).isnan(value).any(), Status.INADMISSIBLE.code, status_code(error, allowed(value))
            )[()],
            name,
            Grid(size, levels[0].step),
            levels[0].policy,
        )

    return refine(on, sizes, sizes[0])
