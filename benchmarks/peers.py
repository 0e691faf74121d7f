"""Numba loops to measure the simulator against: all cores, one inlined xoshiro256+ generator for each chunk."""

import math

import numba
import numpy as np
from numba import uint64

CHUNKS = 64
LOMAX, EXPONENTIAL = 0, 1
inline = numba.njit(inline="always", fastmath=True, error_model="numpy")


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


@numba.njit(fastmath=True, error_model="numpy")
def _chunk(chunk, law, shape, scale, rate, premium, u, horizon, paths):
    state = seeded(chunk)
    ruined = claims = 0
    for _ in range(paths):
        time = total = 0.0
        while True:
            v, state = uniform(state)
            time -= math.log(v) / rate
            if time > horizon:
                break
            v, state = uniform(state)
            total += scale * (math.exp(-math.log(v) / shape) - 1) if law == LOMAX else -scale * math.log(v)
            claims += 1
            if total > u + premium * time:
                ruined += 1
                break
    return ruined, claims


@numba.njit(parallel=True)
def ruined_paths(law, shape, scale, rate, premium, u, horizon, paths):
    """The number of ruined paths and of claims drawn."""
    ruined = claims = 0
    for chunk in numba.prange(CHUNKS):
        hits, drawn = _chunk(chunk, law, shape, scale, rate, premium, u, horizon, paths // CHUNKS)
        ruined += hits
        claims += drawn
    return ruined, claims
