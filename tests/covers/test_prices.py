import numpy as np
import pytest
from scipy import integrate

import ruinjax as rj
from ruinjax.models.net import checked_net_process

MODEL = rj.CramerLundberg(rate=3, claims=rj.Exponential(2), premium=40)


@pytest.mark.parametrize(("share", "retention"), [(0.7, 2.5), (0.6, np.inf), (1, 3)])
def test_each_price_against_quadrature(share, retention, x64):
    def ceded(function):
        def integrand(x):
            return function(x - min(share * x, retention)) * np.exp(-x / 2) / 2

        return 3 * integrate.quad(integrand, 0, 200, points=[min(retention / share, 100)])[0]

    mean, variance = ceded(lambda z: z), ceded(np.square)
    for price, cost in (
        (rj.ExpectedValue(0.3), 1.3 * mean),
        (rj.Variance(0.3), mean + 0.3 * variance),
        (rj.StandardDeviation(0.3), mean + 0.3 * variance**0.5),
        (rj.ModifiedVariance(0.3), mean + 0.3 * variance / mean),
        (rj.ExponentialPremium(0.2), ceded(lambda z: np.expm1(0.2 * z)) / 0.2),
    ):
        net = checked_net_process(MODEL, rj.Treaty(share, retention, price=price))
        assert float(40 - net.premium) == pytest.approx(cost, rel=1e-9)
        assert float(net.outflow) == pytest.approx(6 - mean, rel=1e-9)


def test_cover_that_cannot_be_paid_for_is_refused():
    model = rj.CramerLundberg(1, rj.Lomax(2, 1), premium=1.2)
    with pytest.raises(rj.InputError, match="lack the moment"):
        rj.solve(rj.RuinProbability(model, 1, reinsurance=rj.Treaty(0.5, price=rj.Variance(0.1))))
    with pytest.raises(rj.InputError, match="negative net premium"):
        rj.solve(rj.RuinProbability(model, 1, reinsurance=rj.Treaty(0.1, price=rj.ExpectedValue(1))))


@pytest.mark.parametrize("method", [rj.Exact(), rj.BlockByBlock(), rj.MonteCarlo()], ids=repr)
def test_ceding_everything_leaves_no_ruin(method):
    problem = rj.RuinProbability(MODEL, [0, 1, 2, 3], reinsurance=rj.Treaty(0, price=rj.ExpectedValue(0.5)))
    assert not rj.solve(problem, method).value.any()
