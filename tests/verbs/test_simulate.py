import numpy as np
import pytest
from scipy import stats

import ruinjax as rj

MODEL = rj.CramerLundberg(2, rj.Exponential(2), premium=6)


def test_money_is_conserved_along_each_path():
    paths = rj.simulate(MODEL, 50, u=3, horizon=4, barrier=8)
    assert paths.surplus.max() <= 8 + 1e-12 and 0 < paths.ruined.sum() < 50
    np.testing.assert_allclose(3 + 6 * paths.times[:, -1] - paths.claims.sum(1) - paths.dividends, paths.surplus[:, -1])
    np.testing.assert_array_equal(paths.deficit[paths.ruined], -paths.surplus[paths.ruined, -1])


def test_the_deficit_is_exponential():
    paths = rj.simulate(MODEL, 5000, u=3, horizon=4, record=False)
    assert stats.kstest(paths.deficit[paths.ruined], stats.expon(scale=2).cdf).pvalue > 1e-3


def test_brownian_ruin_times_are_inverse_gaussian():
    paths = rj.simulate(rj.Diffusion(-1, 1), 20_000, u=2, horizon=100, record=False)
    assert stats.kstest(paths.ruin_time, stats.invgauss(0.5, scale=4).cdf).pvalue > 1e-3


def test_limits():
    with pytest.raises(rj.InputError, match="finite horizon"):
        rj.simulate(MODEL)
    with pytest.raises(rj.InputError, match="limit"):
        rj.simulate(MODEL, 10**6, horizon=1000)
