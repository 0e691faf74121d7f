"""The solvers' times once compiled, and how they scale."""

import resource
from functools import partial

import numpy as np
from timing import timed

import ruinjax as rj


def show(label, problem, method=None, base=None, repeats=2):
    result, seconds, compiling = timed(partial(rj.solve, problem, method), repeats)
    ratio = f"  ratio {seconds / base:.1f}" if base else ""
    print(f"{label:48} {seconds:8.4f} s  compile {compiling:4.1f} s  {result.status}{ratio}", flush=True)
    return seconds


lomax = rj.RuinProbability(rj.CramerLundberg(2, rj.Lomax(3, 2), premium=6), u=10)
base = show("BlockByBlock, 8,192 steps", lomax, rj.BlockByBlock(steps=8192))
show("BlockByBlock, 81,920 steps", lomax, rj.BlockByBlock(steps=81920), base)

light = rj.CramerLundberg(2, rj.Exponential(2), premium=6)
show("interest", lomax.replace({"model": rj.Invested(lomax.model, 0.05)}))
show("risky returns", lomax.replace({"model": rj.Invested(lomax.model, 0.05, 0.1)}))
show("threshold", rj.DividendValue(lomax.model, 3, rj.Threshold(10, 1.5), 0.1))
show("lump sums", rj.DividendValue(light, 3, rj.LumpSum(15, 6, 0.5), 0.1))
show("injections", rj.DividendValue(light, 0, 6, 0.1, injection_cost=1.5))

treaties = rj.Treaties(retention=np.arange(7, 101) / 10, price=rj.ExpectedValue(0.2))
model = rj.CramerLundberg(100, rj.Exponential(1), premium=110)
table = rj.MinimalRuin(model, np.arange(5, 41, 5), treaties, review=1, horizon=9, checked_every=1)
base = show("exact law, 9 years, 2,048 steps", table, rj.Bellman(0.1, steps=2048))
show("exact law, 90 years", table.replace({"horizon": 90}), rj.Bellman(0.1, steps=2048), base, 1)
show("exact law, 20,480 steps", table, rj.Bellman(0.1, steps=20480), base, 1)

example = rj.MinimalRuin(model.replace({"claims": rj.Lomax(4, 3)}), 49, treaties, review=1, horizon=10)
for approximation in ("exact", "distribution", "process"):
    show(f"Example 7.2, excess of loss, {approximation}", example, rj.Bellman(approximation=approximation), repeats=1)
print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")
