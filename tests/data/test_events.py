"""Catastrophe models' tables, and other tables that are no list of claims."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import ruinjax as rj
from ruinjax.cli.main import app

pytestmark = pytest.mark.filterwarnings("error::ruinjax.DataWarning")
RATES, MEANS = np.array([0.2, 0.05, 0.004]), np.array([1e3, 2e4, 5e5])
SDS, TOPS = np.array([3e3, 1e3, 3.5e5]), np.array([1e5, 9e5, 8e5])
YEARS = pd.DataFrame({"Year": [3, 3, 17, 140], "Event": [9, 4, 9, 2], "Loss": [10.0, 30, 10, 70]})
PERIODS = pd.DataFrame(
    {"Period": [1, 1, 1, 5, 5], "PeriodWeight": [0.1, 0.1, 0.1, 0.02, 0.02], "EventId": [7, 7, 7, 8, 8], "Year": 1,
     "SummaryId": 1, "SampleId": [-1, 1, 2, -1, 2], "Loss": [15.0, 10, 20, 50, 100]}
)  # fmt: skip


def stop_loss(x, rates, means, sds, tops):
    ratio = means / tops
    total = ratio * (1 - ratio) / (sds / tops) ** 2 - 1
    a, b = ratio * total, (1 - ratio) * total
    return rates @ (means * stats.beta.sf(x / tops, a + 1, b) - x * stats.beta.sf(x / tops, a, b)) / rates.sum()


@pytest.mark.parametrize(
    "columns",
    [
        {"EVENTID": [1, 2, 3], "RATE": RATES, "PERSPVALUE": MEANS,
         "STDDEVI": SDS / 4, "STDDEVC": 0.75 * SDS, "EXPVALUE": TOPS},
        {"id": [1, 2, 3], "rate": RATES, "mean": MEANS, "sdevi": SDS / 2, "sdevc": SDS / 2, "exp": TOPS},
        {"EventId": [1, 2, 3] * 2, "SummaryId": 1, "SampleType": [1] * 3 + [2] * 3, "EventRate": [*RATES] * 2,
         "ChanceOfLoss": 1, "MeanLoss": [*MEANS] * 2, "SDLoss": [0, 0, 0, *SDS], "MaxLoss": [*TOPS] * 2},
    ],
)  # fmt: skip
def test_secondary_uncertainty(columns):
    line = rj.read_events(pd.DataFrame(columns))
    assert line.rate == pytest.approx(RATES.sum()) and line.claims.table_error < 1e-8
    for x in (0, 500, 2e4, 3e5, 7.9e5):
        assert line.claims.stop_loss(x) == pytest.approx(stop_loss(x, RATES, MEANS, SDS, TOPS), rel=1e-8)


@pytest.mark.slow
def test_a_large_table_covers_its_error():
    rng = np.random.default_rng(0)
    rates, means = rng.exponential(1e-5, 100_000), rng.lognormal(10, 2, 100_000)
    sds, tops = means * rng.uniform(0.2, 2, 100_000), means * rng.uniform(6, 100, 100_000)
    law = rj.read_events(pd.DataFrame({"Rate": rates, "Loss": means, "SD": sds, "Exposure": tops})).claims
    assert law.table_error < 1e-4
    for x in (0, 1e4, 1e6, 3e7, 3e8):
        assert law.stop_loss(x) == pytest.approx(stop_loss(x, rates, means, sds, tops), rel=law.table_error)


def test_a_deviation_that_no_beta_law_has():
    with pytest.warns(rj.DataWarning, match="total loss or none"):
        line = rj.read_events(
            pd.DataFrame({"Rate": [0.1, 0.2], "Loss": [100, 5], "SD": [800, 0], "Exposure": [4000, 9]})
        )
    assert line.rate * line.claims.mean == pytest.approx(11) and line.claims.largest == 4000


def test_years_periods_and_samples():
    def figures(line):
        return line.rate, line.rate * line.claims.mean

    assert figures(rj.read_events(YEARS, 200)) == pytest.approx((0.02, 0.6))
    assert figures(rj.read_events(PERIODS)) == pytest.approx((0.11, 2.5))
    assert figures(rj.read_events(PERIODS[PERIODS.SampleId < 0])) == pytest.approx((0.12, 2.5))
    assert figures(rj.read_events(PERIODS, samples=4)) == pytest.approx((0.055, 1.25))
    both = pd.concat([PERIODS, PERIODS.assign(SummaryId=2)])
    with pytest.warns(rj.DataWarning, match="were added up"):
        assert figures(rj.read_events(both)) == pytest.approx((0.11, 5))
    assert figures(rj.read_events(both, part=2)) == pytest.approx((0.11, 2.5))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (YEARS, {}, "set years"),
        (YEARS, {"years": 2}, "fewer than the 3"),
        (YEARS.assign(Loss=[1, -2, 3, 4]), {"years": 200}, "row 2"),
        (pd.DataFrame({"ReturnPeriod": [10, 100], "Loss": [5, 9]}), {}, "return periods"),
        (pd.DataFrame({"Rate": [0.1] * 2, "PERSPCODE": ["GU", "GR"], "Loss": [5, 4]}), {}, "GU, GR; set part"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(rj.InputError, match=message):
        rj.read_events(table, **options)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (YEARS.to_csv(index=False), "year loss table"),
        (PERIODS.to_csv(index=False), "period loss table"),
        ("Rate,Loss\n0.1,5\n0.02,70\n", "event loss table"),
        ("AY,12,24,36,48\n2020,10,21,30,33\n2021,12,25,31,\n2022,9,20,,\n2023,14,,,\n", "triangle"),
        ("Origin;Dev 1;Dev 2;Dev 3\n2020;10;21;30\n2021;12;25;NA\n2022;9;NA;NA\n", "triangle"),
        ("origin,dev,value\n2020,1,10\n2020,2,21\n2020,3,30\n2021,1,12\n2021,2,25\n2022,1,9\n", "triangle"),
    ],
)
def test_read_claims_says_what_it_is(tmp_path, text, kind):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(rj.InputError, match=kind):
        rj.read_claims(tmp_path / "table.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "options"),
    [
        (pd.DataFrame({"Event": [1, 2, 3], "Rate": RATES, "Loss": MEANS, "SD": SDS, "Exposure": TOPS}), []),
        (YEARS, ["--years", "200"]),
        (
            pd.DataFrame({"Band": ["0-100", "100-250", "250-900", "900-2500", ">2500"], "Claims": [40, 55, 70, 17, 5]}),
            [],
        ),
        (pd.DataFrame({"Paid": np.minimum(np.arange(60.0) ** 2, 2500)}), ["--limit", "2500", "--deductible", "50"]),
    ],
    ids=["events", "years", "bands", "terms"],
)
def test_each_kind_ends_in_a_study_that_checks(tmp_path, table, options):
    table.to_csv(tmp_path / "table.csv", index=False)
    run, study, page = CliRunner().invoke, str(tmp_path / "study.toml"), str(tmp_path / "page.html")
    assert run(app, ["fit", str(tmp_path / "table.csv"), "--study", study, "--report", page, *options]).exit_code == 0
    done = run(app, ["check", study])
    assert done.exit_code == 0, done.output


def test_a_total_is_no_event():
    table = pd.DataFrame(
        {"EventId": [1, 2, 3, "Total"], "Rate": [*RATES, RATES.sum()], "MeanLoss": [*MEANS, MEANS.sum()]}
    )
    with pytest.raises(rj.InputError, match="total of the other rows"):
        rj.read_events(table)
