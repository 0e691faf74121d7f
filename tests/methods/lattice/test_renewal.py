import functools
from fractions import Fraction

import jax
import numpy as np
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


def by_enumeration(waits, claims, premium, u, horizon):
    """For waits and claims that take each of their values with the same chance, given as decimals."""
    waits, claims = ([Fraction(str(value)) for value in values] for values in (waits, claims))

    @functools.cache
    def ruin(surplus, left):
        after = [(surplus + premium * wait - size, left - wait) for wait in waits if wait <= left for size in claims]
        return sum(1 if rest < 0 else ruin(rest, time) for rest, time in after) / (len(waits) * len(claims))

    return [float(ruin(Fraction(str(start)), horizon)) for start in u]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
@pytest.mark.parametrize(("claims", "least_error"), [([1, 2, 5], 1e-9), ([1.013, 2.071, 4.999], 1e-2)])
def test_round_waits_may_end_just_at_the_horizon(claims, least_error):
    """Claims that nearly tie leave a wide error at some starts."""
    waits, u = [0.5, 1.5], [0, 1, 2.5, 3.3]
    model = rj.SparreAndersen(rj.Discrete(waits, [1 / 2] * 2), rj.Discrete(claims, [1 / 3] * 3), 3)
    found = rj.solve(rj.RuinProbability(model, u, 3), rj.Bellman())
    assert np.min(found.error) < least_error
    assert np.all(np.abs(found.value - by_enumeration(waits, claims, 3, u, 3)) <= found.error)


@pytest.mark.slow
def test_a_trace_covers_the_ties_of_a_long_walk(x64):
    def ruin(premium):
        waits, claims = rj.Discrete([0.5, 1.5], [0.5, 0.5]), rj.Discrete([1, 2, 5], [0.625, 0.25, 0.125])
        return rj.solve(rj.RuinProbability(rj.SparreAndersen(waits, claims, premium), [0, 1, 2, 3, 5, 10]))

    traced, exact = jax.jit(ruin)(2.0), ruin(2.0)
    assert exact.ok and np.all(np.abs(traced.value - exact.value) <= traced.error)


@pytest.mark.slow
def test_a_retention_between_the_nodes_keeps_the_second_order():
    cover, u = rj.Treaty(retention=0.77, price=rj.ExpectedValue(0.3)), [0, 0.5, 2, 6]
    found = rj.solve(rj.RuinProbability(rj.SparreAndersen(rj.Exponential(1), rj.Exponential(1), 1.5), u, 3, cover))
    poisson = rj.solve(rj.RuinProbability(rj.CramerLundberg(1, rj.Exponential(1), 1.5), u, 3, cover), rj.Seal(1e-4))
    assert found.ok
    np.testing.assert_allclose(found.value, poisson.value, atol=1e-6)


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
