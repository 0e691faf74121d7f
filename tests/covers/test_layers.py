import numpy as np
import pytest
from checks import FEW_PATHS, assert_confirmed, assert_covers

import ruinjax as rj

FAIR, PRICE = rj.ExpectedValue(0), rj.ExpectedValue(0.8)
LOMAX = rj.CramerLundberg(2, rj.Lomax(3, 2), 3)


@pytest.mark.parametrize(
    ("deductible", "reinstatements", "premium", "price"),
    [(0, 0, 0, 27.85), (0, 1, 0, 31.94), (0, 1, 1, 24.98), (100, 0, 0, 4.088), (100, 1, 0, 4.485), (100, 1, 1, 4.309)],
)
def test_sundts_prices(deductible, reinstatements, premium, price, x64):
    from ruinjax.methods.yearly.pricing import yearly_terms
    from ruinjax.models.book import Book

    layer = rj.Layer(
        100,
        100,
        price=FAIR,
        aggregate_deductible=deductible,
        reinstatements=reinstatements,
        reinstatement_premium=premium,
    )
    assert yearly_terms(Book.of(rj.CramerLundberg(0.5, rj.Pareto(1.2, 100), 999), layer))[0].price == pytest.approx(
        price, rel=2e-4
    )


def test_a_layer_acts_claim_by_claim():
    found = rj.solve(rj.RuinProbability(LOMAX, [2, 20], reinsurance=rj.Layer(4, 6, price=PRICE)))
    assert_covers(found, [0.38030215955, 0.018796505687])


@pytest.mark.slow
def test_a_tower_without_a_top_is_a_retention():
    tower = rj.Programme([rj.Layer(6, np.inf, price=PRICE), rj.Layer(2, 4, price=PRICE)])
    found, truth = (
        rj.solve(rj.RuinProbability(LOMAX, 3, reinsurance=cover))
        for cover in (tower, rj.Treaty(retention=2, price=PRICE))
    )
    assert_covers(found, truth.value)


@pytest.mark.parametrize("method", [rj.Bellman(), FEW_PATHS], ids=lambda method: method.name)
def test_paid_reinstatements_and_a_stop_loss(method):
    model = rj.CramerLundberg(6, rj.Empirical([1, 1, 1, 2, 2, 3, 4, 6, 9, 14, 22]), 48)
    layer = rj.Layer(5, 10, price=rj.Quote(10), aggregate_deductible=3, reinstatements=1, reinstatement_premium=1)
    assert_covers(
        rj.solve(rj.RuinProbability(model, [10.5, 40.5], 3, layer, checked_every=1), method),
        [0.29668345699, 0.064173733165],
    )
    # From 3 the surplus is exactly 0 whenever the cover is in use.
    problem = rj.RuinProbability(
        rj.CramerLundberg(50, rj.Gamma(2, 0.5), 58), 3, 1, rj.StopLoss(60, 10, price=rj.Quote(1)), checked_every=1
    )
    assert_covers(rj.solve(problem, method), 0.014993780693)


@pytest.mark.slow
def test_two_layers_with_yearly_terms():
    tower = [
        rj.Layer(3, 5, price=FAIR, reinstatements=1, reinstatement_premium=1),
        rj.Layer(8, 12, price=rj.StandardDeviation(0.1), reinstatements=0, placed=0.8),
    ]
    assert_confirmed(
        rj.RuinProbability(rj.CramerLundberg(5, rj.Lomax(3, 4), 13), [0, 10], 3, rj.Programme(tower), checked_every=1)
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rj.Programme([rj.Layer(2, 5, price=FAIR), rj.Layer(6, 5, price=FAIR)]), "5 xs 2 and 5 xs 6 overlap"),
        (lambda: rj.Layer(2, 0, price=FAIR), "never pay"),
        (lambda: rj.Line(1, rj.Uniform(0, 5), reinsurance=rj.Layer(5, 5, price=FAIR)), "5 xs 5 can never pay"),
        (
            lambda: rj.RuinProbability(
                LOMAX, 0, reinsurance=rj.Programme([rj.Treaty(retention=3, price=FAIR), rj.Layer(4, 1, price=FAIR)])
            ),
            "never pay",
        ),
        (
            lambda: rj.optimize(
                rj.RuinProbability(LOMAX, 0, reinsurance=rj.Layer(4, 6, price=rj.Quote(0.1))),
                {"reinsurance.limit": rj.Between(1, 9)},
            ),
            "quote for 6 xs 4",
        ),
    ],
)
def test_terms_that_make_no_sense(build, message):
    with pytest.raises(rj.InputError, match=message):
        build()


def test_the_cost_of_a_layer_beside_a_plain_simulation():
    rng, years = np.random.default_rng(0), 400_000
    counts = rng.poisson(2 * rng.gamma(4, 0.25, years))
    losses = np.clip(3 * rng.pareto(2.5, counts.sum()) - 2, 0, 5)
    paid = np.clip(np.bincount(np.repeat(range(years), counts), losses, years) - 1, 0, 10)
    layer = rj.Layer(2, 5, price=rj.ExpectedValue(1), aggregate_deductible=1, reinstatements=1)
    for growth in (0, 0.1):
        model = rj.Portfolio({"fire": rj.Line(2, rj.Lomax(2.5, 3), dispersion=0.5)}, 20, premium_growth=growth)
        assert abs(rj.solve(rj.CoverCost(model, 0, layer)).value - paid.mean()) < 4 * paid.std() / years**0.5
