import datetime

import numpy as np
import openpyxl
import pytest
from scipy import stats

import ruinjax as rj

AMOUNTS = [1234.5, 20.0, 1_000_000.25]


def read(tmp_path, text, codec="utf-8", **options):
    (tmp_path / "claims.csv").write_bytes(text.encode(codec))
    return rj.read_claims(tmp_path / "claims.csv", **options)


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        ("Date,Loss\n2020-01-03,1234.5\n2020-07-14,20\n2021-12-30,1000000.25\n", "utf-8-sig"),
        ("DATE\t loss \r\n3 Jan 2020\t1234.5\r\n\r\nJuly 14, 2020\t20\r\n20211230\t1000000.25\r\n", "utf-16"),
        ("Schäden 2020;\n\nDatum;Betrag\n03.01.2020;1.234,50 €\n14.07.2020;20\n;\n30.12.2021;1.000.000,25\n", "cp1252"),
        ('id,date,amount\n1,1/3/2020,"$1,234.50"\n2,7/14/2020,$20\n3,12/30/2021,"$1,000,000.25"\n', "utf-8"),
        ("Year;Loss\n2020;1 234,5\n2020;20\n2021;1\u00a0000\u00a0000,25\n", "utf-8"),
    ],
    ids=["bom", "utf-16", "german", "american", "years"],
)
def test_files_as_people_save_them(tmp_path, text, codec):
    data = read(tmp_path, text, codec)
    assert data.amounts.tolist() == AMOUNTS and data.rate == 1.5


def test_a_table_pasted_with_its_markdown_fences(tmp_path):
    data = read(tmp_path, "```csv\nyear,amount\n2020,10.5\n2021,7\n2021,3\n```\n", "utf-8")
    assert data.amounts.tolist() == [10.5, 7, 3]


def test_excel(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Claims"],
        [],
        ["Date", "Loss"],
        *([datetime.date(2020, 1 + 5 * i, 5), x] for i, x in enumerate(AMOUNTS)),
    ):
        book.active.append(row)
    book.create_sheet("Read me", 0).append(["Gross of reinsurance"])
    book.save(tmp_path / "claims.xlsx")
    assert rj.read_claims(tmp_path / "claims.xlsx").amounts.tolist() == AMOUNTS
    book.create_sheet("Motor").append([5])
    book.save(tmp_path / "claims.xlsx")
    with pytest.raises(rj.InputError, match="sheets Sheet, Motor; set sheet"):
        rj.read_claims(tmp_path / "claims.xlsx")


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        ("Year;Loss\n2020;1.234\n2021;5.678\n", r"row 2 .* set decimal", {"decimal": ","}),
        ("Date,Loss\n01/02/2020,1\n03/04/2020,2\n", "set dayfirst", {"dayfirst": True}),
        ("Loss\nmissing\n5\n", "row 2", {"skip_invalid": True}),
        ("Paid,Incurred\n1,2\n3,4\n", "set column", {"column": "paid"}),
        (
            "Year,Loss\n2020,5\n2020,-3\n2021,n/a\n2021,\n",
            r"row 3 \('-3'\), row 4 \('n/a'\), row 5",
            {"skip_invalid": True},
        ),
    ],
)
def test_what_is_unclear_names_the_option_that_settles_it(tmp_path, text, message, option):
    with pytest.raises(rj.InputError, match=message):
        read(tmp_path, text)
    data = read(tmp_path, text, **option)
    assert len(data.amounts) + len(data.skipped) == text.count("\n") - 1


def test_size_limit(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**28)
    with pytest.raises(rj.InputError, match="limit of 128 MiB"):
        rj.read_claims(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("law", "twin"),
    [(rj.Lomax(3, 2e6), stats.lomax(3, scale=2e6)), (rj.Weibull(0.7, 3), stats.weibull_min(0.7, scale=3))],
    ids=["Lomax", "Weibull"],
)
def test_a_fit_recovers_parameters_from_a_truncated_sample(law, twin):
    sample, threshold = twin.rvs(60_000, random_state=np.random.default_rng(0)), twin.median()
    fits = rj.fit(sample[sample > threshold], threshold)
    found = fits[type(law).__name__]
    assert found.law.law.arguments() == pytest.approx(law.arguments(), rel=0.1) and found.aic < fits.ranking[0].aic + 6
    assert found.law.mean == pytest.approx(
        twin.expect(lambda x: x, lb=threshold, ub=1e4 * threshold, conditional=True), rel=0.03
    )


def test_scipy_laws():
    assert repr(rj.CramerLundberg(1, stats.lomax(3, scale=2), 2).claims) == "Lomax(shape=3.0, scale=2.0)"
    # Given by another name, this gamma law has to go through the table.
    tabulated, native = (rj.CramerLundberg(1, law, 5) for law in (stats.chi2(3), rj.Gamma(1.5, 2)))
    result, truth = (rj.solve(rj.RuinProbability(model, [1, 30])).value for model in (tabulated, native))
    np.testing.assert_allclose(result, truth, rtol=1e-8)
    assert tabulated.claims.mgf(0.2) == pytest.approx(0.6**-1.5, rel=1e-8)
    with pytest.raises(rj.InputError, match="no mass below 0"):
        rj.CramerLundberg(1, stats.norm(), 2)


def test_bootstrap_spread_is_that_of_the_mean_claim():
    claims = np.random.default_rng(0).exponential(size=500)
    found = rj.bootstrap(rj.RuinProbability(rj.CramerLundberg(1, rj.Empirical(claims), loading=1), 0))
    assert found.spread == pytest.approx(0.5 * claims.std() / claims.mean() / 500**0.5, rel=0.2) and found.error < 1e-9
