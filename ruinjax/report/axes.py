"""What all plots share."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ruinjax.core.errors import wrong
from ruinjax.core.results import Result
from ruinjax.core.text import Units
from ruinjax.core.types import Real, Untyped, present

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Canvas(NamedTuple):
    ax: "Axes"
    units: Units

    def split(self, count: int) -> list["Axes"]:
        figure, grid = self.ax.figure, present(self.ax.get_subplotspec()).subgridspec(1, count)
        self.ax.remove()
        return [figure.add_subplot(grid[index]) for index in range(count)]


def curve(ax: "Axes", x: ArrayLike, value: ArrayLike, reach: ArrayLike, label: str | None, **style: Untyped) -> None:
    """A line in its band of error or, for few points, the points alone with their bars."""
    order = np.argsort(np.ravel(x))
    x, value, reach = (np.ravel(np.asarray(part, float))[order] for part in np.broadcast_arrays(x, value, reach))
    x, reach = np.where(np.isfinite(x), x, 0), np.where(np.isfinite(reach), reach, 0)
    if len(x) >= 8 and style.get("linestyle") != "":
        (line,) = ax.plot(x, value, label=label, **{**style, "marker": ""})
        ax.fill_between(x, value - reach, value + reach, color=line.get_color(), alpha=0.25, linewidth=0)
    else:
        ax.errorbar(
            x, value, reach, label=label, capsize=2, **{"marker": "o", "markersize": 5, "linestyle": "", **style}
        )
    positive = value[value > 0]
    if (
        np.all(value >= 0)
        and len(positive) > 0.8 * len(value)
        and value.max() > 30 * positive.min()
        and value.max() <= 1
    ):
        ax.set_yscale("log", nonpositive="mask")


def result_curve(ax: "Axes", result: Result, points: Real, name: str, **style: Untyped) -> None:
    label = f"{name}, 95% interval" if result.statistical else name
    curve(ax, points, result.value, (1.96 if result.statistical else 1) * result.error, label, **style)


def finish(ax: "Axes") -> None:
    """Users' text stays text, and large amounts get their commas."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, ScalarFormatter

    ax.grid(alpha=0.25)
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        if (
            axis.get_scale() == "linear"
            and isinstance(axis.get_major_formatter(), ScalarFormatter)
            and 1e3 <= max(-low, high) < 1e15
        ):
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.12g}"))
            axis.set_major_locator(MaxNLocator(4 if high > 1e5 else 6))
        elif axis.get_scale() == "log" and high > 10 * low:
            axis.set_minor_formatter(NullFormatter())
    legend = ax.legend(fontsize="small").get_texts() if ax.get_legend_handles_labels()[1] else []
    for text in (*legend, ax.xaxis.label, ax.yaxis.label, ax.title):
        text.set_parse_math(False)


@functools.singledispatch
def draw(thing: object, canvas: Canvas) -> list["Axes"] | None:
    """Returns the axes, if it has split the canvas."""
    raise wrong("thing", thing, "is not a result that ruinjax can plot")
