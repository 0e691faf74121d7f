"""What every fixed cover offers."""

import abc
from typing import ClassVar, NamedTuple

from ruinjax.claims.law import Law
from ruinjax.core.spec import Spec
from ruinjax.core.types import Scalar


class Retained(NamedTuple):
    """The insurer keeps min(share X, cap) of a claim X from `law`, which has this `mean`, and pays `cost` a year."""

    law: Law
    share: Scalar
    cap: Scalar | None
    mean: Scalar
    cost: Scalar


class Cover(Spec):
    """A contract whose terms do not depend on the surplus."""

    described: ClassVar[str] = "a Treaty, Layer, StopLoss or Programme"

    @abc.abstractmethod
    def retained(self, rate: Scalar, law: Law) -> Retained:
        """What is left of Poisson claims from `law`."""

    @abc.abstractmethod
    def beyond_reach(self) -> tuple[Scalar, Scalar]:
        """An amount and a share such that at least share * X less the amount is kept of a vast claim X."""
