"""Solver sweeps against a loop over `solve`."""

from functools import partial

import numpy as np
from timing import timed

import ruinjax as rj


def ruin(claims):
    return rj.RuinProbability(rj.CramerLundberg(2, claims, premium=6), u=4)


def race(name, problem, grid, method=None):
    """The loop takes 64 of the points, evenly spread."""
    table, swept, compiling = timed(partial(rj.sweep, problem, grid, method), 2)
    points = table[list(grid)].iloc[:: len(table) // 64].to_dict("records")
    _, looped, _ = timed(lambda: [rj.solve(problem.replace(point), method) for point in points])
    each, alone = swept / len(table), looped / len(points)
    print(f"{name:28} {each * 1e3:5.2f} ms a point, {alone / each:4.1f} times a loop; compile {compiling:.1f} s")


LOMAX, PREMIUMS = ruin(rj.Lomax(3, 2)), {"model.premium": np.linspace(4, 8, 512)}
race("premiums, Lomax", LOMAX, PREMIUMS)
race("premiums, lognormal", ruin(rj.LogNormal(0, 1)), PREMIUMS)
race("premiums, closed form", ruin(rj.Exponential(1)), PREMIUMS)
race("capitals", LOMAX, {"u": np.linspace(1, 20, 512)})
race("shapes of the law", LOMAX, {"model.claims.shape": np.linspace(2.5, 5, 512)})
race("barriers", rj.DividendValue(LOMAX.model, 4, 10, 0.1), {"barrier": np.linspace(5, 20, 512)})
wide = {"model.premium": np.linspace(4, 8, 100), "model.claims.shape": np.linspace(2.5, 4, 100)}
race("10,000 points, to 1e-5", LOMAX, wide, rj.BlockByBlock(1e-5))
