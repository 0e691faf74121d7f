"""One fixed reinsurance treaty."""

import math

from ruinjax.reinsurance.prices import Price
from ruinjax.spec import Spec, instance, number, unless
from ruinjax.tracing import Real


def checked_price(price: Price) -> Price:
    return instance("price", price, Price, "a price of cover, such as ExpectedValue(loading=0.2)")


class Treaty(Spec):
    """The insurer pays min(share * X, retention) of each claim X and buys the rest at `price`. Sigma is not ceded."""

    share: Real
    cap: Real
    price: Price

    def __init__(self, share: Real = 1.0, retention: Real = math.inf, *, price: Price) -> None:
        self.share = number("share", share, least=0, most=1)
        self.cap = unless(number("retention", retention, least=0, infinite=True), math.inf)
        self.price = checked_price(price)

    @property
    def retention(self) -> Real:
        return math.inf if self.cap is None else self.cap
