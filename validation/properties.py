"""What must hold of any right answer, with no reference to compare it with."""

import warnings

import numpy as np
from awkward_problems import awkward_problem

import ruinjax as rj

# Neither is a power of 2, so rounding differs too.
MONEY, TIME = 0.007, 12.0


def _solved(problem):
    with warnings.catch_warnings(action="ignore", category=rj.AccuracyWarning):
        return rj.solve(problem)


def _exceeds(low, high):
    """Whether what should be the lower is above the higher by more than their errors."""
    return bool(np.any(low.value - high.value > low.error + high.error + 1e-14))


def broken_properties(seed, problem, result):
    """Their names. `result` is the default solver's."""
    broken, is_ruin = [], isinstance(problem, rj.RuinProbability)
    is_money = not is_ruin and getattr(problem, "penalty", None) != "one"
    other = _solved(awkward_problem(seed, MONEY, TIME)[1])
    scale = MONEY if is_money else 1
    if np.any(
        np.abs(other.value / scale - result.value) > other.error / scale + result.error + 1e-12 * np.abs(result.value)
    ):
        broken.append("units change nothing")
    if is_ruin and not problem.has_policy and not isinstance(problem.barrier, rj.LumpSum):
        if np.any(np.diff(result.value) > result.error[1:] + result.error[:-1] + 1e-14):
            broken.append("ruin falls with u")
        if problem.horizon < np.inf:
            longer = problem.replace({"horizon": problem.horizon + (problem.checked_every or problem.horizon)})
            broken += ["ruin rises with the horizon"] * _exceeds(result, _solved(longer))
        if (
            problem.checked_every
            and problem.model.is_levy
            and getattr(problem.reinsurance, "span", (0, np.inf)) == (0, np.inf)
        ):
            once = _solved(problem.replace({"checked_every": problem.horizon}))
            broken += ["fewer checks give no more ruin"] * _exceeds(once, result)
    return broken
