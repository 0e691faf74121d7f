"""Writes routes.md from the methods' own tables."""

from pathlib import Path

import ruinjax as rj
from ruinjax.core.features import ANY_LAW, Has, in_words
from ruinjax.verbs.solve import METHODS, default_method

HEAD = """# What each method answers

Find your question, then a row whose *must have* your problem has, and whose *may also have* covers the rest of it. Two
rows with different methods give a cross-check. A few rows have a further limit, which the refusal names. *Traced* says
whether it works under `jit` and `vmap`. `docs/routes.py` makes this page from the methods' own tables.
"""
QUESTIONS = {
    "RuinProbability": "The probability of ruin, and the capital for a target",
    "RuinPenalty": "A penalty at ruin",
    "DividendValue": "The value of dividends",
    "ExpectedRuinTime": "The expected time to ruin",
    "Expected": "Your own payoff",
    "MinimalRuin": "The strategy with the least ruin",
    "MaximalDividends": "The strategy with the most dividends",
    "AdjustmentCoefficient": "The adjustment coefficient",
    "CoverCost": "The cost of cover",
    "WorstCase": "The best cover against the worst case",
    "WorstCaseRuin": "Ruin under that cover",
}
_UNSAID = ANY_LAW | {Has.TRACED, Has.NO_PREMIUM}


def claims(features):
    if Has.CLAIMS not in features:
        return "none"
    return (
        "any" if Has.NOT_PHASE_TYPE in features else "phase type" if Has.NOT_EXPONENTIAL in features else "exponential"
    )


def row(method, route):
    every = route.needs | route.allows
    extras = "anything" if len(every) >= len(Has) - 1 else in_words(route.allows - _UNSAID)
    cells = (
        f"`{method}`",
        claims(every),
        in_words(route.needs - _UNSAID),
        extras,
        "yes" if Has.TRACED in every else "no",
    )
    return f"| {' | '.join(cells)} |"


def routes():
    lines, methods = [HEAD], [*map(default_method, METHODS), rj.Bounds()]
    for name, question in QUESTIONS.items():
        lines += [
            f"## {question}: `{name}`\n",
            "| method | claims | must have | may also have | traced |",
            "| --- " * 5 + "|",
        ]
        rows = (
            row(one.name, route) for one in methods for route in one.routes if issubclass(getattr(rj, name), route.kind)
        )
        lines += [*dict.fromkeys(rows), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(routes())
