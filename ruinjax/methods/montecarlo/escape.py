"""Where no change of measure is known, an endless path stops at a surplus from which ruin is negligible."""

import dataclasses
import math
from typing import cast

import numpy as np

from ruinjax.core.errors import NotApplicableError, wrong
from ruinjax.core.features import REVIEWS_OF_ANY_KIND, Has
from ruinjax.core.kernels import in_pieces
from ruinjax.core.tracing import to_numpy
from ruinjax.covers.treaty import Treaty
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.methods.montecarlo.dynamics.surplus import Dynamics
from ruinjax.methods.montecarlo.estimators.exponents import Exponents
from ruinjax.methods.yearly.pricing import priced_net_process
from ruinjax.models.net import NetProcess
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Rule
from ruinjax.strategies.surplus_policy import SurplusPolicy

_MAX_CLAIMS = 20_000
# How many times the Poisson variance is allowed for under renewal or modulated arrivals.
BURSTS = 8.0


def escape_level(net: NetProcess, base: float, negligible: float, spread: float = 1.0) -> tuple[float, float]:
    """A surplus above `base`, where `net` is in force, and the ruin probability that is left from there.

    For light tails that is Lundberg's bound on falling back to `base`. For heavy ones it is the subexponential
    asymptote, and the level is kept within reach of 20,000 claims. `spread` allows for bursts of claims.
    """
    if not net.risky:
        return base, 0.0
    if net.is_light:
        return base - spread * math.log(negligible) / Exponents.of(Stream.of(net)).best(0.0, math.inf), negligible
    drift = float(net.drift)
    rises = np.geomspace(float(net.scale), max(_MAX_CLAIMS * drift / float(net.rate), 50 * float(net.scale)), 64)
    variance = (
        spread * float(net.rate * net.share**2) * np.asarray(net.law.limited_moment(rises / float(net.share) / 8, 2))
    )
    variance += 0 if net.sigma is None else float(net.sigma) ** 2
    left = float(net.rate) * np.asarray(net.stop_loss(base + rises)) / drift + np.exp(-2 * drift * rises / variance)
    chosen = min(int(np.count_nonzero(left > 5 * negligible)), len(rises) - 1)
    return base + rises[chosen], min(float(left[chosen]), 1.0)


def _level_with_returns(net: NetProcess, base: float, negligible: float, spread: float) -> tuple[float, float]:
    """Returns carry the surplus off geometrically, so a vast level costs only its logarithm.

    Above a `safe` surplus the returns outweigh the claims. From there on, ruin needs either one claim of about the
    surplus, or a run of bad returns, whose chance falls as a power of the surplus.
    """
    interest, variance = float(net.interest or 0.0), float(net.volatility or 0.0) ** 2
    growth, scale, rate = interest - variance / 2, float(net.scale), float(net.rate)
    second = rate * float(
        net.share**2 * net.law.limited_moment(min(100 * scale, float(net.ceiling)) / float(net.share), 2)
    )
    noise = math.sqrt(spread * (second + float(net.sigma or 0.0) ** 2) / growth)
    safe = base + scale + 2 * max(-float(net.drift), 0) / growth + noise
    levels = safe * 2.0 ** np.arange(2, 200, 0.5)
    levels = levels[np.log(levels / safe) * rate / growth < max(5 * _MAX_CLAIMS, 3 * rate / growth)]
    by_noise = np.exp(-(((levels - safe) / noise) ** 2) / 4)
    left = (2 * safe / levels) ** (2 * growth / variance) if variance else by_noise
    left += rate / growth * in_pieces(net.stop_loss, levels / 8) * 8 / levels
    chosen = min(int(np.count_nonzero(left > negligible)), len(levels) - 1)
    return float(levels[chosen]), min(float(left[chosen]), 1.0)


def far_process(problem: SurplusProblem) -> NetProcess:
    """The net process that is in force when the surplus is large."""
    cover = problem.treaty
    far = 100 * (float(np.max(problem.u)) + float(problem.model.parts()[3].unit))
    if Has.RULE in problem.features:
        rule = cast(Rule, problem.reinsurance)
        share, retention, dividend = map(float, rule.action(0.0, far))
        if dividend > 0:
            raise wrong(
                "horizon", math.inf, "must be finite under a rule that pays dividends, unless there is a discount"
            )
        cover = Treaty(share, retention, price=rule.price) if Has.CLAIMS in problem.features else None
    elif problem.features & REVIEWS_OF_ANY_KIND:
        table = cast(SurplusPolicy, problem.reinsurance)
        if table.invested[-1]:
            raise NotApplicableError("invested: ultimate ruin can be simulated only if the table ends on 0")
        cover = Treaty(table.share[-1], table.retention[-1], price=table.price)
    net = to_numpy(priced_net_process(problem.model, cover))
    outflow = None if problem.payout is None else problem.payout.rate_at(np.inf, np.inf)
    return net if outflow is None else dataclasses.replace(net, premium=net.premium - float(outflow))


def escape_for(problem: SurplusProblem, dynamics: Dynamics, negligible: float) -> tuple[float | None, float]:
    """The level for an endless path of this problem and the ruin that it leaves out; none if ruin is certain."""
    payout, net = problem.all_payouts, far_process(problem)
    if not net.profitable or (payout is not None and payout.bound < math.inf):
        return None, 0.0
    table = getattr(dynamics.contract, "policy", dynamics.contract)
    base = max(float(getattr(table, "steady", 0.0)), float(payout.top) if payout and payout.top < math.inf else 0.0)
    base += 10 * float(net.scale) * (Has.RULE in problem.features)
    find = _level_with_returns if net.interest is not None and net.risky else escape_level
    level, beyond = find(net, base, negligible, 1.0 if problem.model.is_levy else BURSTS)
    return max(level, 1.5 * float(dynamics.start)), beyond
