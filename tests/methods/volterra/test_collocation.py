"""Interest, payout rules and penalties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import FEW_PATHS, assert_confirmed, assert_covers

import ruinjax as rj
from ruinjax.methods.volterra.by_collocation import solve_by_collocation

LIGHT, HEAVY = rj.CramerLundberg(2, rj.Exponential(2), 6), rj.CramerLundberg(2, rj.Lomax(3, 2), 3)
NOISY = rj.CramerLundberg(2, rj.Exponential(1), 2.5, sigma=0.5)
QUICK = {
    "interest": (
        rj.RuinProbability(rj.Invested(LIGHT.replace({"premium": 3.6}), 0.08), [0, 10]),
        [0.90643732224, 0.39148900854],
    ),
    "threshold": (rj.DividendValue(HEAVY, [2, 10], rj.Threshold(6, 0.6), 0.05), [5.8388586633, 10.161425302]),
    "lump sums": (rj.DividendValue(LIGHT, 3, rj.LumpSum(14, 7, 0.5), 0.1), 9.1259605352),
    "discounted ruin": (rj.RuinPenalty(LIGHT, [1, 10], discount=0.1), [0.50591862698, 0.088949369355]),
}
OTHERS = {
    "risky returns": (rj.RuinProbability(rj.Invested(NOISY, 0.1, 0.2), [2, 15]), [0.4289733206, 0.011928845125]),
    "dividends with interest": (rj.DividendValue(rj.Invested(LIGHT, 0.05), 4, 12, 0.1), 14.040172344),
    "ruin under a threshold": (
        rj.RuinProbability(HEAVY, [2, 10], barrier=rj.Threshold(6, 0.6)),
        [0.5401021693, 0.27891005843],
    ),
    "injections": (rj.DividendValue(LIGHT, [0, 3], 5, 0.1, injection_cost=1.5), [11.763828912, 15.07353814]),
    "deficit": (
        rj.RuinPenalty(rj.CramerLundberg(2, rj.Lomax(4.5, 3.5), 2.6), [2, 20], "deficit", 0.04),
        [0.79090945723, 0.055463347937],
    ),
}
CASES = [
    pytest.param(*case, id=name, marks=[pytest.mark.slow] * (name in OTHERS)) for name, case in (QUICK | OTHERS).items()
]


@pytest.mark.parametrize(("problem", "truth"), CASES)
@pytest.mark.slow_after(2)
def test_known_answers_by_every_method(problem, truth):
    comparison = rj.cross_validate(problem)
    assert comparison.verdict == "agree" and len(comparison.results) >= 2
    for result in comparison.results.values():
        assert_covers(result, truth)
    assert np.all(comparison.results["BlockByBlock"].error < 1e-6 * np.asarray(truth))


def test_returns_that_are_too_risky_make_ruin_certain():
    assert rj.solve(rj.RuinProbability(rj.Invested(NOISY, 0.05, 0.4), 10), FEW_PATHS).value == 1


@pytest.mark.slow
def test_a_penalty_that_jumps():
    # The deficit after an exponential claim is exponential, whatever came before.
    found = rj.solve(rj.RuinPenalty(LIGHT, [0, 4], lambda before, deficit: jnp.where(deficit > 3, 1.0, 0.0)))
    assert_covers(found, 2 / 3 * np.exp(-np.array([0, 4]) / 6 - 1.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        rj.RuinProbability(rj.Invested(HEAVY, 0.1, 0.2), [0, 5], 5),
        rj.RuinProbability(HEAVY, [0, 8], 5, barrier=rj.LumpSum(6, 3, 0.1)),
        rj.RuinPenalty(NOISY, [1, 4], "deficit", 0.05, 5, barrier=6),
        rj.DividendValue(HEAVY, [0, 8], rj.Threshold(4, 5), 0.1),
        rj.DividendValue(NOISY, [0, 8], rj.LumpSum(5, 2, 0.2), 0.1, injection_cost=1.3),
    ],
    ids=["risky", "lump sums", "penalty", "rate above the premium", "injections with noise"],
)
def test_features_combined(problem):
    assert_confirmed(problem, rj.MonteCarlo(40_000))


@pytest.mark.slow
def test_the_gradient_in_a_threshold(x64):
    def value(level):
        return rj.solve(rj.DividendValue(HEAVY, 2, rj.Threshold(level, 0.6), 0.05)).value

    assert float(jax.grad(value)(6.0)) == pytest.approx(float(value(6.001) - value(5.999)) / 0.002, rel=1e-5)


@pytest.mark.slow
def test_the_best_lump_sums_are_the_best_of_all_strategies():
    over = {"barrier.trigger": rj.Between(1, 30), "barrier.down_to": rj.Between(0, 20)}
    best = rj.optimize(QUICK["lump sums"][0], over)
    assert list(best.parameters.values()) == pytest.approx([15.4208, 6.1624], abs=1e-4)
    assert_covers(rj.solve(rj.MaximalDividends(LIGHT, 3, 0.1, cost=0.5)), best.value)


@pytest.mark.slow
def test_the_best_barrier_with_injections():
    best = rj.optimize(OTHERS["injections"][0].replace({"u": 0}), {"barrier": rj.Between(0, 30)})
    assert (best.parameters["barrier"], best.value) == pytest.approx((5.81336, 11.836955), abs=1e-5)
    assert_covers(rj.solve(rj.MaximalDividends(LIGHT, 0, 0.1, injection_cost=1.5)), best.value)


@pytest.mark.slow
def test_a_threshold_can_meet_an_ultimate_target():
    problem = rj.DividendValue(LIGHT, 10, rj.Threshold(5, 1), 0.1)
    best = rj.optimize(problem, {"barrier.level": rj.Between(0, 40)}, subject_to=rj.RuinTarget(0.2))
    assert best.target.binds and best.target.ruin == pytest.approx(0.2, rel=1e-5)
    assert rj.cross_validate(rj.MaximalDividends(LIGHT, 10, 0.1, max_rate=1)).verdict == "agree"


@pytest.mark.parametrize(
    ("build", "field"),
    [
        (lambda: rj.LumpSum(5, 6), "down_to"),
        (lambda: rj.LumpSum(5, 4, cost=2), "cost"),
        (lambda: rj.DividendValue(LIGHT, 0, 5, 0.1, injection_cost=0.9), "injection_cost"),
        (lambda: rj.Invested(LIGHT, -0.1), "interest"),
    ],
)
def test_terms_that_make_no_sense(build, field):
    with pytest.raises(rj.InputError, match=f"^{field} = "):
        build()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_meshes_that_agree_by_chance_on_round_claims(x64):
    rng = np.random.default_rng(0)
    for _ in range(30):
        claims = rj.Discrete([1, 2, 5], rng.dirichlet([5, 2, 1]))
        problem = rj.RuinProbability(rj.CramerLundberg(1, claims, claims.mean * rng.uniform(1.05, 2)), [0, 5, 20])
        even = rj.solve(problem, rj.BlockByBlock())
        graded = solve_by_collocation(problem, 1e-6, 96 * 16, 3)
        assert np.all(np.abs(graded.value - even.value) <= graded.error + even.error)


_UNIT_CLAIMS = rj.CramerLundberg(1, rj.Constant(1), 1.6)
ON_AN_EDGE = {
    "u on a multiple of the claim": lambda u: rj.RuinProbability(rj.Invested(_UNIT_CLAIMS, 0.05), u),
    "a multiple of the claim on u": lambda x: rj.RuinProbability(
        rj.Invested(_UNIT_CLAIMS.replace({"claims.size": x / 3}), 0.05), 3
    ),
    "a lump sum down to one": lambda x: rj.DividendValue(_UNIT_CLAIMS, 2.5, rj.LumpSum(5.6, x, 0.5), 0.05),
}


@pytest.mark.parametrize("name", ON_AN_EDGE)
@pytest.mark.slow_after(1)
def test_the_gradient_at_the_edge_of_a_block(name, x64):
    def value(x):
        return rj.solve(ON_AN_EDGE[name](x), rj.BlockByBlock(steps=1536)).value

    np.testing.assert_allclose(jax.grad(value)(3.0), (value(3.001) - value(2.999)) / 0.002, rtol=1e-3)


@pytest.mark.slow
def test_a_threshold_that_pays_the_whole_premium_is_a_barrier():
    model = rj.CramerLundberg(1, rj.Exponential(1), 1.5)
    problem = rj.DividendValue(model, [0, 3, 5], rj.Threshold(5, 1.5), 0.05)
    with pytest.raises(rj.NotApplicableError, match=r"a dividend rate other than the net premium\. Try HJB"):
        rj.solve(problem, rj.BlockByBlock())
    found = rj.solve(problem)
    assert found.method == "HJB" and found.ok
    assert np.all(np.abs(found.value - rj.solve(problem.replace({"barrier": 5}), rj.Exact()).value) <= found.error)


@pytest.mark.slow
def test_a_threshold_that_pays_the_whole_premium_has_the_gradient_of_a_barrier(x64):
    def value(u, payout):
        return rj.solve(rj.DividendValue(rj.CramerLundberg(1, rj.Exponential(1), 1.5), u, payout, 0.05)).value

    np.testing.assert_allclose(jax.grad(value)(2.0, rj.Threshold(5, 1.5)), jax.grad(value)(2.0, 5), rtol=1e-3)
