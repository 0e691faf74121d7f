"""A table of answers, such as one printed in a paper."""

from pathlib import Path

from ruinjax.core.errors import InputError
from ruinjax.data.cells import as_numerals, by_row
from ruinjax.data.sheets import read_sheet


def read_printed(path: Path, axis: str, column: str | None, decimal: str | None) -> tuple[list[float], list[str]]:
    """The points, and the values as text so that their digits are kept."""
    try:
        sheet = read_sheet(path)
        first = (sheet.named(rf"^\W*{axis}\W*$") or [0])[0]
        others = [i for i in range(len(sheet.header)) if i != first and sheet.has_numbers(i)]
        if column is None and len(others) != 1:
            raise InputError(f"needs one column of {axis} and one of values, but has {sheet.header}; set column")
        cells = sheet.column(first) + sheet.column(others[0] if column is None else sheet.find("column", column))
        numerals = as_numerals(cells, sheet.numbers * 2, decimal, sheet.delimiter)
        if bad := [
            (row, cell) for row, cell, text in zip(sheet.numbers * 2, cells, numerals, strict=True) if text is None
        ]:
            raise by_row("an unreadable number", bad, "mend it or remove the row")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    texts = [str(text) for text in numerals]
    return [float(text) for text in texts[: len(sheet.rows)]], texts[len(sheet.rows) :]
