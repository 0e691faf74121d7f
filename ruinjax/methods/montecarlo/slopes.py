"""Which fields of a simulated answer have an unbiased derivative, and the walker that carries it."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.claims.empirical import Empirical
from ruinjax.claims.law import Law
from ruinjax.core.features import BY_YEAR, RETURNS, TRENDS, Has, in_words
from ruinjax.core.spec import swapped
from ruinjax.core.tracing import without_slope
from ruinjax.core.types import Scalar, Truth
from ruinjax.methods.montecarlo.dynamics.stream import Stream
from ruinjax.methods.montecarlo.estimators.boundaries import AtChecks
from ruinjax.methods.montecarlo.estimators.crude import Crude
from ruinjax.methods.montecarlo.estimators.perturbed import Perturbed
from ruinjax.methods.montecarlo.plans.keyed import is_on_ladder, walk_from
from ruinjax.methods.montecarlo.scores.dividends import DatedDividends
from ruinjax.methods.montecarlo.walker import Walker
from ruinjax.problems.dates import STAIRS, is_a_chance, is_staircase, prices_follow_chances
from ruinjax.problems.dividends import DividendValue
from ruinjax.problems.endings import Ending, Expected, RuinPenalty
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.strategies.rule import Rule

_DATES = ("horizon", "finite_horizon", "checked_every", "check_period", "review", "period")


def _has_fixed_waits(problem: SurplusProblem) -> bool:
    return getattr(getattr(problem.model.underwriting, "waits", None), "is_discrete", False)


def _code_jumps(problem: SurplusProblem) -> str | None:
    """Users' functions are differentiated along each path, which would miss a jump."""
    rule, payoff = getattr(problem.reinsurance, "traced", None), getattr(problem, "traced", None)
    penalty, is_noisy = getattr(getattr(problem, "form", None), "own", None), Has.DIFFUSION in problem.features
    if rule is not None:
        rule = cast(Rule, problem.reinsurance)
        if rule.traced.jumps_in((rule.period is None, True, [None if x is None else True for x in rule.numbers]), True):
            return "the rule compares or rounds the surplus or a parameter, so it may jump; use clip or a sigmoid"
    if payoff is not None and payoff.jumps_in((Ending._make([False, *[True] * 5, False])), True):
        return "the payoff compares or rounds an amount or a time, so it may jump; use maximum or a sigmoid"
    if penalty is not None and penalty.jumps_in((True, True), True):
        return "the penalty compares or rounds an amount, so it may jump"
    before = Ending._make(name == "before" for name in Ending._fields)
    if is_noisy and (
        (penalty is not None and penalty.reads((True, False))) or (payoff is not None and payoff.reads(before))
    ):
        return "under diffusion the surplus before ruin jumps"
    lowest = before._replace(lowest=np.array(True))
    if payoff is not None and problem.check_period is not None and payoff.reads(lowest):
        return "at check dates there is no estimator for a payoff of the lowest surplus, or of that before ruin"
    return None


def _without_boundaries(problem: SurplusProblem) -> str | None:
    """Why amounts of money have no estimator in this problem."""
    features, is_fixed = problem.features, _has_fixed_waits(problem)
    waits = getattr(problem.model.underwriting, "waits", None)
    has_dates, payouts = problem.check_period is not None or is_fixed, {Has.THRESHOLD, Has.LUMP_SUMS}
    is_noisy, has_payout = bool(features & {Has.DIFFUSION, Has.RISKY_RETURNS}), problem.all_payouts is not None
    against = {Has.CONTINUOUS_REVIEW, Has.WORST_CASE_POLICY, Has.NO_PREMIUM, Has.MENU, *TRENDS}
    against |= BY_YEAR if problem.has_policy else set()
    if has_dates:
        against |= RETURNS | BY_YEAR | payouts | {Has.MODULATED, Has.CLAIM_REVIEW}
        against |= {Has.BARRIER} if not (is_fixed or (problem.model.is_levy and problem.is_probability)) else set()
    if is_noisy:
        against |= payouts
    if has_payout and not is_noisy:
        against |= BY_YEAR
    if is_staircase(problem):
        return STAIRS
    if problem.has_policy and Has.RULE not in features:
        return "a table of treaties jumps as the surplus moves"
    if features & against:
        beside = " at fixed dates" * has_dates + " under noise" * is_noisy + " under a payout rule" * has_payout
        return f"the simulator has no unbiased estimator for {in_words(features & against)}{beside}"
    claims = [law for law in jax.tree.leaves(problem.model, lambda x: isinstance(x, Law)) if isinstance(law, Law)]
    laws = [law for law in jax.tree.leaves(claims, lambda x: isinstance(x, Empirical)) if isinstance(law, Empirical)]
    if is_noisy and Has.DIFFUSION not in features and (problem.reinsurance is not None or any(map(_has_atoms, claims))):
        return "under risky returns without diffusion the claims must have no atoms and no cover"
    if (has_dates and laws) or (waits is not None and not is_fixed and _has_atoms(waits)):
        return STAIRS
    if is_fixed and (problem.check_period is not None or isinstance(problem, RuinPenalty | Expected)):
        return "the simulator has no unbiased estimator for this under fixed waits"
    return _code_jumps(problem)


def _has_atoms(law: Law) -> bool:
    parts = getattr(law, "laws", ())
    return law.is_discrete or isinstance(law, Empirical) or any(map(_has_atoms, parts))


def obstacle_to_slopes(problem: SurplusProblem) -> Callable[[str], str | None]:
    """For a field's name, why the simulator has no unbiased derivative in it; None if it has one."""
    for_amounts = None if is_on_ladder(problem) else _without_boundaries(problem)

    def why_not(field: str) -> str | None:
        if field.rpartition(".")[2] in _DATES:
            return "a claim just before or just after a date makes the path jump"
        if ".waits." in f".{field}":
            return "the dates of the claims would move across the other dates"
        if ".claims.laws." in field and problem.features & BY_YEAR:
            return "a book's tables of claims cannot follow the parts of a mixture"
        if is_a_chance(field) and not (for_amounts and prices_follow_chances(problem)):
            return None
        return for_amounts

    return why_not


def _with_fixed_chances(law: Law) -> Law:
    leaves, structure = jax.tree.flatten(law)
    names = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(law))
    pairs = zip(leaves, names, strict=True)
    return jax.tree.unflatten(structure, [without_slope(x) if name.endswith(".weights") else x for x, name in pairs])


def smooth_walker(
    problem: SurplusProblem, stream: Stream, start: Scalar, negligible: float, is_needed: Truth = True
) -> Walker:
    """Its values are those of the problem from `start`, with unbiased derivatives wherever none is refused."""
    is_lumpy = Has.LUMP_SUMS in problem.features and isinstance(problem, DividendValue)
    score = DatedDividends(None, problem.discount, getattr(problem, "injection_cost", None)) if is_lumpy else None
    walker, net = walk_from(problem, stream, start, negligible, score).walker, stream.net
    if not isinstance(walker, Crude):
        return walker
    if is_needed is not True:  # where the answer is known, as under noise at a barrier of 0, a path may never end
        horizon = jnp.where(is_needed, walker.dynamics.horizon, 0)
        walker = swapped(walker, dynamics=swapped(walker.dynamics, horizon=horizon))
    claims = getattr(problem.model.underwriting, "claims", None)
    laws = [net.of_part(law).law for law in claims] if isinstance(claims, tuple) else [net.law]
    laws, has_boundaries = list(map(_with_fixed_chances, laws)), _without_boundaries(problem) is None
    has_dates = has_boundaries and (problem.check_period is not None or _has_fixed_waits(problem))
    least = 0.0 if stream.least is None else stream.least / net.share
    return Perturbed(walker, tuple(laws), AtChecks(laws[0], least) if has_dates else None, has_boundaries)
