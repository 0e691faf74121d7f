from pathlib import Path

import numpy as np
import pytest
from known import YEARLY
from scipy import integrate, stats

import ruinjax as rj

# Table 7.1: surplus 5 to 40 down, remaining term 9 to 1 across.
PRINTED = np.loadtxt(Path(__file__).parents[3] / "validation/printed/dickson-waters.csv", delimiter=",", skiprows=1)
RETENTIONS, PROBABILITIES = PRINTED[:, 2:].T.reshape(2, 8, 9)
EXAMPLE = YEARLY["excess-of-loss"].problem
PRICE = EXAMPLE.treaties.price
PAPER = rj.Bellman(approximation="distribution", truncation=0.5e-7)
TABLE = EXAMPLE.replace({"u": [5, 10, 15, 20, 25, 30, 35, 40, 23]})
PARETO = rj.CramerLundberg(100, rj.Lomax(4, 3), premium=110)


def test_exact_law_and_its_policy():
    comparison = rj.cross_validate(EXAMPLE)
    result, case = comparison.results["Bellman"], YEARLY["excess-of-loss"]
    assert np.all(np.abs(result.value - case.expect) <= np.minimum(case.allowed, result.error))
    assert comparison.verdict == "agree" and comparison.scores.max() < 4
    assert result.policy.treaty(surplus=23, remaining=10).retention == 1.5


def test_table_and_example_7_1():
    result = rj.solve(TABLE, PAPER)
    strategies, policy = result.diagnostics, result.policy
    np.testing.assert_allclose(strategies.by_term[8::-1, :8].T, PROBABILITIES, atol=1e-4)
    for u, printed in zip(TABLE.u, RETENTIONS, strict=False):
        for term, retention in zip(range(9, 0, -1), printed, strict=True):
            if policy.treaty(u, term).retention != retention:
                assert abs(policy.treaty(u, term).retention - retention) < 0.11
                assert cost_of_first_year(policy, u, term, retention) < 1e-6
    assert result.value[8] == pytest.approx(0.0260, abs=5e-5)
    assert (strategies.static_retention[8], round(strategies.static_value[8], 4)) == (1.6, 0.0294)
    assert strategies.truncation_bound == pytest.approx(19 * 0.5e-7)
    assert rj.solve(TABLE.replace({"horizon": 5}), PAPER).diagnostics.static_retention[8] == 1.3


def cost_of_first_year(policy, u, term, retention):
    def ruin(first):
        table = policy.retention.copy()
        table[term - 1] = first
        problem = rj.RuinProbability(EXAMPLE.model, u, term, policy.replace({"retention": table}), checked_every=1)
        return rj.solve(problem, PAPER).value

    return abs(ruin(retention) - ruin(policy.treaty(u, term).retention))


@pytest.mark.slow
def test_the_figures_that_need_the_net_profit_condition_dropped():
    shares = rj.Treaties(np.arange(1, 101) / 100, price=PRICE)
    for treaties, without, with_it in (
        (shares, 0.0498, 0.05053),
        (rj.Treaties(1, np.arange(1, 101) / 10, price=PRICE), 0.0257, 0.02599),
    ):
        assert rj.solve(TABLE.replace({"treaties": treaties}), PAPER).value[8] == pytest.approx(without, abs=5e-5)
        strict = TABLE.replace({"treaties": treaties.replace({"net_profit": True})})
        assert rj.solve(strict, PAPER).value[8] == pytest.approx(with_it, abs=1e-5)


@pytest.mark.parametrize(
    ("approximation", "uncovered"), [("exact", 0.048517), ("distribution", 0.050409), ("process", 0.050409)]
)
@pytest.mark.slow
def test_example_7_2_without_cover(approximation, uncovered):
    problem = rj.MinimalRuin(PARETO, 49, rj.Treaties(price=PRICE), review=1, horizon=10)
    assert rj.solve(problem, rj.Bellman(approximation=approximation)).value == pytest.approx(uncovered, abs=5e-6)


@pytest.mark.parametrize("sigma", [0, 1.5])
@pytest.mark.slow
def test_both_terms_in_continuous_time(sigma):
    model = rj.CramerLundberg(8, rj.Lomax(4, 3), premium=10, sigma=sigma)
    treaties = rj.Treaties([0.7, 1], [1, 2.5, np.inf], price=rj.ExpectedValue(0.4))
    comparison = rj.cross_validate(
        rj.MinimalRuin(model, [3, 8], treaties, review=0.5, horizon=3), [rj.Bellman(1e-4), rj.MonteCarlo(400_000)]
    )
    result = comparison.results["Bellman"]
    assert comparison.verdict == "agree" and np.all(result.value < result.diagnostics.static_value)


@pytest.mark.slow
def test_a_rolling_horizon_is_no_better():
    best = rj.solve(EXAMPLE)
    comparison = rj.cross_validate(
        EXAMPLE.under(best.policy.with_rolling_horizon(2)), [rj.Bellman(1e-3), rj.MonteCarlo()]
    )
    assert comparison.verdict == "agree" and np.all(comparison.results["Bellman"].value > best.value + 1e-3)
    with pytest.raises(rj.InputError, match="with_rolling_horizon"):
        rj.RuinProbability(EXAMPLE.model, 5, horizon=11, reinsurance=best.policy)


def test_refusals():
    with pytest.raises(rj.InputError, match="whole number of periods"):
        EXAMPLE.replace({"horizon": 2.5})
    with pytest.raises(rj.InputError, match="no admissible treaty"):
        rj.solve(EXAMPLE.replace({"treaties.retention": [0.01, 0.02]}))


def test_a_smooth_gamma_year_matches_its_closed_form():
    model, u = rj.CramerLundberg(100, rj.Exponential(1), premium=110), np.array([0, 5, 40])
    found = rj.solve(rj.RuinProbability(model, u, 1, checked_every=1), rj.Bellman(approximation="distribution"))
    # The year's claims have cumulants 100, 200 and 600.
    exact = stats.gamma(800 / 9, loc=-100 / 3, scale=1.5).sf(u + 110)
    assert np.all(np.abs(found.value - exact) <= np.minimum(found.error, 1e-8)) and found.error.max() < 2e-5


@pytest.mark.parametrize(("premium", "scale"), [(110, 1), (101.37, 1e-3), (135, 1e6)])
def test_two_smooth_gamma_years_match_quadrature(premium, scale):
    model, u = rj.CramerLundberg(100, rj.Exponential(scale), premium=premium * scale), np.array([0, 3.3, 25])
    problem = rj.RuinProbability(model, u * scale, 2, checked_every=1)
    found = rj.solve(problem, rj.Bellman(approximation="distribution"))
    year = stats.gamma(800 / 9, loc=-100 / 3, scale=1.5)
    later = integrate.quad_vec(lambda x: year.pdf(u + premium - x) * year.sf(x + premium), 0, 200, epsabs=1e-13)[0]
    assert np.all(np.abs(found.value - year.sf(u + premium) - later) <= np.minimum(found.error, 1e-7))
