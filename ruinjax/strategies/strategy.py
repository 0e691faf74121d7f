"""What all covers that react to the path share."""

from typing import ClassVar

from ruinjax.core.features import Has
from ruinjax.core.spec import Spec
from ruinjax.core.types import Scalar
from ruinjax.strategies.payouts import Payout


class Strategy(Spec):
    """Given as `reinsurance`, it chooses the cover as the path unfolds."""

    described: ClassVar[str] = "a Rule or a policy"

    def check_horizon(self, horizon: Scalar) -> None:
        """Refuses a horizon that it does not reach."""

    def with_payout(self, payout: Payout | None) -> Payout | None:
        """A problem's own payout rule, joined with any that this holds."""
        return payout


def review_feature(review: Scalar | str) -> Has:
    named = {"each_claim": Has.CLAIM_REVIEW, "continuous": Has.CONTINUOUS_REVIEW}
    return named[review] if isinstance(review, str) else Has.PERIODIC_REVIEW
