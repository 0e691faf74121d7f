"""Tables that are no list of claims: triangles, and the output of catastrophe models."""

import itertools
import re
from collections import Counter

import numpy as np

from ruinjax.core.errors import InputError
from ruinjax.data.cells import looks_like_amount
from ruinjax.data.sheets import Sheet
from ruinjax.data.words import CLAIM, DATE, DEVELOPMENT, says, words

_DEVIATION = "(sd|std|stdev|stddev|sdev|standarddeviation|sigma)"
_EVENT_HEADINGS = {
    "event": r"(cat)?event(id|no|nr|number|code|key)?|evid",
    "rate": r"(event|ann|annual|annualised|annualized|occurrence|poisson|mean)*(rate|freq|frequency)"
    r"(ofoccurrence|peryear)?|lambda",
    "period": r"(sim|simulated|simulation|model|event)?(period|year|trial|iteration)"
    r"(id|no|nr|number|index)?|simulation",
    "weight": r"(period|year|trial)?weight",
    "sample": r"sample(id|no|nr|number|index)?|sidx",
    "sample type": r"sampletype|type",
    "summary": r"summary(id)?",
    "perspective": r"persp(ective)?(code)?|financialperspective",
    "independent": f"{_DEVIATION}(loss)?(i|ind|indep|independent)|ind(ep|ependent)?{_DEVIATION}",
    "correlated": f"{_DEVIATION}(loss)?(c|cor|corr|correlated)|cor(r|related)?{_DEVIATION}",
    "deviation": f"(total|loss|gross|groundup)?{_DEVIATION}(of)?(loss|total)?",
    "exposure": r"exp|(total)?exp(osure|osed)?(value|val)?|tiv|totalinsuredvalue",
    "largest": r"max(imum)?(possible)?loss",
    "impacted": r"maximpactedexposure",
    "curve": r"returnperiod|rp|quantile|ep(type|calc)|exceedanceprob(ability)?|[oa]ep",
}


class EventTableError(InputError):
    """A catastrophe model's table was given as claims."""


def event_columns(table: Sheet) -> dict[str, int]:
    """The first column for each role that the vendors' headings name."""
    names = ["".join(words(heading)) for heading in table.header]
    places = {role: [i for i, name in enumerate(names) if re.fullmatch(x, name)] for role, x in _EVENT_HEADINGS.items()}
    # The Open Results Data format has a calendar year beside the period.
    places["period"].sort(key=lambda index: "year" in names[index])
    return {role: found[0] for role, found in places.items() if found}


def event_table(table: Sheet) -> str | None:
    """Its kind, if the table comes from a catastrophe model."""
    roles = event_columns(table)

    def first_values(role: str) -> np.ndarray:
        cells = [row[roles[role]] for row in table.rows[:: len(table.rows) // 500 + 1] if roles[role] < len(row)]
        return np.array(
            [float(str(x).replace(",", ".")) for x in cells if re.fullmatch(r"\d*[.,]?\d+([eE][-+]?\d+)?", str(x))]
        )

    is_of_claims = any(says(heading, f"{CLAIM}|policy|date") for heading in table.header)
    if "curve" in roles and not is_of_claims:
        return "a table of return periods or quantiles"
    if "period" in roles and "event" in roles and roles.keys() & {"sample", "summary", "weight"} and not is_of_claims:
        return "a period loss table"
    has_rates = "rate" in roles and np.any(first_values("rate") % 1) and not is_of_claims
    is_undated = not any(says(heading, DATE) for heading in table.header)
    if (has_rates and ("event" in roles or is_undated)) or ("event" in roles and "summary" in roles and is_undated):
        return "an event loss table"
    if "period" in roles and not is_of_claims and len(years := first_values("period")) and not np.any(years % 1):
        is_calendar = np.all((years > 1500) & (years < 2200)) or years.min() > 19000
        if not is_calendar and ("event" in roles or np.any((years >= 100) & (years < 1000))):
            return "a year loss table"
    return None


def _is_wide_triangle(table: Sheet) -> bool:
    def length(row: list[object]) -> int:
        return max((i for i, x in enumerate(row) if looks_like_amount(x) and str(x).strip("0.,")), default=0)

    lengths = [n for n in map(length, table.rows[:300]) if n]
    for direction in (1, -1):
        steps = np.diff(lengths[::direction])
        longest = max((len(list(run)) for step, run in itertools.groupby(steps) if step < 0), default=0)
        if len(table.rows) <= 300 and longest >= max(2, len(lengths) // 3) and np.sum(steps > 0) <= len(lengths) // 5:
            return longest >= 3 or len(table.header) <= len(lengths) + 2
    return False


def _is_long_triangle(table: Sheet) -> bool:
    ages = [i for i, heading in enumerate(table.header) if says(heading, DEVELOPMENT)]
    origins = [i for i, heading in enumerate(table.header) if says(heading, f"{DATE}|origin|accident|underwriting")]
    if ages and any(says(heading, r"cum\w*|kum\w*") for heading in table.header):
        return True
    for origin, age in itertools.product(origins, dict.fromkeys(ages + origins)):
        if origin != age:
            pairs = Counter(zip(table.labels(origin), table.labels(age), strict=True))
            lengths = sorted(Counter(first for first, _ in pairs).values())
            is_staircase = len(lengths) >= 3 and lengths[:3] == [1, 2, 3] and len({x for _, x in pairs}) == lengths[-1]
            is_square = age in ages and len(lengths) >= 3 and lengths[0] == len({x for _, x in pairs}) >= 3
            if len(set(pairs.values())) == 1 and (is_staircase or is_square):
                return True
    return False


def refuse_triangles(table: Sheet) -> None:
    if _is_wide_triangle(table) or _is_long_triangle(table):
        raise InputError(
            "is a development triangle, which holds totals by year of origin and not the sizes of single claims; "
            "give a list of claims, or their counts in bands of size"
        )
