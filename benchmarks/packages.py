"""One year of 100 xs 100 with one reinstatement, beside gemact and aggregate on the coarsest grid within 1e-6.

They run in the Python given as the argument, since their dependencies clash with ours; without one they are skipped.
"""

import subprocess
import sys
from functools import partial

from timing import timed

import ruinjax as rj

PEERS = {
    "gemact": """
from gemact import Frequency, Layer, LossModel, PolicyStructure, Severity
def recoveries(n):
    return LossModel(
        frequency=Frequency(dist="poisson", par={"mu": 0.5}),
        severity=Severity(dist="genpareto", par={"loc": 100, "scale": 100 / 1.2, "c": 1 / 1.2}),
        policystructure=PolicyStructure(layers=Layer(cover=100, deductible=100, n_reinst=1, reinst_percentage=1)),
        aggr_loss_dist_method="fft", sev_discr_method="localmoments",
        n_sev_discr_nodes=2 ** (n - 4), n_aggr_dist_nodes=2**n,
    ).mean()
""",
    "aggregate": """
from aggregate import build
def recoveries(n):
    program = "agg L 0.5 claims 100 xs 100 sev 100 * pareto 1.2 ! poisson aggregate ceded to 200 xs 0"
    return build(program, log2=n, bs=1600 / 2**n).est_m
""",
}
TIMING = """
import time
n = next(n for n in range(8, 22) if abs(recoveries(n) / {} - 1) < 1e-6)
began = time.perf_counter()
print(recoveries(n), time.perf_counter() - began)
"""

# At a loading of 100% the cost is the expected recoveries.
layer = rj.Layer(100, 100, price=rj.ExpectedValue(1), reinstatements=1, reinstatement_premium=1)
result, ours, first = timed(partial(rj.solve, rj.CoverCost(rj.CramerLundberg(0.5, rj.Pareto(1.2, 100), 999), 0, layer)))
print(f"ruinjax    {result.value:.7f} +/- {result.error:.0e}  {1000 * ours:4.0f} ms, first call {first:.1f} s more")
for name, script in PEERS.items() if sys.argv[1:] else ():
    done = subprocess.run(
        [sys.argv[1], "-c", script + TIMING.format(float(result.value))], capture_output=True, text=True, check=True
    )
    value, theirs = map(float, done.stdout.split()[-2:])
    print(f"{name:10} {value:.7f}            {1000 * theirs:4.0f} ms, ratio {theirs / ours:.1f}")
