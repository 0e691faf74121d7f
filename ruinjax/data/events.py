"""`read_events`: a catastrophe model's table as a line of business."""

import os
import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ruinjax.core.errors import DataWarning, InputError, wrong
from ruinjax.core.spec import choice, number, whole
from ruinjax.data.cells import by_row
from ruinjax.data.event_losses import Events, line_of
from ruinjax.data.layouts import event_columns
from ruinjax.data.sheets import Sheet, naming_the_file, table_from
from ruinjax.data.words import AMOUNT, TOTAL, says, words
from ruinjax.models.portfolio import Line

if TYPE_CHECKING:
    import pandas as pd

_PLAIN_LOSS = ("loss", "meanloss", "mean", "perspvalue", "expectedloss", "eventloss", "mu")


def read_events(
    path: "str | os.PathLike[str] | pd.DataFrame",
    years: float | None = None,
    *,
    column: str | None = None,
    rate: str | None = None,
    part: str | int | None = None,
    samples: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Line:
    """An event, year or period loss table as a `Line` of Poisson events, in the files that `read_claims` takes.

    An event loss table has a rate and a mean loss for each event. With standard deviations, of which an independent
    and a correlated one add up, and an exposure, each loss is beta. A year or period loss table lists the events of
    simulated years, whose number comes from `years` or from the periods' weights. Each sample is a year of its own,
    and `samples` is their number if the last ones had no loss. Rows with a negative sample number are summaries, of
    which the means are used where there are no samples.

    `column` and `rate` are the headings of the losses and the rates, if the usual ones do not find them. `part` picks
    one financial perspective or summary.

    >>> import pandas as pd
    >>> line = rj.read_events(pd.DataFrame({"EventID": [1, 2], "Rate": [0.1, 0.01], "Loss": [100, 1200]}))
    >>> print(f"{line.rate:.2f} {line.claims.mean:.0f}")
    0.11 200
    """
    years = None if years is None else number("years", years, above=0)
    samples = None if samples is None else whole("samples", samples, 1, 10**9)
    with naming_the_file(path):
        reading = _Reading(table_from(path, sheet, encoding, delimiter), column, rate, decimal)
        reading.keep_one_part(part)
        line = line_of(reading.events(years, reading.keep_samples(samples)), reading.doubts)
    for doubt in reading.doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return line


class _Reading:
    def __init__(self, table: Sheet, column: str | None, rate: str | None, decimal: str | None) -> None:
        self.table, self.decimal, self.roles = table, decimal, event_columns(table)
        if "curve" in self.roles:
            raise InputError("is a table of return periods or quantiles, which does not list the events behind it")
        if rate is not None:
            self.roles["rate"] = table.find("rate", rate)
        self.roles["loss"] = self._loss_column() if column is None else table.find("column", column)
        self.rows, self.doubts = np.arange(len(table.rows)), list[str]()

    def _loss_column(self) -> int:
        free = [i for i in range(len(self.table.header)) if i not in self.roles.values() and self.table.has_numbers(i)]
        found = [i for i in free if "".join(words(self.table.header[i])) in _PLAIN_LOSS] or [
            i
            for i in free
            if says(self.table.header[i], f"{AMOUNT}|mean")
            and not says(self.table.header[i], "chance|exposure|sd|std|max")
        ]
        if len(found) != 1:
            shown = [self.table.header[i] for i in found] or self.table.header
            raise InputError(f"has no one clear column of losses among {shown}; set column")
        return found[0]

    def _values(self, role: str, least: float = 0.0) -> np.ndarray:
        values = self.table.values(self.roles[role], self.decimal, are_labels=role != "loss")[self.rows]
        heading = self.table.header[self.roles[role]]
        self._refuse(~(values >= least), role, f"a negative or unreadable number under {heading!r}", "mend the file")
        return values

    def _refuse(self, is_bad: np.ndarray, role: str, problem: str, advice: str) -> None:
        if is_bad.any():
            cells = self.table.column(self.roles[role])
            raise by_row(problem, [(self.table.numbers[i], cells[i]) for i in self.rows[is_bad]], advice)

    def _codes(self, role: str) -> tuple[np.ndarray, list[str]]:
        """A number for each row's label, and the labels."""
        cells, known = self.table.labels(self.roles[role]), dict[object, int]()
        return np.array([known.setdefault(cell, len(known)) for cell in cells])[self.rows], list(map(str, known))

    def keep_one_part(self, part: str | int | None) -> None:
        role = next((role for role in ("perspective", "summary") if role in self.roles), None)
        if role is None:
            if part is not None:
                raise wrong("part", part, "needs a column of perspectives or summaries")
            return
        codes, names = self._codes(role)
        if part is not None:
            self.rows = self.rows[codes == names.index(choice("part", str(part), tuple(names)))]
        elif role == "perspective" and len(names) > 1:
            raise InputError(f"has the perspectives {', '.join(names[:12])}; set part to the one that is meant")

    def keep_samples(self, stated: int | None) -> int:
        """Leaves out the summaries, and gives the number of samples."""
        if "sample type" in self.roles and set((found := self._codes("sample type"))[1]) == {"1", "2"}:
            # The first kind is an analytical mean, which comes without a deviation.
            self.rows = self.rows[found[0] == found[1].index("2")]
        if "sample" not in self.roles:
            return 1
        numbers = self._values("sample", -np.inf)
        if numbers.max() < 0:
            if not np.any(numbers == -1):
                raise InputError("has neither samples nor their means, which have the sample number -1")
            self.rows = self.rows[numbers == -1]
            return 1
        self.rows, found_count = self.rows[numbers >= 0], int(numbers.max()) + bool(np.any(numbers == 0))
        if stated is not None and stated < found_count:
            raise wrong("samples", stated, f"is fewer than the {found_count} in the table")
        return stated or found_count

    def _rates(self, years: float | None) -> np.ndarray:
        if "rate" in self.roles and ("period" not in self.roles or (years is None and "weight" not in self.roles)):
            if years is not None:
                raise wrong("years", years, "is for simulated years, but this table gives each event's rate")
            return self._values("rate")
        if "weight" in self.roles and (weights := self._values("weight")).any():
            if years is None or np.ptp(weights):
                self._refuse(weights > 1, "weight", "a weight above 1", "the weights of all periods must sum to 1")
                return weights
            if abs(years * weights[0] - 1) > 0.05:
                raise wrong("years", years, f"contradicts the periods' weights, which give {1 / weights[0]:g}")
        if years is None:
            raise InputError(
                "has no rates or weights, and years without a loss are not listed; set years to the number "
                "that were simulated, or rate to the heading of the rates"
            )
        if "period" in self.roles and (listed := len(np.unique(self._codes("period")[0]))) > years:
            raise wrong("years", years, f"is fewer than the {listed:,} that the table lists")
        return np.full(len(self.rows), 1 / years)

    def _spread(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = [x for x in ("independent", "correlated") if x in self.roles] or [*self.roles.keys() & {"deviation"}]  # type: ignore[list-item]
        deviations = sum((self._values(role) for role in parts), 0 * means)
        if not deviations.any():
            return deviations, means
        role = next((role for role in ("exposure", "largest", "impacted") if role in self.roles), None)
        if role is None:
            self.doubts.append(
                "the standard deviations were not used, as no column gives the exposure that bounds a loss"
            )
            return 0 * means, means
        exposures = self._values(role)
        self._refuse(exposures < means * (1 - 1e-6), role, "an exposure below the mean loss", "mend the file")
        return deviations, np.maximum(exposures, means)

    def events(self, years: float | None, samples: int) -> Events:
        means = self._values("loss")
        if len(means) > 2:
            labels = self.table.rows[self.rows[means.argmax()]]
            is_named = any(isinstance(cell, str) and re.fullmatch(TOTAL, " ".join(words(cell))) for cell in labels)
            is_sum = (means == means.max()) & (abs(2 * means.max() - means.sum()) < 1e-6 * means.max())
            self._refuse(is_sum & (is_named or len(means) > 20), "loss", "a total of the other rows", "remove it")
        found = Events(self._rates(years) / samples, means, *self._spread(means))
        if "period" in self.roles:
            self._check_counts(found.rates * samples)
        # One event can strike twice in a simulated year, so there only other summaries are parts of the same loss.
        is_split = "summary" in self.roles and np.ptp(self._codes("summary")[0]) > 0
        if "event" not in self.roles or not (is_split or ("period" not in self.roles and "sample" not in self.roles)):
            return found
        keys = [self._codes(role)[0] for role in ("event", "period", "sample") if role in self.roles]
        _, first, owner = np.unique(
            np.column_stack([*keys, found.rates]), axis=0, return_index=True, return_inverse=True
        )
        if len(first) < len(means):
            self.doubts.append(
                f"{len(means):,} rows are parts of {len(first):,} events, and were added up, with any deviations"
            )
        return Events(found.rates[first], *(np.bincount(owner.ravel(), part) for part in found[1:]))

    def _check_counts(self, weights: np.ndarray) -> None:
        """Warns if the events cluster in years more than Poisson events do."""
        periods = self._codes("period")[0]
        if "event" in self.roles:
            periods = np.unique(periods * 2**32 + self._codes("event")[0]) >> 32
        if np.ptp(weights) or not weights[0] or (years := 1 / weights[0]) < 100:
            return
        mean = len(periods) / years
        excess = float(np.sum(np.bincount(periods) ** 2.0)) / years - mean**2 - mean
        if excess > 5 * mean * (2 / years) ** 0.5 + 5 / years:
            self.doubts.append(
                "the events cluster in years, but the line takes them as Poisson; "
                f"give it a dispersion of {excess**0.5 / mean:.2g} to keep the variance of their count"
            )
