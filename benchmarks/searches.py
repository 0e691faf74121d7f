"""Searches from their bounds alone, timed once compiled."""

from functools import partial

from timing import timed

import ruinjax as rj


def show(label, problem, over, target=None):
    optimum, seconds, compiling = timed(partial(rj.optimize, problem, over, subject_to=target), 1)
    found = ", ".join(f"{value:.4f}" for value in optimum.parameters.values())
    steps = len(optimum.history.values)
    print(f"{label:32} {seconds:5.1f} s  compile {compiling:4.1f} s  {steps:3} steps  at {found}", flush=True)


def cover(loading, **terms):
    return rj.Treaty(**terms, price=rj.ExpectedValue(loading))


barrier, retention = {"barrier": rj.Between(0, 30)}, {"reinsurance.retention": rj.Between(0, 30)}
light, heavy = (rj.CramerLundberg(2, claims, premium=6) for claims in (rj.Exponential(2), rj.Lomax(3, 2)))
dividends = rj.DividendValue(light, u=10, barrier=8, discount=0.1)
show("barrier, two local optima", rj.DividendValue(heavy, 2, 8, 0.1, cover(2, retention=10)), barrier)
show("retention, least ruin", rj.RuinProbability(heavy.replace({"premium": 3}), 5, reinsurance=cover(0.8)), retention)
thin = rj.DividendValue(heavy.replace({"premium": 2.6}), 10, 8, 0.01, cover(0.32))
show("barrier and retention", thin, barrier | retention)
show("barrier, ultimate ruin target", dividends, barrier, rj.RuinTarget(0.05, dividends=False))
show("barrier, five-year ruin target", dividends, barrier, rj.RuinTarget(0.05, horizon=5))
