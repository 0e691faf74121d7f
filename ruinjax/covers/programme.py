"""Several covers in order."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import cast

from ruinjax.claims.kept import Kept
from ruinjax.claims.law import Law
from ruinjax.core.errors import InputError, wrong
from ruinjax.core.features import Features, Has
from ruinjax.core.spec import instance
from ruinjax.core.tracing import peek
from ruinjax.core.types import Real, Scalar
from ruinjax.covers.cover import Cover, Retained, Single
from ruinjax.covers.layers import Layer, tower_retained
from ruinjax.covers.treaty import Treaty


class Programme(Cover):
    """Layers next to each other in `covers` form a tower on the same claim; any other cover sees what those before it
    leave. A term is reached by its position, as in "reinsurance.covers.0.attachment".

    >>> price = rj.ExpectedValue(0.5)
    >>> tower = rj.Programme([rj.Layer(2, 3, price=price), rj.Layer(5, 15, price=price, placed=0.8)])
    >>> [str(cover) for cover in tower.covers]
    ['3 xs 2', '15 xs 5']
    """

    covers: tuple[Cover, ...]

    def __init__(self, covers: Sequence[Cover]) -> None:
        if not instance("covers", covers, (list, tuple), "a list of covers"):
            raise wrong("covers", covers, "is empty; for no cover, leave the reinsurance out")
        self.covers = tuple(instance(f"covers[{i}]", cover, Cover, Cover.described) for i, cover in enumerate(covers))
        for stage in self.stages:
            for one, other in itertools.combinations(cast(Sequence[Layer], stage), 2):
                gaps = [
                    peek(b.attachment - (a.attachment + a.limit) * (1 - 1e-12)) for a, b in ((one, other), (other, one))
                ]
                if all(gap is not None and gap < 0 for gap in gaps):
                    raise InputError(
                        f"covers: the layers {one} and {other} overlap, so one loss would be recovered twice; "
                        "let each attach where the one below is exhausted, or higher"
                    )

    @property
    def stages(self) -> tuple[tuple[Single, ...], ...]:
        stages: list[tuple[Single, ...]] = []
        for is_tower, neighbours in itertools.groupby(self.covers, key=lambda cover: isinstance(cover, Layer)):
            run = list(neighbours)
            stages += (
                [tuple(cast(Iterable[Single], run))] if is_tower else [stage for cover in run for stage in cover.stages]
            )
        return tuple(stages)

    @property
    def features(self) -> Features:
        return frozenset({Has.RETENTION}).union(*(cover.features for cover in self.covers))

    def retained(self, rate: Scalar, law: Law) -> Retained:
        cost: Real = 0.0
        for stage in self.stages:
            if isinstance(stage[0], Treaty):
                law, cost = Kept(law, stage[0].kinks()), cost + stage[0].retained(rate, law).cost
            else:
                kept = tower_retained(cast(Sequence[Layer], stage), rate, law)
                law, cost = kept.law, cost + kept.cost
        return Retained(law, 1.0, None, law.mean, cost)

    def beyond_reach(self) -> tuple[Scalar, Scalar]:
        amounts, shares = zip(*(cover.beyond_reach() for cover in self.covers), strict=True)
        return sum(amounts), math.prod(shares)
