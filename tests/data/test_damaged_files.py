"""Files that were once misread in silence, or crashed the reader."""

import re
import unicodedata
import zipfile

import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from typer.testing import CliRunner

import ruinjax as rj
from ruinjax.cli.main import app


def workbook(tmp_path, rows, prepare=lambda book: None, edit=lambda xml: xml):
    book, path = openpyxl.Workbook(), tmp_path / "claims.xlsx"
    for row in rows:
        book.active.append(row)
    prepare(book)
    book.save(tmp_path / "draft.xlsx")
    with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as final:
        for name in draft.namelist():
            final.writestr(name, edit(draft.read(name)) if name.endswith("worksheets/sheet1.xml") else draft.read(name))
    return path


def test_a_formula_with_a_placeholder_of_zero(tmp_path):
    path = workbook(
        tmp_path, [["Loss"], [5], [0], ["=A2*2"]], edit=lambda xml: re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", xml)
    )
    with pytest.raises(rj.InputError, match="formula with no stored value in row 4"):
        rj.read_claims(path)


def test_merged_cells_label_each_of_their_rows(tmp_path):
    rows = [
        ["Line", "Year", "Amount"],
        ["motor", 2020, 410],
        [None, None, 220],
        ["fire", 2021, 5100],
        [None, 2021, 870],
    ]
    path = workbook(tmp_path, rows, lambda book: [book.active.merge_cells(x) for x in ("A2:A3", "A4:A5", "B2:B3")])
    lines = rj.read_claims(path, by="Line").lines
    assert {name: one.yearly_counts for name, one in lines.items()} == {"motor": (2, 0), "fire": (0, 2)}


def test_serial_dates_of_1904(tmp_path):
    rows = [["Date", "Loss"], [42400, 5], [42700, 8], [43050, 9]]
    path = workbook(tmp_path, rows, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904))
    assert rj.read_claims(path).period == "2020 to 2021"


def test_a_truncated_sheet_and_a_chart(tmp_path):
    rows = [["Loss"], *([x] for x in range(100, 900, 7))]
    with pytest.raises(rj.InputError, match="not a readable Excel workbook"):
        rj.read_claims(workbook(tmp_path, rows, edit=lambda xml: xml[:-300]))
    path = workbook(tmp_path, rows, lambda book: book.create_chartsheet("Chart", 0).add_chart(BarChart()))
    assert len(rj.read_claims(path).amounts) == 115
    with pytest.raises(rj.InputError, match="is a chart"):
        rj.read_claims(path, sheet="Chart")


def test_blank_cells_in_the_last_column(tmp_path):
    def widened(xml):
        return re.sub(rb'(<row r="(\d+)".*?)</row>', rb'\1<c r="XFD\2"/></row>', xml)

    with pytest.raises(rj.InputError, match="limit of 20,000,000 cells"):
        rj.read_claims(workbook(tmp_path, [["Loss"], *([x] for x in range(3000))], edit=widened))


def test_one_line_in_several_spellings():
    names = ["Bâtiment", "BÂTIMENT ", unicodedata.normalize("NFD", "bâtiment"), "fire"]
    table = pd.DataFrame({"Line": names, "Amount": [4, 7, 19, 50]})
    assert {name: len(one.amounts) for name, one in rj.read_claims(table, by="Line").lines.items()} == {
        "Bâtiment": 3,
        "fire": 1,
    }
    assert rj.read_claims(table, by="Line", line="FIRE").amounts.tolist() == [50]


@pytest.mark.parametrize(
    "text",
    [
        'Note\tAmount\n"burst pipe\t410\nhail\t220\nscreen of 27"\t930\n',
        'Note\tAmount\n"burst pipe\t410\nhail\t220\n"big" storm\t930\n',
        'Note,Amount\n"burst\npipe",410\nhail,220\n"a, b",930\n',
        "year loss\n3 2021 410\n8 2021 220\n21 2022 930\n",
        '"year","loss"\n"30",2021,410\n"8",2021,220\n"21",2022,930\n',
        "year\tloss\nfire\t2021\t410\nhail\t2021\t220\nwind\t2022\t930\n",
    ],
)
def test_quotes_and_row_names(tmp_path, text):
    (tmp_path / "claims.txt").write_text(text)
    assert rj.read_claims(tmp_path / "claims.txt").amounts.tolist() == [410, 220, 930]


def test_amounts_split_at_their_commas_are_no_row_names(tmp_path):
    (tmp_path / "claims.csv").write_text("Year,Loss\n2020,1,410\n2021,3,220\n2022,12,930\n")
    with pytest.raises(rj.InputError, match="no one clear column"):
        rj.read_claims(tmp_path / "claims.csv")


def test_a_study_on_another_drive(tmp_path, monkeypatch):
    def across_drives(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    (tmp_path / "claims.csv").write_text("Loss\n4\n19\n7\n52\n11\n")
    monkeypatch.setattr("os.path.relpath", across_drives)
    CliRunner().invoke(app, ["fit", str(tmp_path / "claims.csv"), "--study", str(tmp_path / "study.toml")])
    assert (tmp_path / "claims.csv").as_posix() in (tmp_path / "study.toml").read_text()
