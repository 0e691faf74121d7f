import jax
import numpy as np
import pytest

import ruinjax as rj

POISSON = rj.CramerLundberg(1, rj.Exponential(1), 1.2)
RENEWAL = rj.SparreAndersen(rj.Gamma(2, 0.5), rj.Exponential(1), 1.2)
MODULATED = rj.MarkovModulated([[-1, 1], [2, -2]], [1, 3], [rj.Exponential(1), rj.Exponential(1.5)], 2.6)
PRICE = rj.ExpectedValue(0.3)
other_arrivals = pytest.mark.parametrize("model", [RENEWAL, MODULATED], ids=["renewal", "modulated"])


def test_known_answers():
    renewal = rj.solve(rj.RuinProbability(RENEWAL.replace({"premium": 1.5}), [0, 10]))
    np.testing.assert_allclose(renewal.value, [0.575027594122, 0.00820459177937], atol=1e-11)
    assert rj.solve(rj.AdjustmentCoefficient(MODULATED)).value == pytest.approx(0.092952175208, abs=1e-11)


@other_arrivals
def test_solver_simulator_and_asymptotes(model):
    problem = rj.RuinProbability(model, [0, 10, 60], reinsurance=rj.Treaty(0.8, price=PRICE))
    comparison = rj.cross_validate(problem, [rj.Exact(), rj.MonteCarlo(20_000)])
    exact = comparison.results["Exact"].value
    assert comparison.verdict == "agree" and np.all(exact <= rj.asymptotic_ruin(problem, "lundberg").value)
    assert rj.asymptotic_ruin(problem, "cramer_lundberg").value[2] == pytest.approx(exact[2], rel=1e-6)


@pytest.mark.parametrize("horizon", [5, np.inf])
@pytest.mark.slow
def test_poisson_arrivals_in_disguise(horizon):
    claims = rj.Lomax(3, 2)
    truth = rj.solve(rj.RuinProbability(rj.CramerLundberg(2, claims, 3), [1, 10], horizon)).value
    for model in (
        rj.SparreAndersen(rj.Exponential(0.5), claims, 3),
        rj.MarkovModulated([[-1, 1], [3, -3]], [2, 2], claims, 3),
    ):
        result = rj.solve(rj.RuinProbability(model, [1, 10], horizon), rj.MonteCarlo(20_000))
        assert np.all(np.abs(result.value - truth) < 4 * result.error)


@pytest.mark.parametrize(
    ("model", "price", "share", "coefficient"),
    [
        (POISSON, PRICE, 0.625686, 0.19649150),
        (POISSON.replace({"claims": rj.Gamma(2, 0.5)}), PRICE, 0.629983, 0.26584724),
        (RENEWAL, PRICE, 0.621451, 0.25821351),
        (MODULATED.replace({"premium": 2.6}), PRICE, 0.622484, 0.11004599),
        (POISSON, rj.Variance(0.15), 0.314808, 0.50246784),
    ],
    ids=["exponential", "gamma", "renewal", "modulated", "variance"],
)
@pytest.mark.slow_after(2)
def test_hald_and_schmidli(model, price, share, coefficient):
    best = rj.best_quota_share(model, price)
    assert best.share == pytest.approx(share, abs=5e-7) and best.coefficient == pytest.approx(coefficient, abs=5e-9)
    found = rj.optimize(
        rj.AdjustmentCoefficient(model, rj.Treaty(price=price)), {"reinsurance.share": rj.Between(0, 1)}
    )
    assert found.parameters["reinsurance.share"] == pytest.approx(best.share, abs=1e-6)


def test_heavy_tails_have_an_asymptote_but_no_coefficient():
    model = POISSON.replace({"claims": rj.Lomax(3, 2)})
    with pytest.raises(rj.InputError, match="no adjustment coefficient exists"):
        rj.solve(rj.AdjustmentCoefficient(model))
    far = rj.RuinProbability(model, 5000)
    assert rj.asymptotic_ruin(far, "subexponential").value == pytest.approx(
        rj.solve(far, rj.MonteCarlo()).value, rel=0.03
    )
    capped = rj.RuinProbability(model, 60, reinsurance=rj.Treaty(retention=3, price=PRICE))
    assert rj.asymptotic_ruin(capped, "cramer_lundberg").value == pytest.approx(rj.solve(capped).value, rel=1e-7)


def test_coefficient_gradient(x64):
    slope = jax.grad(lambda c: rj.solve(rj.AdjustmentCoefficient(POISSON.replace({"premium": c}))).value)(1.2)
    assert float(slope) == pytest.approx(1 / 1.2**2, rel=1e-10)
