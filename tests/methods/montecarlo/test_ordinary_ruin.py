"""Ruin of a few percent, where the default estimator must beat counting and keep its error honest."""

import numpy as np
import pytest

import ruinjax as rj

CL = rj.CramerLundberg
PROBLEMS = {
    "light": rj.RuinProbability(CL(20, rj.Gamma(2, 0.5), 23), 12, 5),
    "heavy": rj.RuinProbability(CL(20, rj.Lomax(3, 2), 23), 30, 4),
    "lognormal, checked yearly": rj.RuinProbability(CL(10, rj.LogNormal(0, 1), loading=0.1), 25, 4, checked_every=1),
    "no net profit": rj.RuinProbability(CL(20, rj.Weibull(0.6, 1), loading=-0.05), 70, 3),
    "one claim, long horizon": rj.RuinProbability(CL(2, rj.Lomax(1.6, 0.6), 5), 20, 60),
    "noise": rj.RuinProbability(CL(5, rj.Exponential(1), 6, sigma=1), 12, 6),
}


@pytest.mark.parametrize("name", ["light", "heavy"])
def test_it_needs_far_fewer_paths_than_counting(name):
    found, right = rj.solve(PROBLEMS[name], rj.MonteCarlo(20_000)), rj.solve(PROBLEMS[name], rj.Seal()).value
    assert 0.01 < right < 0.15 and abs(found.value - right) < 4 * found.error
    assert found.error**2 < right * (1 - right) / 20_000 / 4


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_its_error_covers_over_many_seeds_and_is_no_worse_than_a_count(name):
    right = rj.solve(PROBLEMS[name]).value
    found = [rj.solve(PROBLEMS[name], rj.MonteCarlo(10_000, seed=seed)) for seed in range(100)]
    z = np.array([(one.value - right) / one.error for one in found])
    assert abs(z.mean()) < 0.4 and 0.75 < z.std() < 1.3 and np.abs(z).max() < 4.5
    assert np.mean([one.error for one in found]) < 1.02 * (right * (1 - right) / 10_000) ** 0.5
