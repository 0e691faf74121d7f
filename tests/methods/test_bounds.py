import jax
import numpy as np
import pytest
from scipy import stats

import ruinjax as rj

CL = rj.CramerLundberg
LOMAX = CL(2, rj.Lomax(3, 2), 6)
COVER = rj.Treaty(retention=10, price=rj.ExpectedValue(2))
LAYER = rj.Layer(2, 1, price=rj.ExpectedValue(0.3))


def book(dispersion=0.0, shock=0.0):
    lines = {
        "a": rj.Line(2, rj.Gamma(2, 0.5), reinsurance=LAYER, dispersion=dispersion),
        "b": rj.Line(1, rj.Uniform(0, 2)),
    }
    return rj.Portfolio(lines, loading=0.3, shock=shock)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "problem, width",
    [
        (rj.RuinProbability(LOMAX, [0, 4, 10], reinsurance=COVER), 1e-4),
        (rj.RuinProbability(CL(2, rj.Exponential(2), 6), [0, 3.3], 2), 1e-2),
        (rj.RuinProbability(LOMAX, [0, 3.3], 3, checked_every=1), 1e-2),
        slow(rj.RuinProbability(LOMAX, [0, 1e-3, 5, 1e4], reinsurance=LAYER), 1e-4),
        slow(rj.RuinProbability(CL(1e3, rj.Exponential(1e7), loading=0.01), [0, 1e9]), 1e-3),
        slow(rj.RuinProbability(CL(1, rj.Constant(1e-6), loading=0.2), [1e-6, 2.5e-6]), 1e-4),
        slow(rj.RuinProbability(CL(2, rj.Exponential(2), 6, sigma=0.7), [0, 0.01, 5]), 1e-3),
        slow(rj.RuinProbability(rj.GammaProcess(2, 0.5, 1.4), [0, 2]), 1e-3),
        slow(rj.RuinProbability(rj.Diffusion(1, 2), 3), 1e-4),
        slow(rj.RuinProbability(CL(2, rj.Exponential(2), 4), 3), 1e-4),
        slow(rj.RuinProbability(CL(1, rj.Constant(1), 1.25), [0, 1, 2.3], 4), 1e-3),
        slow(rj.RuinProbability(CL(1, rj.Lomax(0.8, 1), 3), 4, 2), 1e-3),
        slow(rj.RuinProbability(CL(1, rj.Exponential(1), 0), 2, 2), 1e-3),
        slow(rj.RuinProbability(book(dispersion=0.5), [0, 3], 3, checked_every=1), 1e-3),
        slow(rj.RuinProbability(book(shock=0.3), [0, 3], 3, COVER.replace({"retention": 1.5}), checked_every=1), 1e-3),
        slow(rj.RequiredCapital(CL(2, rj.Exponential(2), 6), [0.9, 0.01]), 1e-3),
        slow(rj.RequiredCapital(LOMAX, 0.005, 1, checked_every=1), 1e-3),
        slow(rj.RequiredCapital(CL(2, rj.Exponential(2), 6), 0.05, 1), 1e-2),
    ],
)
def test_the_bracket_holds_another_method(problem, width):
    bracket, other = rj.solve(problem, rj.Bounds(width)), rj.solve(problem)
    assert bracket.ok and np.all(bracket.error <= width / 2)
    assert np.all(np.abs(bracket.value - other.value) <= bracket.error + other.error)


@pytest.mark.parametrize("unit", [1, 0.1, 3e5])
def test_a_tie_at_a_check_date_is_survived(unit):
    problem = rj.RuinProbability(CL(2, rj.Constant(unit), 3 * unit), [0, 2 * unit], 1, checked_every=1)
    found = rj.solve(problem, rj.Bounds(1e-6))
    assert np.all(np.abs(found.value - stats.poisson.sf([3, 5], 2)) <= found.error)


def test_a_candidate_just_outside_is_wrong():
    problem = rj.RuinProbability(LOMAX, 4, reinsurance=COVER)
    assert rj.cross_validate(problem, [rj.Bounds()], ["0.055907"]).verdict == "agree"
    assert rj.cross_validate(problem, [rj.Bounds()], ["0.056020"]).verdict == "disagree"


def test_what_has_no_proof_or_no_room_is_refused():
    with pytest.raises(rj.InputError, match=r"width.*nodes"):
        rj.solve(rj.RuinProbability(LOMAX, 4), rj.Bounds(1e-10))
    for problem in (rj.RuinProbability(LOMAX, 4, barrier=9), rj.RuinProbability(book(0.2, 0.2), 4, 1, checked_every=1)):
        with pytest.raises(rj.NotApplicableError):
            rj.solve(problem, rj.Bounds())


@pytest.mark.slow
@pytest.mark.parametrize("dates", [{}, {"horizon": 1}, {"horizon": 2, "checked_every": 1}])
def test_it_composes_with_jit_and_vmap_but_has_no_gradient(dates):
    def bracket(premium):
        found = rj.solve(rj.RuinProbability(CL(2, rj.Exponential(2), premium), 3, **dates), rj.Bounds(0.1, steps=2048))
        return found.value, found.error

    truth = [rj.solve(rj.RuinProbability(CL(2, rj.Exponential(2), c), 3, **dates)).value for c in (5.0, 6.0)]
    with jax.enable_x64(True):
        value, error = jax.jit(jax.vmap(bracket))(np.array([5.0, 6.0]))
        assert np.all(np.abs(value - np.array(truth)) < error) and np.all(error < 0.01)
        with pytest.raises(rj.NotApplicableError, match="premium"):
            jax.grad(lambda premium: bracket(premium)[0])(6.0)
