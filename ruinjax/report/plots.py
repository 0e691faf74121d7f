"""Results as matplotlib drawings."""

from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from ruinjax.core.errors import InputError, wrong
from ruinjax.core.results import Result
from ruinjax.core.tracing import double_precision
from ruinjax.data.bootstrap import Uncertainty
from ruinjax.data.fitting import Fits
from ruinjax.strategies.policy import ReviewPolicy
from ruinjax.strategies.surplus_policy import SurplusPolicy
from ruinjax.strategies.worst_case import WorstCasePolicy
from ruinjax.verbs.compare import Comparison
from ruinjax.verbs.convergence import Convergence
from ruinjax.verbs.optimize.optimum import Frontier, Optimum
from ruinjax.verbs.simulate import Paths
from ruinjax.verbs.solve import answer

_MOST_LINES = 12
SIZE = (7.5, 4.2)


@double_precision
def plot(thing: Any, ax: Any = None) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=SIZE, layout="constrained")[1]
    axes = _draw(thing, ax)
    for one in np.ravel(ax if axes is None else axes):
        one.grid(alpha=0.25)
        one.tick_params(axis="x", which="minor", labelrotation=45, labelsize="x-small")
        if one.get_legend_handles_labels()[1]:
            for text in one.legend(fontsize="small").get_texts():
                text.set_parse_math(False)
    return ax if axes is None else axes


def _halves(ax: Any) -> list[Any]:
    figure, grid = ax.figure, ax.get_subplotspec().subgridspec(1, 2)
    ax.remove()
    return [figure.add_subplot(cell) for cell in grid]


def _curve(ax: Any, x: Any, value: Any, reach: Any, label: str | None, **style: Any) -> None:
    order = np.argsort(np.ravel(x))
    x, value, reach = (np.ravel(np.asarray(part, float))[order] for part in np.broadcast_arrays(x, value, reach))
    style = {"marker": "o" if len(x) < 40 else "", "markersize": 4, **style}
    ax.errorbar(
        np.where(np.isfinite(x), x, 0),
        value,
        np.where(np.isfinite(reach), reach, 0),
        label=label,
        capsize=2 * (len(x) < 40),
        **style,
    )
    if np.all(value > 0) and value.max() > 30 * value.min():
        ax.set_yscale("log")


def _result_curve(ax: Any, result: Result, points: Any, name: str, **style: Any) -> None:
    label = f"{name}, 95% interval" if result.statistical else name
    _curve(ax, points, result.value, (1.96 if result.statistical else 1) * result.error, label, **style)


@singledispatch
def _draw(thing: Any, ax: Any) -> Any:
    raise wrong("thing", thing, "is not a result that ruinjax can plot")


@_draw.register
def _result(result: Result, ax: Any) -> None:
    points = (
        np.arange(np.size(result.value)).reshape(np.shape(result.value)) if result.points is None else result.points
    )
    _result_curve(ax, result, points, result.method)
    ax.set(xlabel=result.axis, ylabel=result.quantity)


@_draw.register
def _comparison(comparison: Comparison, ax: Any) -> Any:
    axes, problem = _halves(ax), comparison.problem
    name, first = next(iter(comparison.results.items()))
    for index, (label, result) in enumerate(comparison.results.items()):
        style = {"color": f"C{index}", "linestyle": "" if index else "-", "marker": "oxs^dv"[index % 6]}
        _result_curve(axes[0], result, problem.points, label, **style)
        reach = (1.96 if result.statistical else 1) * result.error
        _curve(axes[1], problem.points, result.value - first.value, reach, None, **style)
    axes[0].set(xlabel=problem.axis, ylabel=type(problem).__name__)
    axes[1].set(xlabel=problem.axis, ylabel=f"difference from {name}", title=comparison.verdict, yscale="linear")
    return axes


@_draw.register
def _optimum(optimum: Optimum, ax: Any) -> None:
    """The answer along the barrier, or else the first field, with the others at their best."""
    name = "barrier" if "barrier" in optimum.parameters else next(iter(optimum.parameters))
    best, tried = optimum.parameters[name], optimum.history.parameters[name]
    centre = best if np.isfinite(best) and best > 0 else tried.max()
    points = []
    for x in np.linspace(0, 1 if name.endswith("share") else 2 * centre, 41)[1:]:
        try:
            result = answer(optimum.problem.replace({name: x}), None)
            points.append((x, result.value.item(), result.error.item()))
        except InputError:
            continue
    if points:
        along, values, errors = np.transpose(points)
        _curve(ax, along, values, errors, None, marker="")
    ax.plot(
        best, optimum.value, "o", color="C3", label="optimum" if optimum.target is None else "best within the target"
    )
    ax.set(xlabel=name, ylabel=type(optimum.problem).__name__)


@_draw.register
def _frontier(frontier: Frontier, ax: Any) -> None:
    _curve(ax, frontier.ruin, frontier.dividends, 0, None)
    ax.set(xlabel="ruin probability", ylabel="most dividends", xscale="log")


@_draw.register
def _convergence(study: Convergence, ax: Any) -> None:
    ax.loglog(study.steps, study.errors, "o-", label=f"order {study.order:.2f}; limit: {study.verdict}")
    ax.set(xlabel="step", ylabel="largest error")


@_draw.register
def _uncertainty(found: Uncertainty, ax: Any) -> None:
    order = np.argsort(np.ravel(found.problem.points))
    band = (np.ravel(part)[order] for part in (found.problem.points, found.low, found.high))
    ax.fill_between(*band, alpha=0.2, label="95% from the data")
    _curve(ax, found.problem.points, found.value, found.error, "with numerical error")
    ax.set(xlabel=found.problem.axis, ylabel=type(found.problem).__name__)


@_draw.register
def _fits(fits: Fits, ax: Any) -> Any:
    axes, amounts = _halves(ax), np.sort(fits.data.amounts)[::-1]
    ranks = np.unique(np.geomspace(1, len(amounts), 400).astype(int))
    sizes, chances = amounts[ranks - 1], (ranks - 0.5) / len(amounts)
    axes[0].loglog(sizes, chances, ".", color="black", markersize=3, label="claims")
    x = np.geomspace(amounts[-1] / 10, 30 * amounts[0], 2000)
    for fit in [fit for fit in fits.ranking if fit.law is not None][:4]:
        tail = np.asarray(fit.law.tail(x))  # type: ignore[union-attr]
        axes[0].loglog(x, tail, label=fit.name)
        axes[1].loglog(np.interp(-np.log(chances), -np.log(tail + 1e-300), x), sizes, ".", markersize=4)
    axes[0].set(
        xlabel="claim",
        ylabel="P(larger)",
        title="tail",
        xlim=(amounts[-1], 1.5 * amounts[0]),
        ylim=(chances[0] / 3, 1.3),
    )
    axes[1].plot(sizes[[0, -1]], sizes[[0, -1]], color="black", linewidth=0.8)
    axes[1].set(xlabel="fitted quantile", ylabel="claim", title="QQ")
    return axes


@_draw.register
def _paths(paths: Paths, ax: Any) -> None:
    if paths.times is None:
        raise wrong("record", False, "keeps no paths to plot")
    tracks = (part.reshape(-1, part.shape[-1])[:50] for part in (paths.times, paths.surplus, paths.claims))
    for times, surplus, claims in zip(*tracks, strict=True):
        before, gains = surplus + claims, np.diff(surplus, prepend=surplus[0]) + claims
        # A path that ends a step on the barrier got there at its premium rate, and then stayed.
        climb = np.max(gains[1:] / np.maximum(np.diff(times), 1e-300), initial=1e-300)
        arrival = np.where(np.isclose(before, paths.barrier), np.append(0, times[:-1]) + gains / climb, times)
        ax.plot(
            np.column_stack([arrival, times, times]).ravel(),
            np.column_stack([before, before, surplus]).ravel(),
            linewidth=0.8,
        )
    ruined = paths.ruined.ravel()[:50]
    ax.plot(paths.ruin_time.ravel()[:50][ruined], -paths.deficit.ravel()[:50][ruined], "x", color="red", label="ruin")
    ax.axhline(0, color="black", linewidth=0.8)
    if np.isfinite(paths.barrier):
        ax.axhline(paths.barrier, color="black", linestyle="--", label="barrier")
    ax.set(xlabel="time", ylabel="surplus")


def _varying_term(policy: Any) -> str:
    return "retention" if len(np.unique(policy.retention)) > 1 else "share"


@_draw.register
def _review_policy(policy: ReviewPolicy, ax: Any) -> None:
    name = _varying_term(policy)
    terms = np.ma.masked_invalid(getattr(policy, name))
    changing = np.flatnonzero((getattr(policy, name) != getattr(policy, name)[:, -1:]).any(0))
    shown = min(int(1.2 * changing.max(initial=10)) + 2, terms.shape[1])
    image = ax.pcolormesh(policy.surplus[:shown], np.arange(1, policy.terms + 1), terms[:, :shown], rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=name + " (white: none)" * bool(np.ma.is_masked(terms)))
    ax.set(xlabel="surplus", ylabel="periods left")


@_draw.register
def _surplus_policy(policy: SurplusPolicy, ax: Any) -> None:
    x, name = (
        np.linspace(
            0,
            1.1
            * max(
                policy.surplus[-1], np.nan_to_num(getattr(policy.barrier, "top", policy.barrier), posinf=0), policy.step
            ),
            600,
        ),
        _varying_term(policy),
    )
    ax.plot(x, policy.share[policy.cell(x)] if name == "share" else policy.retention_at(x), label=name)
    if policy.stock is not None:
        ax.plot(x, policy.invested[policy.cell(x)], label="invested")
    for index, (low, high) in enumerate([] if policy.bands is None else policy.bands):
        ax.axvspan(low, min(high, x[-1]), alpha=0.2, color="C2", label=None if index else "pay dividends")
    ax.set(xlabel="surplus")


@_draw.register
def _worst_case_policy(policy: WorstCasePolicy, ax: Any) -> None:
    t = np.linspace(0, policy.horizon, 300)
    for n in np.unique(np.linspace(1, policy.max_claims, 6).round())[::-1]:
        ax.plot(t, policy.ceded(t, n), label=f"{n:g} claims left")
    ax.set(xlabel="time", ylabel="ceded fraction")


@_draw.register
def _sweep(table: pd.DataFrame, ax: Any) -> None:
    """The value along the numeric field with the most values, with a line for a spread of the other settings."""
    table = table.dropna(subset="value")
    fields = [name for name in [*table.columns[1 : table.columns.get_loc("value")], "method"] if name in table]
    fields = [name for name in fields if not name.startswith("best.") and table[name].nunique() > 1]
    along = max(
        (name for name in fields if table[name].dtype.kind in "if"), key=lambda n: table[n].nunique(), default="point"
    )
    others = [name for name in fields if name != along]
    groups = list(table.groupby(others, dropna=False)) if others else [((), table)]
    for key, part in groups[:: -(-len(groups) // _MOST_LINES)] if len(table) else []:
        label = ", ".join(
            f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}"
            for name, value in zip(others, key, strict=True)
        )
        _curve(ax, part[along], part["value"], part["error"], label[:70] or None)
    ax.set(xlabel=along, ylabel="value")
