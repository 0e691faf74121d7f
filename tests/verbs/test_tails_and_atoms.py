"""Far tails, atoms, towers, penalties and staircases, against formulas, Panjer's recursion and plain scans."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruinjax as rj

CL, EV = rj.CramerLundberg, rj.ExpectedValue
PLAIN = CL(1, rj.Exponential(1), 1.25)


def is_covered(found, right, digits=1e-12):
    return abs(found.value - right) <= found.error + digits * right and found.error < 0.02 * right


def test_a_price_keeps_the_whole_tail():
    cover = rj.Treaty(retention=30, price=rj.StandardDeviation(0.2))
    book = rj.Portfolio({"a": rj.Line(3, rj.Lomax(2.2, 10), reinsurance=cover, dispersion=1e-6)}, premium=40)
    rate = 3 * 0.25**2.2  # the excess is Lomax again, with the scale 40
    assert is_covered(rj.solve(rj.CoverCost(book, 0)), 0.2 * (rate * 2 * 40**2 / (1.2 * 0.2)) ** 0.5, 1e-9)


def test_a_far_layer_recovers():
    year = rj.annual_loss(rj.Line(20000, rj.LogNormal(7, 2)), rj.Layer(2e8, 2e8, price=EV(1)))
    right = 20000 * stats.lognorm(2, scale=np.exp(7)).expect(lambda x: x - 2e8, lb=2e8, ub=4e8)
    assert is_covered(year.covers[0].recoveries, right + 20000 * 2e8 * stats.norm.sf((np.log(4e8) - 7) / 2), 1e-6)


def test_the_chance_that_a_layer_is_used_up():
    def by_panjer(nodes):
        """Negative binomial counts. Only a full loss is put on the last node, so the sum below it converges."""
        tail = (1 + (50 + (np.arange(nodes) + 0.5) * 100 / nodes) / 60) ** -3.5
        masses, size, odds = -np.diff(tail, prepend=1), 1 / 0.4**2, 4 * 0.4**2
        a, total = odds / (1 + odds), [(1 + odds * (1 - masses[0])) ** -size]
        for n in range(1, nodes):
            k = np.arange(1, n + 1)
            total.append((a + a * (size - 1) * k / n) * masses[k] @ total[::-1] / (1 - a * masses[0]))
        return 1 - sum(total)

    line, layer = rj.Line(4, rj.Lomax(3.5, 60), dispersion=0.4), rj.Layer(50, 100, price=EV(0.2), reinstatements=0)
    assert is_covered(rj.annual_loss(line, layer).covers[0].chance_used_up, 2 * by_panjer(2000) - by_panjer(1000), 3e-6)


@pytest.mark.slow
def test_no_quantile_exceeds_what_a_tower_can_pay():
    terms = {"price": EV(0), "reinstatements": 1, "reinstatement_premium": 1}
    tower = rj.Programme([rj.Layer(20, 30, **terms), rj.Layer(50, 50, **terms)])
    line = rj.Line(3, rj.Discrete([10, 52.4, 83.7, 100], [0.7, 0.15, 0.1, 0.05]))
    assert rj.annual_loss(line, tower).ceded.quantile.value == pytest.approx(160)


@pytest.mark.slow
def test_claims_with_no_mean():
    year = rj.annual_loss(rj.Line(1, rj.Pareto(0.9, 1)), rj.Layer(5, 5, price=EV(0)))
    assert is_covered(year.covers[0].recoveries, 10 * (10**0.1 - 5**0.1)) and year.gross.mean.value == np.inf
    assert year.gross.quantile.value == pytest.approx(367.1, abs=0.2)


def test_a_layer_after_a_treaty():
    covers = rj.Programme([rj.Treaty(retention=50, price=EV(0)), rj.Layer(10, 10, price=EV(0))])
    found = [one.recoveries.value for one in rj.annual_loss(rj.Line(2, rj.Exponential(10)), covers).covers]
    assert found == pytest.approx(20 * np.array([np.exp(-5), np.exp(-1) - np.exp(-2)]))


def test_stop_losses_form_a_tower_in_a_nested_list():
    covers = [rj.StopLoss(20, 10, price=EV(0)), rj.StopLoss(30, 10, price=EV(0))]
    year = rj.annual_loss(rj.Line(2, rj.Constant(10)), rj.Programme([covers]))
    assert [one.recoveries.value for one in year.covers] == pytest.approx(10 * stats.poisson.sf([2, 3], 2))
    with pytest.warns(rj.DataWarning, match="tower"):
        rj.Programme(covers)


@pytest.mark.parametrize(
    ("penalty", "mean"),
    [
        (lambda _, d: jnp.where((d > 5) & (d < 5.25), 1.0, 0.0), np.exp(-5) - np.exp(-5.25)),
        (lambda _, d: jnp.exp(0.9 * d), 10),
    ],
    ids=["narrow", "growing"],
)
def test_penalties_of_an_exponential_deficit(penalty, mean):
    assert is_covered(rj.solve(rj.RuinPenalty(PLAIN, 3, penalty)), 0.8 * np.exp(-0.6) * mean)


@pytest.mark.parametrize(
    "law", [stats.pareto(3.5, loc=-1), stats.invweibull(3.3), stats.loglaplace(3.25)], ids=lambda x: x.dist.name
)
def test_heavy_laws_from_scipy(law):
    assert CL(1, law, loading=0.2).claims.mgf_limit == 0


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (rj.RuinPenalty(CL(1, rj.Lomax(1.3, 0.3), loading=0.3), 10, "deficit", discount=0.05), "no_variance"),
        (rj.Expected(PLAIN, 60, lambda end: jnp.where(end.ruined, -end.surplus, 0), 10.0), "no_ruin_seen"),
    ],
)
@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_a_mean_without_an_error_says_so(problem, status):
    assert rj.solve(problem, rj.MonteCarlo(20_000)).status == status


def test_a_poisson_variance_in_a_price_is_noted():
    model = rj.SparreAndersen(rj.Gamma(2, 0.25), rj.Exponential(1), 3)
    result = rj.solve(
        rj.RuinProbability(model, 2, 2, rj.Treaty(retention=2, price=rj.Variance(0.1))), rj.MonteCarlo(1000)
    )
    assert "Poisson" in result.notes[0] and result.notes[0] in str(result) and 'class="note"' in result.to_html()


@pytest.mark.parametrize(
    "problem",
    [
        rj.RuinProbability(CL(20, rj.Discrete([1, 5, 20], [0.8, 0.17, 0.03]), loading=0.25), 10, 1, checked_every=1),
        rj.RequiredCapital(CL(10, rj.LogNormal(0, 1), loading=0.2), 0.005, 1, checked_every=1),
    ],
    ids=["staircase", "capital"],
)
@pytest.mark.slow
def test_an_optimum_beats_a_scan(problem):
    problem = problem.replace({"reinsurance": rj.Treaty(retention=4, price=EV(0.5))})
    best = rj.optimize(problem, {"reinsurance.retention": rj.Between(1, 8)})
    scan = [rj.solve(problem.replace({"reinsurance.retention": x})) for x in np.arange(1, 6, 0.25)]
    assert best.value - best.error <= min(one.value + one.error for one in scan)
