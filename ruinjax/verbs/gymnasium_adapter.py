"""An `Environment` behind Gymnasium's interface."""

import math
from collections.abc import Callable, Mapping

import gymnasium
import numpy as np
from jaxtyping import PyTree

from ruinjax.core.errors import InputError
from ruinjax.core.spec import array, instance
from ruinjax.core.types import Document
from ruinjax.strategies.menu import Choice
from ruinjax.strategies.rule import Action
from ruinjax.strategies.treaties import Between


class Adapter(gymnasium.Env):
    """The time is part of the observation, so reaching the horizon ends an episode as ruin does."""

    def __init__(
        self,
        reset: Callable[..., PyTree],
        step: Callable[..., PyTree],
        bounds: Mapping[str, Between | None],
        options: int | None,
    ) -> None:
        self._reset, self._step, self._state = reset, step, None
        self._bounds = {
            name: instance(name, ends, Between, "a Between") for name, ends in bounds.items() if ends is not None
        }
        for name, ends in self._bounds.items():
            array(name, [ends.low, ends.high], least=0, most=1 if name == "share" else math.inf)
        self._has_menu = options is not None
        if self._has_menu and self._bounds.keys() - {"dividend"}:
            raise InputError("to_gymnasium takes bounds for the dividend only, as the cover comes from the menu")
        if not (self._bounds or self._has_menu):
            raise InputError("to_gymnasium needs bounds for at least one of share, retention and dividend")
        spaces: list[gymnasium.Space] = [gymnasium.spaces.Discrete(options)] if options else []
        spaces += [gymnasium.spaces.Box(-1, 1, (len(self._bounds),), np.float32)] if self._bounds else []
        self.action_space = spaces[0] if len(spaces) == 1 else gymnasium.spaces.Tuple(spaces)
        self.observation_space = gymnasium.spaces.Box(np.array([0, -1e100]), np.full(2, 1e100), dtype=np.float64)

    def _key(self) -> np.ndarray:
        return self.np_random.integers(2**32, size=2, dtype=np.uint32)

    def reset(self, *, seed: int | None = None, options: Document | None = None) -> tuple[np.ndarray, Document]:
        super().reset(seed=seed)
        self._seen, self._state = self._reset(self._key())
        return np.array(self._seen), {}

    def step(self, action: PyTree) -> tuple[np.ndarray, float, bool, bool, Document]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        option, action = (None, action) if not self._has_menu else action if self._bounds else (action, [])
        parts = zip(self._bounds.items(), (np.clip(np.asarray(action, float), -1, 1) + 1) / 2, strict=True)
        terms = {name: ends.low + part * (ends.high - ends.low) for (name, ends), part in parts}
        terms["dividend"] = min(terms.get("dividend", 0.0), max(float(self._seen[1]), 0.0))
        taken = Choice(option, **terms) if self._has_menu else Action(**terms)
        self._seen, self._state, reward, done, info = self._step(self._key(), self._state, taken)
        return np.array(self._seen), float(reward), bool(done), False, {"ruined": bool(info["ruined"])}
