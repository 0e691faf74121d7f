"""How likely ruin is, and how much capital holds that down. Ruin is a surplus below zero."""

import math

from ruinjax.errors import InputError, wrong
from ruinjax.models.levy import CramerLundberg, Model
from ruinjax.problems.problem import Problem, checked_cover, checked_model, checked_points
from ruinjax.reinsurance.policy import Policy
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.reinsurance.worst_case import WorstCasePolicy
from ruinjax.spec import known_true, number, unless
from ruinjax.tracing import Real, has_tracers, peek

Cover = Treaty | Policy | WorstCasePolicy | None


class TimedProblem(Problem):
    """A problem with a horizon and check dates, stored as None when infinite and when checking is continuous."""

    finite_horizon: Real
    check_period: Real

    @property
    def checked_every(self) -> Real:
        return 0.0 if self.check_period is None else self.check_period

    @property
    def horizon(self) -> Real:
        return math.inf if self.finite_horizon is None else self.finite_horizon


def checked_horizon(horizon: Real) -> Real:
    return unless(number("horizon", horizon, above=0, infinite=True), math.inf)


def whole_periods(field: str, period: float, horizon: Real, limit: int = 10_000) -> int:
    """How many periods make up the horizon."""
    if horizon is None:
        raise wrong(field, period, "needs a finite horizon")
    known, period = peek(horizon), peek(period)
    if known is None or period is None:
        raise InputError(f"horizon and {field} fix the number of periods, so keep them out of the traced arguments")
    period = float(period)
    count = round(float(known) / period)
    if count < 1 or abs(count * period - known) > 1e-9 * known:
        nearest = max(count, 1) * period
        raise wrong(
            "horizon", float(known), f"must be a whole number of periods of {field} = {period:g}; try {nearest:g}"
        )
    if count > limit:
        raise wrong(field, period, f"gives {count:,} periods, more than the limit of {limit:,}")
    return count


def checked_period(checked_every: float, horizon: Real) -> Real:
    period = unless(number("checked_every", checked_every, least=0), 0)
    if period is not None and not has_tracers((period, horizon)):
        whole_periods("checked_every", period, horizon)
    return period


class RuinProbability(TimedProblem):
    """The probability of ruin by `horizon` from each initial surplus in `u`.

    Surplus above `barrier` is paid out at once. With `checked_every` above 0 only the multiples of that period count.
    `reinsurance` is a `Treaty` or the policy of a control problem.
    """

    u: Real
    reinsurance: Cover
    finite_barrier: Real

    def __init__(
        self,
        model: Model,
        u: Real,
        horizon: Real = math.inf,
        reinsurance: Cover = None,
        barrier: Real = math.inf,
        checked_every: float = 0.0,
    ) -> None:
        self.model, self.u = checked_model(model), checked_points("u", u, least=0)
        self.finite_horizon = checked_horizon(horizon)
        self.reinsurance = checked_cover(model, reinsurance, (Treaty, Policy, WorstCasePolicy))
        self.finite_barrier = unless(number("barrier", barrier, least=0, infinite=True), math.inf)
        self.check_period = checked_period(checked_every, self.finite_horizon)
        if isinstance(reinsurance, Policy | WorstCasePolicy):
            reinsurance.check_horizon(self.horizon)
        if isinstance(reinsurance, WorstCasePolicy):
            extras = (model.parts()[1], self.finite_barrier, self.check_period)
            if not isinstance(model, CramerLundberg) or any(extra is not None for extra in extras):
                raise wrong(
                    "reinsurance", reinsurance, "needs Poisson claims, and no diffusion, barrier or check dates"
                )

    @property
    def barrier(self) -> Real:
        return math.inf if self.finite_barrier is None else self.finite_barrier


class RequiredCapital(TimedProblem):
    """The least initial surplus whose probability of ruin by `horizon` is at most `target`."""

    target: Real
    reinsurance: Cover

    def __init__(self, model: Model, target: Real, horizon: Real = math.inf, reinsurance: Cover = None) -> None:
        self.model, self.target = checked_model(model), checked_points("target", target, above=0)
        if known_true(self.target >= 1):
            raise wrong("target", target, "must be a probability below 1")
        self.finite_horizon, self.check_period = checked_horizon(horizon), None
        self.reinsurance = RuinProbability(model, 0, horizon, reinsurance).reinsurance

    @property
    def axis(self) -> str:
        return "target"

    def ruin_from(self, u: Real) -> RuinProbability:
        return RuinProbability(self.model, u, self.horizon, self.reinsurance)
