import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import FEW_PATHS, assert_confirmed, assert_covers

import ruinjax as rj

MODEL, PRICE = rj.CramerLundberg(2, rj.Exponential(1), 3), rj.ExpectedValue(0.6)


def cautious(t, surplus, p):
    return rj.Action(retention=1 + p["slope"] * surplus, dividend=jnp.maximum(surplus - p["top"], 0))


PROBLEM = rj.RuinProbability(MODEL, [0, 4], 3, rj.Rule(cautious, 1, PRICE, {"slope": 0.3, "top": 5.0}))


def test_a_rule_gets_a_verdict():
    assert_confirmed(PROBLEM)


@pytest.mark.slow
@pytest.mark.parametrize("review", ["each_claim", "continuous"])
def test_a_constant_rule_is_a_treaty(review):
    rule = rj.Rule(lambda t, surplus, _: rj.Action(retention=2.0), review, PRICE)
    truth = rj.solve(rj.RuinProbability(MODEL, 2, reinsurance=rj.Treaty(retention=2, price=PRICE))).value
    for result in rj.cross_validate(rj.RuinProbability(MODEL, 2, reinsurance=rule)).results.values():
        assert abs(result.value - truth) <= (4 if result.statistical else 1) * result.error < 0.02


@pytest.mark.slow
def test_dividends_by_a_rule():
    assert_confirmed(rj.DividendValue(MODEL, 4, np.inf, 0.3, PROBLEM.reinsurance))


@pytest.mark.parametrize("method", [rj.Bellman(), FEW_PATHS], ids=lambda method: method.name)
def test_an_action_that_is_not_admissible_is_reported(method):
    with pytest.raises(rj.InputError, match=r"at time [012] and surplus [\d.]+, cautious gives .* negative retention"):
        rj.solve(PROBLEM.replace({"reinsurance.parameters.slope": -0.9, "u": 4}), method)


def test_a_function_that_cannot_be_traced():
    with pytest.raises(rj.InputError, match=r"JAX cannot trace .* use jnp\.where"):
        rj.Rule(lambda t, surplus, _: rj.Action(share=1.0 if surplus > 1 else 0.5), 1, PRICE)


def test_a_sweep_refuses_another_function(tmp_path):
    grid = {"reinsurance.parameters.slope": [0.1, 0.3]}
    assert rj.sweep(PROBLEM, grid, FEW_PATHS, folder=tmp_path).status.tolist() == ["ok"] * 4
    other = PROBLEM.replace({"reinsurance.function": lambda t, surplus, p: rj.Action(retention=2 + p["slope"])})
    with pytest.raises(rj.InputError, match="another function"):
        rj.sweep(other, grid, FEW_PATHS, folder=tmp_path)


@pytest.mark.slow
def test_training_a_network_lowers_ruin():
    def by_network(t, surplus, network):
        return rj.Action(retention=0.4 + 6 * jax.nn.sigmoid(network(surplus[None] / 5)[0]))

    network = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    problem = rj.RuinProbability(MODEL, 1.5, 3, rj.Rule(by_network, 1, PRICE, network), checked_every=1)
    best = rj.optimize(problem, "reinsurance.parameters")
    assert best.value < 0.8 * rj.solve(problem).value
    assert abs(best.value - rj.solve(best.problem).value) < 4 * best.error


def _steady(t, surplus, _):
    return rj.Action(share=jnp.clip(0.6 + surplus / 20, 0, 1), retention=2 + surplus)


def _seasonal(t, surplus, _):
    return rj.Action(retention=jnp.where(surplus > 3, 6, 1.5 + t / 4))


def _paying(t, surplus, _):
    return rj.Action(dividend=jnp.maximum(surplus - 6, 0) / 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ask",
    [
        lambda: rj.RuinProbability(MODEL, [0, 4], 8, rj.Rule(_steady, 0.1, PRICE)),
        lambda: rj.RuinProbability(MODEL, [0, 4], 8, rj.Rule(_seasonal, 0.1, PRICE), checked_every=0.05),
        lambda: rj.DividendValue(MODEL, [0, 9], np.inf, 0.2, rj.Rule(_paying, 0.25)),
    ],
    ids=["two terms", "by time, at dates", "dividends"],
)
def test_many_reviews_share_their_treaties(ask):
    comparison = rj.cross_validate(ask(), [rj.Bellman(1e-3), rj.MonteCarlo(200_000)])
    assert comparison.verdict == "agree" and comparison.results["Bellman"].status == "ok", comparison


@pytest.mark.slow
def test_many_reviews_of_a_constant_rule_are_a_treaty():
    rule = rj.Rule(lambda t, surplus, _: rj.Action(share=0.8), 0.1, PRICE)
    truth = rj.solve(rj.RuinProbability(MODEL, [0, 4], 20, rj.Treaty(0.8, price=PRICE)), rj.Exact()).value
    assert_covers(rj.solve(rj.RuinProbability(MODEL, [0, 4], 20, rule)), truth)


@pytest.mark.slow
def test_a_rule_that_training_leads_to_an_inadmissible_action_is_taken_back():
    def linear(t, surplus, p):
        return rj.Action(share=jnp.clip(p[0] + p[1] * surplus, 0, 1))

    rule = rj.Rule(linear, 1, rj.ExpectedValue(0.3), jnp.array([1.0, 0.0]))
    problem = rj.RuinProbability(rj.CramerLundberg(10, rj.Exponential(1), 12), 4, 3, rule, checked_every=1)
    best = rj.optimize(problem, "reinsurance.parameters")
    assert best.status == "not_converged" and "negative net premium" in best.message
    assert best.value < rj.solve(problem).value - 4 * best.error
