import pytest
from checks import FEW_PATHS, assert_confirmed, assert_covers

import ruinjax as rj

MIXED = rj.Portfolio({"all": rj.Line(200, rj.Gamma(0.8, 2.5), dispersion=0.15)}, 460)
SHOCKED = rj.Portfolio(
    {"north": rj.Line(100, rj.Exponential(1)), "south": rj.Line(200, rj.Exponential(1))}, 345, shock=0.1
)


@pytest.mark.parametrize("method", [rj.Bellman(), FEW_PATHS], ids=lambda method: method.name)
def test_dispersion_and_a_common_shock(method):
    assert_covers(rj.solve(rj.RuinProbability(MIXED, 50, 1, checked_every=1), method), 0.074337425793)
    assert_covers(rj.solve(rj.RuinProbability(SHOCKED, 40, 1, checked_every=1), method), 0.018898469374)


def test_one_year_capital():
    assert_covers(rj.solve(rj.RequiredCapital(MIXED, 0.005, 1, checked_every=1)), 151.00102691)


@pytest.mark.slow
def test_lines_with_their_own_layers_suit_any_solver():
    fire = rj.Line(1, rj.Lomax(3, 8), reinsurance=rj.Layer(6, 20, price=rj.ExpectedValue(0.6)))
    model = rj.Portfolio({"motor": rj.Line(10, rj.Gamma(2, 0.25)), "fire": fire}, 11.5)
    assert_covers(rj.solve(rj.RuinProbability(model, [4, 24])), [0.41126825376, 0.074524385692])


@pytest.mark.slow
def test_a_large_book_with_everything():
    fire = rj.Line(1e4, rj.Lomax(3, 40), reinsurance=rj.Layer(500, 500, price=rj.ExpectedValue(0.2)))
    model = rj.Portfolio(
        {"motor": rj.Line(1e6, rj.Exponential(0.5), dispersion=0.01, inflation=0.01), "fire": fire},
        loading=0.02,
        shock=0.01,
    )
    assert_confirmed(
        rj.RuinProbability(model, [0, 5e3], 3, rj.StopLoss(7.2e5, 1e4, price=rj.ExpectedValue(1)), checked_every=1)
    )


@pytest.mark.slow
def test_small_claims_are_summed_net_of_a_working_layer():
    cover = rj.Programme([rj.Treaty(0.7, price=rj.ExpectedValue(0.02)), rj.Layer(1, 4, price=rj.ExpectedValue(0.02))])
    lines = {
        "motor": rj.Line(2e5, rj.LogNormal(0, 1), reinsurance=cover, inflation=0.05, dispersion=0.002),
        "home": rj.Line(1e5, rj.Lomax(3, 2), reinsurance=rj.Layer(0, 1, price=rj.ExpectedValue(0.0))),
    }
    model = rj.Portfolio(lines, 4.503e5)
    problem = rj.RuinProbability(model, [0, 2e3], 2, checked_every=1)
    assert_confirmed(problem)
    assert 1e-3 < rj.solve(problem).value[0] < 0.9
