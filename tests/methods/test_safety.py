"""The margin that each factor in `safety.py` leaves, on a problem with a known answer where it is in force.

The margin is the reported error over the true one, at the point where that is least. `pytest -s` prints it.
"""

import inspect
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import ruinjax as rj
from ruinjax.methods import safety

CL, Ruin, Penalty = rj.CramerLundberg, rj.RuinProbability, rj.RuinPenalty
LIGHT = CL(2, rj.Exponential(2), 6)
HEAVY = CL(1, rj.Lomax(3.5, 1), 0.5)
U = np.array([0, 0.7, 1, 3, 4.5, 9])
GAME = rj.WorstCase(premium=1, max_size=1, max_claims=4, horizon=4, loading=0.5)
UNIT, WHOLE = {1: 1.0}, {1: 0.75, 3: 0.25}
# An error from the levels follows the problem. A floor for rounding or truncation serves far worse ones.
WIDEST_ESTIMATE, WIDEST_FLOOR = 100, 10_000


class Case(NamedTuple):
    entries: str
    measure: Callable
    """Gives a result and the true answer."""
    widest: float = WIDEST_ESTIMATE
    is_quick: bool = False


def exponential_ruin(model, u):
    """In extended precision, as are the other closed forms that rounding is measured against."""
    mean = np.longdouble(float(model.claims.mean))
    load = model.rate * mean / float(model.premium)
    return load * np.exp((load - 1) * np.asarray(u, np.longdouble) / mean)


def sums_of(masses, most):
    """Row n holds the law of the sum of n whole claims, up to `most`."""
    one = np.array([masses.get(size, 0.0) for size in range(most + 1)])
    rows = [np.eye(most + 1)[0]]
    for _ in range(most):
        rows.append(np.convolve(rows[-1], one)[: most + 1])
    return np.array(rows)


def ultimate_by_erlang(masses, rate, premium, u):
    totals = np.arange(int(u) + 1)
    means = np.longdouble(rate) * (totals - u) / premium
    terms = sums_of(masses, int(u)) * means ** totals[:, None] / special.factorial(totals)[:, None] * np.exp(-means)
    return 1 - (1 - rate * sum(size * mass for size, mass in masses.items()) / premium) * terms.sum()


def finite_by_seal(masses, rate, premium, u, horizon):
    totals = np.arange(int(u + premium * horizon + 1e-9) + 1)
    sums = sums_of(masses, totals[-1])

    def law_at(times):
        return stats.poisson.pmf(totals, rate * np.maximum(times, 0)[:, None]) @ sums

    crossings = totals[totals > u]
    left = horizon - (crossings - u) / premium
    room = np.maximum(1 - totals / np.maximum(premium * left, 1e-12)[:, None], 0)
    from_zero = (law_at(left) * room).sum(1)
    recovered = law_at(horizon - left)[np.arange(len(crossings)), crossings] @ from_zero
    return 1 - law_at(np.array([horizon])).sum() + recovered


def whole_claims(masses, rate, premium):
    return CL(rate, rj.Constant(1) if masses == UNIT else rj.Discrete(list(masses), list(masses.values())), premium)


def beside_exact(problem, method, restated=None, factor=1.0):
    return lambda: (rj.solve(problem, method), factor * rj.solve(restated or problem, rj.Exact(1e-3)).value)


def beside_formula(kind, model, u, method):
    return lambda: (rj.solve(kind(model, u), method), exponential_ruin(model, u))


def beside_erlang(kind, masses, premium, method):
    truth = [ultimate_by_erlang(masses, 1, premium, u) for u in U]
    return lambda: (rj.solve(kind(whole_claims(masses, 1, premium), U), method), truth)


def beside_seal(kind, masses, rate, premium, u, method):
    problem = kind(whole_claims(masses, rate, premium), u, horizon=1)
    return lambda: (rj.solve(problem, method), [finite_by_seal(masses, rate, premium, x, 1) for x in u])


def ties_between_cells():
    """Sums of 7 and 23 crowd at multiples of 8, and a cell is about three wide."""
    masses, premium, horizon, u = {7: 0.5, 23: 0.5}, 361, 10, [0, 1, 77, 228, 456]
    loss, survival = stats.poisson.pmf(np.arange(1201), 20) @ sums_of(masses, 1200), np.ones(6000)
    for _ in range(horizon):
        survival = np.convolve(survival, loss)[premium : len(survival)]
    problem = Ruin(whole_claims(masses, 20, premium), u, horizon, checked_every=1)
    return rj.solve(problem, rj.Bellman(steps=1024)), 1 - survival[u]


def a_ripple_under_control():
    no_cover, u = rj.Treaties(share=[1.0], price=rj.ExpectedValue(1)), [0, 1, 5]
    problem = rj.MinimalRuin(whole_claims(WHOLE, 10, 20), u, no_cover, review="continuous", horizon=1)
    return rj.solve(problem, rj.HJB(steps=256)), [finite_by_seal(WHOLE, 10, 20, x, 1) for x in u]


def atoms_under_renewal_arrivals():
    masses, u = {1: 0.625, 2: 0.25, 10: 0.125}, [0.5, 2, 5]
    model = rj.SparreAndersen(rj.Exponential(0.5), whole_claims(masses, 2, 7.5).claims, 7.5)
    return rj.solve(Ruin(model, u, 3), rj.Bellman()), [finite_by_seal(masses, 2, 7.5, x, 3) for x in u]


def a_ripple_under_a_growing_rate():
    """The truth follows the law of the total, and cuts it each time that the premium has earned another unit."""
    masses, u = {1: 0.5, 3: 0.5}, [0, 3, 10]
    model = rj.JumpDiffusion(3, whole_claims(masses, 1, 3).claims, lambda time, surplus, _: 1 + 0.2 * time)
    sums, times = sums_of(masses, 30), np.arange(13) / 3

    def ruin_from(start):
        totals = np.eye(31)[0]
        for earned, claims in enumerate(np.diff(times + 0.1 * times**2)):
            totals = np.convolve(totals, stats.poisson.pmf(np.arange(31), claims) @ sums)[: start + earned + 1]
        return 1 - totals.sum()

    return rj.solve(Ruin(model, u, 4), rj.HJB()), [ruin_from(start) for start in u]


def on_steps_of_many_claims(model, u, farthest):
    def measure():
        found = rj.solve(Ruin(model, [u, farthest]), rj.BlockByBlock(steps=1024))
        return jax.tree.map(lambda part: part[0] if np.ndim(part) else part, found), rj.solve(Ruin(model, u)).value

    return measure


def hidden_kink():
    """The atoms are closer than the blocks, so that every mesh misses one alike."""
    model, u = whole_claims({3.125: 0.041, 3.375: 0.073, 4.625: 0.886}, 1, 10), [0, 3.375, 42.88]
    truth = rj.solve(Ruin(model, u), rj.BlockByBlock(1e-10)).value
    return rj.solve(Penalty(model, u), rj.BlockByBlock(steps=1536)), truth


def following_no_cover(model, u):
    return Ruin(model, u, reinsurance=rj.SurplusPolicy("continuous", 1, 1, np.inf, rj.ExpectedValue(0)))


def best_barrier():
    low, high = np.roots([6, 6 / 2 - 2.1, -0.1 / 2])
    barrier = np.log(low**2 * (low + 0.5) / (high**2 * (high + 0.5))) / (high - low)
    right = rj.solve(rj.DividendValue(LIGHT, U, barrier, 0.1), rj.Exact()).value
    return rj.solve(rj.MaximalDividends(LIGHT, U, 0.1), rj.HJB(steps=256)), right


def under_cheap_cover():
    """The best share of the diffusion limit is the same at all surpluses, and here it is a hundredth."""
    u, treaties = np.array([0.01, 0.1]), rj.Treaties(rj.Between(0, 1), price=rj.ExpectedValue(0.201))
    problem = rj.MinimalRuin(rj.diffusion_limit(CL(1, rj.Exponential(1), 1.2)), u, treaties, "continuous")
    return rj.solve(problem, rj.HJB(steps=768)), np.exp(-(0.201**2) / (4 * 0.001) * u)


def without_choice(review):
    return lambda model, u: rj.MinimalRuin(model, u, None, review)


def growth(end, steps):
    u = end * np.array([0.37, 1])
    return lambda: (rj.solve_volterra(lambda u, x: 1.0, jnp.ones_like, u, steps=steps), np.exp(np.longdouble(u)))


def light_atom():
    claims = rj.Mixture([rj.Constant(1), rj.Exponential(1)], [0.25, 0.75])
    problem = Ruin(CL(4, claims, 5), U, 1)
    return rj.solve(problem, rj.PDE(steps=256)), rj.solve(problem, rj.Seal(1e-7)).value


def law_from_its_tail():
    return rj.solve(Ruin(CL(2, ByTail(), 3), U / 2), rj.BlockByBlock(steps=8192)), exponential_ruin(LIGHT, U)


def driftless_diffusion():
    return rj.solve(Ruin(rj.Diffusion(0, 1), U, 2), rj.Exact()), [math.erfc(u / 2) for u in U]


def dividends_under_a_barrier():
    """W(x) is a sum of two exponentials, whose rates solve 6 r^2 + (3 - 2 - 1/8) r - 1/16 = 0."""
    middle = np.longdouble(7) / 8
    roots = (np.array([1, -1]) * np.sqrt(middle**2 + 1.5) - middle) / 12
    weights = np.array([1, -1]) * (0.5 + roots)
    truth = np.exp(U[:, None] * roots) @ weights / (np.exp(10 * roots) @ (roots * weights))
    return rj.solve(rj.DividendValue(LIGHT, U, 10, 0.125), rj.Exact()), truth


def coefficient():
    model = LIGHT.replace({"premium": 4.01})
    return rj.solve(rj.AdjustmentCoefficient(model)), 0.5 - 2 / np.longdouble(4.01)


def capital_for_exponential_claims():
    targets = np.array([0.3, 0.01, 1e-6])
    return rj.solve(rj.RequiredCapital(LIGHT, targets), rj.Exact()), -6 * np.log(1.5 * np.longdouble(targets))


def with_a_pole(before, deficit):
    return deficit**-0.5


def one_check(model, u, method):
    """For exponential claims, whose sum given their number is a gamma variable."""
    counts, room = np.arange(1, 400)[:, None], (np.asarray(u) + model.premium) / float(model.claims.mean)
    truth = (stats.poisson.pmf(counts, model.rate) * stats.gamma.sf(room, counts)).sum(0)
    return lambda: (rj.solve(Ruin(model, u, 1, checked_every=1), method), truth)


def beside_a_count(rate, premium, u, method, barrier=math.inf):
    problem = Ruin(CL(rate, rj.Constant(1), premium), u, 1, barrier=barrier, checked_every=1)
    return lambda: (rj.solve(problem, method), stats.poisson.sf(np.floor(np.add(u, premium) + 1e-9), rate))


def from_the_barrier():
    """Under a barrier of one claim, which a year's premium makes up, two claims in a year ruin and one does not."""
    problem = Ruin(CL(1, rj.Constant(1), 1), 0.5, 2, barrier=1, checked_every=1)
    return rj.solve(problem, rj.Bellman()), 1 - (2 / np.e) ** 2


def holding(review):
    return lambda model, u, horizon: rj.MinimalRuin(model, u, None, review, horizon)


def by_renewal(model, u):
    return Ruin(rj.SparreAndersen(rj.Weibull(1, 1 / model.rate), model.claims, model.premium), u)


def tail_of_a_year(rate, x, order=0):
    """P(S > x) for exponential claims of mean 1, or with `order` 1 the mean of S where it is above x."""
    counts = np.arange(1, 20 * rate + 100)
    return special.gammaincc(counts + order, np.asarray(x)[..., None]) @ (
        stats.poisson.pmf(counts, rate) * counts**order
    )


def figure_of_a_year(name, rate):
    def measure():
        quantile = optimize.brentq(lambda x: tail_of_a_year(rate, x) - 0.01, 0, 10 * rate + 50, xtol=1e-13)
        truth = {"quantile": quantile, "tail_mean": tail_of_a_year(rate, quantile, 1) / 0.01}[name]
        return getattr(rj.annual_loss(rj.Line(rate, rj.Exponential(1)), level=0.99).gross, name), truth

    return measure


def tail_at(rate, x):
    return lambda: (rj.annual_loss(rj.Line(rate, rj.Exponential(1))).gross.tail(x), tail_of_a_year(rate, x))


def recoveries_of(claims, cover):
    """Each cover pays all of the year's exponential claims above 3, as its limit is out of reach."""
    truth = tail_of_a_year(4, 3, 1) - 3 * tail_of_a_year(4, 3)
    return lambda: (rj.annual_loss(rj.Line(4, claims), cover).covers[0].recoveries, truth)


class ByTail(rj.Law):
    def tail(self, x):
        return jnp.exp(-x)


def under_a_yearly_limit():
    """The layer pays the first 5 of a year's claims, of which there are enough to go round its axis."""
    cover, u = rj.Layer(0, 5, price=rj.Quote(0), reinstatements=0), np.array([40, 60])
    problem = Ruin(CL(10, rj.Exponential(1), 1), u, 1, cover, checked_every=1)
    return rj.solve(problem, rj.Bellman(steps=32768)), tail_of_a_year(10, u + 6)


FREE = rj.ExpectedValue(0)
AGGREGATE_LAYER = rj.Layer(0, 60, price=FREE, aggregate_deductible=3)
SKIP_FREE = Ruin(CL(0.8, rj.Constant(5), 5), 0, checked_every=1)
THIN = CL(2, rj.Exponential(1), loading=0.002)
LARGE_BOOK = CL(10_000, rj.Exponential(2), 21_000)
RARE_AND_LARGE = CL(1, rj.Mixture([rj.Exponential(1), rj.Exponential(5000)], [1 - 1e-5, 1e-5]), 1.5)
DISCOUNTED = Penalty(LIGHT, U, discount=0.1)


def on_a_light_atom():
    """No node is put there."""
    problem = Ruin(CL(1, rj.Discrete([1, 3, 7], [0.92, 0.04, 0.04]), 2), [3, 7])
    return rj.solve(problem, rj.HJB(steps=512)), rj.solve(problem, rj.BlockByBlock(1e-9)).value


def drifting_into_ruin(gain, rate, cost, horizon, u):
    """The dual model with gains of one size, beside Kendall's identity."""

    def measure():
        gains = np.arange(400)[:, None]
        times = (np.asarray(u) + gain * gains) / cost
        chances = u / (cost * times) * stats.poisson.pmf(gains, rate * times) * (times <= horizon)
        model = rj.JumpDiffusion(-cost, gains=rj.Constant(gain), gain_rate=rate)
        return rj.solve(Ruin(model, u, horizon), rj.HJB()), chances.sum(0)

    return measure


def a_retention_that_few_claims_reach():
    """Seal's formula and finite differences agree on the answer to 2e-9."""
    loading = 0.2397014869584022
    model = CL(0.5, rj.Lomax(1.1213411786838796, 0.12134117868387961), loading=loading)
    problem = Penalty(model, [1, 2, 5], horizon=3, reinsurance=rj.Treaty(retention=3, price=rj.ExpectedValue(loading)))
    return rj.solve(problem, rj.PDE(steps=640)), [0.106552903, 0.058381853, 0.001550084]


def beyond_the_chain():
    return rj.solve(Ruin(CL(1, rj.Lomax(1.05, 0.05), 2), 0), rj.HJB(steps=512)), 0.5


def any_self_exciting_claim_ruins():
    """With no premium, the third claim of size 1 ruins, and the chance of fewer follows from their joint density."""
    baseline, jump, decay, horizon = 0.4, 0.9, 1.2, 3.0

    def added(time):
        return jump / decay * -math.expm1(-decay * (horizon - time))

    def second(later, first):
        return (baseline + jump * math.exp(-decay * (later - first))) * math.exp(-added(first) - added(later))

    one = integrate.quad(lambda first: math.exp(-added(first)), 0, horizon)[0]
    two = integrate.dblquad(second, 0, horizon, lambda first: first, horizon)[0]
    problem = Ruin(rj.Hawkes(baseline, jump, decay, rj.Constant(1), 0), 2.5, horizon)
    return rj.solve(problem, rj.HJB(0.1)), 1 - math.exp(-baseline * horizon) * (1 + baseline * (one + two))


CASES = {
    "a quantile": Case(
        "FIGURE_CHANGE_FACTOR EVEN_STEPS UNEVEN_STEPS FIGURE_QUADRATURE", figure_of_a_year("quantile", 4), WIDEST_FLOOR
    ),
    "a tail mean": Case("QUANTILE_WEIGHT LOST_MASS", figure_of_a_year("tail_mean", 4), WIDEST_FLOOR),
    "a year's tail": Case("BEND_FACTOR", tail_at(4, [1, 5, 12]), WIDEST_FLOOR),
    "a tail below the rounding": Case(
        "LOSS_ROUNDING LOSS_ROUNDING_PER_CLAIM ROUNDING_BEFORE_DAMPING PARABOLA_ROUNDING",
        tail_at(1000, [1400, 1500]),
        WIDEST_FLOOR,
    ),
    "a stop loss": Case(
        "PRICE_COARSENING PRICE_QUADRATURE",
        recoveries_of(rj.Exponential(1), rj.StopLoss(3, 60, price=FREE)),
        WIDEST_FLOOR,
    ),
    "a layer's total": Case(
        "RECOVERY_WRAP_AROUND RECOVERY_CANCELLATION", recoveries_of(rj.Exponential(1), AGGREGATE_LAYER), WIDEST_FLOOR
    ),
    "a price from a table": Case("PRICE_TABLE_FACTOR", recoveries_of(ByTail(), AGGREGATE_LAYER), WIDEST_FLOOR),
    "an axis of a tower": Case("AXIS_WRAP_AROUND", under_a_yearly_limit, WIDEST_FLOOR),
    "Seal's formula": Case(
        "SMOOTH KINK_BETWEEN_NODES", beside_exact(Ruin(LIGHT, U, 5), rj.Seal(steps=512)), WIDEST_FLOOR
    ),
    "a lattice that is far too coarse": Case("SETTLED", beside_exact(Ruin(LIGHT, U, 200), rj.Seal(steps=512))),
    "a break off the lattice": Case(
        "OFF_LATTICE_BREAKS", beside_seal(Ruin, {2: 0.75, 3: 0.25}, 4, 10.3, U, rj.Seal(steps=256))
    ),
    "a ripple off the lattice": Case(
        "LATTICE_RIPPLE_WIDTH LATTICE_RIPPLE_RISE", beside_seal(Ruin, UNIT, 173, 184, [0, 15, 15.5], rj.Seal(steps=512))
    ),
    "a high loading": Case(
        "LATTICE_ROUNDING ROUNDING_BY_GAIN",
        beside_exact(Ruin(CL(2, rj.Exponential(2), 16), [150, 200], 5), rj.Seal(steps=8192)),
        WIDEST_FLOOR,
    ),
    "many periods": Case(
        "PERIOD_ROUNDING UNREACHED_DEVIATIONS",
        beside_seal(holding(1 / 64), UNIT, 40, 64, [0, 1], rj.Bellman()),
        WIDEST_FLOOR,
    ),
    "a check date": Case("KINKED", one_check(LIGHT, U, rj.Bellman()), is_quick=True),
    "kinks across the nodes": Case("JUMPING", beside_seal(holding(0.25), UNIT, 4, 5.3, U, rj.Bellman(steps=512))),
    "beside a jump": Case(
        "JUMP_BY_ROUGHNESS", beside_a_count(2, np.e, 4 - np.e + np.linspace(-0.01, 0.01, 201), rj.Bellman(steps=2048))
    ),
    "ties between cells": Case("SPREAD_TIES", ties_between_cells),
    "whole amounts": Case("MOST_OFF_ROUND", beside_a_count(2, 3, U, rj.Bellman()), WIDEST_FLOOR),
    "ties under a barrier": Case("FIRST_ORDER", from_the_barrier),
    "ties off the lattice": Case("TIES_BY_RUIN", beside_a_count(2, np.e, 4 - np.e, rj.Bellman(), 30)),
    "from claim to claim": Case("BY_CLAIM", beside_erlang(by_renewal, WHOLE, 2, rj.Bellman())),
    "a walk on whole amounts": Case(
        "WALK_ROUNDING ROUNDS_TO_COME", lambda: (rj.solve(SKIP_FREE), 1 - 0.2 * np.exp(0.8)), WIDEST_FLOOR
    ),
    "a renewal equation": Case("THIRD_ORDER", beside_formula(Ruin, LIGHT, U, rj.BlockByBlock(steps=64))),
    "a short range": Case(
        "VOLTERRA_ROUNDING FFT_ROUNDING", beside_formula(Ruin, LIGHT, U, rj.BlockByBlock(steps=8192)), WIDEST_FLOOR
    ),
    "a long range": Case(
        "VOLTERRA_ROUNDING_PER_CLAIM",
        beside_formula(Ruin, THIN, [1e3, 1e4], rj.BlockByBlock(steps=2**19)),
        WIDEST_FLOOR,
    ),
    "constant claims": Case("BREAK_FACTOR", beside_erlang(Ruin, UNIT, 1.25, rj.BlockByBlock(steps=1024))),
    "a start within the first step": Case("UNRESOLVED_STEP", on_steps_of_many_claims(HEAVY, 1, 1e6)),
    "a far start on long steps": Case("COARSE_BLOCKS", on_steps_of_many_claims(HEAVY, 1e4, 1e5)),
    "a solution that outgrows the damping": Case(
        "WRAPPED_BLOCKS", on_steps_of_many_claims(CL(1, rj.Exponential(1), 1 / 0.95), 200, 8192)
    ),
    "a ripple under a growing rate": Case("RISE_IN_TIME", a_ripple_under_a_growing_rate),
    "a law from its tail": Case("TABLE_FACTOR", law_from_its_tail, WIDEST_FLOOR),
    "a Volterra equation": Case("FOURTH_ORDER", growth(2.0, 256)),
    "many substitutions": Case("SUBSTITUTION_ROUNDING", growth(0.01, 256), WIDEST_FLOOR),
    "collocation": Case("THIRD_ORDER", beside_exact(DISCOUNTED, rj.BlockByBlock(steps=512))),
    "collocation on a fine mesh": Case(
        "ELIMINATION_ROUNDING", beside_exact(DISCOUNTED, rj.BlockByBlock()), WIDEST_FLOOR
    ),
    "a rare penalty": Case(
        "PENALTY_ROUNDING",
        beside_exact(DISCOUNTED.replace({"u": [190, 200]}), rj.BlockByBlock(steps=1536)),
        WIDEST_FLOOR,
    ),
    "no discount": Case("UNDAMPED_ROUNDING", beside_formula(Penalty, THIN, U, rj.BlockByBlock()), WIDEST_FLOOR),
    "a penalty with a pole": Case(
        "PENALTY_QUADRATURE",
        beside_exact(
            DISCOUNTED.replace({"penalty": with_a_pole}), rj.BlockByBlock(), DISCOUNTED, math.sqrt(math.pi / 2)
        ),
        WIDEST_FLOOR,
    ),
    "two atoms": Case(
        "SEVERAL_BREAKS UNRESOLVED_FACTOR", beside_erlang(Penalty, WHOLE, 2, rj.BlockByBlock(steps=1536))
    ),
    "a kink that every mesh hides": Case("UNRESOLVED_FACTOR", hidden_kink),
    "differences": Case("FIFTH_ORDER NEIGHBOUR_WEIGHT", beside_exact(Ruin(LIGHT, U, 5), rj.PDE(steps=64))),
    "rare ruin by differences": Case(
        "DIFFERENCES_ROUNDING", beside_exact(Ruin(LIGHT, [90, 100], 5), rj.PDE(steps=256)), WIDEST_FLOOR
    ),
    "a ripple that is missed": Case(
        "RIPPLE_HEIGHT STEPS_MISSED", beside_seal(Ruin, UNIT, 173, 184, [0, 15, 15.5, 51], rj.PDE(steps=256))
    ),
    "a ripple that is followed": Case(
        "RESOLVED_RIPPLE SECOND_ORDER", beside_seal(Ruin, UNIT, 4, 5, U, rj.PDE(steps=256)), is_quick=True
    ),
    "one kink": Case("KINK_HEIGHT", beside_seal(Ruin, UNIT, 0.1, 0.5, [0.5, 1.5], rj.PDE(steps=256))),
    "a ripple in the chain": Case("RIPPLE_HEIGHT", beside_seal(Ruin, WHOLE, 10, 20, [0, 1, 5], rj.HJB(steps=256))),
    "a ripple under control": Case("RIPPLE_HEIGHT", a_ripple_under_control),
    "atoms under renewal arrivals": Case("JUMPING", atoms_under_renewal_arrivals),
    "a light atom": Case("LIGHT_ATOMS", light_atom),
    "two atoms in time": Case(
        "SEVERAL_BREAKS_IN_TIME RESOLVED_RIPPLE", beside_seal(Penalty, WHOLE, 4, 8, U, rj.PDE(steps=256))
    ),
    "a kink that moves": Case("MOVING_KINK CLAIMS_THAT_SMOOTH", a_retention_that_few_claims_reach),
    "collocation in time": Case(
        "STEP_MATRIX_ROUNDING",
        beside_exact(Penalty(LIGHT, U, horizon=5), rj.PDE(steps=256), Ruin(LIGHT, U, 5)),
        WIDEST_FLOOR,
    ),
    "ruin below the rounding": Case(
        "TIME_STEP_ROUNDING NOISE_FACTOR",
        beside_exact(Penalty(LIGHT, [100, 150], horizon=5), rj.PDE(steps=256), Ruin(LIGHT, [100, 150], 5)),
        WIDEST_FLOOR,
    ),
    "a large book": Case(
        "CLAIM_COUNT_ROUNDING",
        beside_exact(
            Penalty(LARGE_BOOK, [1500, 2000], horizon=5), rj.PDE(steps=256), Ruin(LARGE_BOOK, [1500, 2000], 5)
        ),
        WIDEST_FLOOR,
    ),
    "phase type": Case("POSITIVE_SUM_ROUNDING", beside_formula(Ruin, LIGHT, 30 * U, rj.Exact()), WIDEST_FLOOR, True),
    "a capital": Case("NEWTON_CURVATURE NEWTON_DERIVATIVE", capital_for_exponential_claims, WIDEST_FLOOR),
    "the normal tail": Case("FUNCTION_ROUNDING", driftless_diffusion, WIDEST_FLOOR),
    "a scale function": Case("SIGNED_SUM_ROUNDING", dividends_under_a_barrier, WIDEST_FLOOR),
    "a small coefficient": Case("CANCELLATION_ROUNDING", coefficient, WIDEST_FLOOR),
    "a long horizon": Case(
        "CONTOUR_ROUNDING", beside_formula(lambda model, u: Ruin(model, u, 1000), LIGHT, U, rj.Exact()), WIDEST_FLOOR
    ),
    # With no atom and no switch of the control, the extrapolation is far better than its error says.
    "control that is smooth": Case(
        "CONTROL", beside_formula(following_no_cover, LIGHT, U, rj.HJB(steps=256)), widest=100_000
    ),
    "control far out": Case(
        "CONTROL_ROUNDING", beside_formula(without_choice("each_claim"), LIGHT, [130, 150], rj.Bellman()), WIDEST_FLOOR
    ),
    "control with an atom": Case("CONTROL ATOM_WEIGHT", beside_erlang(following_no_cover, UNIT, 1.25, rj.HJB())),
    "a grid too coarse for the claims": Case(
        "MOST_CHANGES", beside_formula(following_no_cover, THIN, [100, 1000], rj.HJB(steps=256))
    ),
    "claims from above the grid": Case(
        "LAST_CLAIM_FACTOR",
        beside_exact(without_choice("each_claim")(RARE_AND_LARGE, U), rj.Bellman(), Ruin(RARE_AND_LARGE, U)),
        WIDEST_FLOOR,
    ),
    "a chain on wide cells": Case("CHAIN UNEVEN_CHAIN", beside_formula(Ruin, THIN, [100, 1000], rj.HJB(steps=512))),
    "a chain with an atom": Case("KINKED_CHAIN", beside_erlang(Ruin, UNIT, 1.25, rj.HJB(steps=512))),
    "a chain on a light atom": Case("KINK_IN_THE_CHAIN", on_a_light_atom),
    "a chain on a jump": Case("SMEARED_JUMP", drifting_into_ruin(2, 1, 1, 10, [1.99, 2.01, 3.9, 4.001])),
    "a chain on fine stairs": Case("UNSEEN_STEPS", drifting_into_ruin(0.37, 2, 0.6, 30, np.linspace(0.5, 2, 40))),
    "a chain far out": Case("CHAIN_ROUNDING", beside_formula(Ruin, LIGHT, [150, 200], rj.HJB(steps=512)), WIDEST_FLOOR),
    "a chain's table": Case("JUMP_TABLE", beside_formula(Ruin, LIGHT, U, rj.HJB(steps=512)), WIDEST_FLOOR),
    "a tail beyond the chain": Case("BEYOND_THE_CHAIN", beyond_the_chain),
    "cheap cover": Case("CEDING_CHAIN", under_cheap_cover),
    "the best barrier": Case("ROUNDS_OF_HOWARD", best_barrier),
    "a continuous state": Case("BY_MORE_STATES", any_self_exciting_claim_ruins, WIDEST_FLOOR),
    "a game in discrete time": Case("DISCRETE_GAME", beside_exact(GAME, rj.Bellman()), is_quick=True),
    "many steps of a game": Case(
        "GAME_ROUNDING", beside_exact(rj.WorstCase(1e6, 500, 2000, 1, 0.01), rj.HJB()), WIDEST_FLOOR
    ),
}


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if case.is_quick else pytest.mark.slow) for name, case in CASES.items()]
)
def test_the_margin(name):
    result, truth = CASES[name].measure()
    truth = np.asarray(truth, np.longdouble)
    missed = np.maximum(np.abs(result.value - truth), np.finfo(float).eps * np.abs(truth))
    margin = float(np.min(result.error / missed))
    print(f"{name}: margin {margin:.3g}, with errors up to {np.max(result.error):.2g}")
    assert 1 <= margin <= CASES[name].widest


def test_every_entry_has_a_case():
    entries = re.findall(r"^([A-Z_]+) =", inspect.getsource(safety), re.MULTILINE)
    assert len(entries) == len(set(entries))
    assert set(entries) == {entry for case in CASES.values() for entry in case.entries.split()}
