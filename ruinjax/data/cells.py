"""Amounts and dates from cells of text."""

import datetime
import math
import re
import unicodedata
from typing import Any

import numpy as np

from ruinjax.core.errors import InputError, wrong

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₽₩₺₪¤]|EUR|USD|GBP|CHF|DKK|SEK|NOK|JPY|CAD|AUD|CNY|INR|PLN|CZK|ZAR|BRL|TZS|[Kk]r\.?|zł)"
)
_WRAPPING = re.compile(rf"^(?:'|=(?=\"))?\"?([-+(]?)\s*{_CURRENCY}?\s*(.*?)\s*{_CURRENCY}?([-)]?)\"?$", re.DOTALL)
_PLAIN = re.compile(r"\d+(?:\.\d*)?$")
_FORMS = {
    point: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d\d)*(?:[{group} '’]\d{{3}})+)(?:[{point}]\d*)?(?:[eE][-+]?\d+)?$"
    )
    for point, group in ((".", ","), (",", "."))
}
_SHOWN_ROWS = 8


def by_row(problem: str, rows: list[tuple[int, Any]], advice: str) -> InputError:
    shown = ", ".join(f"row {number} ({str(cell)[:30]!r})" for number, cell in rows[:_SHOWN_ROWS])
    more = f" and {len(rows) - _SHOWN_ROWS:,} more" * (len(rows) > _SHOWN_ROWS)
    return InputError(f"{problem} in {shown}{more}; {advice}")


def _bare(cell: str) -> str:
    if _PLAIN.match(cell):
        return cell
    match = _WRAPPING.match(re.sub(r"\s", " ", unicodedata.normalize("NFKC", cell)).replace("\u2212", "-"))
    assert match is not None
    return "-" * (match[1] in ("-", "(") or match[3] == "-") + match[2]


def as_numerals(cells: list[Any], numbers: list[int], decimal: str | None, delimiter: str | None) -> list[str | None]:
    """Each cell in Python's notation, or None if it is unreadable. One decimal mark must fit the whole column."""
    if decimal not in (None, ".", ","):
        raise wrong("decimal", decimal, "must be '.' or ','")
    has_points = decimal == "." or (decimal is None and delimiter == ",")
    if has_points and all(isinstance(cell, str) and len(cell) < 30 and _PLAIN.match(cell) for cell in cells):
        return cells
    texts = {i: _bare(cell) for i, cell in enumerate(cells) if isinstance(cell, str)}
    if decimal is None:
        marked = [(i, text) for i, text in texts.items() if not text.isdigit()]
        only = {
            mark: next((i for i, text in marked if _FORMS[mark].match(text) and not _FORMS[other].match(text)), None)
            for mark, other in (".,", ",.")
        }
        proofs = [(numbers[i], cells[i]) for i in only.values() if i is not None]
        if len(proofs) == 2:
            raise by_row("both a decimal point and a decimal comma", proofs, "set decimal to the one that is meant")
        doubtful = (
            [(numbers[i], cells[i]) for i, text in marked if _FORMS["."].match(text) and re.search("[.,]", text)]
            if not proofs
            else []
        )
        # Between commas, a point is a decimal point; elsewhere 1.234 may be either.
        if doubtful and not (delimiter == "," and not any("," in cell for _, cell in doubtful)):
            raise by_row("a mark that may be decimal or for thousands", doubtful[:1], "set decimal to '.' or ','")
        decimal = "," if only[","] is not None else "."
    table = str.maketrans({" ": "", "'": "", "’": "", ",": "", ".": "", decimal: "."})

    def numeral(index: int, cell: Any) -> str | None:
        if index not in texts:
            return repr(cell) if type(cell) in (int, float) else None
        text = texts[index]
        readable = _FORMS[decimal].match(text) and re.match(r"[-+]?[.,]?\d", text)
        return text.translate(table) if readable and math.isfinite(float(text.translate(table))) else None

    return [numeral(index, cell) for index, cell in enumerate(cells)]


def as_dates(cells: list[Any], numbers: list[int], dayfirst: bool | None) -> np.ndarray:
    """Dates in days, or in years if the column holds nothing finer."""
    distinct = list(dict.fromkeys(cells))
    if all(re.fullmatch(r"'?[12][,. ]?\d{3}([.,]0+)?", str(cell)) for cell in distinct):
        years = {cell: int(re.sub(r"\D", "", str(cell))[:4]) - 1970 for cell in distinct}
        return np.array([years[cell] for cell in cells], "datetime64[Y]")
    order = [
        (int(m[1]), int(m[2]), cell)
        for cell in distinct
        if (m := re.match(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d\d", str(cell)))
    ]
    if dayfirst is None and order:
        days, months = any(a > 12 for a, _, _ in order), any(b > 12 for _, b, _ in order)
        if days == months and any(a != b for a, b, _ in order):
            cell = next(cell for a, b, cell in order if a != b)
            raise by_row("day and month in no clear order", [(numbers[cells.index(cell)], cell)], "set dayfirst")
        dayfirst = days
    parsed = {cell: _date(cell, bool(dayfirst)) for cell in distinct}
    if bad := [(number, cell) for number, cell in zip(numbers, cells, strict=True) if parsed[cell] is None]:
        raise by_row("an unreadable date", bad, "mend it, or give years for the period that the file covers")
    return np.array([parsed[cell] for cell in cells], "datetime64[D]")


def _date(cell: Any, dayfirst: bool) -> Any:
    from dateutil import parser

    if isinstance(cell, datetime.date):
        return np.datetime64(cell, "D")
    text = re.sub(r"[年月]", "-", str(cell)).strip("' 日")
    if re.fullmatch(r"\d{5}([.,]\d*)?", text):
        return np.datetime64("1899-12-30") + int(text[:5])  # a spreadsheet's count of days
    try:
        # A date that lacks its year or month takes them from the default, so two defaults expose it.
        first, second = (
            parser.parse(
                text,
                default=datetime.datetime(year, year % 12, 1),
                dayfirst=dayfirst and not text[:4].isdigit(),
                ignoretz=True,
            )
            for year in (1901, 1903)
        )
    except (ValueError, OverflowError):
        return None
    if first.year > datetime.date.today().year and str(first.year) not in text:
        first, second = (date.replace(year=date.year - 100) for date in (first, second))
    return np.datetime64(first, "D") if first == second else None
