"""From a problem to its dynamics."""

import math

import numpy as np

from ruinjax.core.features import BY_YEAR, OTHER_ARRIVALS, RETURNS, REVIEWS_OF_ANY_KIND, Has
from ruinjax.core.tracing import to_numpy
from ruinjax.methods.montecarlo.dynamics.arrivals import Arrivals, arrivals_of
from ruinjax.methods.montecarlo.dynamics.books import ByYear, lines_of, thresholds
from ruinjax.methods.montecarlo.dynamics.contracts import Contract, FixedTerms, Terms, contract_of
from ruinjax.methods.montecarlo.dynamics.flows import Compounding, Flow, Stepping
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.methods.montecarlo.dynamics.surplus import Dynamics
from ruinjax.methods.yearly.pricing import priced_net_process
from ruinjax.models.book import Book
from ruinjax.models.net import NetProcess
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.problems.worst_case import WorstCaseRuin

# Under returns with noise, no span is longer than this many times 1 / interest, nor than this over the variance rate.
_GROWTH_IN_A_SPAN, _VARIANCE_IN_A_SPAN = 0.02, 0.004
_SHAKE_AT_AN_EDGE = 0.1
# A surplus below zero by no more than this part of all the money that has moved is zero but for rounding.
_ROUNDING = 3e-11


def stream_of(problem: SurplusProblem | WorstCaseRuin) -> Stream:
    net = to_numpy(priced_net_process(problem.model, problem.treaty))
    # Empty events only cut a long Brownian stretch into pieces.
    pace = 1 / getattr(problem, "horizon", math.inf) + 10 * getattr(problem, "discount", 0.0)
    return Stream.of(net, pace or float((np.abs(net.premium) + net.scale) / net.scale))


def is_shiftable(problem: SurplusProblem) -> bool:
    """Whether the paths from all initial surpluses are one path, shifted."""
    return problem.all_payouts is None and not problem.features & (RETURNS | REVIEWS_OF_ANY_KIND)


def summed_below(problem: SurplusProblem) -> list[float]:
    """For each line of a book, the size below which its claims are drawn as one sum a year."""
    is_yearly_check = problem.is_probability and problem.checked_every == 1 and is_shiftable(problem)
    return thresholds(
        Book.of(problem.model, problem.treaty),
        float(problem.horizon),
        is_yearly_check and not problem.features & OTHER_ARRIVALS,
    )


def _parts(problem: SurplusProblem, stream: Stream) -> tuple[Arrivals, Contract]:
    model, horizon = problem.model.underwriting, float(problem.horizon)
    if not problem.features & BY_YEAR:
        return arrivals_of(model, stream), contract_of(problem.reinsurance, model, stream, horizon)
    book, leasts = Book.of(model, problem.treaty), summed_below(problem)
    has_lines = model.lines_of_business()[0] is not None or any(leasts)
    return lines_of(book, leasts)[0] if has_lines else arrivals_of(model, stream), ByYear.of(book, horizon)


def dynamics_of(problem: SurplusProblem, stream: Stream, start: float) -> Dynamics:
    net, payout, horizon = stream.net, problem.all_payouts, float(problem.horizon)
    (arrivals, contract), scale = _parts(problem, stream), float(net.scale)
    interest, volatility = problem.model.returns()
    flow = Flow(stream.sigma) if interest is None else Compounding(stream.sigma, interest, volatility)
    is_free = interest is None and not (payout is not None and payout.is_abrupt)
    needs = [contract.stepping(scale, flow.is_noisy, is_free and (payout is None or contract.timing is None))]
    if flow.is_noisy and interest is not None:
        longest = _GROWTH_IN_A_SPAN / (interest + 1e-100), _VARIANCE_IN_A_SPAN / (volatility or 1e-100) ** 2
        needs.append(Stepping(float(min(longest))))
    if flow.is_noisy and payout is not None and payout.is_abrupt:
        # Over such a span the change of drift is small beside the noise.
        deviation, change = float(flow.deviation(payout.top + scale)), float(np.abs(payout.rate_at(np.inf, np.inf)))  # type: ignore[arg-type]
        shake = _SHAKE_AT_AN_EDGE * min(
            deviation**2 / max(change, abs(stream.premium), 1e-100) * 3, max(payout.top, scale)
        )
        needs.append(
            Stepping(low=payout.top, high=payout.top, shake=max(shake, 0.01 * scale), glide=max(shake, 0.01 * scale))
        )
    stepping = None
    for more in needs:
        stepping = stepping if more is None else more.joined(stepping)
    turnover = abs(stream.premium) * min(horizon, 1e4 / stream.event_rate if horizon == math.inf else horizon)
    return Dynamics(
        arrivals,
        contract.flow(flow) if is_free else flow,
        contract,
        start,
        horizon,
        _ROUNDING * (float(np.max(problem.u)) * (start > 0) + scale + turnover),
        payout=payout,
        check_period=problem.check_period,
        stepping=stepping,
        injects=Has.INJECTIONS in problem.features,
        may_fall=stream.premium < 0 or (payout is not None and payout.is_abrupt),
    )


def ladder_of(net: NetProcess, arrivals: Arrivals) -> Dynamics:
    """The lowest point so far, on a clock of its own: it falls by ladder heights, and steadily by the noise.

    It stops for good at the rate `net.drift`, which the score must apply as a discount (Bertoin, 1996, chapter VII).
    """
    creep = 0.0 if net.sigma is None else float(net.sigma) ** 2 / 2
    return Dynamics(
        arrivals, Flow(None), FixedTerms(Terms(-creep, 1.0, math.inf)), 0.0, math.inf, 0.0, may_fall=creep > 0
    )
