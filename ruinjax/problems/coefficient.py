"""The rate at which ultimate ruin decays in the initial surplus."""

import math

from ruinjax.models.levy import Model
from ruinjax.problems.problem import Problem, checked_cover, checked_model
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.tracing import Real


class AdjustmentCoefficient(Problem):
    """The R > 0 at which exp(-R * surplus) is a martingale. It needs a net profit, and light or capped claims."""

    reinsurance: Treaty | None

    def __init__(self, model: Model, reinsurance: Treaty | None = None) -> None:
        self.model, self.reinsurance = checked_model(model), checked_cover(model, reinsurance)

    @property
    def points(self) -> Real:
        """The coefficient describes the limit of a large surplus."""
        return math.inf
