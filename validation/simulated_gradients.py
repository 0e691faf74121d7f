"""The simulator's values and gradients on 16 keys, beside differences of a solver. Name problems to run only those."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import ruinjax as rj

CL, EV, EXP = rj.CramerLundberg, rj.ExpectedValue, rj.Exponential
KEYS = jax.random.split(jax.random.key(6), 16)


def capped(retention, share=1.0):
    return rj.Treaty(share, retention, price=EV(0.3))


def smooth_rule(t, surplus, p):
    return rj.Action(retention=p[0] + p[1] * surplus)


def paying_rule(t, surplus, p):
    return rj.Action(dividend=p[0] * jnp.maximum(surplus - p[1], 0))


def book(p, **line):
    layer = rj.Layer(p[1], 3, price=EV(0.2), reinstatements=1, reinstatement_premium=1)
    lines = {"a": rj.Line(p[2], rj.Lomax(3, 2), reinsurance=layer, **line), "b": rj.Line(1, rj.Gamma(2, 0.5))}
    return rj.Portfolio(lines, premium=p[0], shock=0.2)


# Each makes a problem from the numbers beside it. A solver gives the truth unless the name says "counted".
PROBLEMS = {
    "five years": (
        lambda p: rj.RuinProbability(CL(p[0], rj.Lomax(p[1], 2), p[2]), p[3], 5, capped(p[4])),
        [2, 3, 2.6, 2, 1.5],
    ),
    "ultimate": (
        lambda p: rj.RuinProbability(CL(p[0], rj.Gamma(p[1], 0.5), p[2], sigma=p[3]), 2, reinsurance=capped(p[4])),
        [2, 2, 3, 0.5, 1.5],
    ),
    "barrier": (
        lambda p: rj.DividendValue(CL(2, rj.Weibull(1.5, p[0]), p[1]), 1, p[2], p[3], capped(np.inf, p[4])),
        [1, 2.6, 2, 0.3, 0.8],
    ),
    "noise": (lambda p: rj.DividendValue(CL(2, EXP(p[0]), p[1], sigma=p[2]), 1, p[3], 0.3), [1, 2.6, 1.5, 3]),
    "time to ruin": (lambda p: rj.ExpectedRuinTime(CL(1, EXP(1), p[0], sigma=p[1]), 1, p[2]), [1.3, 1, 2]),
    "threshold": (lambda p: rj.DividendValue(CL(2, EXP(1), p[0]), 1, rj.Threshold(p[1], p[2]), 0.3), [3, 0.5, 0.8]),
    "lump sums": (lambda p: rj.DividendValue(CL(2, EXP(1), p[0]), 1, rj.LumpSum(p[1], p[2], 0.3), 0.3), [3, 2, 0.3]),
    "interest": (lambda p: rj.RuinProbability(rj.Invested(CL(2, EXP(1), p[0]), p[1]), 2, 4), [2.2, 0.1]),
    "risky returns": (lambda p: rj.RuinProbability(rj.Invested(CL(2, EXP(1), p[0]), 0.1, p[1]), 2, 2), [2.2, 0.5]),
    "injections": (lambda p: rj.DividendValue(CL(2, EXP(p[0]), 3), 1, p[1], 0.3, injection_cost=p[2]), [1, 0.5, 1.5]),
    "penalty": (lambda p: rj.RuinPenalty(CL(2, EXP(p[0]), p[1]), 1, "deficit", p[2], 3), [1, 2.6, 0.1]),
    "benefits": (
        lambda p: rj.RuinProbability(CL(2, rj.Discrete([p[0], 2.37], [p[1], 1 - p[1]]), p[2]), 1.3, 3),
        [0.71, 0.7, 3],
    ),
    "mixture": (
        lambda p: rj.RuinProbability(
            CL(2, rj.Mixture([rj.Uniform(0, p[0]), EXP(2)], [p[1], 1 - p[1]]), 2.5), 1, 3, barrier=p[2]
        ),
        [1.7, 0.7, 1.5],
    ),
    "spliced": (
        lambda p: rj.RuinProbability(CL(2, rj.Spliced(EXP(1), rj.Pareto(3, p[0]), p[0], p[1]), 2.5), 2, 3),
        [2, 0.1],
    ),
    "layer at dates": (
        lambda p: rj.RuinProbability(
            CL(p[0], rj.Lomax(3, p[1]), p[2]), 1.7, 3, rj.Layer(p[3], 4, price=EV(0.3)), checked_every=1
        ),
        [5, 2, 6, 1.3],
    ),
    "gamma process": (
        lambda p: rj.RuinProbability(rj.GammaProcess(p[0], p[1], p[2]), 2, 2, capped(p[3])),
        [2, 1, 2.6, 1.2],
    ),
    "renewal": (lambda p: rj.RuinProbability(rj.SparreAndersen(rj.Gamma(2, 0.25), EXP(p[0]), p[1]), 2, 4), [1, 2.4]),
    "modulated": (
        lambda p: rj.RuinProbability(
            rj.MarkovModulated([[-p[0], p[0]], [1, -1]], [1, p[1]], [EXP(1), EXP(p[2])], p[3]), 2, 4
        ),
        [1, 3, 0.8, 2.4],
    ),
    "seasons": (lambda p: rj.RuinProbability(rj.Seasonal(CL(p[0], EXP(1), p[1]), [p[2], 1]), 1, 1.3), [4, 5, 2]),
    "rule": (
        lambda p: rj.RuinProbability(CL(3, EXP(1), p[2]), 2, 3, rj.Rule(smooth_rule, 1, EV(0.8), p[:2])),
        [0.5, 0.2, 3.6],
    ),
    "rule at dates": (
        lambda p: rj.RuinProbability(
            CL(20, EXP(1), p[2]), 4, 3, rj.Rule(smooth_rule, 1, EV(0.6), p[:2]), checked_every=1
        ),
        [1, 0.1, 23],
    ),
    "counted: dividends by rule": (
        lambda p: rj.Expected(
            CL(3, EXP(1), 3.6),
            2,
            lambda end: end.dividends + p[2] * end.surplus,
            3,
            rj.Rule(paying_rule, 1, EV(0), p[:2]),
        ),
        [0.5, 1, 0.3],
    ),
    "counted: book": (lambda p: rj.RuinProbability(book(p, dispersion=p[3]), 2, 2), [4, 1, 2, 0.6]),
}


def check(name):
    make, at = PROBLEMS[name]
    at, is_counted = np.array(at, float), name.startswith("counted")

    def simulated(p, key):
        return rj.solve(make(p), rj.MonteCarlo(4096, key=key)).value

    def truth(p):
        found = rj.solve(make(p), rj.MonteCarlo(10**6, estimator="crude") if is_counted else None)
        assert is_counted or not found.statistical
        return found.value

    both = jax.jit(jax.value_and_grad(simulated))
    values, slopes = map(np.array, zip(*(both(at, key) for key in KEYS), strict=True))
    assert np.isclose(values[3], simulated(at, KEYS[3]), rtol=2e-3, atol=0)
    assert abs(values.mean() - truth(at)) < 4.5 * values.std(ddof=1) / 4 + 1e-3 * is_counted
    steps = np.diag(at) * (0.1 if is_counted else 0.01)
    right = np.array([(truth(at + step) - truth(at - step)) / (2 * step.sum()) for step in steps])
    error = slopes.std(0, ddof=1) / 4
    assert np.all(np.abs(slopes.mean(0) - right) < 4.5 * error + (0.03 if is_counted else 0.003) * np.abs(right)), (
        slopes.mean(0),
        error,
        right,
    )
    assert np.all(error < 0.1 * np.abs(right).max()), (error, right)
    return (slopes.mean(0) - right) / error


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or PROBLEMS:
        print(f"{name}: z-scores {check(name).round(2)}", flush=True)
