"""Plain calls set up in NumPy, and traced ones in JAX. Both must give the same, and the first must compile little."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import ruinjax as rj
from ruinjax.core.kernels import cpu_options
from ruinjax.models.net import net_process, net_processes

LAWS = [
    rj.Exponential(2),
    rj.Lomax(2.5, 3e9),
    rj.Burr(1.7, 2.6, 1e-6),
    rj.Gamma(0.3, 2),
    rj.LogNormal(0.2, 1.1),
    rj.Weibull(1.6, 1.5),
    rj.Pareto(2, 10),
    rj.Uniform(0, 4),
    rj.InverseGaussian(2, 400),
    rj.GeneralizedPareto(-0.5, 1, 10),
    rj.Discrete([1000, 5000], [0.75, 0.25]),
    rj.Empirical([0, 1, 1, 7]),
    rj.Truncated(rj.Lomax(3, 2), 5),
    rj.Mixture([rj.Constant(1), rj.Exponential(5)], [0.75, 0.25]),
    rj.Spliced(rj.LogNormal(0, 1), rj.GeneralizedPareto(0.4, 3, location=5), 5, 0.1),
]


def figures(law, unit):
    x = unit * np.array([-1, 0, 0.3, 1, 30, 1e6, np.inf])
    moments = [law.moment(order) for order in (1, 2, 3)]
    limited = law.limited_moment(x[2:], 2), law.growth(np.array([-2, 0, 0.1]) / unit), law.growth(1 / unit, 2 * unit)
    return law.tail(x), law.stop_loss(x) / unit, law.unit, law.mgf_limit, moments, limited


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
@pytest.mark.slow_after(2)
def test_a_law_is_the_same_in_both_libraries(law, x64):
    unit = float(law.unit)
    plain, traced = figures(law, unit), jax.jit(lambda law: figures(law, unit))(law)
    for one, other in zip(jax.tree.leaves(plain), jax.tree.leaves(traced), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-30)


@pytest.mark.parametrize("price", [rj.Variance(0.1), rj.ExponentialPremium(0.2), rj.ModifiedVariance(0.1)], ids=repr)
@pytest.mark.slow_after(1)
def test_a_batch_of_treaties_is_priced_as_each_alone(price, x64):
    model = rj.CramerLundberg(2, rj.Gamma(2, 1), premium=6)
    shares, retentions = np.array([0, 0.5, 1, 1, 0.3]), np.array([1, np.inf, 0, np.inf, 2])
    batch = net_processes(model, shares, retentions, price)
    for row, terms in enumerate(zip(shares, retentions, strict=True)):
        alone = jax.jit(lambda *terms: net_process(model, rj.Treaty(*terms, price=price)))(*terms)
        np.testing.assert_allclose([batch.premium[row], batch.outflow[row]], [alone.premium, alone.outflow], 1e-12)


@pytest.mark.parametrize("law", [LAWS[1], LAWS[2], LAWS[10], LAWS[11]], ids=lambda law: type(law).__name__)
@pytest.mark.slow_after(1)
def test_blocks_assembled_in_numpy_solve_as_in_one_kernel(law, x64):
    model, unit = rj.CramerLundberg(2, law, loading=0.3), float(law.unit)
    u, method = unit * np.array([0, 0.7, 5, 40]), rj.BlockByBlock(0.1, steps=1024)
    for problem in (rj.RuinProbability(model, u), rj.DividendValue(model, u, 12 * unit, 0.05)):
        plain, traced = rj.solve(problem, method), jax.jit(lambda problem: rj.solve(problem, method))(problem)
        np.testing.assert_allclose(plain.value, traced.value, rtol=1e-10)
        np.testing.assert_allclose(plain.error / plain.value, traced.error / plain.value, rtol=1e-3, atol=1e-11)


def test_a_subclass_may_use_what_only_jax_has():
    class Halved(rj.Exponential):
        def tail(self, x):
            return jax.numpy.exp(-x.ravel().at[:].multiply(2).reshape(x.shape) / self.scale)

    assert rj.Mixture([Halved(2.0)], [1]).tail([1.0]) == pytest.approx(np.exp(-1))


def test_results_are_numpys_unless_x64_is_on():
    problem = rj.RuinProbability(rj.CramerLundberg(2, rj.Lomax(3, 2), premium=6), 4, 1)
    assert type(rj.solve(problem).value) is type(problem.model.claims.mean) is np.float64
    with jax.enable_x64(True):
        assert isinstance(rj.solve(problem).value, jax.Array) and isinstance(problem.model.claims.mean, jax.Array)


COUNTING = """
import jax, ruinjax as rj
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": names.append(fun_name) if "backend_compile" in event else None
)
for law, u in ((rj.Lomax(3, 2), [0, 4, 10]), (rj.LogNormal(0, 0.5), 2), (rj.Gamma(2.5, 0.4), [1, 2, 3, 4, 5])):
    for horizon in (float("inf"), 2):
        rj.solve(rj.RuinProbability(rj.CramerLundberg(2, law, loading=0.5), u, horizon))
print(*(name for name in names if "lambda" not in name))
"""


def test_other_laws_and_counts_of_u_compile_nothing():
    done = subprocess.run([sys.executable, "-c", COUNTING], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["jit(_solved)", "jit(_evolved)"]


def test_an_option_that_xla_lacks_costs_no_other():
    kept = {"xla_backend_optimization_level": 0}
    assert cpu_options("cpu", xla_no_such_option=True, **kept) == kept
    assert cpu_options("gpu", **kept) is None
