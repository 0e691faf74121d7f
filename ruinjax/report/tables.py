"""Tables of text, to the digits that the errors support."""

import itertools
import re
from typing import TypeAlias, cast

import pandas as pd

from ruinjax.core.presentable import Presentable
from ruinjax.core.spec import instance
from ruinjax.core.text import measured

TextTable: TypeAlias = tuple[list[str], list[list[str]]]
_SPECIAL = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = r"(-?[\d.]+)(?:e([-+]\d+))?"


def tables_of(thing: object) -> list[TextTable]:
    if hasattr(thing, "tables"):
        return cast(list[TextTable], thing.tables())
    frame = (
        thing.to_pandas()
        if isinstance(thing, Presentable)
        else instance("thing", thing, pd.DataFrame, "a result or a sweep's table")
    )
    frame = frame.drop(columns=["ruinjax", "jax"], errors="ignore")
    if "value" in frame and "error" in frame:
        frame = frame.assign(
            value=[measured(v, e) if v == v else "" for v, e in zip(frame["value"], frame["error"], strict=True)]
        ).drop(columns="error")
    rows = [
        ["" if pd.isna(cell) else f"{cell:.10g}" if isinstance(cell, float) else str(cell) for cell in row]
        for row in frame.astype(object).to_numpy()
    ]
    used = [index for index in range(frame.shape[1]) if any(row[index] for row in rows)]
    return [([str(frame.columns[index]) for index in used], [[row[index] for index in used] for row in rows])]


def shortened(rows: list[list[str]], most: int, width: int = 80) -> list[list[str]]:
    kept = rows if len(rows) <= most else [*rows[: most // 2], ["..."] * len(rows[0]), *rows[-(most // 2) :]]
    return [[cell if len(cell) <= width else cell[: width - 3] + "..." for cell in row] for row in kept]


def _cell(text: str) -> str:
    if re.fullmatch(rf"{_NUMBER}( \+/- {_NUMBER})?", text):
        powers = re.sub(r"e([-+]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", text)
        return "$" + powers.replace("+/-", r"\pm") + "$"
    return "".join(
        _SPECIAL.get(mark, f"\\{mark}" if mark in "&%$#_{}" else mark if mark.isprintable() else " ") for mark in text
    )


def latex(thing: object) -> str:
    def tabular(header: list[str], rows: list[list[str]]) -> str:
        first, *others = (" & ".join(map(_cell, row)) + r" \\" for row in (header, *rows))
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{'r' * len(header)}}}",
                r"\hline",
                first,
                r"\hline",
                *others,
                r"\hline",
                r"\end{tabular}",
            ]
        )

    return "\n\n".join(itertools.starmap(tabular, tables_of(thing)))
