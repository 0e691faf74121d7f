"""Users' own laws, those for large claims, and those from SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_confirmed, assert_covers
from scipy import stats

import ruinjax as rj
from ruinjax.study.vocabulary import from_plain


class OwnLomax(rj.Law):
    scale: float

    def tail(self, x):
        return (1 + x / self.scale) ** -3.0


def test_a_tail_function_is_a_whole_law():
    assert (OwnLomax(2.0).mean, OwnLomax(2.0).moment(2), OwnLomax(2.0).moment(3)) == pytest.approx((1, 4, np.inf))
    assert_covers(rj.solve(rj.RuinProbability(rj.CramerLundberg(2, OwnLomax(2.0), 6), 10)), 0.0180437058122, 1e-10)


@pytest.mark.parametrize("given", [lambda x: x, lambda x: (x,), lambda x: [x], jnp.atleast_1d])
def test_breaks_may_be_a_number_or_any_list(given):
    class Capped(rj.Law):
        cap: float

        def tail(self, x):
            return jnp.where(x < self.cap, jnp.exp(-x), 0)

        def breaks(self):
            return given(self.cap)

    sizes, masses = Capped(2.0).atoms()
    assert (*sizes, *masses) == pytest.approx((2, np.exp(-2)))
    assert (2 * Capped(2.0).breaks()).tolist() == [4]


class OwnExponential(rj.Law):
    def tail(self, x):
        return jnp.exp(-x)


class FromItsDistribution(rj.Law):
    def tail(self, x):
        return 1 - (1 - jnp.exp(-x)) ** 2


def test_the_mgf_of_a_tail_goes_on_beyond_the_floats_and_says_so():
    assert OwnExponential().mgf(0.9) == pytest.approx(10, rel=1e-12)
    for law in (OwnExponential(), rj.Mixture([OwnExponential()] * 2, [0.5, 0.5])):
        with pytest.warns(rj.AccuracyWarning, match="at r = 0.999 may be far off"):
            assert law.mgf(0.999) == pytest.approx(1000, rel=1e-8)


def test_the_mgf_warns_sooner_where_the_tail_is_lost_in_rounding():
    assert FromItsDistribution().mgf(0.2) == pytest.approx(2 / (0.8 * 1.8), rel=1e-9)
    with pytest.warns(rj.AccuracyWarning, match="may be far off"):
        FromItsDistribution().mgf(0.8)


def test_a_tail_that_rises_is_refused():
    class Backwards(rj.Law):
        def tail(self, x):
            return 1 - jnp.exp(-x)

    with pytest.raises(rj.InputError, match="never rising"):
        Backwards()


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (rj.GeneralizedPareto(0.3, 2, 1), stats.genpareto(0.3, 1, 2)),
        (rj.GeneralizedPareto(-0.5, 2), stats.genpareto(-0.5, 0, 2)),
        (rj.InverseGaussian(2, 5), stats.invgauss(0.4, scale=5)),
        (rj.LogLogistic(3, 2), stats.fisk(3, scale=2)),
    ],
    ids=["heavy", "bounded", "inverse Gaussian", "log-logistic"],
)
def test_against_scipy(law, twin):
    assert law.tail([0.5, 3.5]) == pytest.approx(twin.sf([0.5, 3.5])) and law.moment(2) == pytest.approx(twin.moment(2))
    assert law.stop_loss(3) == pytest.approx(twin.expect(lambda x: x - 3, lb=3))


@pytest.mark.parametrize(
    "name", ["LogNormal", "Gamma", "Lomax", "Pareto", "Weibull", "InverseGaussian", "LogLogistic", "GeneralizedPareto"]
)
def test_a_law_from_its_moments(name):
    law = from_plain({"type": name, "mean": 2, "sd": 3}, "claims")
    assert (law.mean, law.moment(2)) == pytest.approx((2, 13)) and repr(getattr(rj, name)(mean=2, sd=3)) == repr(law)


def test_too_many_arguments_are_counted_as_the_user_gave_them():
    with pytest.raises(rj.InputError, match="Treaty takes at most 2 arguments by position, but got 3; it takes share"):
        rj.Treaty(1, 5, rj.ExpectedValue(0.2))


def test_a_wrong_field_lists_the_right_ones():
    with pytest.raises(rj.InputError, match="takes mu, sigma, or mean and sd"):
        rj.LogNormal(location=0, sigma=1)


def test_no_mean_on_a_finite_horizon():
    problem = rj.RuinProbability(rj.CramerLundberg(1, rj.Lomax(0.8, 1), 3), [0, 10], 2, checked_every=1)
    assert_confirmed(problem)


def test_tails_and_moments_come_from_the_law_itself():
    with pytest.raises(rj.InputError, match="heavy tail"):
        rj.solve(rj.AdjustmentCoefficient(rj.CramerLundberg(1, stats.weibull_min(0.9, loc=1e-3), 2)))
    with pytest.raises(rj.InputError, match="finite mean"):
        rj.CramerLundberg(1, stats.invweibull(0.8), loading=0.2)


@pytest.mark.slow
def test_the_error_of_a_table_is_counted():
    tabled, native = (rj.CramerLundberg(1, law, 8) for law in (stats.betaprime(1, 1.2), rj.Lomax(1.2, 1)))
    assert_covers(
        rj.solve(rj.RuinProbability(tabled, [0, 50])), rj.solve(rj.RuinProbability(native, [0, 50])).value, 1e-10
    )


def test_scipy_random_variables():
    gamma = stats.make_distribution(stats.gamma)
    law = rj.CramerLundberg(1, stats.Mixture([gamma(a=1), 2 * gamma(a=3)], weights=[0.25, 0.75]), 7).claims
    same, x = rj.Mixture([rj.Exponential(1), rj.Gamma(3, 2)], [0.25, 0.75]), np.array([0, 1, 30.0])
    assert law.stop_loss(x) == pytest.approx(same.stop_loss(x), rel=1e-7)
    with pytest.raises(rj.InputError, match="no mass below 0"):
        rj.CramerLundberg(1, stats.Normal(), 7)
