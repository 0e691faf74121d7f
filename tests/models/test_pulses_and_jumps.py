"""What lies between the points that a method reads is found or is in its error, and a jump that moves is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_covers

import ruinjax as rj

CL, Ruin, UNIT, U = rj.CramerLundberg, rj.RuinProbability, rj.Exponential(1), np.array([0, 2, 8.0])
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def on_a_clock(speed, parameters):
    """The classical model, whose time runs at this speed."""
    return rj.JumpDiffusion(lambda t, x, p: 1.2 * speed(t, p), UNIT, lambda t, x, p: speed(t, p), parameters=parameters)


def classical(horizon):
    return rj.solve(Ruin(CL(1, UNIT, 1.2), U, horizon)).value


@pytest.mark.parametrize("method", [rj.HJB(steps=256), rj.MonteCarlo(10_000)], ids=["solver", "simulator"])
def test_a_storm_of_one_day(method):
    storm = on_a_clock(lambda t, start: jnp.where((t > start) & (t < start + 1 / 365), 1000.0, 1.0), 3.0)
    found = rj.solve(Ruin(storm, U, 10), method)
    assert_covers(found, classical(10 + 999 / 365))
    assert found.error.max() < 0.01


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_the_solvers_error_covers_a_smooth_pulse_in_time():
    for height, peak, width in [(100, 5, 0.02), (200, 3.5, 0.01), (1, 7.1, 0.01), (3, 1, 0.1), (0.05, 0.77, 0.003)]:
        model = on_a_clock(
            lambda t, p: 1 + p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)), np.array([height, peak, width])
        )
        found = rj.solve(Ruin(model, U, 10), rj.HJB(steps=256))
        assert np.all(np.abs(found.value - classical(10 + height * width * np.sqrt(np.pi))) <= found.error)


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_the_solvers_error_covers_a_bump_in_the_surplus():
    x = np.linspace(0, 150, 1_500_001)
    rate = 1 + 100 * np.exp(-(((x - 30) / 0.05) ** 2))
    # For unit exponential claims the chance of survival rises as rate / premium * exp(integral of that - x).
    slope = rate / 1.5 * np.exp(np.cumsum(rate / 1.5 - 1) * x[1])
    right = slope[x > 8].sum() / (slope.sum() + 1 / x[1])
    model = rj.JumpDiffusion(1.5, UNIT, lambda t, x, p: 1 + 100 * jnp.exp(-(((x - 30) / 0.05) ** 2)))
    found = rj.solve(Ruin(model, 8), rj.HJB(steps=768))
    assert abs(found.value - right) <= found.error


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_a_capital_far_below_the_scale_of_the_jumps():
    model = rj.TemperedStable(1, 0.5, 1e6, premium=1.25 * np.sqrt(np.pi * 1e6))
    found = rj.solve(Ruin(model, 0.1), rj.HJB())
    # By Talbot's inversion of the Pollaczek-Khinchine formula.
    assert abs(found.value - 0.7998858) <= found.error < 2e-4


class Campaign(rj.Arrivals):
    until: float
    later: float

    def initial_state(self):
        return 0.0

    def intensity(self, state):
        return jnp.where(state < self.until, 1.0, self.later)

    def evolved(self, state, span):
        return state + span

    def after_claim(self, state, claim):
        return state


def below(size, limit):
    return jnp.where(size < limit, 1.0, 0.0)


MOVING = {
    "model.premium": lambda a: Ruin(rj.JumpDiffusion(lambda t, x, p: 1.5 + below(x, p), UNIT, 1, parameters=a), 2),
    "model.tail": lambda a: Ruin(rj.LevyProcess(below, 2, parameters=a), 2.5),
    "ruin.rate": lambda a: Ruin(CL(1, UNIT, 1.5), 2, ruin=rj.Omega(lambda deficit: 2 - 2 * below(deficit, a))),
    "model.until": lambda a: Ruin(Campaign(UNIT, 1.0, a, 0.2), 0, 2),
}


@pytest.mark.parametrize("name", MOVING)
def test_a_number_that_moves_a_jump_has_no_derivative(name):
    method = rj.MonteCarlo(1000) if name == "model.until" else rj.HJB()
    with pytest.raises(rj.NotApplicableError, match=f"^{name} has no derivative.*compares or rounds"):
        jax.jit(jax.grad(lambda a: rj.solve(MOVING[name](a), method).value))(1.0)


@pytest.mark.parametrize(
    "step",
    [
        lambda z: jnp.copysign(0.5, z),
        lambda z: jnp.arctan2(z, -1.0) / 7,
        lambda z: jnp.argsort(jnp.array([z, 0]))[0] / 2,
        lambda z: jax.lax.top_k(jnp.array([z, 0]), 1)[1][0] / 2,
    ],
    ids=["copysign", "arctan2", "argsort", "top_k"],
)
def test_a_rule_that_jumps_without_a_comparison_has_no_derivative(step):
    def ruin(level):
        rule = rj.Rule(lambda t, x, p: rj.Action(share=0.75 + step(x - p) / 2), 1, rj.ExpectedValue(0.7), level)
        return rj.solve(Ruin(CL(2, UNIT, 3), 2, 3, rule), rj.MonteCarlo(1000)).value

    with pytest.raises(rj.NotApplicableError, match="compares or rounds"):
        jax.make_jaxpr(jax.grad(ruin))(2.8)


@pytest.mark.filterwarnings("ignore::ruinjax.AccuracyWarning")
def test_differences_stand_in_where_a_point_process_refuses():
    problem = Ruin(Campaign(UNIT, 1e-3, 1.0, 0.2), 0, 2)
    found, later = rj.simulated_gradient(problem, ["model.until", "model.later"], rj.MonteCarlo(800_000)).values()
    # With next to no premium the first claim ruins, and 1.2 are expected.
    assert abs(found.value - 0.8 * np.exp(-1.2)) < 4 * found.error < 0.15
    # The other field keeps the estimator, whose error is far below that of a difference.
    assert abs(later.value - np.exp(-1.2)) < 4 * later.error < 0.01


def test_the_other_numbers_keep_theirs():
    def ruin(later):
        return rj.solve(Ruin(Campaign(UNIT, 1e-3, 1.0, later), 0, 2), rj.MonteCarlo(20_000)).value

    # Nearly any claim ruins, so the chance is 1 - exp(-1 - later).
    assert jax.jit(jax.grad(ruin))(0.2) == pytest.approx(np.exp(-1.2), rel=0.1)


def test_a_step_with_faint_noise_sees_a_dip_of_the_premium_on_its_way():
    def premium(t, surplus, _):
        return jnp.where((surplus > 0.1) & (surplus < 0.6), 0.3, 3.0)

    def ruin(sigma, method):
        return rj.solve(Ruin(rj.JumpDiffusion(premium, UNIT, 1, sigma), 0.09, 3), method)

    found = ruin(1e-3, rj.MonteCarlo(20_000))
    assert abs(found.value - ruin(0, rj.HJB(steps=512)).value) < 4 * found.error < 0.03
