"""What all problems share."""

import abc
from typing import Any

import numpy as np

from ruinjax.errors import wrong
from ruinjax.models.levy import CramerLundberg, Diffusion, Model
from ruinjax.reinsurance.policy import Policy
from ruinjax.reinsurance.treaty import Treaty
from ruinjax.reinsurance.worst_case import WorstCasePolicy
from ruinjax.spec import Spec, array, instance
from ruinjax.tracing import Real

MAX_POINTS = 100_000


class Problem(Spec):
    """A question about `model`. Its answer has the shape of `points`, the field named by `axis`."""

    model: Model

    @property
    def axis(self) -> str:
        return "u"

    @property
    def points(self) -> Real:
        return getattr(self, self.axis)

    @property
    def has_policy(self) -> bool:
        return isinstance(getattr(self, "reinsurance", None), Policy | WorstCasePolicy)

    @property
    def treaty(self) -> Treaty | None:
        """The fixed treaty, if that is the cover."""
        cover = getattr(self, "reinsurance", None)
        return cover if isinstance(cover, Treaty) else None


class ControlProblem(Problem):
    """A problem whose result holds a policy."""

    @abc.abstractmethod
    def under(self, policy: Any) -> Problem:
        """The problem of what a given policy achieves."""


def checked_model(model: Model) -> Model:
    return instance("model", model, Model, "a model, such as CramerLundberg(...)")


def checked_points(field: str, value: Real, **bounds: Any) -> Real:
    points = array(field, value, **bounds)
    if np.size(points) > MAX_POINTS:
        raise wrong(field, value, f"has more than the limit of {MAX_POINTS:,} points; split the problem")
    return points


def require_claim_to_claim(model: Model) -> None:
    if not isinstance(model, CramerLundberg) or model.parts()[1] is not None:
        raise wrong("review", "each_claim", "needs a CramerLundberg model without diffusion; use 'continuous'")


def checked_cover(model: Model, cover: Any, kinds: tuple[type, ...] = (Treaty,), field: str = "reinsurance") -> Any:
    if cover is None:
        return None
    instance(field, cover, kinds, " or ".join(f"a {kind.__name__}" for kind in kinds))
    if getattr(cover, "review", None) == "each_claim":
        require_claim_to_claim(model)
    if not model.is_levy and not isinstance(cover, Treaty):
        raise wrong(field, cover, f"a {type(model).__name__} takes a fixed Treaty only")
    if isinstance(model, Diffusion) and getattr(cover, "bands", None) is None:
        raise wrong(field, cover, "a Diffusion has no claims to cede; use diffusion_limit(model, treaty)")
    return cover
