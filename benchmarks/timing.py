"""Timing shared by the benchmarks."""

import time


def timed(function, repeats=3):
    """The answer, the best time once compiled, and what the first call took beyond that."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - began)
    return answer, min(times[1:]), max(times[0] - min(times[1:]), 0)
