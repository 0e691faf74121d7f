"""What all plots share."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ruinjax.core.errors import wrong
from ruinjax.core.results import Result
from ruinjax.core.text import Units


class Canvas(NamedTuple):
    ax: Any
    units: Units

    def split(self, count: int) -> list[Any]:
        figure, grid = self.ax.figure, self.ax.get_subplotspec().subgridspec(1, count)
        self.ax.remove()
        return [figure.add_subplot(cell) for cell in grid]


def curve(ax: Any, x: Any, value: Any, reach: Any, label: str | None, **style: Any) -> None:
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


def result_curve(ax: Any, result: Result, points: Any, name: str, **style: Any) -> None:
    label = f"{name}, 95% interval" if result.statistical else name
    curve(ax, points, result.value, (1.96 if result.statistical else 1) * result.error, label, **style)


def finish(ax: Any) -> None:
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
def draw(thing: Any, canvas: Canvas) -> Any:
    """Returns the axes, if it has split the canvas."""
    raise wrong("thing", thing, "is not a result that ruinjax can plot")
