"""A given strategy as weights on a list of options."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.kernels import compiled
from ruinjax.core.spec import Node
from ruinjax.core.tracing import on_host
from ruinjax.core.types import Scalar, Tensor, Vector, present
from ruinjax.covers.treaty import Treaty
from ruinjax.strategies.menu_policy import MenuPolicy
from ruinjax.strategies.rule import Action, Rule, choice_fault, judged_at_cost

_FEW, _ALONE, _TOGETHER = 9, 65, 13


class Decision(NamedTuple):
    options: Array
    weights: Array
    """Both have a first axis over the options that are mixed."""
    dividend: Array
    fault: Array


class Following(Node):
    """A strategy that picks from a menu."""

    strategy: Rule | MenuPolicy

    def at(self, period: Array, x: Tensor, incomes: Vector) -> Decision:
        choice = self.strategy.action(period * present(self.strategy.period), x)
        fault = choice_fault(choice, x, len(incomes))
        option, dividend = (jnp.where(fault > 0, 0, part) for part in choice)
        return Decision(option.astype(int)[None], jnp.ones((1, *x.shape)), dividend, fault)

    def coarsened(self, times: Scalar) -> "Following":
        return self


class Interpolating(Following):
    """A rule that names treaties, as a mixture of the nearest on a grid of shares and of retentions r / (r + scale)."""

    axes: tuple[Vector, Vector]
    is_range: Vector
    """For each axis, whether it stands for more values than it holds."""
    scale: Scalar
    stride: Scalar = 1

    @classmethod
    def of(cls, rule: Rule, extent: Scalar, periods: int, scale: float) -> "Interpolating":
        taken = [np.unique(part[np.isfinite(part)]) for part in on_host(_places(rule, extent, scale, periods))]
        is_range = np.array([len(part) > _FEW for part in taken])
        count = _TOGETHER if min(map(len, taken)) > 1 else _ALONE
        axes = (np.linspace(x[0], x[-1], count) if len(x) > _FEW else x if len(x) else np.ones(1) for x in taken)
        return cls(rule, (next(axes), next(axes)), is_range, scale)

    @property
    def treaties(self) -> list[Treaty]:
        retentions = [self.scale * x / (1 - x) if x < 1 else math.inf for x in self.axes[1]]
        return [Treaty(share, x, price=self.strategy.price) for share in self.axes[0] for x in retentions]  # type: ignore[union-attr]

    def coarsened(self, times: Scalar) -> "Following":
        return Interpolating(self.strategy, self.axes, self.is_range, self.scale, times)

    def at(self, period: Array, x: Tensor, incomes: Vector) -> Decision:
        action = cast(Action, self.strategy.action(period * present(self.strategy.period), x))
        options, weights = jnp.zeros((1, *x.shape), int), jnp.ones((1, *x.shape))
        for axis, is_range, place in zip(
            self.axes,
            self.is_range,
            placed(action.share, action.retention, self.scale),  # type: ignore[arg-type]
            strict=True,
        ):
            if len(axis) > 1:
                stride = jnp.where(is_range, self.stride, 1)
                position = jnp.interp(jnp.nan_to_num(place), axis, jnp.arange(len(axis)) / stride)
                low = jnp.minimum(jnp.floor(position), (len(axis) - 1) // stride - 1)
                options = jnp.concatenate([options * len(axis) + ((low + k) * stride).astype(int) for k in (0, 1)])
                weights = jnp.concatenate([weights * (1 - position + low), weights * (position - low)])
        fault = judged_at_cost(action, x, 0.0, -jnp.where(weights > 1e-9, weights * incomes[options], 0).sum(0))[1]
        return Decision(options, weights, jnp.where(fault > 0, 0, action.dividend), fault)


def placed(share: Tensor, retention: Tensor, scale: Scalar) -> tuple[Array, Array]:
    return jnp.clip(share, 0, 1), 1 - 1 / (jnp.clip(retention, 0, 1e99) / scale + 1)


@compiled("periods", brief_below=10**6)
def _places(rule: Rule, extent: Scalar, scale: Scalar, periods: int) -> tuple[Array, Array]:
    action = rule.action(present(rule.period) * jnp.arange(periods)[:, None], extent * np.linspace(0, 1, 2049))
    return placed(action.share, action.retention, scale)


@compiled("periods", brief_below=10**6)
def highest_kept(strategy: Rule | MenuPolicy, start: Scalar, gain: Scalar, periods: int) -> Array:
    """The most that the strategy can keep at a review, if no period adds more than `gain`."""
    strategy, start, gain = lax.stop_gradient((strategy, start, gain))

    def later(highest: Array, period: Array) -> tuple[Array, Array]:
        x = highest * np.linspace(0, 1, 1024)
        kept = jnp.nanmax(x - jnp.clip(strategy.action(period * present(strategy.period), x).dividend, 0, x))
        return kept + highest / 1000 + gain, kept + highest / 1000

    return lax.scan(later, jnp.asarray(start, float), jnp.arange(periods))[1].max()
