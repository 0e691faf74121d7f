"""The sentence that a report opens with."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ruinjax.core.results import Result, Status
from ruinjax.core.text import Units, within_interval
from ruinjax.data.bootstrap import Uncertainty
from ruinjax.data.fitting import Fits
from ruinjax.problems.problem import Problem
from ruinjax.report.words import amount, field_label, question, term, unit_of, with_error
from ruinjax.strategies.menu_policy import MenuPolicy
from ruinjax.verbs.annual.figures import AnnualLoss
from ruinjax.verbs.compare import Comparison
from ruinjax.verbs.optimize.optimum import Frontier, Optimum
from ruinjax.verbs.programmes import Programmes


class Headline(NamedTuple):
    answer: str
    standing: str
    """Whether an independent method confirms it."""
    tone: str = ""


UNCHECKED = "No second method has checked this."


_QUESTIONS = {
    "Fits": "Which law fits the claims?",
    "AnnualLoss": "How large can the year's claims be?",
    "Optimum": "Which choice is best for {}?",
    "Frontier": "How does {} trade against ruin?",
    "Programmes": "Which programme is best for {}?",
    "DataFrame": "How does {} change over the sweep?",
}


def title_of(thing: object, problem: Problem | None, units: Units) -> str:
    """The question that a report answers."""
    form = _QUESTIONS.get(type(thing).__name__, "What is {}?")
    if (problem := getattr(thing, "problem", problem)) is not None:
        return form.format(
            question(problem, float(np.ravel(problem.points)[0]) if np.size(problem.points) == 1 else math.nan, units)
        )
    return (
        form.format(f"the {thing.quantity}")
        if hasattr(thing, "quantity")
        else "ruinjax report"
        if "{}" in form
        else form
    )


def _answer(result: Result, problem: Problem | None, units: Units) -> str:
    rows = result.rows()
    point, part, value, error = rows[len(rows) // 2]
    asked = (
        f"the {result.quantity}" + f" at {field_label(result.axis, Units())} {amount(point)}" * math.isfinite(point)
        if problem is None
        else question(problem, point, units)
    )
    if isinstance(result.policy, MenuPolicy):
        name, paid = result.policy.option(point), result.policy.dividend(point)
        start, dividend = (f"{amount(float(f'{x:.4g}'))} {units.money}".rstrip() for x in (point, paid))
        pay = (f"pay a dividend of {dividend} and " if paid else "pay no dividend and ") * result.policy.pays
        buy = "buy no further cover" if result.policy.cover(point) is None else f"buy “{name}”"
        worth = with_error(value, error, result.quantity, units)
        return f"At a surplus of {start}, {pay}{buy}: {asked.partition(' from an initial')[0]} is then {worth}."
    others = f" The table gives {len(rows) - 1:,} more {'value' if len(rows) == 2 else 'values'}." * (len(rows) > 1)
    return (
        f"{asked[0].upper()}{asked[1:]}{f' ({part})' * bool(part)} is "
        f"{with_error(value, error, result.quantity, units)}.{others}"
    )


@functools.singledispatch
def headline(thing: object, problem: Problem | None, units: Units) -> Headline:
    return Headline(str(thing).partition("\n")[0], "")


@headline.register
def _result(result: Result, problem: Problem | None, units: Units) -> Headline:
    short = "" if result.status == Status.OK else f" It ended with the status {result.status}."
    return Headline(_answer(result, problem, units), f"Computed by {result.method}.{short} {UNCHECKED}")


@headline.register
def _comparison(comparison: Comparison, problem: Problem | None, units: Units) -> Headline:
    first, *others = comparison.results
    standings = {
        "agree": (f"Confirmed: {first} and the independent {' and '.join(others)} agree within their errors.", "good"),
        "disagree": (f"Not confirmed: the methods disagree {comparison.reason}.", "bad"),
        "inconclusive": (f"Not confirmed: the cross-check is inconclusive ({comparison.reason}).", ""),
    }
    return Headline(_answer(comparison.results[first], comparison.problem, units), *standings[comparison.verdict])


@headline.register
def _optimum(optimum: Optimum, problem: Problem | None, units: Units) -> Headline:
    terms = " and ".join(
        term(name, x, units) if isinstance(x, float) else "the rule as trained"
        for name, x in optimum.parameters.items()
    )
    asked = question(optimum.problem, float(np.max(optimum.problem.points)), units)
    value = with_error(optimum.value, optimum.error, optimum.problem.quantity, units)
    answer = (
        "Nothing within the bounds meets the aim."
        if optimum.status == "infeasible"
        else f"The best choice is {terms}: {asked} is then {value}."
    )
    return Headline(
        answer,
        f"Found by {optimum.method}: {optimum.message}. {UNCHECKED}",
        "bad" if optimum.status in ("infeasible", "not_converged") else "",
    )


@headline.register
def _frontier(frontier: Frontier, problem: Problem | None, units: Units) -> Headline:
    order, quantity = np.argsort(frontier.ruin), frontier.optima[0].problem.quantity
    ends = [
        f"{with_error(frontier.optima[i].value, frontier.optima[i].error, quantity, units)} at a probability "
        f"of ruin of {frontier.ruin[i]:.3g}"
        for i in order[[0, -1]]
    ]
    return Headline(f"The best {quantity} goes from {ends[0]} to {ends[1]}.", UNCHECKED)


@headline.register
def _fits(fits: Fits, problem: Problem | None, units: Units) -> Headline:
    sizes = f"whose mean is {amount(fits.data.amounts.mean())} {units.money}" if fits.data.bands is None else "in bands"
    own = f"{len(fits.data.amounts):,} claims, {sizes}".rstrip()
    if fits.chosen is None:
        return Headline(f"No law with a finite mean fits the {own}.", "Use the claims themselves.", "bad")
    standing = (
        f"Take care: {'; '.join(fits.warnings)}."
        if fits.warnings
        else f"It matches {'their mean and ' * (fits.data.bands is None)}their largest claims."
    )
    return Headline(
        f"The best usable law for the {own}, is {fits.chosen.name}, with a mean of {amount(fits.chosen.mean)}.",
        standing,
        "bad" if fits.warnings else "good",
    )


@headline.register
def _uncertainty(found: Uncertainty, problem: Problem | None, units: Units) -> Headline:
    points, values, lows, highs = map(np.ravel, (found.problem.points, found.value, found.low, found.high))
    at = len(points) // 2
    asked, unit = question(found.problem, float(points[at]), units), unit_of(found.problem.quantity, units)
    value, low, high = (f"{x} {unit}".rstrip() for x in within_interval(values[at], lows[at], highs[at]))
    return Headline(
        f"{asked[0].upper()}{asked[1:]} is about {value}; "
        f"the claims data put it between {low} and {high}, with 95% confidence.",
        UNCHECKED,
    )


@headline.register
def _annual(loss: AnnualLoss, problem: Problem | None, units: Units) -> Headline:
    gross, net = (
        with_error(*map(float, part.quantile.at(int(np.argmax(loss.level)))), "capital", units)  # type: ignore[arg-type, call-arg]
        for part in (loss.gross, loss.net)
    )
    return Headline(
        f"With probability {100 * np.max(loss.level):g}%, the year's claims stay below {gross}"
        + f" gross and {net} net" * bool(loss.covers)
        + ".",
        UNCHECKED,
    )


@headline.register
def _programmes(found: Programmes, problem: Problem | None, units: Units) -> Headline:
    middles = {
        name: (rows := next(iter(one.results.values())).rows())[len(rows) // 2]
        for name, one in found.comparisons.items()
    }
    asked = next(iter(found.comparisons.values())).problem
    best = (max if asked.seeks_most else min)(middles, key=lambda name: middles[name][2])
    point, _, value, error = middles[best]
    answer = (
        f"Of {len(middles)} programmes, “{best}” does best on {question(asked, point, units)}: "
        f"{with_error(value, error, asked.quantity, units)}, at an expected cost of "
        f"{amount(float(found.costs[best].value))} a year."
    )
    standing = (
        "Confirmed: independent methods agree on every programme."
        if found.verdict == "agree"
        else f"Not confirmed: the verdict is {found.verdict}."
    )
    return Headline(answer, standing, {"agree": "good", "disagree": "bad"}.get(found.verdict, ""))


@headline.register
def _sweep(table: pd.DataFrame, problem: Problem | None, units: Units) -> Headline:
    quantity, done = "value" if problem is None else problem.quantity, table.dropna(subset="value")
    failed, verdicts = int((table["status"] == "failed").sum()) if len(table) else 0, set(done.get("verdict", ()))
    if not len(done):
        return Headline("No point of the sweep has an answer yet.", f"{failed:,} failed.", "bad")
    low, high = (
        with_error(row["value"], row["error"], quantity, units)
        for row in (done.loc[done["value"].idxmin()], done.loc[done["value"].idxmax()])
    )
    standing = (
        UNCHECKED
        if not verdicts
        else "Confirmed: independent methods agree at every point."
        if verdicts == {"agree"}
        else "Not confirmed at every point."
    )
    tone = "bad" if failed or "disagree" in verdicts else "good" if verdicts == {"agree"} else ""
    return Headline(
        f"Over {table['point'].nunique():,} points, the {quantity} goes from {low} to {high}.",
        standing + f" {failed:,} points failed." * bool(failed),
        tone,
    )
