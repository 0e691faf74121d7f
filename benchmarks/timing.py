"""Timing shared by the benchmarks."""

import platform
import subprocess
import sys
import time
from pathlib import Path


def timed(function, repeats=3):
    """The answer, the best time once compiled, and what the first call took beyond that."""
    return timed_in_turn([function], repeats)[0]


def timed_in_turn(functions, rounds=5):
    """`timed` for each, taking turns so that a slow spell of the machine falls on all alike."""
    answers, times = [None] * len(functions), [[] for _ in functions]
    for _ in range(rounds + 1):
        for index, function in enumerate(functions):
            began = time.perf_counter()
            answers[index] = function()
            times[index].append(time.perf_counter() - began)
    return [(answer, min(own[1:]), max(own[0] - min(own[1:]), 0)) for answer, own in zip(answers, times, strict=True)]


def processor():
    facts = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = next(
        (line.partition(": ")[2] for line in facts.splitlines() if line.startswith("model name")), platform.processor()
    )
    return f"{name}, {'AVX-512' if 'avx512f' in facts else 'AVX2' if 'avx2' in facts else 'other vector units'}"


def startup():
    """J: the time of a process that imports JAX and runs one tiny jitted function."""
    tiny = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
    return timed(lambda: subprocess.run([sys.executable, "-c", tiny], check=True), 2)[1]
