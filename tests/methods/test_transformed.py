"""Bellman's recursions, HJB and the year's loss under jit, vmap and grad, beside plain calls."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ruinjax as rj

CASES = runpy.run_path(str(Path(__file__).parents[2] / "docs/transformations.py"))["CASES"]


@pytest.mark.parametrize("name", [name for name in CASES if any(x in name for x in ("Bellman", "HJB", "annual"))])
@pytest.mark.slow
def test_as_in_a_plain_call(name, x64):
    def found(premium):
        answer = CASES[name](rj.CramerLundberg(3, rj.Exponential(1), premium))
        return answer.value, answer.error

    values, errors = jax.jit(jax.vmap(found))(jnp.array([3.88, 3.92]))
    plain, plain_errors = np.array([found(3.88), found(3.92)]).T
    assert np.all(np.abs(values - plain) <= errors + plain_errors + 1e-12) and np.all(errors < 0.02 * plain)
    if "HJB" not in name:
        assert jax.jit(jax.grad(lambda c: found(c)[0]))(3.9) == pytest.approx(np.diff(plain)[0] / 0.04, rel=0.02)


@pytest.mark.slow
def test_a_simulated_gradient_may_be_taken_outside_vmap(x64):
    def ruin(premium):
        return CASES["ruin, `MonteCarlo`"](rj.CramerLundberg(3, rj.Exponential(1), premium)).value

    premiums = jnp.array([3.9, 4.2])
    outside = jax.jit(jax.grad(lambda premiums: jax.vmap(ruin)(premiums).sum()))(premiums)
    np.testing.assert_allclose(outside, jax.jit(jax.vmap(jax.grad(ruin)))(premiums), rtol=1e-8, equal_nan=False)


@pytest.mark.slow
def test_a_stop_loss_on_known_round_claims_may_be_stated_inside_jit(x64):
    def ruin(u):
        model = rj.CramerLundberg(2, rj.Discrete([1, 2, 5], [0.6, 0.3, 0.1]), 4.5)
        return rj.solve(rj.RuinProbability(model, u, 5, rj.StopLoss(6, 4, price=rj.Quote(0.5)), checked_every=1)).value

    assert jax.jit(ruin)(3.0) == pytest.approx(float(ruin(3.0)), abs=1e-9)
