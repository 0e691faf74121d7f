"""Start-up, peak memory, and the peers actuar and aggregate where installed."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from timing import timed

import ruinjax as rj

COMMAND = str(Path(sys.executable).with_name("ruinjax"))
EXAMPLE = str(Path(__file__).parents[1] / "examples" / "excess-of-loss.toml")
PEAK = """
import resource, sys, ruinjax as rj
problem = rj.RuinProbability(rj.CramerLundberg(100, rj.Lomax(4, 3), premium=110), u=49, horizon=10)
rj.solve(problem, rj.MonteCarlo(int(sys.argv[1]), estimator="crude"))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
"""
# Beekman's compound geometric sum by Panjer's recursion, at the first step that is within 1.5e-6.
ACTUAR = """
suppressMessages(library(actuar))
for (step in 0.02 / 2^(0:12)) {
  seconds <- system.time({
    heights <- discretize(ppareto(x, 2, 2), from = 0, to = 10 + step, step = step, method = "rounding")
    sum <- suppressWarnings(aggregateDist("recursive", model.freq = "geometric", model.sev = heights, prob = 2 / 3,
                                          x.scale = step, maxit = length(heights)))
  })[["elapsed"]]
  if (abs(1 - sum(10) - 0.0180437058122) < 1.5e-6) break
}
cat(seconds)
"""


def output(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout.strip()


with tempfile.TemporaryDirectory() as cache:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMPILATION")}
    for label, arguments in (
        ("--help", ["--help"]),
        ("example, first time", ["check", EXAMPLE]),
        ("again", ["check", EXAMPLE]),
    ):
        began = time.perf_counter()
        output(COMMAND, *arguments, env={**environment, "XDG_CACHE_HOME": cache})
        print(f"{label:20} {time.perf_counter() - began:.1f} s")

print("peak MB for 1e8 and 1e9 claims:", *(output(sys.executable, "-c", PEAK, str(paths)) for paths in (10**5, 10**6)))

problem = rj.RuinProbability(rj.CramerLundberg(2, rj.Lomax(3, 2), premium=6), u=10)
result, ours, _ = timed(partial(rj.solve, problem, rj.BlockByBlock(8e-5)), 20)
print(f"Lomax ultimate ruin: {1000 * ours:.1f} ms, error {result.error:.1e}")
if shutil.which("Rscript") and "TRUE" in output("Rscript", "-e", "cat(requireNamespace('actuar'))"):
    theirs = float(output("Rscript", "-", input=ACTUAR))
    print(f"actuar: {1000 * theirs:.0f} ms, ratio {theirs / ours:.0f}")

if importlib.util.find_spec("aggregate"):
    import aggregate

    def by_aggregate(log2):
        book = aggregate.build("agg Peer 2 claims sev 2 * lomax 3 poisson", log2=log2, bs=2.0 ** (12 - log2))
        return book.pollaczeck_khinchine(2)[0].loc[10]

    for log2 in (16, 18, 20, 22):
        value, theirs, _ = timed(partial(by_aggregate, log2), 1)
        if abs(value - result.value) < 1.5e-6:
            break
    print(
        f"aggregate: {1000 * theirs:.0f} ms for an error of {abs(value - result.value):.1e}, ratio {theirs / ours:.0f}"
    )
