"""How well the data pin an answer down."""

import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import ruinjax as rj
from ruinjax.cli.main import app
from ruinjax.core.text import within_interval
from ruinjax.data.intervals import from_the_data
from ruinjax.data.sources import ClaimSource

CLAIMS = pd.DataFrame({"Year": 2020 + np.arange(400) % 2, "Loss": np.random.default_rng(0).exponential(size=400)})


def test_the_interval_of_an_exponential_fit():
    """From u = 0 ruin is rate * mean / premium, and both factors are known to 1 / sqrt(400)."""
    source = ClaimSource.of(CLAIMS, "Exponential", 0)
    problem = rj.RuinProbability(rj.CramerLundberg(200, source.claims, loading=1), 0)
    found = from_the_data(problem, rj.solve(problem), {"model": source})
    assert [found.low, found.high] == pytest.approx(0.5 * np.exp(np.array([-1.96, 1.96]) * (2 / 400) ** 0.5), rel=1e-3)


def test_a_report_leads_with_that_interval(tmp_path):
    CLAIMS.to_csv(tmp_path / "claims.csv", index=False)
    run, study = CliRunner().invoke, str(tmp_path / "study.toml")
    run(app, ["fit", str(tmp_path / "claims.csv"), "--law", "Exponential", "--study", study])
    assert run(app, ["run", study, "--report", str(tmp_path / "page.html")]).exit_code == 0
    page = (tmp_path / "page.html").read_text()
    assert re.search(r'class="answer">[^<]* is about 0\.\d\d?; the claims data put it between 0\.\d+ and 0\.\d+,', page)
    assert "<title>What is the probability of ruin at any time?" in page and "stays in the bands, at zero" in page
    assert page.index("Uncertainty from the data") < page.index("The answer")


def test_digits_that_mean_something():
    assert within_interval(0.2505147, 0.1312, 0.4871) == ("0.3", "0.13", "0.5")
    assert within_interval(1234567, 1201234, 1270001) == ("1,230,000", "1,200,000", "1,280,000")


@pytest.mark.slow
def test_resampling_a_heavy_tail_warns_and_reaches_past_the_largest_claim():
    claims = rj.Lomax(2.5, 3).sample(300)
    source, rng = ClaimSource.of(claims, "Empirical", 0), np.random.default_rng(0)
    assert max(source.resampled(rng).largest for _ in range(50)) > claims.max()
    with pytest.warns(rj.DataWarning, match="heavy tail"):
        rj.bootstrap(rj.RuinProbability(rj.CramerLundberg(1, rj.Empirical(claims), 3), 10), resamples=10)


@pytest.mark.slow
def test_the_report_of_an_optimum_has_a_second_method():
    problem = rj.DividendValue(rj.CramerLundberg(2, rj.Exponential(2), 6), 3, 5, 0.1)
    page = rj.optimize(problem, {"barrier": rj.Between(0, 30)}).to_html()
    assert "The cross-check" in page and "MonteCarlo" in page and "No second method" not in page
