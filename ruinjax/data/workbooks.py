"""Rows from an Excel workbook."""

import io
import re
import zipfile
from collections.abc import Callable

from ruinjax.core.errors import InputError, nearest, wrong

UNSAVED = "formula "
# A formula whose result is empty text is marked as a string, and is a blank on purpose.
_NO_VALUE = rb'<(?:\w+:)?c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><(?:\w+:)?f'


def workbook_rows(
    raw: bytes, name: str | None, limit: int, is_numeric: Callable[[object], bool]
) -> tuple[list[tuple[int, list[object]]], frozenset[int]]:
    """The numbered rows, and the numbers of those that are hidden. A formula with no stored value stays as text."""
    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > limit:
            raise InputError(f"unpacks to more than the limit of {limit // 2**20} MiB")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise InputError(f"is not a readable Excel workbook: {error}") from None
    # A sheet of notes has no numbers, so it is no rival.
    tops = {page.title: list(page.iter_rows(max_row=50, values_only=True)) for page in book.worksheets}
    used = [title for title, rows in tops.items() if any(x and is_numeric(x) for row in rows for x in row)]
    if name is None and len(used) > 1:
        raise InputError(f"has the sheets {', '.join(used)}; set sheet to the one that is meant")
    if name is not None and name not in book.sheetnames:
        raise wrong("sheet", name, nearest(name, book.sheetnames))
    page = book[name or (used or book.sheetnames)[0]]
    page.reset_dimensions()
    cells = (
        ["" if x is None else x.strip() if isinstance(x, str) else x for x in row]
        for row in page.iter_rows(values_only=True)
    )
    rows, source = list(enumerate(cells, 1)), zipfile.ZipFile(io.BytesIO(raw)).read(page._worksheet_path)
    if re.search(rb"<(?:\w+:)?f[ >/]", source):
        written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[page.title]
        written.reset_dimensions()
        lacking = {cell.decode() for cell in re.findall(_NO_VALUE, source)}
        for (_, row), formulas in zip(rows, written.iter_rows(), strict=False):
            for index, cell in enumerate(formulas):
                if cell.data_type == "f" and row[index] == "" and cell.coordinate in lacking:
                    row[index] = f"{UNSAVED}{cell.value}"
    hidden = (tag for tag in re.findall(rb"<(?:\w+:)?row [^>]*>", source) if re.search(rb'hidden="(1|true)"', tag))
    return rows, frozenset(int(found[1]) for tag in hidden if (found := re.search(rb' r="(\d+)"', tag)))
