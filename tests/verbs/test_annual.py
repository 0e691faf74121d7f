import numpy as np
import pytest
from scipy import stats

import ruinjax as rj

LINE, LAYER = (
    rj.Line(5, rj.Lomax(3, 4)),
    rj.Layer(3, 5, price=rj.ExpectedValue(0.3), reinstatements=1, reinstatement_premium=1),
)


def test_a_quantile_needs_no_premium():
    found = rj.annual_loss(rj.Line(100, rj.LogNormal(0, 2)), level=0.999).gross.quantile
    assert found.value == pytest.approx(5853.1, abs=0.05) and found.error < 0.05


def test_the_tail_mean_of_a_count():
    found, counts = rj.annual_loss(rj.Line(4, rj.Constant(1)), level=0.99).gross, np.arange(60)
    quantile = stats.poisson.ppf(0.99, 4)
    assert found.quantile.value == quantile
    assert found.tail_mean.value == pytest.approx(
        quantile + stats.poisson.pmf(counts, 4) @ np.maximum(counts - quantile, 0) / 0.01
    )


def test_lines_of_one_law_share_the_tail_as_their_rates():
    shares = rj.annual_loss({"one": rj.Line(10, rj.Exponential(1)), "three": rj.Line(30, rj.Exponential(1))}).shares
    assert abs(shares["one"].value - 0.25) <= shares["one"].error < 1e-4


def test_the_simulator_confirms_the_lattice():
    solved, simulated = (rj.annual_loss(LINE, LAYER, method=method) for method in (None, rj.MonteCarlo(200_000)))
    pairs = [
        *zip(solved.net, simulated.net, strict=True),
        (solved.covers[0].capital_saved, simulated.covers[0].capital_saved),
    ]
    assert all(abs(a.value - b.value) <= a.error + 1.4 * b.error for a, b in pairs) and not solved.simulated


def test_draws_are_carried_into_capital():
    # The mean of the two ruin probabilities, exp(-u / 2) / 2 and exp(-3 u / 4) / 4, meets the target there.
    problem = rj.RequiredCapital(rj.CramerLundberg(1, rj.Exponential(1), 2), 0.01)
    u = rj.over_draws(problem, [{"model.premium": 2}, {"model.premium": 4}]).predictive
    assert (np.exp(-u / 2) / 2 + np.exp(-3 * u / 4) / 4) / 2 == pytest.approx(0.01, rel=1e-3)


@pytest.mark.slow
def test_the_cheapest_layer_that_meets_a_target():
    problem = rj.CoverCost(rj.CramerLundberg(5, LINE.claims, 13), 20, LAYER.replace({"limit": 30}))
    best = rj.optimize(
        problem, {"reinsurance.attachment": rj.Between(1, 40)}, subject_to=rj.RuinTarget(0.005, 1, checked_every=1)
    )
    assert best.target.binds and 0.00498 < best.target.ruin <= 0.005
