"""Numba loops to measure the simulator against: all cores, one inlined xoshiro256+ generator for each chunk."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from numba import uint64

CHUNKS = 64
inline = numba.njit(fastmath=True, error_model="numpy")


@inline
def seeded(chunk):
    z = uint64(chunk + 1) * uint64(0x9E3779B97F4A7C15)
    state = (z, z * uint64(0xBF58476D1CE4E5B9), z * uint64(0x94D049BB133111EB), ~z)
    for _ in range(32):
        state = uniform(state)[1]
    return state


@inline
def uniform(state):
    a, b, c, d = state
    value = (np.int64((a + d) >> uint64(11)) + 0.5) * 2.0**-53
    c, d = c ^ a, d ^ b
    return value, (a ^ d, b ^ c, c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19)))


@inline
def normal(state):
    while True:
        a, state = uniform(state)
        b, state = uniform(state)
        radius = (2 * a - 1) ** 2 + (2 * b - 1) ** 2
        if radius < 1:
            return (2 * a - 1) * math.sqrt(-2 * math.log(radius) / radius), state


@inline
def exponential(state):
    v, state = uniform(state)
    return -math.log(v), state


@inline
def lomax(state):
    e, state = exponential(state)
    return 3 * (math.exp(e / 4) - 1), state


@inline
def marsaglia_tsang(shape, state):
    d = shape - 1 / 3
    while True:
        z, state = normal(state)
        v, state = uniform(state)
        cube = (1 + z / math.sqrt(9 * d)) ** 3
        if cube > 0 and (v < 1 - 0.0331 * z**4 or math.log(v) < z * z / 2 + d * (1 - cube + math.log(cube))):
            return d * cube, state


@inline
def gamma(state):
    x, state = marsaglia_tsang(2.5, state)
    return 0.4 * x, state


def on_all_cores(path):
    """From the score of one path to the mean and variance of many."""
    path = inline(path)

    @inline
    def chunk(number, paths):
        state, total, squares = seeded(number), 0.0, 0.0
        for _ in range(paths):
            score, state = path(state)
            total, squares = total + score, squares + score * score
        return total, squares

    @numba.njit(parallel=True)
    def run(paths):
        total = squares = 0.0
        for number in numba.prange(CHUNKS):
            sums = chunk(number, paths // CHUNKS)
            total += sums[0]
            squares += sums[1]
        return total / paths, squares / paths - (total / paths) ** 2

    return run


def counting(claim, premium=110.0, u=49.0, sigma=0.0):
    """Ruin within ten years at 100 claims a year."""

    def path(state):
        time, surplus = 0.0, u
        while time < 10:
            wait, state = exponential(state)
            span = min(wait / 100, 10 - time)
            end = surplus + premium * span
            if sigma > 0:
                z, state = normal(state)
                v, state = uniform(state)
                end += sigma * math.sqrt(span) * z
                exponent = -2 * surplus * end / (sigma**2 * span)
                if exponent > -40 and v < math.exp(exponent):
                    return 1.0, state
            size, state = claim(state)
            time, surplus = time + wait / 100, end - size
            if surplus < 0 and time < 10:
                return 1.0, state
        return 0.0, state

    return on_all_cores(path)


@on_all_cores
def gamma_process(state):
    """Shape 100, scale 1, premium 110, u = 23 and ten years, by the same stick-breaking as ruinjax."""
    left, highest = 10.0, 0.0
    while left * 210 > 1e-10 and highest <= 23:
        v, state = uniform(state)
        piece = left * v
        x, state = marsaglia_tsang(100 * piece + 1, state)
        e, state = exponential(state)
        left, highest = left - piece, highest + max(x * math.exp(-e / (100 * piece)) - 110 * piece, 0)
    return (1.0 if highest > 23 else 0.0), state


@on_all_cores
def dividends(state):
    """Lomax claims, u = 49, barrier 60 and discount 0.1, until the discount factor is a ten-thousandth."""
    time, surplus, paid = 0.0, 49.0, 0.0
    while surplus >= 0 and time < 92:
        wait, state = exponential(state)
        time, surplus = time + wait / 100, surplus + 1.1 * wait
        if surplus > 60:
            paid += 1100 * (math.exp(-0.1 * (time - (surplus - 60) / 110)) - math.exp(-0.1 * time))
        size, state = lomax(state)
        surplus = min(surplus, 60) - size
    return paid, state


def yearly(step, retentions):
    """Exponential claims from u = 23, with ruin at year ends and cover at a loading of 0.2."""
    premiums = 110 - 120 * np.exp(-retentions)

    def path(state):
        surplus = 23.0
        for row in range(9, -1, -1):
            column = min(int(surplus / step + 0.5), retentions.shape[1] - 1)
            cap, surplus = retentions[row, column], surplus + premiums[row, column]
            time, state = exponential(state)
            while time < 100:
                size, state = exponential(state)
                wait, state = exponential(state)
                time, surplus = time + wait, surplus - min(size, cap)
            if surplus < 0:
                return 1.0, state
        return 0.0, state

    return on_all_cores(path)


def with_numpy_generator(is_lomax):
    """The plain loop on NumPy's generator, whose ziggurat is fast, with a thread for each core."""

    @numba.njit(nogil=True, fastmath=True)
    def chunk(rng, paths):
        ruined = 0
        for _ in range(paths):
            time, surplus = 0.0, 49.0
            while time < 1000 and surplus >= 0:
                wait, size = rng.standard_exponential(), rng.standard_exponential()
                time, surplus = time + wait, surplus + 1.1 * wait - (3 * (math.exp(size / 4) - 1) if is_lomax else size)
            ruined += time < 1000
        return ruined

    def run(paths):
        with ThreadPoolExecutor(numba.get_num_threads()) as pool:
            mean = (
                sum(pool.map(lambda seed: chunk(np.random.default_rng(seed), paths // CHUNKS), range(CHUNKS))) / paths
            )
        return mean, mean * (1 - mean)

    return run


@on_all_cores
def cautious(state):
    """The rule of simulator.py: exponential claims from u = 23, with a retention of 1 + surplus / 10 set each year."""
    surplus = 23.0
    for _ in range(10):
        cap, time = 1 + surplus / 10, 0.0
        premium = 1.1 - 1.2 * math.exp(-cap)
        while True:
            wait, state = exponential(state)
            surplus, time = surplus + premium * min(wait, 100 - time), time + wait
            if time > 100:
                break
            size, state = exponential(state)
            surplus -= min(size, cap)
            if surplus < 0:
                return 1.0, state
    return 0.0, state


@on_all_cores
def interest(state):
    """Lomax claims from u = 49, with interest at 5%."""
    time, surplus = 0.0, 49.0
    while time < 10 and surplus >= 0:
        wait, state = exponential(state)
        size, state = lomax(state)
        time, surplus = time + wait / 100, (surplus + 2200) * math.exp(0.0005 * wait) - 2200 - size
    return (1.0 if time < 10 else 0.0), state


def numpy_paths(paths):
    """The Lomax workload, vectorised over paths."""
    rng = np.random.default_rng(0)
    time, surplus, ruined = np.zeros(paths), np.full(paths, 49.0), np.zeros(paths, bool)
    while time.min() < 10:
        wait = rng.exponential(0.01, paths)
        time += wait
        surplus += 110 * wait - 3 * rng.pareto(4, paths)
        ruined |= (surplus < 0) & (time < 10)
    return ruined.mean()
