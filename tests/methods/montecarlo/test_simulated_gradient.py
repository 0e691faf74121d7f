"""Simulated derivatives at check dates and under other arrivals, against solvers wherever one can reach the case."""

import numpy as np
import pytest

import ruinjax as rj

CLAIMS = rj.Exponential(1)
POISSON = rj.CramerLundberg(2, CLAIMS, 2.6)
DISGUISED = {
    "renewal": rj.SparreAndersen(rj.Exponential(0.5), CLAIMS, 2.6),
    "modulated": rj.MarkovModulated([[-1, 1], [3, -3]], [2, 2], CLAIMS, 2.6),
}
COVER = rj.Treaty(0.8, 2.9, price=rj.ExpectedValue(0.35))
AT = {"model.premium": 2.6, "reinsurance.share": 0.8, "reinsurance.retention": 2.9, "u": 1.5, "barrier": 2.3}
PATHS = rj.MonteCarlo(100_000)


def assert_slopes(problem, fields, reference, method=None, step=1e-3):
    """Within 4 standard errors of the central differences of `reference`, and told apart from 0."""
    for name, found in rj.simulated_gradient(problem, fields, PATHS).items():
        ends = [rj.solve(reference.replace({name: AT[name] * (1 + side * step)}), method) for side in (-1, 1)]
        slope = (ends[1].value - ends[0].value) / (2 * step * AT[name])
        assert abs(found.value - slope) < 4 * found.error < abs(slope), name


@pytest.mark.parametrize(
    ("arrivals", "problem"),
    [
        ("renewal", rj.RuinProbability(POISSON, 1.5, 4, COVER, 2.3)),
        ("modulated", rj.DividendValue(POISSON, 1.5, 2.3, 0.2, COVER)),
        ("renewal", rj.ExpectedRuinTime(POISSON, 1.5, 2.3, COVER)),
    ],
    ids=["ruin", "dividends", "time"],
)
@pytest.mark.slow
def test_poisson_arrivals_in_disguise_under_a_barrier(arrivals, problem):
    fields = [name for name in AT if name != "reinsurance.retention"]
    assert_slopes(problem.replace({"model": DISGUISED[arrivals]}), fields, problem)


@pytest.mark.slow
def test_ultimate_ruin_in_a_retention():
    problem = rj.RuinProbability(POISSON, 1.5, reinsurance=COVER)
    assert_slopes(problem.replace({"model": DISGUISED["modulated"]}), ["reinsurance.retention"], problem)


@pytest.mark.parametrize(
    "model",
    [
        rj.SparreAndersen(rj.LogNormal(-1, 0.8), CLAIMS, 2.6),
        rj.SparreAndersen(rj.Constant(0.5), CLAIMS, 2.6),
        rj.MarkovModulated([[-1, 1], [2, -2]], [1, 4], [CLAIMS, rj.Exponential(0.8)], 2.6),
    ],
    ids=["lognormal waits", "constant waits", "modulated"],
)
@pytest.mark.slow
def test_ultimate_ruin_against_the_phase_type_solution(model):
    problem = rj.RuinProbability(model, 1.5, reinsurance=rj.Treaty(0.8, price=rj.ExpectedValue(0.1)))
    assert_slopes(problem, ["model.premium", "reinsurance.share", "u"], problem)


@pytest.mark.parametrize(
    "model", [POISSON, POISSON.replace({"sigma": 0.7}), rj.GammaProcess(2, 1, 2.6)], ids=["plain", "noisy", "gamma"]
)
@pytest.mark.slow_after(1)
def test_check_dates(model):
    problem = rj.RuinProbability(model, 1.5, 3, rj.Treaty(0.8, price=rj.ExpectedValue(0.1)), checked_every=1)
    assert_slopes(problem, ["model.premium", "reinsurance.share", "u"], problem, rj.Bellman(steps=4096), 0.01)


@pytest.mark.parametrize("sigma", [0, 0.7])
@pytest.mark.slow
def test_check_dates_under_a_barrier_with_most_claims_capped(sigma):
    """No solver reaches this, so the integral of the slope is held against the change in a plain count."""
    cover = rj.Treaty(1, 0.43, price=rj.ExpectedValue(0.35))
    problem = rj.RuinProbability(POISSON.replace({"sigma": sigma}), 0.2, 3, cover, 0.6, 1)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    slopes = [
        rj.simulated_gradient(problem.replace({"barrier": 0.6 + 0.1 * x}), ["barrier"], PATHS.replace({"seed": seed}))
        for seed, x in enumerate(nodes)
    ]
    change, noise = (0.1 * weights * [getattr(one["barrier"], part) for one in slopes] for part in ("value", "error"))
    low, high = (rj.solve(problem.replace({"barrier": b}), rj.MonteCarlo(10**6, seed=9)) for b in (0.5, 0.7))
    limit = 4 * np.linalg.norm([*noise, low.error, high.error])
    assert abs(change.sum() - (high.value - low.value)) < limit < abs(change.sum()) / 5


def test_a_staircase_gets_its_average_slope():
    model = POISSON.replace({"claims": rj.Empirical(CLAIMS.sample(200))})
    problem = rj.RuinProbability(model, 1.5, 3, checked_every=1)
    assert_slopes(problem, ["model.premium"], problem, rj.Bellman(), 0.02)


def test_dividends_under_other_arrivals():
    problem = rj.DividendValue(POISSON, [0, 1.5, 4], 2.3, 0.2, COVER)
    found = rj.solve(problem.replace({"model": DISGUISED["renewal"]}))
    assert np.all(np.abs(found.value - rj.solve(problem).value) < 4 * found.error)


def test_a_claim_that_falls_on_the_horizon_counts():
    model = rj.SparreAndersen(rj.Constant(0.1), CLAIMS, 10)
    found = rj.solve(rj.RuinProbability(model, 1, 0.1))
    assert abs(found.value - np.exp(-2)) < 4 * found.error


@pytest.mark.slow
def test_search_for_a_retention_under_renewal_arrivals():
    model = rj.CramerLundberg(2, rj.Lomax(3, 2), 3)
    problem = rj.RuinProbability(model, 5, reinsurance=rj.Treaty(price=rj.ExpectedValue(0.8)))
    renewal = problem.replace({"model": rj.SparreAndersen(rj.Exponential(0.5), model.claims, 3)})
    found = rj.optimize(renewal, {"reinsurance.retention": rj.Between(0, 10)})
    assert rj.solve(problem.replace(found.parameters)).value < 1.005 * 0.0534923
