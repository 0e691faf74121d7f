"""A company that decides each year, against a recursion on the whole numbers and against the simulator."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruinjax as rj
from ruinjax.study.plain import to_plain
from ruinjax.study.vocabulary import from_plain

CL, EV, Quote = rj.CramerLundberg, rj.ExpectedValue, rj.Quote
BENEFITS = rj.Portfolio({"death": rj.Line(2, rj.Constant(3), dispersion=0.5)}, premium=8)
FIRE = rj.Portfolio({"fire": rj.Line(4, rj.Lomax(2.5, 30), dispersion=0.2)}, premium=100)


def quotes(layer=26.0, stop_loss=13.0):
    covers = {
        "layer": {"fire": rj.Layer(40, 200, price=Quote(layer))},
        "stop loss": rj.StopLoss(130, 200, price=Quote(stop_loss)),
    }
    return rj.Menu({"none": None, **covers})


def on_whole_numbers(years, factor=None):
    """For BENEFITS, with no cover or with 2 xs 1 at 5, or with a stop loss of 9 xs 9 at 2."""
    counts, x = np.arange(80), np.arange(200)
    chances = stats.nbinom(4, 4 / 6).pmf(counts)
    gains = [8 - 3 * counts, 3 - counts, 6 - 3 * counts + np.clip(3 * counts - 9, 0, 9)]
    value = np.full(200, float(factor is None))
    for _ in range(years):
        value = np.max(
            [np.where((y := x[:, None] + gain) >= 0, value[y.clip(0, 199)], 0) @ chances for gain in gains], 0
        )
        value = value if factor is None else x + np.maximum.accumulate(factor * value - x)
    return value


@pytest.mark.parametrize("unit", [1, 0.1, 1e7])
@pytest.mark.slow_after(1)
def test_fixed_benefits_that_land_on_zero(unit):
    book = rj.Portfolio({"death": rj.Line(2, rj.Constant(3 * unit), dispersion=0.5)}, premium=8 * unit)
    layer, stop_loss = (
        rj.Layer(unit, 2 * unit, price=Quote(5 * unit)),
        rj.StopLoss(9 * unit, 9 * unit, price=Quote(2 * unit)),
    )
    menu, u = rj.Menu({"none": None, "layer": layer, "stop loss": stop_loss}), np.array([0, 1, 3, 12])
    ruin = rj.solve(rj.MinimalRuin(book, unit * u, menu, 1, 4, 1))
    assert ruin.value == pytest.approx(1 - on_whole_numbers(4)[u], abs=1e-8)
    (_, answers), (header, _) = ruin.tables()
    assert header[1:] == [f"u = {row[0]}" for row in answers] and "e+" not in str(header)
    for horizon, years in ((6, 6), (np.inf, 300)):
        found = rj.solve(rj.MaximalDividends(book, unit * u, 0.1, menu, review=1, horizon=horizon))
        assert np.all(np.abs(found.value - unit * on_whole_numbers(years, np.exp(-0.1))[u]) <= found.error)


def test_the_policy_is_stored_valued_and_simulated():
    problem = rj.MinimalRuin(FIRE, [20, 43, 150], quotes(), 1, 4, 1)
    best = rj.solve(problem)
    policy = from_plain(json.loads(json.dumps(to_plain(best.policy), allow_nan=False)), "policy")
    assert policy.ranges() == best.policy.ranges() and policy.option(43, 3) == "stop loss" != policy.option(42.9, 3)
    assert rj.solve(problem.under(policy)).value == pytest.approx(best.value, abs=2e-5)
    assert rj.cross_validate(problem).verdict == "agree"
    held = rj.solve(rj.RuinProbability(FIRE, problem.u, 4, quotes().options["layer"]["fire"], checked_every=1))
    assert best.diagnostics.fixed["layer"] == pytest.approx(held.value, abs=2e-5) and np.all(best.value < held.value)


TWO = {
    "a": rj.Line(30, rj.Gamma(2, 0.5), dispersion=0.1, inflation=0.04),
    "b": rj.Line(2, rj.LogNormal(1, 1), reinsurance=rj.Layer(20, 50, price=EV(0.3))),
}
GROWING = rj.Portfolio(TWO, loading=0.2, shock=0.05, premium_growth=0.05)
STEPPED = rj.Layer(5, 10, price=EV(0.2), reinstatements=2, reinstatement_premium=[1, 0.5])
MENU = rj.Menu({"none": None, "b": {"b": STEPPED}, "half": rj.Treaty(0.5, price=rj.StandardDeviation(0.3))})
RANGE = rj.Treaties(retention=rj.Between(1, 30), price=EV(0.5))


def by_menu(t, surplus, _):
    return rj.Choice(jnp.where(surplus < 20, 1, 0), 0.3 * jnp.maximum(surplus - 25, 0))


def by_treaty(t, surplus, _):
    return rj.Action(retention=3 + surplus / 2, dividend=jnp.maximum(surplus - 30, 0))


PROBLEMS = {
    "trends": lambda: rj.MinimalRuin(GROWING, [0, 25], MENU, 1, 3, 1),
    "dividends under trends": lambda: rj.MaximalDividends(GROWING, [5, 60], 0.05, MENU, review=1, horizon=4),
    "no discount": lambda: rj.MaximalDividends(FIRE, 60, 0, quotes(), review=1, horizon=3),
    "a range of treaties": lambda: rj.MinimalRuin(
        FIRE, 60, rj.Treaties(retention=rj.Between(10, 400), price=EV(0.3)), 1, 3, 1
    ),
    "half years": lambda: rj.MaximalDividends(CL(4, rj.Exponential(1), 5, sigma=1), [0, 9], 0.2, RANGE, review=0.5),
    "diffusion": lambda: rj.MaximalDividends(rj.Diffusion(1, 2), 1, 0.2, review=1),
    "gamma process": lambda: rj.MaximalDividends(rj.GammaProcess(3, 1, 4), 2, 0.1, RANGE, review=1, horizon=3),
    "choices": lambda: rj.DividendValue(
        GROWING, 22, np.inf, 0.05, rj.Rule(by_menu, 1, menu=MENU), horizon=4, checked_every=1
    ),
    "actions": lambda: rj.RuinProbability(
        GROWING, [5, 40], 3, rj.Rule(by_treaty, 1, rj.Variance(0.02)), checked_every=1
    ),
    "growth": lambda: rj.RuinProbability(GROWING, 15, 4, checked_every=1),
    "for ever: a book": lambda: rj.RuinProbability(
        FIRE, [0, 200], reinsurance=rj.Layer(40, np.inf, price=EV(0.2)), checked_every=1
    ),
    "for ever: heavy": lambda: rj.RuinProbability(CL(2, rj.Lomax(3, 2), 3), [0, 20], checked_every=1),
    "for ever: diffusion": lambda: rj.RuinProbability(rj.Diffusion(0.5, 1), [0, 6], checked_every=0.5),
    "for ever: gamma": lambda: rj.RuinProbability(rj.GammaProcess(3, 1, 4), 5, checked_every=1),
    "for ever: seasons": lambda: rj.RuinProbability(
        rj.Seasonal(CL(4, rj.Exponential(1), 6), [3, 1]), 2, checked_every=1
    ),
    "for ever: capital": lambda: rj.RequiredCapital(CL(4, rj.Exponential(1), 6), 0.01, checked_every=1),
    "until a horizon": lambda: rj.DividendValue(CL(2, rj.Lomax(3, 2), 3), [1, 9], 5, 0, horizon=4),
    "lump sums until a horizon": lambda: rj.DividendValue(
        CL(2, rj.Exponential(1), 3, sigma=1), 6, rj.LumpSum(5, 2, 0.1), 0.1, horizon=4
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_two_methods_agree(name):
    found = rj.cross_validate(PROBLEMS[name]())
    assert found.verdict == "agree" and all(one.status == "ok" for one in found.results.values()), found


def test_year_ends_for_ever_on_a_skip_free_walk():
    """With a premium of one benefit the walk rises by single steps, and ruin from 0 is 1 - (1 - rate) exp(rate)."""
    found = rj.solve(rj.RuinProbability(CL(0.8, rj.Constant(5), 5), 0, checked_every=1))
    assert found.value == pytest.approx(1 - 0.2 * np.exp(0.8), abs=1e-8)


@pytest.mark.slow
def test_a_growing_premium_between_the_year_ends():
    book = rj.Portfolio({"quiet": rj.Line(1e-9, rj.Exponential(1))}, premium=10, premium_growth=0.5)
    found = rj.solve(rj.Expected(book, 0, lambda end: end.surplus, 2.5), rj.MonteCarlo(100))
    assert found.value == pytest.approx(10 * (1.5**2.5 - 1) / np.log(1.5), rel=1e-5)


@pytest.mark.parametrize("pays", [False, True])
@pytest.mark.slow
def test_the_value_of_a_cheaper_quote(pays, x64):
    def best(prices):
        menu = quotes(*prices)
        asked = (
            rj.MaximalDividends(FIRE, 70, 0.05, menu, review=1, horizon=4)
            if pays
            else rj.MinimalRuin(FIRE, 70, menu, 1, 4, 1)
        )
        found = rj.solve(asked)
        return found.value, found.error

    # For dividends nothing is bought at the dearer quotes, so their derivatives would be zero.
    at = np.array([16.0, 6.0] if pays else [22.0, 9.0])
    (values, errors), derivatives = jax.jit(jax.vmap(jax.value_and_grad(best, has_aux=True)))(np.array([at, [200, 9]]))
    assert abs(values[0] - best(at)[0]) <= errors[0] < 5e-3 * values[0] and np.isnan(values[1])
    steps = np.array([best(at + h)[0] - best(at - h)[0] for h in 0.125 * np.eye(2)]) / 0.25
    assert np.asarray(derivatives[0]) == pytest.approx(steps, abs=0.01 * np.abs(steps).max())
    assert np.abs(derivatives[0]).max() > 0


@pytest.mark.parametrize(
    ("book", "u", "cover"),
    [
        (
            rj.Portfolio(
                {"a": rj.Line(40, rj.Gamma(2, 1), dispersion=0.1), "b": rj.Line(3, rj.Exponential(4))},
                loading=0.2,
                shock=0.05,
            ),
            115,
            None,
        ),
        (FIRE, 9000, None),
        (
            FIRE.replace({"lines.fire.claims": rj.LogNormal(2.5, 0.9)}),
            650,
            rj.Layer(40, 100, price=EV(0.2), reinstatements=1),
        ),
        (rj.Portfolio({"big": rj.Line(50_000, rj.Gamma(2, 1), dispersion=0.01)}, loading=0.02), 4000, None),
    ],
    ids=["light", "heavy", "layer used up", "summed"],
)
@pytest.mark.slow
def test_rare_ruin_of_a_book(book, u, cover):
    problem = rj.RuinProbability(book, u, 3, cover, checked_every=1)
    found, right = (
        rj.solve(problem, rj.MonteCarlo(100_000)),
        rj.cross_validate(problem, [rj.Bellman()]).results["Bellman"],
    )
    assert (
        right.value < 2e-4
        and found.error < 0.05 * found.value
        and abs(found.value - right.value) < 4 * found.error + right.error
    )


@pytest.mark.parametrize(
    "choice", [rj.Choice(2, 5.0), rj.Action(retention=60.0, dividend=5.0)], ids=["choice", "action"]
)
@pytest.mark.slow_after(1)
def test_an_environment_on_a_book(choice, x64):
    terms, cover = (
        ({"menu": quotes()}, quotes().members[2])
        if len(choice) == 2
        else ({"price": EV(0.2)}, rj.Treaty(retention=60, price=EV(0.2)))
    )
    env = rj.Environment(FIRE, 30, review=1, horizon=1, checked_every=1, **terms)
    ruined = jax.vmap(lambda key: env.step(key, env.reset(key)[1], choice)[4]["ruined"])(
        jax.random.split(jax.random.key(0), 4000)
    )
    right = float(rj.solve(rj.RuinProbability(FIRE, 25, 1, cover, checked_every=1)).value)
    assert abs(ruined.mean() - right) < 4 * (right * (1 - right) / 4000) ** 0.5


@pytest.mark.slow
def test_a_menu_in_gymnasium():
    from gymnasium.utils.env_checker import check_env

    env = rj.Environment(FIRE, 30, review=1, horizon=3, checked_every=1, menu=quotes())
    for bounds in ({}, {"dividend": rj.Between(0, 50)}):
        check_env(env.to_gymnasium(**bounds), skip_render_check=True)


def outside(t, surplus, _):
    return rj.Choice(jnp.where(t > 0, 3, 0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rj.Menu({}), "is empty"),
        (lambda: rj.MinimalRuin(BENEFITS, 1, quotes(), 1, 2, 1), "option 'layer'.*'fire'.*unknown"),
        (lambda: rj.MinimalRuin(FIRE, 1, quotes(), 1, 2), "checked_every = 0.0: must be 1"),
        (
            lambda: rj.MaximalDividends(FIRE, 1, 0, quotes(), review=1),
            "discount = 0: must be greater than 0 on an infinite",
        ),
        (lambda: rj.MaximalDividends(FIRE, 1, 0.1, quotes()), "set review = 1"),
        (
            lambda: rj.solve(rj.MinimalRuin(FIRE, 1, quotes(101), 1, 2, 1)),
            "option = 'layer': leaves a negative net premium",
        ),
        (
            lambda: rj.solve(rj.RuinProbability(FIRE, 1, 2, rj.Rule(outside, 1, menu=quotes()), checked_every=1)),
            "time 1 .* outside the menu",
        ),
        (
            lambda: rj.solve(rj.RuinProbability(FIRE, 50, 2, rj.Rule(outside, 1, menu=quotes())), rj.MonteCarlo(100)),
            "outside the menu",
        ),
        (
            lambda: rj.Layer(1, 1, price=EV(0), reinstatements=1, reinstatement_premium=[1, 0.5]),
            "set reinstatements = 2",
        ),
    ],
)
def test_errors_name_their_cause(make, message):
    with pytest.raises(rj.InputError, match=message):
        make()


def test_return_periods_and_the_whole_tail():
    counts, levels = np.arange(1, 200), [0.9, 0.99, 0.999]

    def tail(x):
        return stats.gamma.sf(np.asarray(x)[..., None], 2 * counts, scale=3) @ stats.nbinom(25, 25 / 37).pmf(counts)

    year = rj.annual_loss(rj.Line(12, rj.Gamma(2, 3), dispersion=0.2), rj.StopLoss(100, 30, price=Quote(1)), levels)
    assert tail(year.gross.quantile.value) == pytest.approx(1 - np.array(levels), rel=1e-4)
    for found, right in (
        (year.gross.tail([0, 70, 150, 2000]), tail([0, 70, 150, 2000])),
        (year.net.tail([99, 100]), tail([99, 130])),
    ):
        assert np.all(np.abs(found.value - right) <= found.error) and np.all(found.error < 1e-5)
    assert (
        year.gross.tail(-1).value == 1
        and year.ceded.tail(30).value == 0
        and year.ceded.tail(10).value == pytest.approx(tail(110), abs=0.003)
    )
    assert "return period" in str(year) and "1,000" in year.to_html() and len(year.to_pandas().dropna()) > 6


@pytest.mark.slow
def test_a_near_miss_halves_the_step():
    book = rj.Portfolio({"fire": rj.Line(20, rj.Lomax(2.5, 20), dispersion=0.1)}, loading=0.15)
    problem = rj.MinimalRuin(
        book, 200, rj.Menu({"none": None, "layer": rj.Layer(60, 1000, price=rj.ExpectedValue(0.4))}), 1, 3, 1
    )
    first = rj.solve(problem, rj.Bellman(steps=8192))
    finer = rj.solve(problem, rj.Bellman(tolerance=0.7 * float(first.error)))
    assert finer.ok and finer.diagnostics.steps == 16384
    assert abs(finer.value - first.value) < first.error
