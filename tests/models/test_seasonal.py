import numpy as np
import pytest

import ruinjax as rj
from ruinjax.study.plain import to_plain
from ruinjax.study.vocabulary import from_plain

MODEL = rj.CramerLundberg(4, rj.Exponential(1), 5)


def test_even_seasons_are_poisson():
    seasonal, plain = (rj.solve(rj.RuinProbability(m, [0, 3], 1.5)) for m in (rj.Seasonal(MODEL, [2, 2]), MODEL))
    assert np.all(np.abs(seasonal.value - plain.value) <= seasonal.error + plain.error)


def test_a_season_without_claims_only_adds_premium():
    seasonal = rj.solve(rj.RuinProbability(rj.Seasonal(MODEL, [0, 1]), 1, 1))
    plain = rj.solve(rj.RuinProbability(MODEL.replace({"rate": 8}), 3.5, 0.5))
    assert abs(seasonal.value - plain.value) <= seasonal.error + plain.error


@pytest.mark.parametrize(
    "options", [{}, {"checked_every": 0.5}, {"reinsurance": rj.Treaty(0.9, 2, price=rj.ExpectedValue(0.3))}]
)
@pytest.mark.slow_after(1)
def test_verdict(options):
    assert (
        rj.cross_validate(rj.RuinProbability(rj.Seasonal(MODEL, [3, 1, 0.5]), [0, 3], 2.5, **options)).verdict
        == "agree"
    )


def test_files_and_reports():
    problem = rj.RuinProbability(rj.Seasonal(MODEL, [3, 1]), 1, 1)
    assert to_plain(from_plain(to_plain(problem), "problem")) == to_plain(problem)
    assert "by the season" in rj.cross_validate(problem).to_html()


@pytest.mark.parametrize("shape", [[], [0, 0], [1, -1], [[1, 2]]])
def test_bad_shapes(shape):
    with pytest.raises(rj.InputError, match="shape"):
        rj.Seasonal(MODEL, shape)


def test_parisian_ruin_for_ever_is_left_to_the_simulator():
    model = rj.Seasonal(rj.CramerLundberg(2, rj.Exponential(1), 4.5), [1, 2, 0.5])
    with pytest.raises(rj.NotApplicableError, match=r"needs a finite horizon .* Try MonteCarlo"):
        rj.solve(rj.RuinProbability(model, 3, ruin=rj.Parisian(1)), rj.HJB())
