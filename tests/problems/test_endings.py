import jax.numpy as jnp
import numpy as np
import pytest
from checks import FEW_PATHS

import ruinjax as rj

MODEL = rj.CramerLundberg(2, rj.Exponential(2), 6)


def test_several_payoffs_from_one_set_of_paths():
    def payoffs(end):
        # The surplus less its drift is a martingale, and so is the count of claims less its rate.
        return {"ruined": end.ruined, "zero": jnp.array([end.surplus - 2 * end.time - 3, end.claims - 2 * end.time])}

    found, ruin = rj.solve(rj.Expected(MODEL, 3, payoffs, 5), FEW_PATHS), rj.solve(rj.RuinProbability(MODEL, 3, 5))
    assert np.all(np.abs(found.value["zero"]) < 4 * found.error["zero"])
    assert abs(found.value["ruined"] - ruin.value) < 4 * found.error["ruined"]
    assert found.to_pandas().payoff.tolist() == ["ruined", "zero[0]", "zero[1]"] and "zero[1]" in str(found)


def test_the_law_of_the_deficit_is_that_of_the_claims():
    law = rj.ruin_distribution(rj.RuinProbability(MODEL, 1, 10), "deficit", FEW_PATHS)
    quantile, beyond = law.quantile(0.9), law.tail_mean(0.9)
    assert (
        abs(quantile.value - 2 * np.log(10)) < 4 * quantile.error
        and abs(beyond.value - 2 * np.log(10) - 2) < 4 * beyond.error
    )


def test_a_study_file_holds_no_function():
    from ruinjax.study.vocabulary import from_plain

    with pytest.raises(rj.InputError, match="never runs code"):
        from_plain({"type": "Rule"}, "problem.reinsurance")


def test_noise_ruins_a_surplus_of_zero_with_no_deficit():
    problem = rj.RuinPenalty(rj.CramerLundberg(2, rj.Exponential(1), 3, sigma=1), 0, "deficit", 0.1)
    result = rj.solve(problem, FEW_PATHS)
    assert (result.value, result.error, result.status) == (0, 0, "ok")


@pytest.mark.slow
def test_a_penalty_that_falls_steeply():
    problem = rj.RuinPenalty(rj.CramerLundberg(1, rj.Exponential(1), 2), 0.7, lambda x, deficit: jnp.exp(-20 * deficit))
    result = rj.solve(problem)
    assert abs(result.value - np.exp(-0.35) / 2 / 21) <= result.error
