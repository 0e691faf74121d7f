"""Plain-text tables."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Units(NamedTuple):
    """The names of the units of money and of time, for labels."""

    money: str = ""
    time: str = "years"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines)


def rounded(value: float, error: float) -> str:
    """`value` to about the digits that `error` leaves meaningful."""
    digits = 10
    if value and 0 < error < math.inf and math.isfinite(value):
        digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 2), 10)
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if 1 <= abs(value) < 1e15 and "e" in text else text


def measured(value: float, error: float) -> str:
    return f"{rounded(value, error)} +/- {error:.2g}"


def within_interval(value: float, low: float, high: float) -> tuple[str, str, str]:
    """All three to the digits that the interval leaves meaningful, with its ends rounded outwards."""

    def shown(x: float, rounding: Callable[[float], float]) -> str:
        if not x or not math.isfinite(x) or not high > low:
            return f"{x:,.6g}".replace("inf", "infinity")
        power = math.floor(math.log10(min(high - low, abs(x)) / 2))
        near = float(f"{rounding(round(x / 10.0**power, 9)) * 10.0**power:.12g}")
        return f"{near:,.{max(-power, 0)}f}" if power > -7 else f"{near:.10g}"

    return shown(value, round), shown(low, math.floor), shown(high, math.ceil)
