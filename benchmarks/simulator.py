"""Crude paths against Numba on all cores: rate 100, premium 110, u = 49, ten years."""

from functools import partial

import jax
import peers
from timing import timed

import ruinjax as rj

PATHS = 2**18
WORKLOADS = (
    ("Lomax(4, 3)", rj.Lomax(4, 3), (peers.LOMAX, 4.0, 3.0)),
    ("Exponential(1)", rj.Exponential(1), (peers.EXPONENTIAL, 1.0, 1.0)),
)

print(f"device: {jax.devices()[0].device_kind}; million claims a second")
for name, claims, peer_law in WORKLOADS:
    problem = rj.RuinProbability(rj.CramerLundberg(100, claims, premium=110), u=49, horizon=10)
    result, ours, compiling = timed(partial(rj.solve, problem, rj.MonteCarlo(PATHS, estimator="crude")))
    (ruined, drawn), theirs, _ = timed(partial(peers.ruined_paths, *peer_law, 100.0, 110.0, 49.0, 10.0, PATHS))
    # Both are credited with the claims that the paths need, not with idle lanes.
    print(
        f"{name:15} ruinjax {drawn / ours / 1e6:4.0f}  Numba {drawn / theirs / 1e6:4.0f}  ratio {theirs / ours:.2f}"
        f"  compile {compiling:.1f} s  ruin {result.value:.4f} and {ruined / PATHS:.4f}"
    )
