"""The study that `ruinjax fit` writes."""

import math
import textwrap
from collections.abc import Mapping

import numpy as np

from ruinjax.core.types import Document
from ruinjax.data.fitting import Fits
from ruinjax.study.storage import FORMAT


def fitted_study(
    fits: Mapping[str, Fits], laws: Mapping[str, str], loading: float, reading: Document, splice_at: float | None
) -> str:
    """`fits` has one entry without a name, or one for each line. What is in doubt stands in comments at the top."""
    problem: Document
    import tomli_w

    def claims(name: str) -> Document:
        joint = {"splice_at": splice_at} if splice_at is not None and laws[name] == "Spliced" else {}
        return {
            "type": "ClaimFile",
            "path": reading["path"],
            "law": laws[name],
            **reading,
            **joint,
            **({"line": name} if name else {}),
        }

    amounts = np.concatenate([one.data.amounts for one in fits.values()])
    if "" in fits:
        model = {"type": "CramerLundberg", "rate": fits[""].data.rate or 1.0, "loading": loading, "claims": claims("")}
        problem = {"u": [float(f"{multiple * amounts.mean():.1g}") for multiple in (0, 3, 10, 30, 100)]}
    else:
        rates = {name: one.data.rate or len(one.data.amounts) / len(amounts) for name, one in fits.items()}
        lines = {
            name: {
                "type": "Line",
                "rate": rates[name],
                "dispersion": round(one.dispersion or 0.0, 4),
                "claims": claims(name),
            }
            for name, one in fits.items()
        }
        model, spread = (
            {"type": "Portfolio", "loading": loading, "lines": lines},
            math.sqrt(sum(rates.values()) * np.mean(amounts**2)),
        )
        problem = {
            "u": [float(f"{multiple * spread:.1g}") for multiple in (0, 0.3, 1)],
            "horizon": 3,
            "checked_every": 1,
        }
    doubts = [
        f"Warning: {f'{name}: ' * bool(name)}{line}."
        for name, one in fits.items()
        if laws[name] != "Empirical"
        for line in one.warnings
    ]
    comments = "".join(
        f"# {line}\n" for doubt in doubts for line in textwrap.wrap("".join(filter(str.isprintable, doubt)), 110)
    )
    return comments + tomli_w.dumps(
        {"format": FORMAT, "problem": {"type": "RuinProbability", **problem, "model": model}}
    )
