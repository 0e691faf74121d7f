"""Dickson and Waters' Table 7.1, beside the same recursion in plain NumPy on finer and finer grids."""

import time
from functools import partial

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import gammainc
from timing import timed

import ruinjax as rj

RATE, PREMIUM, LOADING, YEARS, TOLERANCE = 100, 110, 0.2, 9, 1e-4
RETENTIONS, STARTS, TOP = np.arange(7, 101) / 10, np.arange(5, 41, 5), 200


def with_numpy(step):
    """The least ruin from each start, with no error estimate."""
    first, second, third = (RATE * factor * gammainc(order, RETENTIONS) for order, factor in ((1, 1), (2, 2), (3, 6)))
    scale = (third / (2 * second))[:, None]
    shape = second[:, None] / scale**2
    income = (PREMIUM - (1 + LOADING) * (RATE - first) - first)[:, None] + shape * scale
    nodes = round(TOP / step)
    gains = step * np.arange(-nodes, nodes + 1)
    # The chance that a year's gain rounds to each node, and that it is at least minus each surplus.
    at_least = gammainc(shape, np.maximum(income - gains + step / 2, 0) / scale)
    masses = -np.diff(at_least, append=0)
    at_once = 1 - gammainc(shape, np.maximum(income + gains[nodes:], 0) / scale)
    ruin = np.zeros(nodes + 1)
    for _ in range(YEARS):
        ruin[0] /= 2
        later = fftconvolve(masses[:, ::-1], ruin[None], axes=1)[:, nodes : 2 * nodes + 1]
        ruin = (at_once + later).min(0)
    return np.interp(STARTS, gains[nodes:], ruin)


treaties = rj.Treaties(retention=RETENTIONS, price=rj.ExpectedValue(LOADING))
model = rj.CramerLundberg(RATE, rj.Exponential(1), premium=PREMIUM)
table = rj.MinimalRuin(model, STARTS, treaties, review=1, horizon=YEARS, checked_every=1)
result, seconds, compiling = timed(partial(rj.solve, table, rj.Bellman(TOLERANCE, "distribution", truncation=5e-8)), 3)
truth = (4 * with_numpy(0.01) - with_numpy(0.02)) / 3
gaps = f"off by {np.abs(result.value - truth).max():.1e}, with an error of {result.error.max():.1e}"
print(f"ruinjax  {seconds:.2f} s warm, {seconds + compiling:.1f} s cold, {gaps}")
for step in (1, 0.5, 0.25, 0.1, 0.05, 0.025):
    began = time.perf_counter()
    gap = np.abs(with_numpy(step) - truth).max()
    print(f"NumPy    {time.perf_counter() - began:.2f} s on a step of {step}, off by {gap:.1e}")
