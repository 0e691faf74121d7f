import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from known import ULTIMATE, each
from scipy import stats

import ruinjax as rj
from ruinjax.numerics.random import Source, advance, mix, path_states

LIGHT, HEAVY = ULTIMATE["exponential-sigma0"], ULTIMATE["lomax-sigma0"]
FIVE_YEARS = LIGHT.problem.replace({"horizon": 5})


@each(ULTIMATE)
def test_within_four_standard_errors(case):
    result = rj.solve(case.problem, rj.MonteCarlo(50_000))
    assert np.all(np.abs(result.value - case.expect) <= 4 * result.error)
    assert np.all(result.error <= 0.01 * np.array(case.expect))


@pytest.mark.parametrize("problem", [LIGHT.problem, HEAVY.problem, FIVE_YEARS], ids=["tilted", "conditional", "crude"])
@pytest.mark.slow_after(1)
def test_intervals_cover_95_percent(problem):
    truth = rj.solve(problem).value[1]
    results = [rj.solve(problem, rj.MonteCarlo(2000, seed=seed)) for seed in range(200)]
    covered = sum(abs(result.value[1] - truth) <= 1.96 * result.error[1] for result in results)
    assert stats.binomtest(covered, 200, 0.95).pvalue > 0.005


@pytest.mark.parametrize(("case", "u", "size"), [(LIGHT, 136, 1e-10), (HEAVY, 1400, 1e-6)], ids=["light", "heavy"])
def test_rare_ruin_to_one_percent(case, u, size):
    problem = case.problem.replace({"u": [u] * 4})
    result, truth = rj.solve(problem, rj.MonteCarlo(10**6)), rj.solve(problem, rj.BlockByBlock(1e-4)).value
    assert truth == pytest.approx(size, rel=0.1)
    assert np.all(result.error <= 0.01 * truth) and np.all(np.abs(result.value - truth) <= 4 * result.error)


def test_seed_decides_the_answer():
    first, again, other = (rj.solve(FIVE_YEARS, rj.MonteCarlo(rtol=0.02, seed=seed)) for seed in (1, 1, 2))
    assert first.value.tolist() == again.value.tolist() != other.value.tolist()
    assert np.all(first.error <= 0.02 * first.value) and first.diagnostics.paths.max() < 10**6


def test_device_count_does_not_change_the_answer():
    code = f"from ruinjax import *; from numpy import *; print(solve({FIVE_YEARS!r}, MonteCarlo()).value.tolist())"
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    assert printed.stdout.strip() == str(rj.solve(FIVE_YEARS, rj.MonteCarlo()).value.tolist())


def test_no_ruin_seen_gives_an_upper_bound():
    result = rj.solve(FIVE_YEARS.replace({"u": [500] * 4}), rj.MonteCarlo(1000, estimator="crude"))
    assert result.status == "no_ruin_seen" and not result.value.any()
    assert result.diagnostics.upper_bound == pytest.approx(1 - 0.05 ** (1 / 1000))


def test_unfinished_paths_are_never_survivors():
    problem = FIVE_YEARS.replace({"horizon": 500})
    with pytest.warns(rj.AccuracyWarning):
        result = rj.solve(problem, rj.MonteCarlo(1000, estimator="crude", max_steps=32))
    assert result.status == "step_limit" and np.all(result.value == 1)
    assert np.all(result.value - result.error <= rj.solve(problem).value)


def test_double_precision_draws():
    result = rj.solve(HEAVY.problem, rj.MonteCarlo(precision="double"))
    assert np.all(np.abs(result.value - HEAVY.expect) <= 4 * result.error)


def test_generator_is_splitmix64(x64):
    words = [int(mix(jnp.uint64(1234567) + advance(k))) for k in (1, 2, 3)]
    assert words == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_streams_are_independent_across_steps_paths_seeds_and_halves(x64):
    source, neighbour = (Source(path_states(seed, jnp.arange(20_000)), 16, False) for seed in (0, 1))
    fine = np.asarray(source.fine())
    for other in (np.roll(fine, 1, 0), np.roll(fine, 1, 1), np.roll(fine, 512, 1), source.coarse(), neighbour.fine()):
        counts = np.histogram2d(fine.ravel(), np.ravel(other), 32, [[0, 1], [0, 1]])[0]
        assert 1e-4 < stats.chisquare(counts.ravel()).pvalue < 1 - 1e-4


@pytest.mark.parametrize("sigma", [0, 1])
def test_a_thin_loading_takes_few_steps(sigma):
    problem = LIGHT.problem.replace({"model.premium": 4.004, "model.sigma": sigma, "u": [0.1, 10, 1000, 5000]})
    result = rj.solve(problem, rj.MonteCarlo(10_000))
    assert result.diagnostics.steps < 10**8 and np.all(
        np.abs(result.value - rj.solve(problem).value) < 4 * result.error
    )


def test_barely_integrable_claims():
    result = rj.solve(rj.RuinProbability(rj.CramerLundberg(1, rj.Lomax(1.05, 1), loading=1), 0), rj.MonteCarlo(20_000))
    assert abs(result.value - 0.5) < 4 * result.error < 0.02
