"""Assertions that many tests share."""

import numpy as np

import ruinjax as rj

FEW_PATHS = rj.MonteCarlo(20_000)


def assert_covers(result, truth, rtol=1e-8):
    """The error reaches the truth, which is known to `rtol`: four times the error, if that is a standard one."""
    reach = (4 if result.statistical else 1) * result.error + rtol * np.abs(truth)
    assert result.status == "ok" and np.all(np.abs(result.value - np.asarray(truth)) <= reach), (result, truth)


def assert_confirmed(problem, simulator=FEW_PATHS):
    solved = rj.solve(problem)
    comparison = rj.cross_validate(problem, [simulator], candidate=solved)
    assert not solved.statistical and solved.status == "ok" and comparison.verdict == "agree", comparison
