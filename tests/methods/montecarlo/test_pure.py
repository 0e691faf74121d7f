"""The simulator under jit, vmap and grad: the same paths as a plain call, and unbiased derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ruinjax as rj

CL, EV, EXP = rj.CramerLundberg, rj.ExpectedValue, rj.Exponential
KEY, KEYS = jax.random.key(5), jax.random.split(jax.random.key(6), 16)
pytestmark = pytest.mark.usefixtures("x64")


def capped(retention, share=1.0):
    return rj.Treaty(share, retention, price=EV(0.3))


def smooth_rule(t, surplus, p):
    return rj.Action(retention=p[0] + p[1] * surplus)


def paying_rule(t, surplus, p):
    return rj.Action(dividend=p[0] * jnp.maximum(surplus - p[1], 0))


def book(p, **line):
    layer = rj.Layer(p[1], 3, price=EV(0.2), reinstatements=1, reinstatement_premium=1)
    lines = {"a": rj.Line(p[2], rj.Lomax(3, 2), reinsurance=layer, **line), "b": rj.Line(1, rj.Gamma(2, 0.5))}
    return rj.Portfolio(lines, premium=p[0], shock=0.2)


# Each makes a problem from the numbers beside it. A solver gives the truth unless the name says "counted".
PROBLEMS = {
    "five years": (
        lambda p: rj.RuinProbability(CL(p[0], rj.Lomax(p[1], 2), p[2]), p[3], 5, capped(p[4])),
        [2, 3, 2.6, 2, 1.5],
    ),
    "ultimate": (
        lambda p: rj.RuinProbability(CL(p[0], rj.Gamma(p[1], 0.5), p[2], sigma=p[3]), 2, reinsurance=capped(p[4])),
        [2, 2, 3, 0.5, 1.5],
    ),
    "barrier": (
        lambda p: rj.DividendValue(CL(2, rj.Weibull(1.5, p[0]), p[1]), 1, p[2], p[3], capped(np.inf, p[4])),
        [1, 2.6, 2, 0.3, 0.8],
    ),
    "noise": (lambda p: rj.DividendValue(CL(2, EXP(p[0]), p[1], sigma=p[2]), 1, p[3], 0.3), [1, 2.6, 1.5, 3]),
    "time to ruin": (lambda p: rj.ExpectedRuinTime(CL(1, EXP(1), p[0], sigma=p[1]), 1, p[2]), [1.3, 1, 2]),
    "threshold": (lambda p: rj.DividendValue(CL(2, EXP(1), p[0]), 1, rj.Threshold(p[1], p[2]), 0.3), [3, 0.5, 0.8]),
    "lump sums": (lambda p: rj.DividendValue(CL(2, EXP(1), p[0]), 1, rj.LumpSum(p[1], p[2], 0.3), 0.3), [3, 2, 0.3]),
    "interest": (lambda p: rj.RuinProbability(rj.Invested(CL(2, EXP(1), p[0]), p[1]), 2, 4), [2.2, 0.1]),
    "risky returns": (lambda p: rj.RuinProbability(rj.Invested(CL(2, EXP(1), p[0]), 0.1, p[1]), 2, 2), [2.2, 0.5]),
    "injections": (lambda p: rj.DividendValue(CL(2, EXP(p[0]), 3), 1, p[1], 0.3, injection_cost=p[2]), [1, 0.5, 1.5]),
    "penalty": (lambda p: rj.RuinPenalty(CL(2, EXP(p[0]), p[1]), 1, "deficit", p[2], 3), [1, 2.6, 0.1]),
    "benefits": (
        lambda p: rj.RuinProbability(CL(2, rj.Discrete([p[0], 2.37], [p[1], 1 - p[1]]), p[2]), 1.3, 3),
        [0.71, 0.7, 3],
    ),
    "mixture": (
        lambda p: rj.RuinProbability(
            CL(2, rj.Mixture([rj.Uniform(0, p[0]), EXP(2)], [p[1], 1 - p[1]]), 2.5), 1, 3, barrier=p[2]
        ),
        [1.7, 0.7, 1.5],
    ),
    "spliced": (
        lambda p: rj.RuinProbability(CL(2, rj.Spliced(EXP(1), rj.Pareto(3, p[0]), p[0], p[1]), 2.5), 2, 3),
        [2, 0.1],
    ),
    "layer at dates": (
        lambda p: rj.RuinProbability(
            CL(p[0], rj.Lomax(3, p[1]), p[2]), 1.7, 3, rj.Layer(p[3], 4, price=EV(0.3)), checked_every=1
        ),
        [5, 2, 6, 1.3],
    ),
    "gamma process": (
        lambda p: rj.RuinProbability(rj.GammaProcess(p[0], p[1], p[2]), 2, 2, capped(p[3])),
        [2, 1, 2.6, 1.2],
    ),
    "renewal": (lambda p: rj.RuinProbability(rj.SparreAndersen(rj.Gamma(2, 0.25), EXP(p[0]), p[1]), 2, 4), [1, 2.4]),
    "modulated": (
        lambda p: rj.RuinProbability(
            rj.MarkovModulated([[-p[0], p[0]], [1, -1]], [1, p[1]], [EXP(1), EXP(p[2])], p[3]), 2, 4
        ),
        [1, 3, 0.8, 2.4],
    ),
    "seasons": (lambda p: rj.RuinProbability(rj.Seasonal(CL(p[0], EXP(1), p[1]), [p[2], 1]), 1, 1.3), [4, 5, 2]),
    "rule": (
        lambda p: rj.RuinProbability(CL(3, EXP(1), p[2]), 2, 3, rj.Rule(smooth_rule, 1, EV(0.8), p[:2])),
        [0.5, 0.2, 3.6],
    ),
    "rule at dates": (
        lambda p: rj.RuinProbability(
            CL(20, EXP(1), p[2]), 4, 3, rj.Rule(smooth_rule, 1, EV(0.6), p[:2]), checked_every=1
        ),
        [1, 0.1, 23],
    ),
    "counted: dividends by rule": (
        lambda p: rj.Expected(
            CL(3, EXP(1), 3.6),
            2,
            lambda end: end.dividends + p[2] * end.surplus,
            3,
            rj.Rule(paying_rule, 1, EV(0), p[:2]),
        ),
        [0.5, 1, 0.3],
    ),
    "counted: book": (lambda p: rj.RuinProbability(book(p, dispersion=p[3]), 2, 2), [4, 1, 2, 0.6]),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow_after(1)
def test_values_and_gradients(name):
    make, at = PROBLEMS[name]
    at, is_counted = np.array(at, float), name.startswith("counted")

    def simulated(p, key):
        return rj.solve(make(p), rj.MonteCarlo(4096, key=key)).value

    def truth(p):
        found = rj.solve(make(p), rj.MonteCarlo(10**6, estimator="crude") if is_counted else None)
        assert is_counted or not found.statistical
        return found.value

    both = jax.jit(jax.value_and_grad(simulated))
    values, slopes = map(np.array, zip(*(both(at, key) for key in KEYS), strict=True))
    assert values[3] == pytest.approx(simulated(at, KEYS[3]), rel=2e-3)
    assert abs(values.mean() - truth(at)) < 4.5 * values.std(ddof=1) / 4 + 1e-3 * is_counted
    steps = np.diag(at) * (0.1 if is_counted else 0.01)
    right = np.array([(truth(at + step) - truth(at - step)) / (2 * step.sum()) for step in steps])
    error = slopes.std(0, ddof=1) / 4
    assert np.all(np.abs(slopes.mean(0) - right) < 4.5 * error + (0.03 if is_counted else 0.003) * np.abs(right)), (
        slopes.mean(0),
        error,
        right,
    )
    assert np.all(error < 0.1 * np.abs(right).max()), (error, right)


OTHERS = {
    "inflation": lambda c: rj.RuinProbability(book([c, 1, 2], inflation=0.1), [1, 3], 2, checked_every=1),
    "policy": lambda c: rj.RuinProbability(
        CL(2, EXP(1), c), 1, 2, rj.ReviewPolicy(1, 1, [[1, 0.9]] * 2, [[1, 4]] * 2, EV(0.2))
    ),
    "table by surplus": lambda c: rj.RuinProbability(
        CL(2, EXP(1), c), 1, reinsurance=rj.SurplusPolicy("continuous", 1, 1, [1, 2], EV(0.3))
    ),
    "threshold for ever": lambda c: rj.RuinProbability(CL(2, rj.Lomax(4, 3), c), [0, 2], barrier=rj.Threshold(3, 0.5)),
    "noise at a threshold": lambda c: rj.DividendValue(CL(2, EXP(1), c, sigma=1), 1, rj.Threshold(2, 1), 0.5),
    "no mean": lambda c: rj.RuinProbability(CL(1, rj.Pareto(0.9, 1), c), 5, 2),
    "diffusion": lambda c: rj.RuinProbability(rj.Diffusion(c / 10, 1), [0, 1], 2),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow
def test_a_key_gives_the_same_paths_under_jit(name):
    def simulated(premium):
        return rj.solve(OTHERS[name](premium), rj.MonteCarlo(4000, key=KEY))

    plain, traced = simulated(4.0), jax.jit(simulated)(4.0)
    assert np.allclose(traced.value, plain.value, rtol=2e-3) and np.allclose(traced.error, plain.error, rtol=0.05)
    assert traced.status == plain.status == "ok"


def test_a_bad_point_gets_a_status_and_leaves_the_batch_alone():
    def simulated(rate, retention):
        return rj.solve(
            rj.RuinProbability(CL(rate, EXP(1), 2.2), 1, 2, capped(retention)), rj.MonteCarlo(2000, key=KEY)
        )

    arguments = jnp.array([2.0, -1.0, 2.0]), jnp.array([3.0, 3.0, 0.01])
    found = jax.jit(jax.vmap(simulated))(*arguments)
    assert found.code.tolist() == [0, *[rj.Status.INADMISSIBLE.code] * 2] and np.isnan(found.value[1:]).all()
    assert found.value[0] == pytest.approx(simulated(2.0, 3.0).value, abs=1e-3)
    assert "callback" not in str(jax.make_jaxpr(simulated)(2.0, 3.0))


def jumping_rule(t, surplus, p):
    return rj.Action(retention=jnp.where(surplus < p, 1.0, 5.0))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda x: rj.RuinProbability(CL(2, EXP(1), 3), 1, x), "horizon has no derivative"),
        (lambda x: rj.RuinProbability(CL(2, rj.Constant(1), x), 1, 2, checked_every=1), "model.premium.*staircase"),
        (
            lambda x: rj.RuinProbability(CL(2, EXP(1), 3), 1, 2, rj.Rule(jumping_rule, 1, EV(0.2), x)),
            "reinsurance.*jump",
        ),
        (lambda x: rj.Expected(CL(2, EXP(1), x), 1, lambda end: end.surplus > 2, 2), "model.premium.*payoff compares"),
    ],
)
@pytest.mark.slow_after(2)
def test_a_missing_estimator_is_refused_by_name(make, words):
    with pytest.raises(rj.NotApplicableError, match=words):
        jax.make_jaxpr(jax.grad(lambda x: rj.solve(make(x), rj.MonteCarlo(1000, key=KEY)).value))(2.5)


@pytest.mark.slow
def test_a_capital_and_its_slope():
    def capital(premium, method=None):
        return rj.solve(rj.RequiredCapital(CL(2, EXP(1), premium), 0.05), method).value

    found = jax.jit(jax.value_and_grad(lambda c: capital(c, rj.MonteCarlo(20_000, key=KEY))))(3.0)
    assert found == pytest.approx(jax.value_and_grad(capital)(3.0), rel=0.05)


def test_a_plain_call_with_a_key_still_sees_rare_ruin():
    problem = rj.RuinProbability(CL(2, EXP(1), 3), 40, 20)
    found = rj.solve(problem, rj.MonteCarlo(10_000, key=KEY))
    assert abs(found.value - rj.solve(problem).value) < 4 * found.error < 0.2 * found.value


def test_samples_move_with_their_law():
    def mean(shape):
        return rj.Gamma(shape, 2).sample(200_000, key=KEY).mean()

    assert jax.jit(jax.value_and_grad(mean))(3.0) == pytest.approx((6, 2), rel=0.01)
    assert jax.jit(mean)(3.0) == pytest.approx(mean(3.0), rel=1e-9)


@pytest.mark.slow
def test_paths_at_given_times():
    def paths(premium):
        return rj.simulate(CL(2, EXP(1), premium), 5000, key=KEY, at=[3, 0, 1], u=[1, 50], horizon=3)

    plain, traced = paths(3.0), jax.jit(paths)(3.0)
    assert np.allclose(plain.surplus_at, traced.surplus_at) and traced.surplus is None
    assert np.allclose(plain.surplus_at[1].mean(0), [53, 50, 51], atol=0.2)
    assert np.array_equal(plain.surplus_at[0, plain.ruined[0], 0], -plain.deficit[0, plain.ruined[0]])
    assert jax.grad(lambda c: paths(c).surplus_at[1, :, 2].mean())(3.0) == pytest.approx(1)


@pytest.mark.slow
def test_the_way_back_recomputes_long_paths_rightly():
    from ruinjax.methods.montecarlo import adjoint
    from ruinjax.methods.montecarlo.dynamics.assembly import stream_of
    from ruinjax.methods.montecarlo.pure import path_values
    from ruinjax.methods.montecarlo.slopes import smooth_walker

    def mean(scale, walk):
        problem = rj.Expected(rj.Invested(CL(900, EXP(scale), 1000), 0.1), 500, lambda end: end.surplus, 10)
        return path_values(smooth_walker(problem, stream_of(problem, True), 500.0, 0.0), 1, 0, 4, walk).mean()

    forward = jax.jit(jax.jacfwd(lambda scale: mean(scale, adjoint.walked)))(1.0)
    assert jax.jit(jax.grad(lambda scale: mean(scale, adjoint.walked_for_grad)))(1.0) == pytest.approx(
        forward, rel=1e-9
    )
