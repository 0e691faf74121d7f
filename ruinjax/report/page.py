"""The report: one self-contained page, on which all text is escaped."""

import base64
import functools
import html
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

import ruinjax
from ruinjax.core.devices import device_name
from ruinjax.core.errors import InputError
from ruinjax.core.results import Result
from ruinjax.core.text import Units
from ruinjax.core.tracing import double_precision, has_tracers
from ruinjax.core.types import Document
from ruinjax.data.bootstrap import Uncertainty
from ruinjax.data.fitting import Fits
from ruinjax.problems.endings import Expected
from ruinjax.problems.problem import Problem
from ruinjax.problems.ruin import RequiredCapital
from ruinjax.problems.surplus import SurplusProblem
from ruinjax.report.curves import Fan, Outlook
from ruinjax.report.headlines import UNCHECKED, Headline, headline, title_of
from ruinjax.report.plots import picture
from ruinjax.report.tables import TextTable, shortened, tables_of
from ruinjax.report.words import amount, assumptions, field_label
from ruinjax.strategies.menu_policy import MenuPolicy
from ruinjax.strategies.strategy import Strategy
from ruinjax.verbs.compare import Comparison, cross_validate
from ruinjax.verbs.optimize.optimum import Optimum
from ruinjax.verbs.simulate import Paths
from ruinjax.verbs.solve import answer

if TYPE_CHECKING:
    import jinja2

_MOST_ROWS = 60
_TITLES = {
    "Result": "The answer", "Comparison": "The cross-check", "Optimum": "The optimum", "Frontier": "The frontier",
    "Fits": "The fits", "AnnualLoss": "The year's loss", "Programmes": "The programmes", "DataFrame": "The sweep",
    "Uncertainty": "Uncertainty from the data", "ReviewPolicy": "The policy", "SurplusPolicy": "The policy",
    "WorstCasePolicy": "The policy", "MenuPolicy": "What to buy and pay",
}  # fmt: skip


class Section(NamedTuple):
    title: str
    tables: list[TextTable]
    pictures: list[tuple[str, str]]
    """A caption and an image in base 64."""
    note: str = ""


@functools.cache
def _template(name: str) -> "jinja2.Template":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("ruinjax.report"), autoescape=True, trim_blocks=True
    ).get_template(name)


def _pictured(caption: str, thing: object, units: Units) -> list[tuple[str, str]]:
    """A plot that this problem does not allow is left out."""
    try:
        return [(caption, base64.b64encode(picture(thing, units, "png")).decode())]
    except InputError:
        return []


def _tables(thing: object, units: Units) -> list[TextTable]:
    def spaced(cell: str) -> str:
        is_figure = re.fullmatch(r"-?[\d.e+-]+( \+/- \S+)?", cell)
        return (
            re.sub(r"(?<![\d.])\d{4,}", lambda found: f"{int(found[0]):,}", cell).replace(" +/- ", " ± ")
            if is_figure
            else cell
        )

    def heading(name: str) -> str:
        return (
            field_label(name, units)
            if name in ("u", "target", "barrier", "max_claims") or "." in name.strip("%0123456789.")
            else name
        )

    found = [] if isinstance(thing, Strategy | Paths) else tables_of(thing)
    return [
        (
            list(map(heading, header)),
            [
                [heading(row[0]) if not header[0] else spaced(row[0]), *map(spaced, row[1:])]
                for row in shortened(rows, _MOST_ROWS, 200)
            ],
        )
        for header, rows in found
    ]


def _note(thing: object) -> str:
    if isinstance(thing, Comparison) and len(thing.results) > 1:
        return (
            f"z is the largest gap between two methods in standard errors, after allowing for the solvers' own errors. "
            f"Right methods pass {thing.threshold:.2f} anywhere with a probability of at most {thing.false_alarm:g}."
        )
    if isinstance(thing, Result):
        kind = getattr(thing.diagnostics, "kind_of_error", "an estimate meant to exceed the true error")
        return f"After ± stands {'one standard error' if thing.statistical else kind}."
    if isinstance(thing, Uncertainty):
        return f"The interval is for the law as chosen: {thing.source}."
    return str(thing.data) if isinstance(thing, Fits) else ""


def _outlook(problem: Problem | None, has_curve: bool, units: Units) -> list[tuple[str, str]]:
    if isinstance(problem, RequiredCapital):
        problem, has_curve = problem.ruin_from(np.max(answer(problem, None).value)), False
    if not isinstance(problem, SurplusProblem) or isinstance(problem, Expected):
        return []
    found = (
        [] if has_curve else _pictured(f"The {problem.quantity} against the initial capital", Outlook(problem), units)
    )
    start = f"from an initial capital of {amount(float(np.sort(np.ravel(problem.u))[np.size(problem.u) // 2]))}"
    if problem.is_probability and problem.checked_every != problem.horizon:
        found += _pictured(f"The probability of ruin against time, {start}", Outlook(problem, True), units)
    caption = f"The surplus over time, {start}. A ruined path stays in the bands, at zero."
    return found + _pictured(caption, Fan(problem), units)


def _checked(optimum: Optimum) -> Comparison | None:
    try:
        return None if optimum.status == "infeasible" else cross_validate(optimum.problem)
    except InputError:
        return None


@double_precision
def _contents(things: Sequence[object], units: Units, problem: Problem | None, with_outlook: bool) -> Document:
    first = things[0]
    problem = getattr(first, "problem", problem)
    sections, opening = [], headline(first, problem, units)
    if with_outlook and isinstance(first, Optimum) and (check := _checked(first)) is not None:
        things, second = [*things, check], headline(check, problem, units)
        standing = f"{opening.standing.removesuffix(UNCHECKED)}The value there: {second.standing}"
        opening = Headline(opening.answer, standing, opening.tone or second.tone)
    if (doubt := next((thing for thing in things[1:] if isinstance(thing, Uncertainty)), None)) is not None:
        things = [doubt, *(thing for thing in things if thing is not doubt)]
        opening = opening._replace(answer=headline(doubt, problem, units).answer)
    answered = next(iter(first.results.values())) if isinstance(first, Comparison) else first
    if is_decision := isinstance(policy := getattr(answered, "policy", None), MenuPolicy):
        things = [policy, *(thing for thing in things if not isinstance(thing, MenuPolicy))]
    for thing in things:
        title = _TITLES.get(type(thing).__name__, "The result")
        is_drawn = not isinstance(thing, Result) or (
            thing.points is not None and np.size(thing.points) >= 8 and problem is None
        )
        sections.append(
            Section(title, _tables(thing, units), _pictured(title, thing, units) if is_drawn else [], _note(thing))
        )
    outlook = (
        _outlook(problem, isinstance(first, Comparison) and len(first.results) > 1, units)
        if with_outlook and isinstance(first, Result | Comparison)
        else []
    )
    rivals = {name: one.problem for name, one in getattr(first, "comparisons", {}).items()}
    is_answer = 2 if is_decision else isinstance(things[0], Result | Uncertainty)
    return {
        "headline": opening,
        "before": sections[:is_answer],
        "assumptions": [] if problem is None else assumptions(problem, units, rivals),
        "outlook": outlook,
        "after": sections[is_answer:],
    }


def _notes_of(thing: object, problem: Problem | None) -> Sequence[str]:
    asked = getattr(thing, "problem", None) if problem is None else problem
    return getattr(thing if asked is None else asked, "notes", ())


def page(
    things: Sequence[object],
    title: str,
    units: Units,
    problem: Problem | None = None,
    facts: Mapping[str, object] | None = None,
    notes: Sequence[str] = (),
    study: str = "",
) -> str:
    """The first of `things` gives the opening sentence. `facts` and the `study`'s text repeat the run."""
    facts = {"ruinjax": ruinjax.__version__, "jax": jax.__version__, "device": device_name(), **(facts or {})}
    contents, notes = _contents(things, units, problem, True), [*notes, *_notes_of(things[0], problem)]
    return str(
        _template("page.html").render(
            title=title or title_of(things[0], problem, units), facts=facts, notes=notes, study=study, **contents
        )
    )


def fragment(thing: object) -> str:
    """The same for a notebook, without the curves that take further solving."""
    if has_tracers(thing) or (isinstance(thing, Result) and (thing.points is None or np.ndim(thing.code))):
        return f"<pre>{html.escape(str(thing))}</pre>"
    return str(
        _template("report.html").render(notes=_notes_of(thing, None), **_contents([thing], Units(), None, False))
    )
