"""`read_claims`: amounts, and how long a period they cover."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from ruinjax.core.errors import InputError
from ruinjax.core.spec import number
from ruinjax.data.cells import as_dates, as_numerals, by_row
from ruinjax.data.sheets import AMOUNT_WORDS, Sheet, read_sheet

_DATE = r"date|datum|year|jahr|année|\bday\b|\btime\b"
_LABEL = r"\b(id|no|nr|number|index|row)\b|^$"


@dataclasses.dataclass(frozen=True, repr=False)
class ClaimData:
    """`years` is None if nothing tells it. `skipped` lists the rows that `skip_invalid` left out."""

    amounts: np.ndarray
    years: float | None
    column: str
    skipped: tuple[int, ...] = ()

    @property
    def rate(self) -> float | None:
        """Claims a year."""
        return None if self.years is None else len(self.amounts) / self.years

    def __repr__(self) -> str:
        period = "" if self.years is None else f" in {self.years:.6g} years, {self.rate:.6g} a year"
        skipped = f"; skipped rows {', '.join(map(str, self.skipped))}" * bool(self.skipped)
        sizes = f"mean {self.amounts.mean():.7g}, from {self.amounts.min():.7g} to {self.amounts.max():.7g}"
        return f"{len(self.amounts):,} claims{period}; {sizes}{skipped}"


def read_claims(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    date_column: str | None = None,
    years: float | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    skip_invalid: bool = False,
) -> ClaimData:
    """Claims from a CSV or .xlsx file of up to 128 MiB and two million rows. Options settle what the file leaves open.

    The period comes from a date or year column unless `years` gives it. A negative or unreadable amount is an error
    that names its row, or with `skip_invalid` is left out and listed.
    """
    years = None if years is None else number("years", years, above=0)
    try:
        table = read_sheet(Path(path), sheet, encoding, delimiter)
        dates = table.named(_DATE) if date_column is None else [table.find("date_column", date_column)]
        index = _amount_column(table, dates) if column is None else table.find("column", column)
        cells = table.column(index)
        amounts = np.array(as_numerals(cells, table.numbers, decimal, table.delimiter), float)
        totals = [
            any(
                str(cell).casefold().startswith(("total", "sum:", "grand total")) or cell in ("Sum", "SUM")
                for cell in row
            )
            for row in table.rows[-3:]
        ]
        good = (amounts >= 0) & ~np.pad(totals, (len(amounts) - len(totals), 0))
        bad = [(table.numbers[i], cells[i]) for i in np.flatnonzero(~good)]
        if bad and not (skip_invalid and good.any()):
            problem = f"a negative or unreadable amount, or a total, under {table.header[index]!r}"
            raise by_row(problem, bad, "mend the file, or set skip_invalid to leave such rows out")
        dates = [other for other in dates if other != index]
        if years is None and len(dates) > 1:
            raise InputError(f"has the date columns {[table.header[i] for i in dates]}; set date_column or years")
        if years is None and dates:
            kept, when = np.flatnonzero(good), table.column(dates[0])
            years = _period(as_dates([when[i] for i in kept], [table.numbers[i] for i in kept], dayfirst))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return ClaimData(amounts[good], years, table.header[index], tuple(row for row, _ in bad))


def _amount_column(table: Sheet, dates: list[int]) -> int:
    open_columns = [
        i for i in range(len(table.header)) if i not in dates + table.named(_LABEL) and table.has_numbers(i)
    ]
    likely = [i for i in table.named(AMOUNT_WORDS) if i in open_columns] or open_columns
    if len(likely) != 1:
        raise InputError(f"has no one clear column of amounts among {table.header}; set column")
    return likely[0]


def _period(dates: np.ndarray) -> float | None:
    """Whole calendar years if the dates could fill them, and otherwise their span plus one mean gap."""
    first, last = dates.min().astype("datetime64[Y]"), dates.max().astype("datetime64[Y]") + 1
    calendar = float((last - first).astype(int))
    if dates.dtype == "datetime64[Y]":
        return calendar
    span = float(np.ptp(dates).astype(int) + 1) / 365.25
    if not np.ptp(dates):
        return None
    gap = span / (len(dates) - 1)
    return calendar if calendar - span < 7 * gap + 0.02 else span + gap
