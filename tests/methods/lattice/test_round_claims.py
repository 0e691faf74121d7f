"""Claims of a few sizes at check dates, by every route, against a recursion that lists the sums."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers
from scipy import stats

import ruinjax as rj

SIZES, CHANCES, YEARS = (1, 3), (0.75, 0.25), 4
MODEL, PRICE = rj.CramerLundberg(1, rj.Discrete(SIZES, CHANCES), 2), rj.ExpectedValue(1)
U = np.array([0, 1, 2.5, 7])


@functools.cache
def sums_of(sizes, chances):
    """The law of a year's claims, at a rate of 1."""
    law = {}
    for counts in itertools.product(range(14), repeat=len(sizes)):
        total = round(float(np.dot(counts, sizes)), 9)
        law[total] = law.get(total, 0) + math.prod(stats.poisson.pmf(counts, chances))
    return [(total, chance) for total, chance in law.items() if chance > 1e-13]


def listed_ruin(u, actions, years=YEARS, chances=CHANCES):
    """`actions(x)` gives the choices, each as the surplus with the year's net premium and the claims kept."""

    @functools.cache
    def survival(x, left):
        if x < 0 or not left:
            return float(x >= 0)
        return max(
            sum(chance * survival(round(wealth - total, 9), left - 1) for total, chance in sums_of(kept, chances))
            for wealth, kept in actions(x)
        )

    return np.array([1 - survival(float(x), years) for x in u])


def bare(x, premium=2):
    return [(x + premium, SIZES)]


def covered(x):
    """A retention of 2 cedes 0.25 a year, and costs twice that."""
    return [(x + 1.5, (1, 2))]


def by_steps(t, surplus, _):
    return rj.Action(retention=jnp.where(surplus > 2, 2, jnp.inf), dividend=jnp.maximum(surplus - 5, 0))


def by_name(t, surplus, _):
    return rj.Choice(jnp.where(surplus > 2, 1, 0), jnp.maximum(surplus - 5, 0))


def as_the_rules(x):
    return (covered if x > 2 else bare)(min(x, 5))


def ruin(model, reinsurance=None, barrier=np.inf):
    return rj.RuinProbability(model, U, YEARS, reinsurance, barrier, checked_every=1)


MENU = rj.Menu({"none": None, "layer": rj.Treaty(retention=2, price=PRICE)})
LIST = rj.Treaties(retention=[2, np.inf], price=PRICE)
ROUTES = {
    "one cover": (ruin, bare),
    "a list": (lambda model: rj.MinimalRuin(model, U, LIST, 1, YEARS, 1), lambda x: bare(x) + covered(x)),
    "a menu": (lambda model: rj.MinimalRuin(model, U, MENU, 1, YEARS, 1), lambda x: bare(x) + covered(x)),
    "a rule": (lambda model: ruin(model, rj.Rule(by_steps, 1, PRICE)), as_the_rules),
    "a rule on a menu": (lambda model: ruin(model, rj.Rule(by_name, 1, menu=MENU)), as_the_rules),
    "a barrier out of reach": (lambda model: ruin(model, barrier=40), bare),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow_after(2)
def test_every_route_is_exact(route):
    problem, actions = ROUTES[route]
    found = rj.solve(problem(MODEL), rj.Bellman())
    assert_covers(found, listed_ruin(U, actions))
    assert found.error.max() < 1e-7


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow_after(1)
def test_a_traced_premium_is_as_exact(route, x64):
    problem, actions = ROUTES[route]
    found = jax.jit(lambda premium: rj.solve(problem(MODEL.replace({"premium": premium})), rj.Bellman()))(2.0)
    assert_covers(found, listed_ruin(U, actions))
    assert found.error.max() < 1e-7


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
@pytest.mark.parametrize("gap", [-1e-3, -1e-5, -1e-7, 1e-7, 1e-5, 1 / 7])
def test_a_premium_beside_a_tie(gap):
    found = rj.solve(ruin(MODEL.replace({"premium": 2 + gap})), rj.Bellman(steps=8192))
    assert np.all(np.abs(found.value - listed_ruin(U, functools.partial(bare, premium=2 + gap))) <= found.error + 1e-9)


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow_after(2)
def test_claims_with_no_common_unit(seed):
    rng = np.random.default_rng(seed)
    sizes, premium, u = tuple(rng.uniform(0.3, 4, 2).tolist()), rng.uniform(1, 4), np.r_[0, rng.uniform(0, 8, 20)]
    model = rj.CramerLundberg(1, rj.Discrete(sizes, CHANCES), premium)
    found = rj.solve(rj.RuinProbability(model, u, 2, checked_every=1), rj.Bellman())
    assert np.all(np.abs(found.value - listed_ruin(u, lambda x: [(x + premium, sizes)], 2)) <= found.error + 1e-9)
    assert np.median(found.error) < 1e-6


@pytest.mark.slow
def test_a_barrier_that_is_reached():
    """From the barrier, one claim of 2 ruins if it comes after half the year, and two always do."""
    model = rj.CramerLundberg(1, rj.Constant(2), 1)
    found = rj.solve(rj.RuinProbability(model, 1.5, 1, barrier=1.5, checked_every=1), rj.Bellman())
    assert_covers(found, 1 - 1.5 / np.e)


@pytest.mark.slow
def test_the_capital_is_a_step_under_a_trace_too(x64):
    def capital(premium):
        return rj.solve(rj.RequiredCapital(MODEL.replace({"premium": premium}), 0.05, YEARS, checked_every=1))

    whole = np.arange(12)
    assert_covers(jax.jit(capital)(2.0), whole[listed_ruin(whole, bare) <= 0.05].min())


def covers_its_error(found, truth):
    return np.all(np.abs(found.value - truth) <= found.error + 1e-9)


@pytest.mark.parametrize(("mean", "premium"), [(100, 4.5), (10, 4.95), (100, 4.7), (1000, 2.3), (10, 4.9)])
def test_a_capital_that_lands_on_capped_claims(mean, premium):
    """Nearly every claim is capped at 1, and the capital with the net premium must cover four of them."""
    model, cover = rj.CramerLundberg(1, rj.Exponential(mean), premium), rj.Treaty(retention=1, price=rj.Quote(1))
    found = rj.solve(rj.RequiredCapital(model, 0.012, 1, cover, checked_every=1), rj.Bellman())
    assert found.ok and found.value == pytest.approx(5 - premium, abs=1e-7) and found.value >= 5 - premium


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_a_capital_on_a_jump_refuses_its_gradient_by_name(x64):
    def capital(premium, target):
        model, cover = rj.CramerLundberg(1, rj.Exponential(100), premium), rj.Treaty(retention=1, price=rj.Quote(1))
        return rj.solve(rj.RequiredCapital(model, target, 1, cover, checked_every=1), rj.Bellman()).value

    with pytest.raises(rj.NotApplicableError, match=r"model\.premium has no derivative .* sits on a jump"):
        jax.grad(capital)(4.5, 0.012)
    assert jax.grad(capital, 1)(4.5, 0.012) == 0


@pytest.mark.slow
def test_a_capital_for_very_rare_ruin():
    problem = rj.RequiredCapital(rj.CramerLundberg(1, rj.Exponential(1), 1.2), 1e-11, 1, checked_every=1)
    counts, found = np.arange(1, 80), rj.solve(problem, rj.Bellman())
    assert stats.poisson.pmf(counts, 1) @ stats.gamma.sf(found.value + 1.2, counts) == pytest.approx(1e-11, rel=1e-3)


def test_a_list_of_claims_ties_as_its_law_does():
    found = rj.solve(ruin(MODEL.replace({"claims": rj.Empirical([1, 1, 1, 3])})), rj.Bellman())
    assert_covers(found, listed_ruin(U, bare))
    assert found.error.max() < 1e-9


def a_seventh(t, surplus, _):
    return rj.Action(dividend=jnp.minimum(surplus, 1 / 7))


def in_a_band(t, surplus, _):
    return rj.Action(retention=jnp.where(jnp.abs(surplus - 1) < 1e-4, 2, jnp.inf))


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
@pytest.mark.parametrize(
    ("rule", "actions", "u", "years"),
    [
        (a_seventh, lambda x: [(round(7 * (x - min(x, 1 / 7))) / 7 + 2 + 1e-8, SIZES)], 1, 7),
        (by_steps, as_the_rules, 1.00001, 3),
        (in_a_band, lambda x: (covered if x == 1 else bare)(x), 1, 3),
    ],
    ids=["dividends off the lattice", "u off the lattice", "a narrow band"],
)
@pytest.mark.slow
def test_a_rule_that_leaves_the_lattice(rule, actions, u, years):
    problem = rj.RuinProbability(MODEL, u, years, rj.Rule(rule, 1, PRICE), checked_every=1)
    assert covers_its_error(rj.solve(problem, rj.Bellman(steps=8192)), listed_ruin([u], actions, years))


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
@pytest.mark.parametrize("count", [13, 40])
@pytest.mark.slow
def test_a_near_tie_among_many_treaties(count):
    """Every retention is above the largest claim."""
    treaties, premium = rj.Treaties(retention=3 + np.arange(count), price=PRICE), 2 - 1e-7
    problem = rj.MinimalRuin(MODEL.replace({"premium": premium}), U, treaties, 1, YEARS, 1)
    assert covers_its_error(rj.solve(problem, rj.Bellman(steps=2048)), listed_ruin(U, lambda x: bare(x, premium)))


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_faint_noise_splits_a_tie():
    problem = rj.RuinProbability(rj.CramerLundberg(1, rj.Constant(1), 2, sigma=1e-7), 1, 1, checked_every=1)
    assert covers_its_error(rj.solve(problem, rj.Bellman(steps=8192)), stats.poisson.sf([2, 3], 1).mean())


@pytest.mark.slow
def test_an_option_held_throughout_keeps_its_own_barrier():
    model = rj.CramerLundberg(1, rj.Exponential(1), 1.3)
    menu = rj.Menu({"none": None, "most": rj.Treaty(0.05, price=rj.ExpectedValue(0.01))})
    found, alone = (
        rj.solve(rj.MaximalDividends(model, [1, 10], 0.03, x, review=1), rj.Bellman(2e-5)) for x in (menu, None)
    )
    assert np.all(
        np.abs(found.diagnostics.fixed["none"] - alone.value) <= found.diagnostics.fixed_error[0] + alone.error
    )


@pytest.mark.slow
def test_rare_ruin_stays_exact_on_the_longer_lattice_of_a_tilt():
    counts = stats.poisson.pmf(np.arange(24), 0.5)
    loss = np.convolve(np.kron(counts, np.eye(7)[0]), np.kron(counts, np.eye(23)[0]))
    ruin = np.zeros(2400)
    for _ in range(100):
        ruin = np.convolve(np.r_[np.ones(len(loss)), ruin], loss)[len(loss) + 16 : len(loss) + len(ruin)]
    model = rj.CramerLundberg(1, rj.Discrete([7, 23], [0.5, 0.5]), 16)
    found = rj.solve(rj.RuinProbability(model, 600, 100, checked_every=1))
    assert abs(found.value - ruin[600]) <= found.error < 1e-3 * ruin[600]
