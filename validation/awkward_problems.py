"""Seeded problems a step away from tidy ones: atoms and round numbers, vast and tiny books, thin and negative loadings.

A seed gives the same problem in any units of `money` and of `time`, so that a change of units can be checked.
"""

import numpy as np
from random_problems import log_uniform, pick

import ruinjax as rj


class Draw:
    """A book, and amounts in its scale. Half of the books have round numbers throughout, so that ties are likely."""

    def __init__(self, seed, money=1.0, time=1.0):
        self.rng = rng = np.random.default_rng([seed, 1])
        self.is_round, self.time = rng.random() < 0.5, time
        self.unit = money * (10.0 ** rng.integers(-3, 11) if self.is_round else log_uniform(rng, 1e-3, 1e10))

    def number(self, low, high):
        value = log_uniform(self.rng, low, high)
        return float(f"{value:.1g}") if self.is_round else value

    def law(self, is_tame=False):
        unit, rng = self.unit, self.rng
        laws = (
            lambda: rj.Exponential(unit),
            lambda: rj.Constant(unit),
            lambda: rj.Discrete(unit * np.array([1, 2, 5]), [0.5, 0.25, 0.25]),
            lambda: rj.Lomax(rng.uniform(2.1, 5) if is_tame else 1 + log_uniform(rng, 0.05, 4), unit),
            lambda: rj.LogNormal(np.log(unit), log_uniform(rng, 0.3, 1.2) if is_tame else log_uniform(rng, 0.01, 2)),
            lambda: rj.Pareto(rng.uniform(2.1, 5) if is_tame else 1 + log_uniform(rng, 0.1, 4), unit),
        )
        return pick(rng, laws)

    def book(self, rates=(0.01, 1e7), loadings=(1e-3, 5), negative=0.1, noisy=0.0, is_tame=False):
        claims, self.count = self.law(is_tame), self.number(*rates)
        self.mean, self.loading = float(claims.mean), self.number(*loadings)
        if self.rng.random() < negative:
            self.loading = -min(self.loading, 0.5, 2 / self.count**0.5)
        self.spread = self.mean * (2 * self.count) ** 0.5
        sigma = self.spread * self.number(0.03, 1) * (self.rng.random() < noisy) / self.time**0.5
        premium = (1 + self.loading) * self.count * self.mean
        return rj.CramerLundberg(self.count / self.time, claims, premium / self.time, sigma=sigma)

    def surpluses(self, years=np.inf, depth=(0.3, 20)):
        """From 0 to where a light tail would leave a ruin of down to 1e-9."""
        depth = log_uniform(self.rng, *depth)
        by_drift = depth * self.mean * (1 + 1 / self.loading) if self.loading > 0 else np.inf
        by_spread = (
            (2 * depth * years) ** 0.5 * self.spread - min(self.loading, 0) * self.count * self.mean * years
            if years < np.inf
            else np.inf
        )
        top = min(by_drift, by_spread + depth * self.mean / 3) if min(by_drift, by_spread) < np.inf else self.mean
        u = np.array([0, 0.3, 1]) * top / self.unit
        return self.unit * (np.round(u) + np.arange(3) if self.is_round else u)

    def price(self):
        return rj.ExpectedValue(max(self.loading, 0) * self.rng.uniform(1, 1.3))

    def treaty(self, chance=0.3):
        if self.rng.random() > chance or self.loading < 0:
            return None
        return rj.Treaty(retention=self.unit * self.number(1.5, 10), price=self.price())

    def layer(self, claims, is_yearly):
        attachment = self.unit * min(self.number(0.5, 4), 0.6 * claims.largest / self.unit)
        terms = {"reinstatements": int(self.rng.integers(3)), "reinstatement_premium": float(self.rng.integers(2))}
        terms["aggregate_deductible"] = self.unit * int(self.rng.integers(2))
        return rj.Layer(attachment, self.unit * self.number(0.3, 3), price=self.price(), **(terms if is_yearly else {}))

    def small_book(self, **options):
        return self.book((0.3, 30), (0.1, 1), 0, is_tame=True, **options)

    def payout(self):
        level = self.mean * self.number(2, 12)
        rate = self.count * self.mean * self.loading * self.rng.uniform(0.2, 0.7) / self.time
        return pick(self.rng, (lambda: rj.Threshold(level, rate), lambda: rj.LumpSum(level, level / 2, level / 20)))


def wide_ultimate(draw):
    model = draw.book(negative=0.03, noisy=0.2)
    return rj.RuinProbability(model, draw.surpluses(), reinsurance=draw.treaty())


def wide_horizon(draw):
    model, years = draw.book(noisy=0.15), int(draw.rng.integers(1, 4))
    return rj.RuinProbability(model, draw.surpluses(years), years * draw.time, draw.treaty(0.2))


def wide_dates(draw):
    model, years = draw.book(noisy=0.1), int(draw.rng.integers(1, 6))
    draw.loading = min(draw.loading, 2 / draw.count**0.5)
    model = model.replace({"premium": (1 + draw.loading) * model.rate * draw.mean})
    return rj.RuinProbability(model, draw.surpluses(years), years * draw.time, draw.treaty(), checked_every=draw.time)


def wide_capital(draw):
    problem = wide_dates(draw)
    return rj.RequiredCapital(problem.model, 0.005, problem.horizon, problem.reinsurance, checked_every=draw.time)


def returns(draw):
    model, interest = draw.small_book(), draw.count * draw.number(0.01, 0.1) / draw.time
    invested = rj.Invested(model, interest, (interest * draw.rng.uniform(0.1, 0.6)) ** 0.5 * (draw.rng.random() < 0.3))
    horizon = 20 / draw.count * draw.time if draw.rng.random() < 0.4 else np.inf
    return rj.RuinProbability(invested, draw.surpluses(depth=(0.3, 3)), horizon)


def payouts(draw):
    model, payout, u = draw.small_book(noisy=0.2), draw.payout(), draw.surpluses(depth=(0.3, 3))
    if draw.rng.random() < 0.3:
        return rj.RuinProbability(model, u, 20 / draw.count * draw.time, barrier=payout)
    injections = draw.rng.uniform(1, 2) if draw.rng.random() < 0.3 else None
    return rj.DividendValue(
        model, u, payout, draw.count * draw.number(0.02, 0.1) / draw.time, injection_cost=injections
    )


def penalties(draw):
    model, penalty = draw.small_book(noisy=0.2), ("one", "deficit")[draw.rng.integers(2)]
    cover = rj.Treaty(retention=8 * draw.unit, price=draw.price()) if penalty == "deficit" else None
    return rj.RuinPenalty(
        model,
        draw.surpluses(depth=(0.3, 5)),
        penalty,
        draw.count * draw.number(0.01, 0.1) / draw.time,
        reinsurance=cover,
    )


def general_arrivals(draw):
    model = draw.small_book()
    waits = pick(
        draw.rng, (lambda: rj.Constant(1 / model.rate), lambda: rj.LogNormal(mean=1 / model.rate, sd=0.7 / model.rate))
    )
    horizon = 12.5 / model.rate if draw.rng.random() < 0.5 else np.inf
    return rj.RuinProbability(
        rj.SparreAndersen(waits, model.claims, model.premium), draw.surpluses(depth=(0.3, 3)), horizon
    )


def layers(draw):
    model = draw.small_book()
    return rj.RuinProbability(model, draw.surpluses(depth=(0.3, 5)), reinsurance=draw.layer(model.claims, False))


def yearly_terms(draw):
    model = draw.small_book()
    stop_loss = rj.StopLoss(
        draw.unit * round((draw.count * draw.mean + draw.spread) / draw.unit + 1), 3 * draw.unit, price=draw.price()
    )
    cover = draw.layer(model.claims, True) if draw.rng.random() < 0.7 else stop_loss
    return rj.RuinProbability(model, draw.surpluses(3, (0.3, 3)), 3, cover, checked_every=1)


def portfolios(draw):
    small, rng = draw.small_book(), draw.rng
    lines = {
        "few": rj.Line(
            small.rate, small.claims, reinsurance=draw.layer(small.claims, False), dispersion=draw.number(0.05, 0.5)
        )
    }
    count, dispersion = draw.number(1, 1e6), draw.number(0.01, 0.3)
    lines["many"] = rj.Line(count, rj.Exponential(draw.unit), dispersion=dispersion, inflation=0.03 * rng.integers(2))
    spread = draw.spread + draw.unit * (count**0.5 + count * dispersion)
    premium = small.premium + draw.unit * count * 1.04 + spread
    return rj.RuinProbability(
        rj.Portfolio(lines, premium, shock=dispersion / 2 * rng.integers(2)),
        spread * np.array([0, 0.5, 1.5]),
        2,
        checked_every=1,
    )


def _cautious(time, surplus, terms):
    return rj.Action(retention=terms["least"] + terms["slope"] * surplus)


def rules(draw):
    model = draw.small_book()
    rule = rj.Rule(_cautious, 5 / model.rate, draw.price(), {"least": 1.5 * draw.mean, "slope": draw.number(0.1, 1)})
    return rj.RuinProbability(model, draw.surpluses(depth=(0.3, 3)), 15 / model.rate, rule)


def dates_under_a_barrier(draw):
    model = draw.small_book(noisy=0.2)
    return rj.RuinProbability(
        model,
        draw.surpluses(depth=(0.3, 2)),
        12 / model.rate,
        barrier=draw.mean * draw.number(3, 12),
        checked_every=4 / model.rate,
    )


WEIGHTS = {
    wide_ultimate: 28, wide_horizon: 7, wide_dates: 27, wide_capital: 2, returns: 3, payouts: 4, penalties: 3,
    general_arrivals: 3, layers: 7, yearly_terms: 8, portfolios: 4, rules: 1, dates_under_a_barrier: 1,
}  # fmt: skip
# A year is a fixed unit of time for these.
BY_YEAR = (yearly_terms, portfolios)


def awkward_problem(seed, money=1.0, time=1.0):
    odds = np.array(list(WEIGHTS.values()))
    kind = np.random.default_rng(seed).choice(list(WEIGHTS), p=odds / odds.sum())
    return kind.__name__, kind(Draw(seed, money, 1.0 if kind in BY_YEAR else time))
