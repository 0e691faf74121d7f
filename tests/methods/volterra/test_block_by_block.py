import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import ULTIMATE, each

import ruinjax as rj

COVER = rj.ExpectedValue(0.7)


def assert_covers(result, truth, rtol=1e-8):
    assert np.all(np.abs(result.value - truth) <= result.error + 1e-13 * np.abs(truth))
    np.testing.assert_allclose(result.value, truth, rtol=rtol)


@each(ULTIMATE)
def test_known_answers_by_default(case):
    assert np.all(np.abs(rj.solve(case.problem).value - case.expect) <= case.allowed)


@pytest.mark.parametrize("sigma", [0, 0.02, 1, 30])
@pytest.mark.parametrize(("money", "loading", "reach"), [(1, 0.5, 200), (1e6, 0.002, 300)])
def test_error_covers_the_closed_form(sigma, money, loading, reach):
    model = rj.CramerLundberg(2, rj.Exponential(money), loading=loading, sigma=sigma * money)
    problem = rj.RuinProbability(model, money * np.array([1e-4, 0.7, 9, reach]))
    exact, result = rj.solve(problem, rj.Exact(tolerance=1e-5)), rj.solve(problem, rj.BlockByBlock(1e-6))
    assert np.all(np.abs(result.value - exact.value) <= result.error + exact.error)


def test_atoms_on_and_off_the_grid():
    u = np.array([0.5, 1, 2.3, 4.9])
    # Erlang's formula for claims of size 1
    terms = [[(0.8 * (k - x)) ** k / math.factorial(k) * np.exp(0.8 * (x - k)) for k in range(int(x) + 1)] for x in u]
    model = rj.CramerLundberg(0.8, rj.Constant(1), premium=1)
    assert_covers(rj.solve(rj.RuinProbability(model, u)), [1 - 0.2 * sum(row) for row in terms])
    problem = rj.RuinProbability(model.replace({"claims": rj.Empirical([0.3, 2**0.5, 0.77, 1.9])}), u)
    assert_covers(rj.solve(problem, rj.BlockByBlock(1e-5)), rj.solve(problem, rj.BlockByBlock(steps=8192)).value, 1e-5)


@pytest.mark.parametrize("cover", [None, rj.Treaty(0.9, 2**1.5, price=COVER)], ids=["smooth", "capped"])
def test_order_four(cover):
    # With the cap at a quarter of the range, every halving keeps the range and the points on the grid.
    u = 2**1.5 * np.array([0.5, 1.5, 2.5, 4]) * (1 - 1e-8)
    problem = rj.RuinProbability(ULTIMATE["lomax-sigma0"].problem.model, u, reinsurance=cover)
    truth = rj.solve(problem, rj.BlockByBlock(0.1, steps=1024)).value
    errors = [np.abs(rj.solve(problem, rj.BlockByBlock(0.1, steps=n)).value - truth).max() for n in (64, 128)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_bare_solver_has_order_four_and_an_honest_error():
    def kernel(u, x):
        return jnp.cos(u) * jnp.exp(x - u)

    def forcing(u):
        return jnp.exp(u) - jnp.cos(u) * jnp.sinh(u)

    errors = [abs(rj.solve_volterra(kernel, forcing, 2.0, steps=n).value - math.e**2) for n in (32, 64)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)
    assert_covers(rj.solve_volterra(kernel, forcing, [0.37, 2]), np.exp([0.37, 2]))


@pytest.mark.slow
def test_transformations(x64):
    def ruin(x):
        model = rj.CramerLundberg(2, rj.Lomax(x[0], 2), premium=x[1], sigma=x[2])
        return rj.solve(rj.RuinProbability(model, 5.0, reinsurance=rj.Treaty(x[3], x[4], price=COVER))).value

    x, nudges = jnp.array([3, 4, 0.5, 0.9, 1.7]), 1e-4 * jnp.eye(5)
    values = jax.jit(jax.vmap(ruin))(jnp.concatenate([x + nudges, x - nudges]))
    np.testing.assert_allclose(jax.jit(jax.grad(ruin))(x), (values[:5] - values[5:]) / 2e-4, rtol=1e-5)


def test_tracing_needs_x64_and_plain_calls_leave_it_off():
    problem = ULTIMATE["lomax-sigma0"].problem
    assert isinstance(rj.solve(problem).value, np.ndarray) and not jax.config.jax_enable_x64
    with pytest.raises(rj.InputError, match="jax_enable_x64"):
        jax.jit(lambda c: rj.solve(problem.replace({"model.premium": c})).value)(6.0)


def test_new_values_do_not_recompile(caplog):
    def compilations(function, argument):
        caplog.clear()
        with jax.log_compiles():
            function(argument)
        return caplog.text.count("Compiling")

    problem = ULTIMATE["lomax-sigma0"].problem.replace({"u": np.arange(100) / 10})
    rj.solve(problem)
    other = problem.replace({"model.premium": 7, "model.claims.shape": 3.5, "u": np.arange(700) / 100})
    assert compilations(jax.jit(lambda x: x + 1), 1.0) == 1
    assert compilations(rj.solve, other) == 0


def test_limits_and_shortfalls_are_not_silent():
    problem = ULTIMATE["lomax-sigma0"].problem
    with pytest.raises(rj.InputError, match="grid limit"):
        rj.solve(problem.replace({"u": 1e12}))
    with pytest.raises(rj.InputError, match="limit"):
        rj.BlockByBlock(steps=10**9)
    with pytest.raises(rj.NotApplicableError, match="phase type"):
        rj.solve(problem, rj.Exact())
    with pytest.warns(rj.AccuracyWarning):
        assert rj.solve(problem, rj.BlockByBlock(steps=64)).status == "tolerance_not_met"


@pytest.mark.parametrize("method", [rj.Exact(), rj.BlockByBlock(), rj.MonteCarlo()], ids=lambda method: method.name)
def test_required_capital(method):
    target = np.array([0.9, 0.05, 1e-6])
    problem = rj.RequiredCapital(ULTIMATE["exponential-sigma0"].problem.model, target)
    result = rj.solve(problem, method)
    truth = np.maximum(6 * np.log(2 / 3 / target), 0)
    assert np.all(np.abs(result.value - truth) <= (4 if result.statistical else 1) * result.error)
    assert np.all(result.error <= truth * (2e-3 if result.statistical else 1e-7))
    with pytest.raises(rj.InputError, match="ruin is certain"):
        rj.solve(problem.replace({"model.premium": 3}), method)


def test_capital_gradient(x64):
    def capital(premium):
        return rj.solve(rj.RequiredCapital(rj.CramerLundberg(2, rj.Exponential(2), premium), 0.05)).value

    truth = jax.grad(lambda c: jnp.log(80 / c) / (0.5 - 2 / c))(6.0)
    assert jax.jit(jax.grad(capital))(6.0) == pytest.approx(float(truth), rel=1e-6)


@pytest.mark.slow
def test_nearly_constant_claims_under_diffusion():
    model = rj.CramerLundberg(5, rj.LogNormal(np.log(1e5), 0.011536984795780665), 501033.3431650522, sigma=31624.8812)
    problem = rj.RuinProbability(model, [3.88e7, 1.292e8])
    found, finer = rj.solve(problem), rj.solve(problem, rj.BlockByBlock(steps=2**19))
    assert np.all(np.abs(found.value - finer.value) + finer.error <= found.error)


def test_a_barrier_of_exactly_one_claim():
    u, growth = np.array([0, 0.5, 1]), 1.05 / 2
    found = rj.solve(rj.DividendValue(rj.CramerLundberg(1, rj.Constant(1), 2), u, 1, 0.05), rj.BlockByBlock())
    assert_covers(found, 2 * np.exp(growth * u) / (1.05 * np.exp(growth) - 1))


@pytest.mark.slow
def test_a_far_start_that_misses_the_tolerance_does_not_spoil_a_near_one():
    model = rj.CramerLundberg(1, rj.Lomax(2.5, 1), 0.74)
    with pytest.warns(rj.AccuracyWarning):
        found = rj.solve(rj.RuinProbability(model, [1, 1e6]), rj.BlockByBlock())
    assert found.error[0] < 1e-8
    np.testing.assert_allclose(found.value[0], rj.solve(rj.RuinProbability(model, 1)).value, rtol=2e-8)
