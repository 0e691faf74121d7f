"""What all problems share."""

import abc
from typing import Any

import numpy as np

from ruinjax.errors import wrong
from ruinjax.models.levy import Diffusion, Model
from ruinjax.reinsurance.treaty import Treaty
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


def checked_cover(model: Model, cover: Any, kinds: tuple[type, ...] = (Treaty,), field: str = "reinsurance") -> Any:
    if cover is None:
        return None
    instance(field, cover, kinds, " or ".join(f"a {kind.__name__}" for kind in kinds))
    if isinstance(model, Diffusion):
        raise wrong(field, cover, "a Diffusion has no claims to cede; use diffusion_limit(model, treaty)")
    return cover
