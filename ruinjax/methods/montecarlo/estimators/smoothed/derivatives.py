"""Walkers whose values are derivatives of another's."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ruinjax.core.errors import NotApplicableError
from ruinjax.core.types import LaneFlags, Matrix, Vector
from ruinjax.methods.montecarlo.estimators.smoothed.grazing import Grazing
from ruinjax.methods.montecarlo.estimators.smoothed.knobs import Knobs, Smooth
from ruinjax.methods.montecarlo.walker import Walker
from ruinjax.numerics.random import Source


class Differentiated(Walker):
    """Carries forward derivatives along each of `directions` beside the state. Its rows are the value and those."""

    walker: Smooth | Grazing
    directions: Knobs

    def _along(self, function: Callable[[Walker, PyTree], PyTree], state: PyTree) -> tuple[PyTree, PyTree]:
        def at(knobs: Knobs, state: PyTree) -> PyTree:
            return function(eqx.tree_at(lambda walker: walker.knobs, self.walker, knobs), state)

        def push(direction: Knobs, tangent: PyTree) -> tuple[PyTree, PyTree]:
            return jax.jvp(at, (self.walker.knobs, state[0]), (direction, tangent))

        return jax.vmap(push, out_axes=(None, 0))(self.directions, state[1])

    def start(self, source: Source) -> PyTree:
        def begun(walker: Walker, _: None) -> PyTree:
            return jax.tree.map(lambda leaf: leaf + jnp.zeros(len(source.states)), walker.start(source))

        return self._along(begun, (None, None))

    def draw(self, state: PyTree, source: Source) -> PyTree:
        return self.walker.draw(state[0], source)

    def step(self, state: PyTree, draws: PyTree) -> PyTree:
        return self._along(lambda walker, now: walker.step(now, draws), state)

    def finished(self, state: PyTree) -> LaneFlags:
        return self.walker.finished(state[0])

    def outcome(self, state: PyTree) -> Matrix:
        value, slopes = self._along(lambda walker, now: walker.outcome(now), state)
        return jnp.concatenate([value[None], slopes])


class Differenced(Walker):
    """Walkers of one shape, stacked, on the same variates. Each row is a combination of their values."""

    walkers: Walker
    combinations: Matrix

    @classmethod
    def of(cls, walkers: Sequence[Walker], combinations: np.ndarray) -> "Differenced":
        if len({(jax.tree.structure(one), *map(np.shape, jax.tree.leaves(one))) for one in walkers}) > 1:
            raise NotApplicableError(
                "fields: a small change of one switches a feature on or off, so it has no slope here"
            )
        return cls(jax.tree.map(lambda *leaves: np.array(leaves), *walkers), combinations)

    @property
    def stride(self) -> int:
        return self.walkers.stride

    def start(self, source: Source) -> PyTree:
        def begun(walker: Walker) -> PyTree:
            return jax.tree.map(
                lambda leaf: leaf + jnp.zeros(len(source.states), jnp.result_type(leaf)), walker.start(source)
            )

        return jax.vmap(begun)(self.walkers)

    def draw(self, state: PyTree, source: Source) -> PyTree:
        return jax.vmap(lambda walker, now: walker.draw(now, source), out_axes=1)(self.walkers, state)

    def step(self, state: PyTree, draws: PyTree) -> PyTree:
        return jax.vmap(lambda walker, now, drawn: walker.step(now, drawn))(self.walkers, state, draws)

    def settle(self, state: PyTree, source: Source) -> PyTree:
        return jax.vmap(lambda walker, now: walker.settle(now, source))(self.walkers, state)

    def finished(self, state: PyTree) -> LaneFlags:
        return jax.vmap(lambda walker, now: walker.finished(now))(self.walkers, state).all(0)

    def outcome(self, state: PyTree) -> PyTree:
        return jax.vmap(lambda walker, now: walker.outcome(now))(self.walkers, state)

    def values(self, outcome: PyTree, points: Vector) -> Matrix:
        return self.combinations @ jax.vmap(lambda walker, one: walker.values(one, points)[0])(self.walkers, outcome)

    def refuse_faults(self, outcome: PyTree) -> None:
        for index in range(self.combinations.shape[1]):
            walker, own = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], (self.walkers, outcome))
            walker.refuse_faults(own)
