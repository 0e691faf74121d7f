"""A control that depends on the surplus alone."""

import math

import equinox as eqx
import numpy as np

from ruinjax.errors import wrong
from ruinjax.models.stock import Stock
from ruinjax.reinsurance.policy import Policy
from ruinjax.reinsurance.prices import Price
from ruinjax.reinsurance.treaty import Treaty, checked_price
from ruinjax.spec import array, choice, instance, number
from ruinjax.text import table
from ruinjax.tracing import Real

REVIEWS = ("each_claim", "continuous")


class SurplusPolicy(Policy):
    """Entry i of each list applies to a surplus from i * step up to (i + 1) * step, and the last one to all above.

    `review` says when the choice is made: after "each_claim", or in "continuous" time. Where `tracks` is 1 the
    retention is the surplus itself, priced at the listed one. `invested` is the part of the surplus held in `stock`.
    A surplus inside one of the `bands`, pairs of low and high, is paid down to its low end as a dividend.
    """

    review: str = eqx.field(static=True)
    tracks: Real
    invested: Real
    stock: Stock | None
    bands: Real

    def __init__(
        self,
        review: str,
        step: float,
        share: Real,
        retention: Real,
        price: Price,
        tracks: Real = 0.0,
        invested: Real = 0.0,
        stock: Stock | None = None,
        bands: Real = None,
    ) -> None:
        self.review, self.step = choice("review", review, REVIEWS), number("step", step, above=0)
        fractions = [
            array(name, x, least=0, most=1)
            for name, x in (("share", share), ("tracks", tracks), ("invested", invested))
        ]
        columns = [np.atleast_1d(x) for x in (*fractions, array("retention", retention, least=0, infinite=True))]
        if any(column.ndim > 1 for column in columns) or len({len(column) for column in columns} - {1}) > 1:
            raise wrong("share", share, "share, retention, tracks and invested must be numbers or lists of one length")
        self.share, self.tracks, self.invested, self.retention = map(np.array, np.broadcast_arrays(*columns))
        self.price, self.stock = checked_price(price), instance("stock", stock, (Stock, type(None)), "a Stock")
        if self.invested.any() and (stock is None or review != "each_claim"):
            raise wrong("invested", invested, "needs a stock and review = 'each_claim'")
        self.bands = None if bands is None else array("bands", bands, least=0, infinite=True)
        if bands is not None and (self.bands.shape[1:] != (2,) or (np.diff(self.bands.ravel()) < 0).any()):
            raise wrong("bands", bands, "must be pairs of low and high, in increasing order")

    @property
    def barrier(self) -> float:
        """The surplus above which everything is paid out."""
        return math.inf if self.bands is None or self.bands[-1, 1] < math.inf else float(self.bands[-1, 0])

    def cell(self, surplus: Real) -> np.ndarray:
        return np.clip(np.floor(surplus / self.step + 1e-9), 0, len(self.share) - 1).astype(int)

    def retention_at(self, surplus: Real) -> np.ndarray:
        return np.where(self.tracks[self.cell(surplus)] > 0, surplus, self.retention[self.cell(surplus)])

    def treaty(self, surplus: float) -> Treaty:
        surplus = number("surplus", surplus, least=0)
        return Treaty(self.share[self.cell(surplus)], self.retention_at(surplus), price=self.price)

    def check_horizon(self, horizon: Real) -> None:
        """It serves any horizon."""

    def summary(self, surpluses: Real) -> str:
        cells = self.cell(surpluses)
        columns = {"surplus": surpluses, "share": self.share[cells], "retention": self.retention_at(surpluses)}
        columns |= {} if self.stock is None else {"invested": self.invested[cells]}
        lines = [table(list(columns), [[f"{x:.4g}" for x in row] for row in zip(*columns.values(), strict=True)])]
        bands = [] if self.bands is None else self.bands
        return "\n".join(lines + [f"pay dividends from {low:.5g} to {high:.5g}" for low, high in bands])

    def __repr__(self) -> str:
        bands = "" if self.bands is None else f", bands {self.bands.round(4).tolist()}"
        return f"SurplusPolicy({self.review}, surplus 0 to {self.surplus[-1]:g}{bands})"
