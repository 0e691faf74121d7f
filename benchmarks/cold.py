"""Whole processes, from the prompt to the answer, against J: one that imports JAX and runs a tiny jitted function."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
BARE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
MODEL = "import time, ruinjax as rj\nmodel = rj.CramerLundberg(2, rj.Lomax(3, 2), premium=6)\n"
SOLVE = "rj.solve(rj.RuinProbability(model, [0, 4, 10]))\n"
TIMED = "began = time.perf_counter()\n{}\nprint(time.perf_counter() - began)"
BURR = "m = rj.CramerLundberg(1, rj.Burr(1.7, 2.6, 1), loading=0.2)\n"
JOBS = {
    "Lomax ultimate ruin": MODEL + SOLVE,
    "then another count of u": MODEL + SOLVE + TIMED.format("rj.solve(rj.RuinProbability(model, [1, 2, 3, 4, 5]))"),
    "then another law": MODEL + SOLVE + "model = model.replace({'claims': rj.LogNormal(0, 1)})\n" + TIMED.format(SOLVE),
    "cross-validating five-year ruin": MODEL + "rj.cross_validate(rj.RuinProbability(model, [0, 4, 10], 5))",
    "cross-validating Burr claims": MODEL + BURR + "rj.cross_validate(rj.RuinProbability(m, [0, 2.4, 8, 24, 80]))",
}
# Python compiles an installed package once, as pip has done for JAX.
UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
COMMAND = ["-m", "ruinjax", "check", str(ROOT / "examples/excess-of-loss.toml")]


def seconds(arguments, cache):
    """The time that the job prints, or else that of its whole process."""
    environment = {name: value for name, value in os.environ.items() if name not in UNSET}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        env=environment | {"XDG_CACHE_HOME": cache},
        capture_output=True,
        text=True,
        check=True,
    )
    return float(done.stdout) if done.stdout[:1].isdigit() else time.perf_counter() - began


def one_round():
    with tempfile.TemporaryDirectory() as cache:
        found = {name: seconds(["-c", script], cache) for name, script in {"J": BARE, **JOBS}.items()}
        return found | {"the README's command": seconds(COMMAND, cache), "the same again": seconds(COMMAND, cache)}


if __name__ == "__main__":
    rounds = [one_round() for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 3)]
    best = {name: min(found[name] for found in rounds) for name in rounds[0]}
    for name, taken in best.items():
        print(f"{name:34} {taken:6.2f} s {taken / best['J']:6.2f} J")
