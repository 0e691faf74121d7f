"""The Bellman recursion over periods, for a batch of treaties on one grid."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ruinjax.core.kernels import compiled
from ruinjax.core.types import Matrix, Real, Scalar, Vector, present
from ruinjax.methods.lattice.period import jump_at, period_of, survive
from ruinjax.methods.lattice.smooth import loss_transform, survive_smoothly
from ruinjax.methods.pde.generator import Claims, transition
from ruinjax.methods.pde.grid import nodes_for
from ruinjax.models.net import NetProcess
from ruinjax.numerics.compound import interpolate

# Treaties this close tie, and the earlier one stays, so that rounding does not pick the policy where ruin is remote.
_TIE = 1e-11
_MOST_AT_ONCE = 2**21


class Setting(NamedTuple):
    nets: NetProcess
    """A batch, one for each treaty."""
    floors: Vector | None
    u: Vector
    length: Scalar
    """The time between two checks, or between two reviews if checking is continuous."""
    extent: Scalar | None
    """Ruin from above this surplus is taken as impossible."""
    truncation: Scalar
    forced: Matrix | None = None
    """A policy to evaluate instead: indices by term and by surplus in steps of `spacing`."""
    spacing: Scalar | None = None


class Level(NamedTuple):
    """Ruin probabilities at each u and, last, at three quarters of the extent."""

    dynamic: Matrix
    """By remaining term."""
    static: Matrix
    """By treaty, kept for the whole horizon."""
    choice: Matrix
    step: Scalar
    jump: Real = 0.0
    """How far the answer is from smooth at each u, as it is where atoms tie."""


def _has_few_treaties(setting: Setting, *_: object, **__: object) -> bool:
    return len(setting.nets.premium) < 16


@compiled("periods", "checks", "size", "ticks", "is_smooth", brief_below=600, is_small=_has_few_treaties)
def on_lattice(
    setting: Setting, periods: int, checks: int, size: int, ticks: int | None, span: Scalar, is_smooth: bool
) -> Level:
    """The lattice covers `span`: the extent and what one period can add to it."""
    step = span / size
    x = step * jnp.arange(size)
    advance: Callable[[PyTree, Vector], Vector]
    if is_smooth:
        operators = jax.vmap(lambda net: loss_transform(net, setting.length, step, size))(setting.nets)
        advance = survive_smoothly
    else:
        batch = (setting.nets, setting.floors)
        operators = lax.map(lambda one: period_of(one[0], setting.length, step, size, ticks, one[1]), batch)
        advance = functools.partial(survive, ticks=ticks)

    def apply(period: PyTree, survival: Vector) -> Vector:
        def check(now: Vector, _: None) -> tuple[Vector, None]:
            return jnp.where(x <= present(setting.extent), advance(period, now), 1), None

        return check(survival, None)[0] if checks == 1 else lax.scan(check, survival, length=checks)[0]

    # Transforms in a batch fill the vector registers, but Seal's correction needs too much memory for that.
    at_once = ticks is None and len(setting.nets.premium) * size <= _MOST_AT_ONCE
    dynamic, static, choice, first = _recur(
        setting, operators, apply, lambda f, at: interpolate(f, at / step), x, periods, at_once
    )
    return Level(dynamic, static, choice, step, jump_at(first, setting.u / step) if ticks is None else 0.0)


@compiled("periods", "size")
def on_pde_grid(setting: Setting, periods: int, size: int) -> Level:
    """For continuous checking under diffusion, where Seal's formula does not hold."""
    widest = jax.tree.map(lambda leaf: leaf[jnp.argmax(setting.nets.premium)], setting.nets)
    top = present(setting.extent) + widest.reach(setting.length)
    nodes = nodes_for(widest, setting.length, present(setting.extent) / 4, top, 0.0, size, size, at_barrier=False)
    halvings = size.bit_length() - 2
    operators = lax.map(
        lambda net: transition(net, nodes, Claims.on(nodes, net), setting.length, halvings, halvings), setting.nets
    )
    dynamic, static, choice, _ = _recur(setting, operators, jnp.matmul, nodes.interpolate, nodes.x, periods)
    step = present(setting.extent) / (4 * size)
    nearest = jnp.searchsorted((nodes.x[:-1] + nodes.x[1:]) / 2, step * jnp.arange(4 * size))
    return Level(dynamic, static, choice[:, jnp.maximum(nearest, 1)], step)


def _recur(
    setting: Setting,
    operators: PyTree,
    apply: Callable[[PyTree, Vector], Vector],
    read: Callable[[Vector, Vector], Vector],
    x: Vector,
    periods: int,
    at_once: bool = False,
) -> tuple[Matrix, Matrix, Matrix, Vector]:
    points, count = jnp.append(setting.u, 0.75 * present(setting.extent)), len(setting.nets.premium)

    def truncated(survival: Vector) -> Array:
        return jnp.where(1 - survival < setting.truncation, 1, survival)

    def for_each(function: Callable[[PyTree], Vector]) -> Matrix:
        return jax.vmap(function)(operators) if at_once and count > 1 else lax.map(function, operators)

    def review(later: Array, term: Array) -> tuple[Array, tuple[Vector, Array]]:
        def consider(best: tuple[Array, Array], option: tuple[Array, Vector]) -> tuple[tuple[Array, Array], None]:
            index, survival = option
            if setting.forced is None:
                better = survival > best[0] + _TIE
            else:
                rows, columns = setting.forced.shape
                column = jnp.minimum(jnp.round(x / present(setting.spacing) + 1e-9).astype(int), columns - 1)
                better = setting.forced[jnp.minimum(term, rows - 1), column] == index
            return (jnp.where(better, survival, best[0]), jnp.where(better, index, best[1])), None

        start = (jnp.full(len(x), -jnp.inf), jnp.zeros(len(x), jnp.int16))
        options = jnp.arange(count, dtype=jnp.int16), for_each(lambda operator: apply(operator, later))
        survival, choice = lax.scan(consider, start, options)[0]
        # Each treaty's values are smooth where the best of them has a kink, so they are read before they are compared.
        best = (
            jax.vmap(read, (0, None))(options[1], points).max(0) if setting.forced is None else read(survival, points)
        )
        return truncated(survival), (1 - truncated(best), choice)

    def kept(operator: PyTree) -> Vector:
        survival = lax.scan(
            lambda later, _: (truncated(apply(operator, later)), None), jnp.ones(len(x)), length=periods
        )
        return 1 - read(survival[0], points)

    dynamic: Matrix
    choice: Matrix
    first, (dynamic, choice) = lax.scan(review, jnp.ones(len(x)), jnp.arange(periods))
    return dynamic, for_each(kept) if count > 1 and setting.forced is None else dynamic[-1:], choice, first
