"""Any model under fixed covers, as lines and stages of cover."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ruinjax.claims.law import Law
from ruinjax.core.features import Has
from ruinjax.core.tracing import to_numpy
from ruinjax.covers.cover import Cover, Single
from ruinjax.models.levy import Model

Stage: TypeAlias = tuple["Placed", ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Placed:
    """A cover in its place: on one `line`, or with None on the whole book."""

    cover: Single
    line: int | None
    number: int

    @property
    def is_yearly(self) -> bool:
        return Has.YEARLY_TERMS in self.cover.features


@dataclasses.dataclass(frozen=True, eq=False)
class Business:
    """The claims of one line."""

    name: str
    rate: float
    law: Law
    dispersion: float = 0.0
    inflation: float = 0.0
    stages: tuple[Stage, ...] = ()

    def growth(self, year: int, order: int = 1) -> float:
        """The mean over that year of the factor on claims, to this power."""
        pace = order * math.log1p(self.inflation)
        return math.exp(pace * year) * (math.expm1(pace) / pace if pace else 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Book:
    """`premium` is before any cover, and `stages` are the covers of the whole book."""

    sources: tuple[Business, ...]
    stages: tuple[Stage, ...] = ()
    shock: float = 0.0
    premium: float = 0.0
    sigma: float = 0.0

    @classmethod
    def of(cls, model: Model, cover: Cover | None) -> "Book":
        model, numbers = model.underwriting, itertools.count()

        def placed(cover: Cover | None, line: int | None) -> tuple[Stage, ...]:
            stages = () if cover is None else to_numpy(cover).stages
            return tuple(tuple(Placed(one, line, next(numbers)) for one in stage) for stage in stages)

        lines, shock = model.lines_of_business()
        if lines is None:
            premium, sigma, rate, law = model.parts()
            return cls(
                (Business("all", float(rate), law),), placed(cover, None), 0.0, float(premium), float(sigma or 0)
            )
        sources = tuple(
            Business(
                name,
                float(line.rate),
                line.claims,
                float(line.dispersion),
                float(line.inflation),
                placed(line.reinsurance, i),
            )
            for i, (name, line) in enumerate(lines.items())
        )
        return cls(sources, placed(cover, None), float(shock or 0), float(model.premium))  # type: ignore[attr-defined]

    @property
    def covers(self) -> list[Placed]:
        return [one for owner in (*self.sources, self) for stage in owner.stages for one in stage]  # type: ignore[attr-defined]

    @property
    def has_inflation(self) -> bool:
        return any(source.inflation for source in self.sources)

    def label(self, one: Placed) -> str:
        where = "" if one.line is None else f"{self.sources[one.line].name}: "
        return where + str(one.cover)

    def only(self, is_kept: Callable[[Placed], bool]) -> "Book":
        def kept(stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
            return tuple(filter(None, (tuple(filter(is_kept, stage)) for stage in stages)))

        sources = tuple(dataclasses.replace(source, stages=kept(source.stages)) for source in self.sources)
        return dataclasses.replace(self, sources=sources, stages=kept(self.stages))

    def seen_by(self, one: Placed) -> "Book":
        """The claims that reach a cover, with the stages before it."""
        owner = self if one.line is None else self.sources[one.line]
        first = next(stage[0].number for stage in owner.stages if one in stage)
        earlier = self.only(lambda other: other.number < first)
        return dataclasses.replace(
            earlier, sigma=0.0, sources=earlier.sources if one.line is None else (earlier.sources[one.line],)
        )


class Order(NamedTuple):
    """Stages in the order that a lattice can follow: claim by claim, one tower with yearly terms, and on the total."""

    by_claim: tuple[Stage, ...]
    tower: Stage
    on_total: tuple[Placed, ...]

    @classmethod
    def of(cls, stages: Sequence[Stage]) -> "Order | None":
        first = next((i for i, stage in enumerate(stages) if any(one.is_yearly for one in stage)), len(stages))
        by_claim, later = tuple(stages[:first]), list(stages[first:])
        tower = later.pop(0) if later and not later[0][0].cover.acts_on_total else ()
        on_total = tuple(one for stage in later for one in stage)
        return cls(by_claim, tower, on_total) if all(one.cover.acts_on_total for one in on_total) else None


def left_of(claims: np.ndarray, stages: Iterable[Stage]) -> np.ndarray:
    """As if no yearly term held any recovery back."""
    for stage in stages:
        claims = claims - sum(one.cover.placed * one.cover.loss(claims) for one in stage)
    return claims


class Group(NamedTuple):
    """Lines whose claims share a tower and covers on their total. Each has its own stages by claim."""

    sources: tuple[Business, ...]
    tower: Stage = ()
    on_total: tuple[Placed, ...] = ()


def grouped(book: Book) -> tuple[list[Group], tuple[Placed, ...]] | None:
    """Independent groups, given the shock, and the covers on their total. None if the order of covers allows none."""
    chains = [Order.of(source.stages) for source in book.sources]
    if any(chain is None for chain in chains):
        return None
    own = [
        (dataclasses.replace(s, stages=chain.by_claim), chain)
        for s, chain in zip(book.sources, chains, strict=True)
        if chain
    ]
    groups = [Group((source,), chain.tower, chain.on_total) for source, chain in own if chain.tower or chain.on_total]
    plain = tuple(source for source, chain in own if not (chain.tower or chain.on_total))
    if groups:
        on_total = tuple(one for stage in book.stages for one in stage)
        return (
            ([*groups, *[Group(plain)] * bool(plain)], on_total)
            if all(one.cover.acts_on_total for one in on_total)
            else None
        )
    if (whole := Order.of(book.stages)) is None:
        return None
    return [
        Group(tuple(dataclasses.replace(s, stages=s.stages + whole.by_claim) for s in plain), whole.tower)
    ], whole.on_total
