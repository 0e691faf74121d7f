import pytest
from checks import assert_confirmed, assert_covers

import ruinjax as rj

ERLANG = rj.SparreAndersen(rj.Gamma(2, 0.5), rj.Exponential(1), 1.4)


@pytest.mark.parametrize(
    "method", [rj.Bellman(), pytest.param(rj.BlockByBlock(), marks=pytest.mark.slow)], ids=lambda method: method.name
)
def test_against_the_closed_form(method):
    problem = rj.RuinProbability(ERLANG, [0, 3, 10])
    assert_covers(rj.solve(problem, method), rj.solve(problem, rj.Exact()).value)


def test_a_walk_on_the_integers_ties_at_zero():
    # From 0 it is ruined with probability (the mean claim - P(a claim)) / P(no claim).
    model = rj.SparreAndersen(rj.Constant(1), rj.Discrete([0, 1, 3], [0.5, 0.3, 0.2]), 1)
    assert_covers(rj.solve(rj.RuinProbability(model, 0)), (0.9 - 0.5) / 0.5)


@pytest.mark.slow
def test_finite_horizon_with_a_retention():
    model, cover = (
        rj.SparreAndersen(rj.LogNormal(-0.3, 0.7), rj.Lomax(3, 2), 1.4),
        rj.Treaty(retention=3, price=rj.ExpectedValue(0.4)),
    )
    assert_confirmed(rj.RuinProbability(model, [0, 3], 5, cover))


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [4, float("inf")])
def test_modulated_arrivals_with_general_claims(horizon):
    model = rj.MarkovModulated([[-1, 1], [0.5, -0.5]], [1, 3], [rj.Lomax(3, 2), rj.LogNormal(-0.5, 0.6)], 2.4)
    assert_confirmed(rj.RuinProbability(model, [0, 5], horizon))
