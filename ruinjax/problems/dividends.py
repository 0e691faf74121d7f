"""A surplus whose excess over a barrier is paid out as dividends."""

from ruinjax.models.levy import Model
from ruinjax.problems.problem import Problem, checked_cover, checked_model, checked_points
from ruinjax.reinsurance.surplus_policy import SurplusPolicy
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.spec import number
from ruinjax.tracing import Real


class BarrierProblem(Problem):
    u: Real
    barrier: Real
    reinsurance: Treaty | SurplusPolicy | None

    def __init__(self, model: Model, u: Real, barrier: Real, reinsurance: Treaty | SurplusPolicy | None = None) -> None:
        self.model, self.u = checked_model(model), checked_points("u", u, least=0)
        self.barrier = number("barrier", barrier, least=0)
        self.reinsurance = checked_cover(model, reinsurance, (Treaty, SurplusPolicy))


class ExpectedRuinTime(BarrierProblem):
    """The expected time until ruin, which a barrier makes certain."""


class DividendValue(BarrierProblem):
    """The expected dividends until ruin, discounted at the force of interest `discount`."""

    discount: Real

    def __init__(
        self, model: Model, u: Real, barrier: Real, discount: Real, reinsurance: Treaty | SurplusPolicy | None = None
    ) -> None:
        super().__init__(model, u, barrier, reinsurance)
        self.discount = number("discount", discount, above=0)

    def time_to_ruin(self) -> ExpectedRuinTime:
        """The problem of how long the same process lasts."""
        return ExpectedRuinTime(self.model, self.u, self.barrier, self.reinsurance)
