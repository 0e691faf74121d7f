"""Rows from an Excel workbook."""

import io
import re
import zipfile
from typing import NamedTuple

from ruinjax.core.errors import InputError, nearest, wrong
from ruinjax.core.types import Untyped
from ruinjax.data.cells import is_numeric
from ruinjax.data.delimited import Rows

UNSAVED = "formula "
MAX_CELLS = 20_000_000
# A formula whose result is empty text is marked as a string, and is a blank on purpose.
_FORMULA = rb'<(?:\w+:)?c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><(?:\w+:)?f'


class Layout(NamedTuple):
    """What a workbook knows beyond its cells."""

    hidden: frozenset[int] = frozenset()
    merged: tuple[tuple[int, int, int], ...] = ()
    """The column, from 0, and the first and last row of each merged range."""
    days_offset: int = 0
    """What makes its serial dates count from 1900."""


def workbook_rows(raw: bytes, name: str | None, limit: int) -> tuple[Rows, Layout]:
    """A formula with no stored value stays as text."""
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > limit:
            raise InputError(f"unpacks to more than the limit of {limit // 2**20} MiB")
        return _read(raw, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise on a damaged file
        raise InputError(f"is not a readable Excel workbook: {error}") from None


def _page(book: Untyped, name: str | None) -> Untyped:
    pages = {page.title: page for page in book.worksheets}
    if name in book.sheetnames and name not in pages:
        raise wrong("sheet", name, f"is a chart, which has no cells; choose from {', '.join(pages)}")
    if name is not None:
        if name not in pages:
            raise wrong("sheet", name, nearest(name, pages))
        return pages[name]
    if not pages:
        raise InputError("holds charts and no sheet of cells")
    # A sheet of notes has no numbers, so it is no rival.
    tops = {title: page.iter_rows(max_row=50, values_only=True) for title, page in pages.items()}
    used = [title for title, rows in tops.items() if any(x and is_numeric(x) for row in rows for x in row)]
    if len(used) > 1:
        raise InputError(f"has the sheets {', '.join(used)}; set sheet to the one that is meant")
    return pages[(used or list(pages))[0]]


def _read(raw: bytes, name: str | None) -> tuple[Rows, Layout]:
    import openpyxl
    from openpyxl.utils import range_boundaries

    book, archive = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True),
        zipfile.ZipFile(io.BytesIO(raw)),
    )
    page, stored, count = _page(book, name), [], 0
    page.reset_dimensions()
    for row in page.iter_rows(values_only=True):
        stored.append(row)
        if (count := count + max(len(row), 1)) > MAX_CELLS:
            raise InputError(
                f"has more than the limit of {MAX_CELLS:,} cells, counting blank ones up to the last in each row; "
                "delete the unused columns, or save it as CSV"
            )
    cells = (["" if x is None else x.strip() if isinstance(x, str) else x for x in row] for row in stored)
    rows, source = list(enumerate(cells, 1)), archive.read(page._worksheet_path)
    if re.search(rb"<(?:\w+:)?f[ >/]", source):
        settings = b"".join(archive.read(entry) for entry in archive.namelist() if entry.endswith("workbook.xml"))
        written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[page.title]
        _mark_unsaved(rows, written, source, bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)))
    hidden = (tag for tag in re.findall(rb"<(?:\w+:)?row [^>]*>", source) if re.search(rb'hidden="(1|true)"', tag))
    ranges = (range_boundaries(ref.decode()) for ref in re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z0-9:]+)"', source))
    return rows, Layout(
        frozenset(int(found[1]) for tag in hidden if (found := re.search(rb' r="(\d+)"', tag))),
        tuple((left - 1, top, bottom) for left, top, _, bottom in ranges if left and top and bottom),
        1462 * (book.epoch.year == 1904),
    )


def _mark_unsaved(rows: Rows, written: Untyped, source: bytes, awaits_calculation: bool) -> None:
    """Programs that cannot calculate store nothing for a formula, or a 0 and the request to calculate on opening."""
    written.reset_dimensions()
    numeric = {cell.decode() for cell in re.findall(_FORMULA, source)}
    formulas = [
        (row, index, cell.value)
        for (_, row), cells in zip(rows, written.iter_rows(), strict=False)
        for index, cell in enumerate(cells)
        if cell.data_type == "f" and cell.coordinate in numeric
    ]
    are_all_zero = len(formulas) > 2 and all(row[index] == 0 for row, index, _ in formulas)
    for row, index, text in formulas:
        if row[index] == "" or (row[index] == 0 and (awaits_calculation or are_all_zero)):
            row[index] = f"{UNSAVED}{text}"
