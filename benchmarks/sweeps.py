"""A 10,000-point solver sweep against a loop over `solve`."""

from functools import partial

import numpy as np
from timing import timed

import ruinjax as rj

problem = rj.RuinProbability(rj.CramerLundberg(2, rj.Lomax(3, 2), premium=6), u=10)
method, premiums = rj.BlockByBlock(1e-5), np.linspace(4, 8, 100)
grid = {"model.premium": premiums, "model.claims.shape": np.linspace(2.5, 4, 100)}
_, swept, compiling = timed(partial(rj.sweep, problem, grid, method), 1)
_, looped, _ = timed(lambda: [rj.solve(problem.replace({"model.premium": c}), method) for c in premiums])
print(f"ms a point: sweep {swept / 10:.2f}, loop {looped * 10:.2f}; compile {compiling:.1f} s")
