"""A problem as Kolmogorov's backward equation, with L the generator in `models.characteristics`:

    dV / dt + L V - (discount + omega) V + reward + omega penalty = 0.

Under classical ruin V is the penalty below zero. Otherwise the equation holds there too: omega is the rate of
bankruptcy, and under Parisian ruin V also depends on how long the deficit has lasted.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ruinjax.core.arrays import xp
from ruinjax.core.errors import NotApplicableError
from ruinjax.core.features import BELOW_ZERO, RETURNS, Features, Has
from ruinjax.core.spec import Node, swapped
from ruinjax.core.tracing import stop_gradient
from ruinjax.core.types import Real, Scalar, Tensor
from ruinjax.methods.chain.jumps import JumpTable, table_of
from ruinjax.methods.chain.states import chain_of
from ruinjax.methods.rewards import Rewards, rewards_of
from ruinjax.models.characteristics import Characteristics, State
from ruinjax.models.net import NetProcess, net_characteristics
from ruinjax.models.point_process import Arrivals
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.payouts import Bands

IN_TIME = frozenset({Has.TIME_DEPENDENCE, Has.SEASONS})
_MOST_STATES, _MORE_STATES, _MOST_BANDS = 12, 18, 16
# The features that change a kernel beyond what the equation's structure shows.
_SHAPING = IN_TIME | BELOW_ZERO | {Has.SURPLUS_DEPENDENCE, Has.DIFFUSION, Has.RISKY_RETURNS, Has.POWER_LAW_JUMPS}
_SHAPING |= {Has.BANDS}
# As a part of its level and a claim. The mesh takes ends that are a tenth as far apart for one.
_NARROWEST_BAND = 1e-6
# Stands in for a coefficient that is infinite.
_VAST = 1e80


class Coefficients(NamedTuple):
    drift: Tensor
    diffusion: Tensor
    """Half the variance."""
    intensity: Tensor
    gain_rate: Tensor
    dividend_rate: Tensor


def coefficients_at(process: Characteristics[JumpTable], time: Real, surplus: Real, state: State) -> Coefficients:
    parts = process.drift, process.variance, process.intensity, process.gain_rate, process.dividend_rate
    drift, variance, *rates = (jnp.clip(part(time, surplus, state), -_VAST, _VAST) for part in parts)
    return Coefficients(drift, variance / 2, *rates)


class Equation(Node):
    """The problem has lost its model and cover, and the processes have tables for laws, so that kernels are shared."""

    problem: SurplusProblem
    process: Characteristics[JumpTable]
    """Net of the cover and of any dividend rate."""
    with_more_states: Characteristics[JumpTable] | None
    """Where states stand for a continuous one."""
    gains: JumpTable | None
    rewards: Rewards
    scale: Scalar
    """The size of a typical jump."""
    pooled_rate: Scalar | None
    """The long-run rate of claims, if the states change with each claim. They then move alike across a wide cell."""
    features: Features = eqx.field(static=True)

    @property
    def is_open(self) -> bool:
        """Whether the surplus has no upper bound."""
        return self.problem.payout is None or not self.problem.payout.is_bounded

    @property
    def pace(self) -> Scalar:
        """The rate at which the discount and the horizon end a path."""
        return self.problem.discount + 1 / self.problem.horizon

    @property
    def depends_on_time(self) -> bool:
        return bool(self.features & IN_TIME)

    @property
    def changes_each_step(self) -> bool:
        """Whether each step in time has its own matrix, for its coefficients or for its control."""
        return self.depends_on_time or (Has.FEEDBACK in self.features and self.problem.finite_horizon is not None)

    @property
    def noise_may_grow(self) -> bool:
        is_invested = bool(self.features & {Has.RISKY_RETURNS, Has.STOCK})
        return is_invested or self.features >= {Has.SURPLUS_DEPENDENCE, Has.DIFFUSION}


def process_of(problem: SurplusProblem, net: NetProcess, states: int) -> Characteristics[NetProcess]:
    """Arrivals with a state of their own get so many `states`."""
    model, gross = problem.model, None
    if isinstance(arrivals := model.underwriting, Arrivals):
        gross = chain_of(arrivals, problem.horizon, states)
        interest, volatility = (0.0 if part is None else part for part in model.returns())
        gross = gross.invested(interest, volatility) if model.features & RETURNS else gross
    process = net_characteristics(model, net, problem.treaty, gross)
    return process if problem.payout is None else process.paying(problem.payout)


def equation_of(problem: SurplusProblem, net: NetProcess, process: Characteristics[NetProcess]) -> Equation:
    claims, features = tuple(table_of(part, net.scale) for part in process.claims), problem.features

    def tabled(process: Characteristics[NetProcess]) -> Characteristics[JumpTable]:
        return cast(Characteristics[JumpTable], process)._replace(claims=claims, gains=())

    more = len(process.states) + _MORE_STATES
    payout = _widened(cast(Bands, problem.payout), net.scale) if Has.BANDS in features else problem.payout
    return Equation(
        problem=swapped(problem, model=None, reinsurance=None, payout=payout),
        process=tabled(process),
        with_more_states=tabled(process_of(problem, net, more)) if Has.OWN_ARRIVALS in features else None,
        gains=table_of(process.gains[0], process.gains[0].unit) if process.gains else None,
        rewards=rewards_of(problem),
        scale=net.scale,
        pooled_rate=net.rate if features & {Has.RENEWAL, Has.OWN_ARRIVALS} else None,
        features=features & _SHAPING,
    )


def _widened(bands: Bands, scale: Scalar) -> Bands:
    """A band needs a cell of its own to hold the surplus, however narrow it is."""
    least = bands.lows + stop_gradient(_NARROWEST_BAND * (bands.lows + scale))
    return swapped(bands, highs=xp.minimum(xp.maximum(bands.highs, least), xp.append(bands.lows[1:], np.inf)))


def unsupported_reason(method: object, problem: SurplusProblem) -> str | None:
    """Why a problem with the right features still has no such equation."""
    if problem.features & IN_TIME and problem.finite_horizon is None:
        return "it needs a finite horizon where the coefficients change with time"
    if isinstance(payout := getattr(problem, "payout", None), Bands) and len(payout.lows) > _MOST_BANDS:
        return f"it takes at most {_MOST_BANDS} bands"
    if isinstance(arrivals := problem.model.underwriting, Arrivals):
        return None if arrivals.state_range(problem.horizon, 1) else "it needs arrivals that give a state_range"
    try:
        process = stop_gradient(problem.model).characteristics()
    except NotApplicableError as reason:
        return str(reason)
    return f"it takes at most {_MOST_STATES} states of the arrivals" if len(process.states) > _MOST_STATES else None
