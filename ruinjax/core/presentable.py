"""Plots, tables and notebook display for results. The code behind them loads on first use."""

import html
from typing import Any


def plot(thing: Any, ax: Any = None) -> Any:
    """Draw a result, or a sweep's table, with matplotlib on `ax` or a new figure, and return the axes."""
    from ruinjax.report import plots

    return plots.plot(thing, ax)


class Presentable:
    def plot(self, ax: Any = None) -> Any:
        return plot(self, ax)

    def to_pandas(self) -> Any:
        from ruinjax.report.frames import frame

        return frame(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"
