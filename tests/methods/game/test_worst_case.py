from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import ruinjax as rj
from ruinjax.cli.main import app

ROOT = Path(__file__).parents[3]
BASE = rj.WorstCase(premium=1, max_size=1, max_claims=4, horizon=4, loading=0.5)
POLICY = BASE.policy
TABLES = np.loadtxt(ROOT / "validation/printed/korn-menkens-steffensen.csv", delimiter=",", skiprows=1).tolist()
properties = settings(deadline=None, derandomize=True, max_examples=40)


def test_tables_1_and_2():
    for loading, size, claims, *printed in TABLES:
        result = rj.solve(rj.WorstCase(1, size, claims, size * claims, loading))
        found = result.value, result.policy.capital, result.policy.risk_free_return
        assert [round(float(x), 4) for x in found] == printed
    assert POLICY.with_contracts(1).profit > POLICY.profit > POLICY.with_contracts(40).profit


@pytest.mark.parametrize("problem", [BASE, rj.WorstCase(1e6, 5e2, 2000, 1, 0.01)], ids=["four", "thousands"])
def test_three_routes_agree(problem):
    comparison = rj.cross_validate(problem)
    assert comparison.verdict == "agree" and list(comparison.results) == ["Exact", "Bellman", "HJB"]


@pytest.mark.parametrize(
    ("loading", "reserve", "printed", "exact"),
    [(0, 0, 0.261791, 0.559158), (0, 1, 0.041660, 0.071731), (0.5, 1, 0.109550, 0.185741)],
)
def test_ruin_probability(loading, reserve, printed, exact):
    comparison = rj.cross_validate(rj.WorstCaseRuin(BASE.replace({"loading": loading}), reserve, rate=1))
    result = comparison.results["Exact"]
    assert (result.value, result.diagnostics.printed_formula) == pytest.approx((exact, printed), abs=5e-7)
    assert comparison.verdict == "agree"


def test_ruin_with_many_claims_at_a_high_rate():
    problem = rj.WorstCaseRuin(rj.WorstCase(300, 1, 300, 1, 0.05), [2, 8], rate=900)
    assert rj.cross_validate(problem, [rj.Exact(), rj.MonteCarlo(5000)]).verdict == "agree"


@pytest.mark.slow
def test_smaller_claims_and_a_fixed_treaty_on_the_same_claims():
    problem = rj.WorstCaseRuin(BASE, 1, rate=1, claims=rj.Uniform(0.5, 1))
    assert 0 < rj.solve(problem).value < rj.solve(problem.replace({"claims": None})).value
    model = rj.CramerLundberg(1, rj.Uniform(0.5, 1), premium=1)
    covered = rj.RuinProbability(model, 0.5, horizon=4, reinsurance=POLICY)
    paths, bare = rj.simulate(covered, 20_000), rj.simulate(covered, 20_000, reinsurance=None)
    np.testing.assert_array_equal(paths.times[:, 1], bare.times[:, 1])
    assert (
        stats.binomtest(int(paths.ruined.sum()), 20_000, float(rj.solve(covered, rj.MonteCarlo(10**6)).value)).pvalue
        > 1e-3
    )
    with pytest.raises(rj.InputError, match="outside the guarantee"):
        problem.replace({"claims": rj.Exponential(1)})


@properties
@given(st.lists(st.tuples(st.floats(0, 4), st.floats(0, 1)), max_size=4))
def test_every_admissible_scenario_meets_the_bound(claims):
    times, sizes = [time for time, _ in claims], [size for _, size in claims]
    replay = POLICY.replay(times, sizes, reserve=POLICY.capital)
    assert replay.within_guarantee and replay.final >= replay.bound - 1e-12 and np.all(replay.reserves >= -1e-12)
    assert POLICY.replay(times, np.ones(len(times))).final == pytest.approx(POLICY.profit, abs=1e-12)


@properties
@given(st.floats(0.3, 3.7), st.floats(0.01, 0.2), st.sampled_from([-1, 1]))
def test_a_perturbed_strategy_has_a_worse_worst_case(centre, height, direction):
    t = np.linspace(0, 4, 4001)
    optimal = POLICY.ceded(t)

    def worst(ceded):
        earned = np.append(0, np.cumsum(1 - 1.5 * (ceded[1:] + ceded[:-1]) / 2) * 1e-3)
        return min(earned[-1], np.min(earned - (1 - ceded) + POLICY.backward_reserve(t, 3)))

    assert worst(optimal) == pytest.approx(POLICY.profit, abs=1e-6)
    assert worst(np.clip(optimal + direction * height * np.exp(-30 * (t - centre) ** 2), 0, 1)) < POLICY.profit - 1e-5


@properties
@given(st.floats(0, 3.99), st.integers(1, 4))
def test_sensitivities_equal_section_4(t, n):
    policy = rj.WorstCasePolicy(1.3, 2, 4, 4, 0.5)
    below, here, above = (policy.ceded(t, n + k) for k in (-1, 0, 1))
    formulas = {
        "loading": 1.3 / 2 * (4 - t) * (below - here),
        "premium": 1.5 / 2 * (4 - t) * (below - here),
        "max_size": n / 2 * (above - here),
        "horizon": policy.alpha * (below - here),
    }
    assert policy.sensitivities(t, n) == pytest.approx(formulas, abs=1e-12)


def test_solvency_and_breaches():
    poor = POLICY.replace({"premium": 0.5})
    assert not poor.is_solvent(-poor.profit - 1e-9) and poor.is_solvent(-poor.profit + 1e-9)
    assert POLICY.replay([1] * 5, [1, 1, 2, 1, 1]).breaches == (
        "sizes[2] = 2 is above max_size",
        "5 claims are more than max_claims",
    )
    done = CliRunner().invoke(app, ["run", str(ROOT / "examples/worst-case.toml")])
    assert done.exit_code == 0 and "0.6231" in done.stdout and "within the guarantee" in done.stdout
