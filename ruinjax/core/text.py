"""Plain-text tables."""

import math
from collections.abc import Sequence


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines)


def measured(value: float, error: float) -> str:
    """`value` to about the digits that `error` leaves meaningful, and the error."""
    digits = 10
    if value and 0 < error < math.inf and math.isfinite(value):
        digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 2), 10)
    return f"{value:.{digits}g} +/- {error:.2g}"
