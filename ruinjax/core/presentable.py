"""Plots, tables and reports for results. The code behind them loads on first use."""

from typing import TYPE_CHECKING

from ruinjax.core.text import Units

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def plot(thing: object, ax: "Axes | None" = None, *, money: str = "", time: str = "years") -> "Axes | list[Axes]":
    """Draw a result, or a sweep's table, with matplotlib on `ax` or a new figure, and return the axes.

    `money` and `time` name the units in the labels. Save the figure with `savefig`, as SVG, PDF or PNG.
    """
    from ruinjax.report import plots

    return plots.plot(thing, ax, Units(money, time))


def to_latex(thing: object) -> str:
    """A result, a comparison or a sweep's table as LaTeX tabulars, to the digits that the errors support.

    >>> print(rj.to_latex(rj.solve(rj.RuinProbability(rj.Diffusion(1, 1), u=0))).splitlines()[0])
    \\begin{tabular}{rr}
    """
    from ruinjax.report import tables

    return tables.latex(thing)


class Presentable:
    def plot(self, ax: "Axes | None" = None, *, money: str = "", time: str = "years") -> "Axes | list[Axes]":
        return plot(self, ax, money=money, time=time)

    def to_pandas(self) -> "pd.DataFrame":
        from ruinjax.report.frames import frame

        return frame(self)

    def to_latex(self) -> str:
        return to_latex(self)

    def to_html(self, title: str = "", *, money: str = "", time: str = "years") -> str:
        """The report, as one self-contained page."""
        from ruinjax.report.page import page

        return page([self], title, Units(money, time))

    def _repr_html_(self) -> str:
        from ruinjax.report.page import fragment

        return fragment(self)
