"""What `annual_loss` returns."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from ruinjax.core.presentable import Presentable
from ruinjax.core.spec import known_true
from ruinjax.core.text import measured, table
from ruinjax.core.tracing import absolute, has_tracers, plain, without_slope
from ruinjax.core.types import Scalar


class Figure(NamedTuple):
    """The error is meant to exceed the true one; for a simulated figure it is three standard errors."""

    value: Scalar
    error: Scalar

    @classmethod
    def of(cls, value: Scalar, error: Scalar) -> "Figure":
        return cls(plain(value), plain(without_slope(error)))

    def __str__(self) -> str:
        return measured(float(self.value), float(self.error))


@jax.tree_util.register_static
class Name(str):
    """Text that a transformation passes through."""


class Summary(NamedTuple):
    mean: Figure
    quantile: Figure
    tail_mean: Figure
    """The mean of the worst years, those beyond the level."""


class CoverFigures(NamedTuple):
    """`cost` is the price and the reinstatement premiums less the recoveries. `capital_saved` is the fall in the
    one-year capital against the same programme without this cover."""

    name: str
    price: Figure
    recoveries: Figure
    reinstatement_premiums: Figure
    chance_hit: Figure
    chance_used_up: Figure
    cost: Figure
    capital_saved: Figure

    @property
    def saved_for_cost(self) -> Figure:
        if known_true(self.cost.value == 0):
            return Figure(math.nan, math.nan)
        ratio = self.capital_saved.value / self.cost.value
        return Figure(ratio, (self.capital_saved.error + absolute(ratio) * self.cost.error) / absolute(self.cost.value))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class AnnualLoss(Presentable):
    """`net` is `gross` less `ceded`, before any premium. `shares` are each line's part of the tail mean of the claims
    that the lines' own covers leave. `simulated` names the figures that no lattice could give; under a
    transformation those are NaN."""

    level: float
    gross: Summary
    ceded: Summary
    net: Summary
    shares: dict[str, Figure]
    covers: list[CoverFigures]
    simulated: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        at = f"{100 * self.level:g}%"
        losses = [
            [name, *map(str, getattr(self, name))]
            for name in (("gross", "ceded", "net") if self.covers else ("gross",))
        ]
        found = [(["the year's loss", "mean", f"{at} quantile", f"mean beyond {at}"], losses)]
        if len(self.shares) > 1:
            found.append((["line", "share of the tail"], [[name, str(share)] for name, share in self.shares.items()]))
        if self.covers:
            names = (
                "price",
                "expected recoveries",
                "reinstatement premiums",
                "chance of a hit",
                "chance of being used up",
                "expected cost",
                "capital saved",
                "saved for each unit of cost",
            )
            columns = [[*map(str, cover[1:]), str(cover.saved_for_cost)] for cover in self.covers]
            found.append(
                (
                    ["cover", *(cover.name for cover in self.covers)],
                    [list(row) for row in zip(names, *columns, strict=True)],
                )
            )
        return found

    def __repr__(self) -> str:
        if has_tracers(self) or np.ndim(self.gross.mean.value):
            return "AnnualLoss(under a transformation)"
        note = [f"simulated, since no lattice applies: {', '.join(self.simulated)}"] * bool(self.simulated)
        return "\n\n".join([*itertools.starmap(table, self.tables()), *note])
