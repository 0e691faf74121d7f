"""A problem as one equation, for a vector V with an entry for each state of the arrivals:

    L V - discount V + g = dV / dt,

where L is the generator in `models.characteristics`, V is 0 below zero, t is the time to the horizon, and g is the
rate of reward or of penalty. For a penalty V is the Gerber-Shiu function (Gerber and Shiu, 1998).
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ruinjax.core.errors import NotApplicableError
from ruinjax.core.features import LEVY, RETURNS, Has
from ruinjax.core.spec import known_true, swapped
from ruinjax.core.tracing import absolute, stop_gradient
from ruinjax.core.types import present
from ruinjax.methods.rewards import Rewards, rewards_of
from ruinjax.models.characteristics import Characteristics
from ruinjax.models.net import NetProcess, net_characteristics, net_process
from ruinjax.problems.surplus import SurplusProblem

FEATURES = LEVY | RETURNS | {Has.BARRIER, Has.THRESHOLD, Has.LUMP_SUMS, Has.DISCOUNT, Has.MODULATED, Has.RENEWAL}
PENALTIES = frozenset({Has.DEFICIT, Has.OWN_PENALTY})
_MOST_STATES = 12
_LEAST_BLOCKS = 32
# As a part of the premium. Much below it, elimination loses all digits.
_LEAST_DRIFT = 1e-4


class Equation(NamedTuple):
    problem: SurplusProblem
    process: Characteristics[NetProcess]
    """Net of the treaty and of any dividend rate. All coefficients are read here, at time 0."""
    net: NetProcess
    """The process in the long run, which sizes the mesh and stands for all above its top."""
    rewards: Rewards

    @classmethod
    def of(cls, problem: SurplusProblem, net: NetProcess) -> "Equation":
        process = net_characteristics(problem.model, net, problem.treaty)
        process = process if problem.payout is None else process.paying(problem.payout)
        return cls(swapped(problem, model=None, reinsurance=None), process, net, rewards_of(problem))

    @property
    def far(self) -> NetProcess:
        """`net` at a large surplus, where any dividend rate is paid."""
        payout = self.problem.payout
        rate = None if payout is None else payout.rate_at(np.inf, np.inf)
        return self.net if rate is None else dataclasses.replace(self.net, premium=self.net.premium - rate)

    def block_counts(self, counts: Sequence[int], most: int, fixed: int | None = None) -> list[int]:
        """Those of `counts` that keep the blocks of all states within `most`, or the nearest to a `fixed` count."""
        each = most // len(self.process.states)
        affordable = [count for count in counts if count <= each] or [each]
        return affordable if fixed is None else [min(max(fixed, _LEAST_BLOCKS), affordable[-1])]


def unsupported_reason(method: object, problem: SurplusProblem) -> str | None:
    """Why a problem with the right features still has no such equation."""
    try:
        process = problem.model.characteristics()
    except NotApplicableError as reason:
        return str(reason)
    if len(process.states) > _MOST_STATES:
        return f"it takes at most {_MOST_STATES} states of the arrivals"
    if process.gains:
        return "it needs a surplus that never jumps up"
    return why_it_may_rest(problem)


def why_it_may_rest(problem: SurplusProblem) -> str | None:
    """Where the surplus stands still above a threshold, the equation has no term in V', which is the unknown."""
    if Has.THRESHOLD not in problem.features:
        return None
    problem = stop_gradient(problem)
    net, payout = net_process(problem.model, problem.treaty), present(problem.payout)
    if net.sigma is not None or net.volatility is not None:
        return None
    left = net.premium - present(payout.rate_at(np.inf, np.inf))
    if net.interest is None:
        is_still = known_true(absolute(left) < _LEAST_DRIFT * net.premium)
        return "it needs a dividend rate other than the net premium" if is_still else None
    is_falling = known_true(left + net.interest * payout.top < 0)
    return "it needs a dividend rate below the income at the threshold" if is_falling else None
