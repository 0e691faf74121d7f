"""Choosing the treaty anew as the surplus moves."""

import math

from ruinjax.errors import wrong
from ruinjax.models.levy import Model
from ruinjax.problems.problem import ControlProblem, checked_cover, checked_model, checked_points
from ruinjax.problems.ruin import RuinProbability, TimedProblem, checked_horizon, checked_period, whole_periods
from ruinjax.reinsurance.policy import ReviewPolicy
from ruinjax.reinsurance.treaties import Treaties
from ruinjax.spec import instance, number
from ruinjax.tracing import Real


class MinimalRuin(TimedProblem, ControlProblem):
    """The least probability of ruin by `horizon` when one of `treaties` is chosen at the start of each `review` period.

    The horizon must be a whole number of periods. `checked_every` is 0, for ruin at any time, or divides the period.
    """

    u: Real
    treaties: Treaties
    review: Real

    def __init__(
        self,
        model: Model,
        u: Real,
        treaties: Treaties,
        review: float,
        horizon: float = math.inf,
        checked_every: float = 0.0,
    ) -> None:
        self.model, self.u = checked_model(model), checked_points("u", u, least=0)
        self.treaties = checked_cover(
            model, instance("treaties", treaties, Treaties, "Treaties"), (Treaties,), "treaties"
        )
        if isinstance(review, str):
            raise wrong("review", review, "must be the length of a period, such as 1; no other review is available")
        self.review, self.finite_horizon = number("review", review, above=0), checked_horizon(horizon)
        whole_periods("review", self.review, self.finite_horizon)
        self.check_period = checked_period(checked_every, self.finite_horizon)

    def under(self, policy: ReviewPolicy) -> RuinProbability:
        return RuinProbability(self.model, self.u, self.horizon, policy, checked_every=self.checked_every)
