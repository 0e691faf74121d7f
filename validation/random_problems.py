"""Seeded random problems over every law, model, price and kind of question, with money from 1e-3 to 1e9."""

from typing import NamedTuple

import numpy as np

import ruinjax as rj


class Book(NamedTuple):
    """A model, with the mean claim, the claim rate and the loading that give its other amounts their scale."""

    model: object
    mean: float
    rate: float
    loading: float


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def pick(rng, options):
    return options[rng.integers(len(options))]()


def law(rng, mean, phase_type=False):
    a, b = rng.uniform(0.3, 4), rng.uniform(1.3, 5)
    laws = (
        lambda: rj.Exponential(mean),
        lambda: rj.PhaseType([0.4, 0.6], np.array([[-b, 1], [a / 2, -a]]) / mean),
        lambda: rj.Gamma(2, mean / 2) if phase_type else rj.Gamma(a, mean / a),
        lambda: rj.Lomax(b, mean * (b - 1)),
        lambda: rj.Pareto(b, mean * (b - 1) / b),
        lambda: rj.LogNormal(np.log(mean) - a**2 / 18, a / 3),
        lambda: rj.Weibull(0.3 + a / 2, mean),
        lambda: rj.Burr(b, 0.9 + a / 2, mean),
        lambda: rj.Uniform(mean * a / 5, mean * (2 - a / 5)),
        lambda: rj.Constant(mean),
        lambda: rj.Mixture([rj.Constant(mean * a), rj.Exponential(mean / 2)], [0.3, 0.7]),
        lambda: rj.Empirical(mean * rng.lognormal(-0.5, 1, 64)),
    )
    return pick(rng, laws[:3] if phase_type else laws)


def levy_book(rng, least_loading=0.02, kinds=("plain", "perturbed", "gamma", "diffusion")):
    claims = law(rng, log_uniform(rng, 1e-3, 1e9))
    mean, rate, loading = float(claims.mean), log_uniform(rng, 0.1, 100), log_uniform(rng, least_loading, 1.6)
    sigma = log_uniform(rng, 0.01, 3) * mean * rate**0.5
    odds = np.array([{"plain": 9, "perturbed": 7, "gamma": 2, "diffusion": 1}[kind] for kind in kinds])
    model = {
        "plain": rj.CramerLundberg(rate, claims, loading=loading),
        "perturbed": rj.CramerLundberg(rate, claims, loading=loading, sigma=sigma),
        "gamma": rj.GammaProcess(rate, mean, (1 + loading) * rate * mean),
        "diffusion": rj.Diffusion(loading * rate * mean, mean * (2 * rate) ** 0.5),
    }[rng.choice(kinds, p=odds / odds.sum())]
    return Book(model, mean, rate, loading)


def arrivals_book(rng):
    """With phase-type claims, for which there is a solver."""
    scale, rate, loading = log_uniform(rng, 1e-3, 1e9), log_uniform(rng, 0.1, 100), log_uniform(rng, 0.05, 1.6)
    claims = law(rng, scale, phase_type=True)
    if rng.random() < 0.6:
        waits = law(rng, 1 / rate)
        model, rate = rj.SparreAndersen(waits, claims, 0), 1 / float(waits.mean)
        outflow = rate * float(claims.mean)
    else:
        up, down = rate * log_uniform(rng, 0.05, 5, 2)
        laws, rates = [claims, rj.Exponential(scale * rng.uniform(0.5, 3))], rate * log_uniform(rng, 0.3, 3, 2)
        model, flows = rj.MarkovModulated([[-up, up], [down, -down]], rates, laws, 0), rates * [down, up] / (up + down)
        rate, outflow = flows.sum(), flows @ [float(one.mean) for one in laws]
    return Book(model.replace({"premium": (1 + loading) * outflow}), outflow / rate, rate, loading)


def price(rng, book):
    """About as dear as the insurer's own premium. The principles that need moments go to laws that have them."""
    claims, markup = getattr(book.model, "claims", None), book.loading * rng.uniform(1, 1.3)
    prices = (
        lambda: rj.ExpectedValue(markup),
        lambda: rj.Variance(markup / book.mean / 2),
        lambda: rj.StandardDeviation(markup * book.rate**0.5 / 2),
        lambda: rj.ModifiedVariance(markup * book.rate / 4),
        lambda: rj.ExponentialPremium(min(markup / book.mean, float(claims.mgf_limit) / 3)),
    )
    if not isinstance(book.model, rj.CramerLundberg) or claims.moment(2) > 6 * book.mean**2:
        return prices[0]()
    return pick(rng, prices if claims.mgf_limit > 0 else prices[:4])


def treaty(rng, book, capped=True):
    if isinstance(book.model, rj.Diffusion) or rng.random() < 0.45:
        return None
    retention = book.mean * log_uniform(rng, 0.8, 10) if capped and rng.random() < 0.75 else np.inf
    cover = rj.Treaty(rng.uniform(0.6, 1), retention, price=price(rng, book))
    try:
        rj.diffusion_limit(book.model, cover)
    except rj.InputError as error:
        if "negative net premium" in str(error):
            return treaty(rng, book, capped)
    return cover


def treaties(rng, book):
    dear = rj.ExpectedValue(book.loading * rng.uniform(1.2, 2))
    terms = (
        lambda: {"share": rj.Between(0, 1)},
        lambda: {"retention": rj.Between(0, 20 * book.mean)},
        lambda: {"share": [0.7, 1], "retention": book.mean * np.array([1, 3, np.inf])},
    )
    return rj.Treaties(**pick(rng, terms), price=dear)


def surpluses(rng, book):
    return book.mean * np.sort(log_uniform(rng, 0.1, 16, 3))


def ultimate_ruin(rng):
    book = levy_book(rng)
    return rj.RuinProbability(book.model, surpluses(rng, book) * rng.choice([1, 5]), reinsurance=treaty(rng, book))


def finite_horizon(rng):
    book = levy_book(rng)
    horizon = log_uniform(rng, 2, 1000) / book.rate
    return rj.RuinProbability(book.model, surpluses(rng, book), horizon, treaty(rng, book))


def under_a_barrier(rng):
    book = levy_book(rng)
    horizon, barrier = log_uniform(rng, 2, 200) / book.rate, book.mean * rng.uniform(3, 20)
    return rj.RuinProbability(book.model, surpluses(rng, book), horizon, treaty(rng, book), barrier)


def check_dates(rng):
    problem = finite_horizon(rng)
    return problem.replace({"checked_every": problem.horizon / 4})


def required_capital(rng):
    book = levy_book(rng, 0.1)
    return rj.RequiredCapital(book.model, log_uniform(rng, 1e-3, 0.1), reinsurance=treaty(rng, book))


def dividends(rng):
    book = levy_book(rng)
    barrier, discount = book.mean * rng.uniform(2, 20), book.rate * log_uniform(rng, 0.01, 0.1)
    return rj.DividendValue(book.model, surpluses(rng, book), barrier, discount, treaty(rng, book))


def time_to_ruin(rng):
    book = levy_book(rng)
    return rj.ExpectedRuinTime(book.model, surpluses(rng, book) / 4, book.mean * rng.uniform(1, 3), treaty(rng, book))


def other_arrivals(rng):
    book = arrivals_book(rng)
    return rj.RuinProbability(book.model, surpluses(rng, book), reinsurance=treaty(rng, book, capped=False))


def review_periods(rng):
    book = levy_book(rng, 0.1, ("plain", "gamma"))
    period = log_uniform(rng, 3, 50) / book.rate
    u, checked = surpluses(rng, book), period * rng.integers(2)
    return rj.MinimalRuin(book.model, u, treaties(rng, book), period, 3 * period, checked)


def each_claim(rng):
    book = levy_book(rng, 0.3, ("plain",))
    return rj.MinimalRuin(book.model, surpluses(rng, book) / 3, treaties(rng, book), "each_claim")


def continuous_review(rng):
    book = levy_book(rng, 0.3, ("plain", "perturbed"))
    return rj.MinimalRuin(book.model, surpluses(rng, book) / 3, treaties(rng, book), "continuous")


def most_dividends(rng):
    book = levy_book(rng, 0.2, ("plain", "perturbed"))
    choices = treaties(rng, book) if rng.random() < 0.5 else None
    return rj.MaximalDividends(book.model, surpluses(rng, book), book.rate * log_uniform(rng, 0.02, 0.1), choices)


def worst_case(rng):
    size, claims, horizon = log_uniform(rng, 1e-3, 1e9), int(rng.integers(1, 12)), log_uniform(rng, 0.1, 100)
    bounds = rj.WorstCase(size * claims / horizon * rng.uniform(0.6, 1.2), size, claims, horizon, rng.uniform(0, 0.6))
    reserves = size * np.sort(rng.uniform(0, 1, 3))
    return bounds if rng.random() < 0.5 else rj.WorstCaseRuin(bounds, reserves, claims / horizon * rng.uniform(0.5, 2))


PERCENTAGES = {
    ultimate_ruin: 22,
    finite_horizon: 15,
    under_a_barrier: 6,
    check_dates: 7,
    required_capital: 4,
    dividends: 14,
    time_to_ruin: 4,
    other_arrivals: 8,
    review_periods: 4,
    each_claim: 4,
    continuous_review: 4,
    most_dividends: 4,
    worst_case: 4,
}


def random_problem(seed):
    """The name of a kind of problem, and one of that kind."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(list(PERCENTAGES), p=np.array(list(PERCENTAGES.values())) / 100)
    return kind.__name__, kind(rng)
