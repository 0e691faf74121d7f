"""Writes routes.md from the methods' own tables."""

from pathlib import Path

from ruinjax.core.features import ANY_LAW, Has, in_words
from ruinjax.verbs.solve import METHODS, default_method

HEAD = """# What each method answers

This page is made from the methods' tables by `docs/routes.py`. A row answers a problem of its kind that has all it
needs, and nothing but what it allows. A few rows have a further limit, which the refusal names.
"""
KINDS = {"BarrierProblem": "DividendValue`, `ExpectedRuinTime"}


def allowed(features):
    if len(features) >= len(Has) - 1:
        return "anything" if Has.TRACED in features else "anything but tracing"
    is_any = features >= ANY_LAW
    return ", ".join(filter(None, ["any claims" * is_any, in_words(features - ANY_LAW if is_any else features)]))


def routes():
    lines = [HEAD]
    for method in (type(default_method(place)) for place in METHODS):
        lines += [f"## {method.__name__}\n", "| problem | needs | also allows |", "| --- | --- | --- |"]
        for route in method.routes:
            kind = KINDS.get(route.kind.__name__, route.kind.__name__)
            lines.append(f"| `{kind}` | {in_words(route.needs)} | {allowed(route.allows)} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(routes())
