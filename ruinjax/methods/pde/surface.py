"""The answer over time."""

from collections.abc import Callable

import equinox as eqx

from ruinjax.core.types import Tensor, Vector


class Surface(eqx.Module):
    """psi(u, t): `ruin` and `error` have `times` on their first axis and the shape of `u` after it."""

    steps: int
    times: Vector
    ruin: Tensor
    error: Tensor

    @property
    def ruin_time_distribution(self) -> Tensor:
        """P(time of ruin <= t), given ruin by the horizon."""
        return self.ruin / self.ruin[-1]

    def with_points(self, pick: Callable[[Tensor], Tensor]) -> "Surface":
        return Surface(self.steps, self.times, pick(self.ruin), pick(self.error))
