import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import ruinjax as rj

LAWS = [
    (rj.Exponential(2), stats.expon(scale=2)),
    (rj.Gamma(0.3, 2), stats.gamma(0.3, scale=2)),
    (rj.Lomax(3, 2), stats.lomax(3, scale=2)),
    (rj.Pareto(2.5, 0.7), stats.pareto(2.5, scale=0.7)),
    (rj.LogNormal(0.2, 1.1), stats.lognorm(1.1, scale=np.exp(0.2))),
    (rj.Weibull(0.6, 1.5), stats.weibull_min(0.6, scale=1.5)),
    (rj.Burr(2, 1.7, 3), stats.burr12(1.7, 2, scale=3)),
    (rj.Uniform(0.5, 4), stats.uniform(0.5, 3.5)),
    (rj.PhaseType([1, 0], [[-2, 2], [0, -2]]), stats.gamma(2, scale=0.5)),
    (rj.Mixture([rj.Uniform(0, 1), rj.Uniform(1, 4)], [0.25, 0.75]), stats.uniform(0, 4)),
]
each_law = pytest.mark.parametrize(("law", "twin"), LAWS, ids=[type(law).__name__ for law, _ in LAWS])


@each_law
def test_formulas_match_scipy(law, twin):
    x = np.array([-1, 0, 0.3, 2, 30, np.inf])
    np.testing.assert_allclose(law.tail(x), twin.sf(x), rtol=1e-11)
    np.testing.assert_allclose([law.mean, law.moment(2)], [twin.mean(), twin.moment(2)], rtol=1e-9)
    below = [integrate.quad(lambda y, k=k: k * y ** (k - 1) * twin.sf(y), 0, 3, points=[0.5, 0.7])[0] for k in (1, 2)]
    np.testing.assert_allclose([law.limited_moment(3, k) for k in (1, 2)], below, rtol=1e-8)
    assert law.stop_loss(3) == pytest.approx(twin.mean() - below[0], rel=1e-7)


@each_law
def test_samples_follow_the_law(law, twin):
    assert stats.kstest(law.sample(200_000), twin.cdf).pvalue > 1e-3


def test_atoms():
    law = rj.Empirical([3, 1, 1, 0])
    assert law.tail([0, 1, 3]).tolist() == [0.75, 0.25, 0]
    assert law.limited_moment(2, 2) == 1.5
    assert law.mgf(0.5) == pytest.approx(np.exp([1.5, 0.5, 0.5, 0]).mean())
    drawn = rj.Mixture([law, rj.Constant(7)], [0.8, 0.2]).sample(100_000).round(9)
    counts = [np.count_nonzero(drawn == x) for x in (0, 1, 3, 7)]
    assert stats.chisquare(counts, [20_000, 40_000, 20_000, 20_000]).pvalue > 1e-3


def test_mgf_or_the_reason_there_is_none():
    assert rj.Gamma(2.5, 0.4).mgf(1) == pytest.approx(0.6**-2.5)
    assert LAWS[8][0].mgf(1.5) == pytest.approx(16)
    assert rj.Weibull(2, 1).mgf(3) == pytest.approx(integrate.quad(lambda x: 2 * x * np.exp(3 * x - x * x), 0, 20)[0])
    for law, r in ((rj.Lomax(3, 2), 0.01), (rj.LogNormal(0, 1), 1e-6), (rj.Exponential(2), 0.5), (LAWS[8][0], 2.1)):
        with pytest.raises(ValueError, match="no moment generating function"):
            law.mgf(r)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.floats(1.05, 30), st.floats(1e-3, 1e9), st.floats(1e-3, 1e4))
def test_limited_mean_and_stop_loss_add_up(shape, scale, ratio):
    for law in (rj.Lomax(shape, scale), rj.Gamma(shape, scale), rj.Burr(shape, 1.5, scale)):
        assert law.limited_moment(ratio * scale, 1) + law.stop_loss(ratio * scale) == pytest.approx(law.mean, rel=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rj.Exponential(float("nan")), "mean = nan"),
        (lambda: rj.Exponential("2"), "must be a number"),
        (lambda: rj.CramerLundberg(1, rj.Lomax(1, 2), loading=0.1), "finite mean"),
        (lambda: rj.CramerLundberg(1, rj.Burr(2, 0.4, 1), loading=0.1), "finite mean"),
        (lambda: rj.Uniform(2, 1), "high = 1"),
        (lambda: rj.Empirical([1, -2]), r"data\[1\] = -2"),
        (lambda: rj.Mixture([rj.Constant(1), rj.Constant(2)], [0.5, 0.6]), "sum to 1"),
        (lambda: rj.PhaseType([1, 0], [[-1, 1], [1, -1]]), "absorption"),
        (lambda: rj.CramerLundberg(-1, rj.Constant(1), 2), "rate = -1"),
        (lambda: rj.CramerLundberg(1, rj.Constant(1), premium=2, loading=0.1), "exactly one"),
    ],
)
def test_wrong_input_names_its_cause(build, message):
    with pytest.raises(rj.InputError, match=message):
        build()
