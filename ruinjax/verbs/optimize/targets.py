"""A limit on ruin, for a search for dividends."""

import math

import equinox as eqx

from ruinjax.core.errors import wrong
from ruinjax.core.spec import Spec, instance, known_true, number
from ruinjax.core.types import Real
from ruinjax.problems.dividends import DividendValue
from ruinjax.problems.ruin import RuinProbability


class RuinTarget(Spec):
    """Starting at the barrier, ruin by `horizon` must have at most this `probability`.

    With `dividends=False` it is the ruin of the process that pays no dividends. On an infinite horizon that is the rule
    of Kasumo's tables: the barrier must be at least the capital that the probability requires.
    """

    probability: Real
    horizon: float = eqx.field(static=True)
    dividends: bool = eqx.field(static=True)

    def __init__(self, probability: float, horizon: float = math.inf, dividends: bool = True) -> None:
        self.probability = number("probability", probability, above=0, most=1)
        self.horizon = number("horizon", horizon, above=0, infinite=True)
        self.dividends = instance("dividends", dividends, bool, "true or false")
        if dividends and known_true(math.isinf(self.horizon)):
            advice = (
                "ultimate ruin under a barrier is certain, since the surplus never gets above it, so no barrier meets "
                "such a target. Give a finite horizon, or dividends=False to limit the ruin without dividends"
            )
            raise wrong("horizon", horizon, advice)

    def ruin(self, problem: DividendValue) -> RuinProbability:
        """The problem whose answer is limited."""
        barrier = problem.barrier if self.dividends else math.inf
        return RuinProbability(problem.model, problem.barrier, self.horizon, problem.reinsurance, barrier)
