"""Rows from text whose cells are parted by a mark or by spaces."""

import csv
import io
import re
from typing import TypeAlias

from ruinjax.core.errors import InputError, wrong
from ruinjax.data.cells import is_numeric

Rows: TypeAlias = list[tuple[int, list[object]]]
"""Each with its number in the file."""
SAMPLE_LINES = 200
_DELIMITERS = ("\t", ";", "|", ",")


def _aligned(lines: list[str]) -> str | None:
    """The pattern of spaces that parts the columns, if every row has as many and the heading is one of words."""
    for gap in (r" {2,}", r" +"):
        counts = [len(re.split(gap, line.strip())) for line in lines]
        is_even = len(lines) > 2 and len(set(counts[1:])) == 1 and counts[1] > 1 and counts[1] - counts[0] in (0, 1)
        is_grouped = all(
            re.fullmatch(r"\W*\d{1,3}( \d{3})*([.,]\d+)?\W*[A-Za-z]{0,3}|[A-Za-z]{1,3} [\d.,]+", line.strip())
            for line in lines[1:]
        )
        if is_even and not is_grouped:
            return gap
    return None


def delimited_rows(text: str, delimiter: str | None, most: int) -> tuple[Rows, str]:
    if text.count("\n") > most + SAMPLE_LINES:
        raise InputError(f"has more than the limit of {most:,} rows")
    # A table pasted from Markdown keeps its fences. Blank lines in their place keep the numbers of the rows.
    text = re.sub(r"(?m)^```\w*$", "", text)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if delimiter is None:
        lines = [re.sub(r'"[^"]*"', "", line) for line in text[:200_000].split("\n")[:SAMPLE_LINES] if line.strip()]
        usual = [mark for mark in _DELIMITERS if 2 * sum(mark in line for line in lines) > len(lines)]
        quoted = [re.sub(r'"[^"]*"', "x", line) for line in text[:200_000].split("\n")[:SAMPLE_LINES] if line.strip()]
        if quoted and not any(mark in quoted[0] for mark in usual) and (gap := _aligned(quoted)):
            parted = (re.split(gap + r'(?=(?:[^"]*"[^"]*")*[^"]*$)', line.strip()) for line in text.split("\n"))
            return [(number, [cell.strip('"') for cell in row]) for number, row in enumerate(parted, 1)], " "
        # Commas that only ever stand between digits are inside amounts, unless a header has one too.
        in_amounts = not any(
            re.search(r"(?<!\d),|,(?!\d)", line)
            for line in lines[-1:] + [x for x in lines if x.count(",") == lines[-1].count(",")]
        )
        has_header = bool(lines) and not is_numeric(lines[0])
        delimiter = ";" if not usual or (usual == [","] and in_amounts and has_header) else usual[0]
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        raise wrong("delimiter", delimiter, "must be one character")
    return _parsed(text, delimiter), delimiter


def _parsed(text: str, delimiter: str) -> Rows:
    """A quote may hold a cell open over several lines, unless each line is a whole row without that."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows: Rows = [(reader.line_num, list(map(str.strip, row))) for row in reader]
    except csv.Error as error:
        if (by_line := _line_by_line(text, delimiter)) is None:
            raise InputError(f"row {reader.line_num} is not valid CSV: {error}; look for a stray quote") from None
        return by_line
    if len(rows) == reader.line_num:
        return rows
    if (by_line := _line_by_line(text, delimiter)) is not None:
        return by_line
    for number, row in rows if delimiter == "\t" else ():
        if any("\n" in str(cell) and "\t" in str(cell) for cell in row):
            raise InputError(f"a quote swallows the rows up to row {number}; remove the stray quote")
    return rows


def _line_by_line(text: str, delimiter: str) -> Rows | None:
    def cells(line: str) -> list[str]:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True), [])
        except csv.Error:
            return [re.sub(r'^"([^"]*)"$', r"\1", cell.strip()) for cell in line.split(delimiter)]

    rows: Rows = [(number, list(map(str.strip, cells(line)))) for number, line in enumerate(text.split("\n"), 1)]
    widths = [len(row) for _, row in rows if row]
    first = next((i for i, line in enumerate(filter(None, text.split("\n"))) if line.count('"') % 2), 0)
    is_even = len(set(widths[max(first - 1, 0) :])) == 1 and widths[-1] > 1
    return rows if is_even else None
