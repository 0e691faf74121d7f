"""Deductibles, limits and flags of censoring, from the columns of a claims file."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ruinjax.core.errors import wrong
from ruinjax.core.spec import instance, number
from ruinjax.data.cells import by_row
from ruinjax.data.sheets import Sheet
from ruinjax.data.words import CENSORED, DEDUCTIBLE, LIMIT, PAYMENT, RATE_OR_WEIGHT, says, words

_YES, _NO = (
    r"1(\.0*)?|y|yes|t|true|x|ja|j|oui|si|wahr|vrai|censored|capped",
    r"0(\.0*)?|n|no|f|false|nein|non|nee|falsch|faux|",
)
_NONE = r"|-|none|nil|unlimited|no limit|inf(inity)?|n/?a"
_PLAIN_FLAG = r"(is |was |right )?(censored|capped|zensiert|at (policy )?limit|limit (reached|hit))( flag| indicator)?"
_PLAIN_LIMIT = r"(policy |per claim |claim |cover |payment )?(limit|cap|limite|plafond|massimale)( amount| amt)?"


class Terms(NamedTuple):
    """One entry for each claim."""

    deductibles: np.ndarray | None = None
    limits: np.ndarray | None = None
    censored: np.ndarray | None = None


class TermColumns:
    """The options as given, and the columns that they name or that look like terms."""

    def __init__(
        self, table: Sheet, deductible: str | float | None, limit: str | float | None, censored: str | bool | None
    ) -> None:
        if censored is not False:
            instance("censored", censored, (str, type(None)), "the heading of a column of flags, or False for none")
        self.table, self.given = table, {"deductible": deductible, "limit": limit, "censored": censored}
        self.named = {key: table.find(key, value) for key, value in self.given.items() if isinstance(value, str)}
        self.notes, self.doubts = list[str](), list[str]()

    @property
    def indices(self) -> list[int]:
        """Those that cannot hold the amounts."""
        plain = [i for i, heading in enumerate(self.table.header) if _is(heading, f"{_PLAIN_FLAG}|{_PLAIN_LIMIT}")]
        return [*self.named.values(), *plain]

    def read(self, rows: np.ndarray, amounts: np.ndarray, taken: Sequence[int], decimal: str | None) -> Terms:
        """For claims that begin in `rows`. The first of `taken` is the column of amounts."""
        self.rows, self.amounts, self.decimal = rows, amounts, decimal
        self.free = [i for i in range(len(self.table.header)) if i not in (*taken, *self.named.values())]
        flag_columns = self._like(CENSORED, is_flag=True)
        limits = self._limits()
        at_limit = None if limits is None else amounts >= limits * (1 - 1e-9)
        is_paid = says(self.table.header[taken[0]], PAYMENT) or (at_limit is not None and bool(at_limit.any()))
        deductibles, flags = self._deductibles(is_paid), self._censored(flag_columns, at_limit)
        for index in self._like(RATE_OR_WEIGHT):
            self._ignore(index, "a rate or a weight", "every claim counts once; for a table of events use read_events")
        censored = flags if at_limit is None else at_limit if flags is None else flags | at_limit
        if censored is not None and censored.any():
            self.notes.append(f"{censored.sum():,} claims are censored")
        return Terms(deductibles, limits, censored if censored is not None and censored.any() else None)

    def _like(self, vocabulary: str, is_flag: bool = False) -> list[int]:
        """Takes the columns with such a heading, unless they say nothing."""
        found = []
        for index in [i for i in self.free if says(self.table.header[i], vocabulary)]:
            values = self._flags(index) if is_flag else self._numbers(index, 0.0)
            if np.isfinite(values).all() if is_flag else not np.isnan(values).all():
                self.free.remove(index)
                is_idle = not np.any(values) or (vocabulary == RATE_OR_WEIGHT and bool(np.all(values == 1)))
                found += [] if is_idle else [index]
        return found

    def _ignore(self, index: int, kind: str, advice: str) -> None:
        self.doubts.append(f"the column {self.table.header[index]!r} looks like {kind}, and was not used; {advice}")

    def _flags(self, index: int) -> np.ndarray:
        cells = self.table.labels(index)
        texts = {cell: str(cell).casefold() for cell in set(cells)}
        known = {k: 1 if re.fullmatch(_YES, x) else 0 if re.fullmatch(_NO, x) else np.nan for k, x in texts.items()}
        return np.array([known[cell] for cell in cells], float)[self.rows]

    def _numbers(self, index: int, blank: float) -> np.ndarray:
        cells = self.table.labels(index)
        blanks = {cell for cell in set(cells) if re.fullmatch(_NONE, str(cell).casefold())}
        values = self.table.values(index, self.decimal, are_labels=True, is_lenient=index not in self.named.values())
        return np.where([cell in blanks for cell in cells], blank, values)[self.rows]

    def _refuse(self, problem: str, is_bad: np.ndarray, index: int, advice: str) -> None:
        if is_bad.any():
            cells = self.table.column(index)
            raise by_row(problem, [(self.table.numbers[i], cells[i]) for i in self.rows[is_bad]], advice)

    def _stated(self, option: str, blank: float) -> np.ndarray:
        if option not in self.named:
            return np.full(len(self.rows), number(option, self.given[option], least=0, infinite=option == "limit"))
        values = self._numbers(self.named[option], blank)
        self._refuse(f"a negative or unreadable {option}", ~(values >= 0), self.named[option], "mend the file")
        return values

    def _limits(self) -> np.ndarray | None:
        found = self._like(LIMIT)
        if self.given["limit"] is not None:
            limits = self._stated("limit", math.inf)
            if (is_above := self.amounts > limits * (1 + 1e-9)).any():
                rows = [
                    (self.table.numbers[i], x) for i, x in zip(self.rows[is_above], self.amounts[is_above], strict=True)
                ]
                raise by_row("a payment above its limit", rows, "with a limit, the amounts must be what was paid")
            return limits if np.isfinite(limits).any() else None
        for index in found:
            limits = self._numbers(index, math.inf)
            is_plain = _is(self.table.header[index], _PLAIN_LIMIT) or np.sum(self.amounts == limits) > 1
            if len(found) == 1 and is_plain and np.all((self.amounts <= limits * (1 + 1e-9)) & (limits > 0)):
                self.notes.append(f"the amounts are taken as payments up to the limits in {self.table.header[index]!r}")
                return limits
            self._ignore(index, "a limit", "set limit to it if the amounts are payments under it, or else to inf")
        return None

    def _deductibles(self, is_paid: bool) -> np.ndarray | None:
        found = self._like(DEDUCTIBLE)
        if self.given["deductible"] is not None:
            deductibles = self._stated("deductible", 0.0)
            return deductibles if deductibles.any() else None
        for index in found:
            deductibles = self._numbers(index, 0.0)
            # Losses from the ground up would all exceed their deductibles.
            if len(found) == 1 and is_paid and np.all(deductibles >= 0) and np.any(self.amounts < deductibles):
                self.notes.append(f"the amounts are taken as net of the deductibles in {self.table.header[index]!r}")
                return deductibles
            self._ignore(index, "a deductible", "set deductible to it if the amounts are net of it, or else to 0")
        return None

    def _censored(self, found: list[int], at_limit: np.ndarray | None) -> np.ndarray | None:
        if self.given["censored"] is False:
            return None
        if "censored" in self.named:
            flags = self._flags(self.named["censored"])
            self._refuse("an unreadable flag", np.isnan(flags), self.named["censored"], "write 1 or 0, or yes or no")
            if flags.all():
                raise wrong("censored", self.given["censored"], "flags every claim, which leaves nothing to fit")
            return flags > 0
        for index in found:
            is_set = self._flags(index) > 0
            is_reversed = is_set.all() or (at_limit is not None and at_limit.any() and not is_set[at_limit].any())
            if len(found) == 1 and _is(self.table.header[index], _PLAIN_FLAG) and not is_reversed:
                self.notes.append(f"{self.table.header[index]!r} is taken to flag the censored claims")
                return is_set
            self._ignore(index, "a flag of censoring", "set censored to it if 1 marks a loss that is larger than shown")
        return None


def _is(heading: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, " ".join(words(heading))))
