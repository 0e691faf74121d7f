"""`read_claims`: amounts, and how long a period they cover."""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ruinjax.core.errors import DataWarning, InputError, wrong
from ruinjax.core.spec import choice, instance, number
from ruinjax.data.calendar import Dates, as_dates
from ruinjax.data.cells import as_numerals, by_row, currency_of
from ruinjax.data.columns import amount_column, claim_column, count_column, currency_column, date_columns, total_rows
from ruinjax.data.sheets import MAX_ROWS, Sheet, read_sheet, sheet_of
from ruinjax.data.workbooks import UNSAVED
from ruinjax.models.portfolio import MAX_LINES

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_ROWS = 12


@dataclasses.dataclass(frozen=True, repr=False)
class ClaimData:
    """`years` is None if nothing tells it. `skipped` lists the rows left out, and `notes` what else was done.

    `yearly_counts` are those of the complete years. `lines` holds the claims of each line, if `by` named a column.
    """

    amounts: np.ndarray
    years: float | None
    column: str
    skipped: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    period: str = ""
    yearly_counts: tuple[int, ...] = ()
    lines: dict[str, "ClaimData"] = dataclasses.field(default_factory=dict)

    @property
    def rate(self) -> float | None:
        """Claims a year."""
        return None if self.years is None else len(self.amounts) / self.years

    @property
    def dispersion(self) -> float | None:
        """That of a `Line`, from the variance of the yearly counts beyond their mean. It needs three years."""
        if len(self.yearly_counts) < 3 or not (mean := float(np.mean(self.yearly_counts))):
            return None
        return math.sqrt(max(float(np.var(self.yearly_counts, ddof=1)) - mean, 0)) / mean

    def __repr__(self) -> str:
        period = (
            ", period unknown"
            if self.years is None
            else f" in {self.years:.6g} years{f' ({self.period})' * bool(self.period)}, {self.rate:.6g} a year"
        )
        rows = ", ".join(map(str, self.skipped[:_SHOWN_ROWS])) + f" and {len(self.skipped) - _SHOWN_ROWS:,} more" * (
            len(self.skipped) > _SHOWN_ROWS
        )
        sizes = (
            f"total {self.amounts.sum():,.10g}, mean {self.amounts.mean():,.7g}, smallest "
            f"{self.amounts.min():,.7g}, largest {self.amounts.max():,.10g}"
        )
        source = f" from column {self.column!r}" * bool(self.column)
        return "; ".join(
            [
                f"{len(self.amounts):,} claims{source}{period}",
                sizes,
                f"skipped rows {rows}" if rows else "no rows left out",
                *self.notes,
            ]
        )


def read_claims(
    path: "str | os.PathLike[str] | pd.DataFrame | pd.Series",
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
    currency: str | None = None,
    payments: str | None = None,
    counts: str | None = None,
    keep_totals: bool = False,
    hidden: str | None = None,
    by: str | None = None,
    line: str | None = None,
) -> ClaimData:
    """Claims from a pandas table, or from a text, gzip, Parquet or .xlsx file of up to 128 MiB and two million rows.

    Where two readings are plausible it refuses, and names the option that settles it. The period comes from a date or
    year column unless `years` gives it. A negative or unreadable amount is an error that names its row, or with
    `skip_invalid` is left out and listed. Totals are left out and listed, unless `keep_totals`.

    `currency` keeps the rows of one currency, or "any". `payments` on one claim are "add"ed or stay "separate". A
    column of `counts` can "repeat" each amount, "divide" it, or be "ignore"d. `hidden` rows are "read" or "skip"ped.
    `by` names a column of lines, and `line` picks one.

    >>> import pandas as pd
    >>> rj.read_claims(pd.DataFrame({"ClaimNo": [7, 8, 9], "Year": [2023, 2023, 2024], "Gross": [10, 25, 40.5]})).rate
    1.5
    """
    years, is_table = None if years is None else number("years", years, above=0), hasattr(path, "to_numpy")
    if not is_table:
        instance("path", path, (str, os.PathLike), "a file's path, or a pandas DataFrame or Series")
    try:
        reading = _Reading(
            sheet_of(path) if is_table else read_sheet(Path(path), sheet, encoding, delimiter),
            column,
            date_column,
            decimal,
        )
        reading.leave_out_hidden(hidden)
        reading.leave_out_invalid(skip_invalid, keep_totals)
        reading.keep_one_currency(currency)
        dates = reading.dates(dayfirst, years)
        rows, amounts = reading.claims(payments, counts)
        whole = reading.data(rows, amounts, dates, years)
        if by is None:
            return whole if line is None else instance("by", by, str, "the column of lines, to pick a line")  # type: ignore[return-value]
        names = np.array(
            [
                str(cell).replace(".", " ").strip() or "other"
                for cell in reading.table.column(reading.table.find("by", by))
            ]
        )[rows]
        if len(distinct := list(dict.fromkeys(names.tolist()))) > MAX_LINES:
            raise wrong("by", by, f"has {len(distinct):,} different values, past the limit of {MAX_LINES} lines")
        lines = {name: reading.data(rows[names == name], amounts[names == name], dates, years) for name in distinct}
        return dataclasses.replace(whole, lines=lines) if line is None else lines[choice("line", line, tuple(lines))]
    except InputError as error:
        raise InputError(f"{'the table' if is_table else path}: {error}") from None


class _Reading:
    """A table on its way to claims. `kept` marks the rows still in."""

    def __init__(self, table: Sheet, column: str | None, date_column: str | None, decimal: str | None) -> None:
        dates = date_columns(table) if date_column is None else [table.find("date_column", date_column)]
        self.index = amount_column(table, dates) if column is None else table.find("column", column)
        self.table, self.cells, self.date_indices = (
            table,
            table.column(self.index),
            [i for i in dates if i != self.index],
        )
        self.amounts = np.array(as_numerals(self.cells, table.numbers, decimal, table.delimiter), float)
        self.kept, self.notes = np.ones(len(self.cells), bool), list[str]()

    def _rows(self, flags: np.ndarray, cells: list[object] | None = None) -> list[tuple[int, object]]:
        return [(self.table.numbers[i], (cells or self.cells)[i]) for i in np.flatnonzero(flags)]

    def leave_out_hidden(self, hidden: str | None) -> None:
        is_hidden = np.isin(self.table.numbers, list(self.table.hidden))
        if hidden is not None and choice("hidden", hidden, ("read", "skip")) == "skip":
            self.kept &= ~is_hidden
        elif is_hidden.any():
            self.notes.append(f"{is_hidden.sum():,} hidden rows were read")
            if hidden is None:
                warnings.warn(
                    str(by_row("hidden rows were read", self._rows(is_hidden), "set hidden to 'skip' or 'read'")),
                    DataWarning,
                    stacklevel=3,
                )

    def leave_out_invalid(self, skip_invalid: bool, keep_totals: bool) -> None:
        certain, doubtful = (flags & (not keep_totals) for flags in total_rows(self.table, self.amounts))
        is_unsaved = np.array([isinstance(cell, str) and cell.startswith(UNSAVED) for cell in self.cells])
        faults = (
            (
                is_unsaved,
                "a formula with no stored value",
                "open and save the workbook in a spreadsheet program, or set skip_invalid",
            ),
            (
                ~(self.amounts >= 0) & ~certain,
                f"a negative or unreadable amount under {self.table.header[self.index]!r}",
                "mend the file, or set skip_invalid to leave such rows out",
            ),
            (
                doubtful,
                "what may be a total or a claim",
                "set skip_invalid to leave it out, or keep_totals to count it",
            ),
        )
        for flags, problem, advice in faults:
            if (flags & self.kept).any() and not (skip_invalid and (self.kept & ~flags).any()):
                raise by_row(problem, self._rows(flags & self.kept), advice)
            self.kept &= ~flags
        self.kept &= ~certain
        self.notes += [f"{certain.sum():,} of the skipped rows hold totals"] * bool(certain.any())
        if not self.kept.any():
            raise InputError("holds no claims")

    def keep_one_currency(self, currency: str | None) -> None:
        index = currency_column(self.table)
        marks = np.array(
            [currency_of(cell) for cell in self.cells]
            if index is None
            else [currency_of(cell) or str(cell).upper() for cell in self.table.column(index)]
        )
        found = tuple(str(mark) for mark in np.unique(marks[self.kept]) if mark)
        if currency is None and len(found) > 1:
            raise InputError(
                f"has amounts in the currencies {', '.join(found)}; convert them, or set currency to one of "
                "these, or to 'any' if they are converted already"
            )
        if currency not in (None, "any"):
            self.kept &= marks == choice("currency", currency, (*found, "any"))

    def dates(self, dayfirst: bool | None, years: float | None) -> Dates | None:
        """One for each row. If the period is given, they only serve the yearly counts, and may be missing."""
        try:
            if len(self.date_indices) > 1:
                raise InputError(
                    f"has the date columns {[self.table.header[i] for i in self.date_indices]}; set "
                    "date_column or years"
                )
            if not self.date_indices:
                return None
            kept, cells = np.flatnonzero(self.kept), self.table.column(self.date_indices[0])
            found = as_dates([cells[i] for i in kept], [self.table.numbers[i] for i in kept], dayfirst)
        except InputError:
            if years is None:
                raise
            return None
        return found

    def claims(self, payments: str | None, counts: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The row of each claim, and its amount."""
        rows, taken = np.flatnonzero(self.kept), [self.index, *self.date_indices]
        amounts, counter = self.amounts[rows], count_column(self.table, taken)
        if counter is not None and (
            counts is None or choice("counts", counts, ("repeat", "divide", "ignore")) != "ignore"
        ):
            heading, cells = self.table.header[counter], self.table.column(counter)
            if counts is None:
                raise InputError(
                    f"has a count of claims in {heading!r}; set counts to 'repeat' if each amount is that of "
                    "so many claims, to 'divide' if it is their total, or to 'ignore'"
                )
            times = np.array(as_numerals(cells, self.table.numbers, ".", None), float)[rows]
            if not np.all((times >= 0) & (times % 1 == 0)) or not 0 < times.sum() <= MAX_ROWS:
                raise wrong(
                    "counts", counts, f"needs whole numbers under {heading!r} that add up to at most {MAX_ROWS:,}"
                )
            self.notes.append(f"each row stands for the claims that {heading!r} counts")
            return np.repeat(rows, times.astype(int)), np.repeat(
                amounts / (np.maximum(times, 1) if counts == "divide" else 1), times.astype(int)
            )
        owner = claim_column(self.table, taken if counter is None else [*taken, counter])
        if owner is None or (payments is not None and choice("payments", payments, ("add", "separate")) == "separate"):
            return rows, amounts
        cells = self.table.column(owner)
        _, first, claim = np.unique([str(cells[i]) or f" {i}" for i in rows], return_index=True, return_inverse=True)
        if len(first) == len(rows):
            return rows, amounts
        if payments is None:
            again = np.isin(np.arange(len(cells)), np.delete(rows, first))
            raise by_row(
                f"a repeated {self.table.header[owner]!r}",
                self._rows(again, cells),
                "set payments to 'add' if rows are payments on one claim, or to 'separate' if each is a claim",
            )
        self.notes.append(f"{len(rows):,} payments were added up by {self.table.header[owner]!r}")
        return rows[np.sort(first)], np.bincount(claim, amounts)[np.argsort(first)]

    def data(self, rows: np.ndarray, amounts: np.ndarray, dates: Dates | None, years: float | None) -> ClaimData:
        skipped, counts = tuple(number for number, _ in self._rows(~self.kept)), np.zeros(0, int)
        if dates is not None and len(edges := dates.whole_years()) > 1:
            counts = np.histogram(dates.when[np.searchsorted(np.flatnonzero(self.kept), rows)], edges - 1e-9)[0]
        period = (years or dates.years, str(dates)) if dates is not None else (years, "")
        return ClaimData(
            amounts,
            period[0],
            self.table.header[self.index],
            skipped,
            tuple(self.notes),
            period[1],
            tuple(counts.tolist()),
        )
