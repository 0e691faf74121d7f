"""How often the 95% intervals from 300 Lomax claims hold the true probability of ruin.

python validation/coverage.py [SAMPLES] [FIRST_SEED]
"""

import sys
import warnings

import numpy as np

import ruinjax as rj
from ruinjax.data.intervals import from_the_data
from ruinjax.data.sources import ClaimSource

LAW, CAPITALS = rj.Lomax(3, 2), [5, 30]


def problem(claims):
    return rj.RuinProbability(rj.CramerLundberg(1, claims, premium=1.5), CAPITALS)


def from_the_fit(sample):
    source = ClaimSource.of(sample, "Lomax", 0)
    return from_the_data(problem(source.claims), rj.solve(problem(source.claims)), {"model": source})


INTERVALS = {
    "a study's report": from_the_fit,
    "bootstrap, Lomax": lambda sample: rj.bootstrap(problem(LAW), sample, "Lomax", resamples=80),
    "bootstrap, Empirical": lambda sample: rj.bootstrap(problem(LAW), sample, resamples=80),
}

if __name__ == "__main__":
    count, first = (list(map(int, sys.argv[1:])) + [100, 0][len(sys.argv) - 1 :])[:2]
    truth = rj.solve(problem(LAW)).value
    for name, interval in INTERVALS.items():
        covered, warned = np.zeros(len(CAPITALS), int), 0
        for seed in range(first, first + count):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = interval(LAW.sample(300, seed))
            covered += (found.low <= truth) & (truth <= found.high)
            warned += any("heavy tail" in str(one.message) for one in caught)
        print(
            f"{name}: covers {covered.tolist()} of {count} at u = {CAPITALS}; warns of the tail in {warned}", flush=True
        )
