"""Timing shared by the benchmarks."""

import platform
import time
from pathlib import Path


def timed(function, repeats=3):
    """The answer, the best time once compiled, and what the first call took beyond that."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - began)
    return answer, min(times[1:]), max(times[0] - min(times[1:]), 0)


def processor():
    facts = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = next(
        (line.partition(": ")[2] for line in facts.splitlines() if line.startswith("model name")), platform.processor()
    )
    return f"{name}, {'AVX-512' if 'avx512f' in facts else 'AVX2' if 'avx2' in facts else 'other vector units'}"
