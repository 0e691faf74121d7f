"""Collocation on a graded mesh. On each block, v = V' is the quintic through six Lobatto nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ruinjax.core.types import Real, Scalar, Tensor, Vector
from ruinjax.numerics.quadrature import gauss, lobatto
from ruinjax.numerics.roots import bisected

ORDER = 6
NODES, WEIGHTS = lobatto(ORDER)
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_POWERS = np.arange(ORDER)
_DERIVATIVES = _TO_POWERS[1:] * _POWERS[1:, None]
DIFFERENCES = np.vander(NODES, ORDER - 1, increasing=True) @ _DERIVATIVES
_PROJECTION = np.linalg.inv(_TO_POWERS.T @ (1 / (np.add.outer(_POWERS, _POWERS) + 1)) @ _TO_POWERS)
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(2 * NODES - 1, ORDER - 1))
TOP_DEGREES = (_TO_LEGENDRE / (4 * _POWERS[:, None] + 2))[-3:]
"""From v at the nodes of a unit block to the last three Legendre coefficients of V, where they fall fast."""
# How many e-folds of geometric blocks the even part of the mesh is worth.
_EVEN = 30.0
# Integration by parts over a block loses as many digits as its distance is wider than it, squared.
_NARROW = 1e-3


class Layers(NamedTuple):
    """Boundary layers, each to the right of its place."""

    places: Vector
    widths: Vector


class Anchors(NamedTuple):
    """Where v is rough, so that an edge should lie there. The roughest come first, since two may ask for one edge."""

    rough: Vector
    slight: Vector
    """These only take their nearest edge, if it is free."""


class Blocks(NamedTuple):
    edges: Vector

    @classmethod
    def graded(
        cls, count: int, finest: Scalar, focus: Scalar, top: Scalar, layers: Layers, anchors: Anchors, used: Scalar
    ) -> "Blocks":
        """Geometric from `finest` to `top`, about even up to `focus`, and with edges at the `anchors`.

        Only the part `used` of the blocks does any work: the rest crowd near 0, so that coarser meshes share a kernel.
        """
        finest, focus, end, (place, width) = lax.stop_gradient((finest, focus, top, layers))

        def spread(x: Real) -> Array:
            beyond = jnp.maximum(jnp.expand_dims(x, -1) - place, 0)
            layer = jnp.log1p(beyond / width) - jnp.log1p(beyond / (place + width))
            return jnp.log1p(x / finest) + _EVEN * x / (x + focus) + 1.5 * layer.sum(-1)

        def stretch(x: Vector) -> Array:
            return used * spread(x) / spread(end) + (1 - used) * jnp.minimum(x / finest, 1)

        def is_below_edge(log: Tensor) -> Array:
            return stretch(finest * jnp.expm1(log)) * count <= np.arange(count + 1)

        logs = bisected(is_below_edge, jnp.zeros(count + 1), jnp.log1p(end / finest), 44)
        edges = _moved_to(anchors, finest * jnp.expm1(logs) * (top / end), stretch, end)
        return cls(edges.at[0].set(0).at[-1].set(top))

    @property
    def widths(self) -> Array:
        return jnp.diff(self.edges)

    def points(self, inset: float = 0.0) -> Array:
        """The nodes, by block. An `inset` moves the outer ones off the edges, where coefficients may jump."""
        return self.edges[:-1, None] + self.widths[:, None] * np.clip(NODES, inset, 1 - inset)

    def integral_to(self, x: Vector) -> Array:
        """A row for each x, which turns the nodal derivatives into V(x) - V(0)."""
        t = (x[:, None] - self.edges[:-1]) / self.widths
        # A point on an edge belongs to the block above it, and the top to the last, so that a derivative counts once.
        is_passed = jnp.greater_equal(x[:, None], self.edges[1:]).at[:, -1].set(x > self.edges[-1])
        t = jnp.where(is_passed, 1, jnp.where(x[:, None] < self.edges[:-1], 0, t))[..., None]
        integrals = t * _polynomials(_TO_POWERS / (_POWERS[:, None] + 1), t)
        return (self.widths[:, None] * integrals).reshape(len(x), -1)

    def projected_tail(self, stop_loss: Callable[[Real], Tensor], cap: Scalar) -> Array:
        """At the nodes, the quintics nearest to the tail. They keep its mass where it jumps inside a block."""
        left, widths = self.edges[:-1], self.widths
        cuts = jnp.clip(cap - left, 0, widths)[:, None] * np.r_[0, 2.0 ** np.arange(-8, 1)]
        nodes, weights = gauss(ORDER)
        t = (cuts[:, :-1, None] + jnp.diff(cuts)[..., None] * nodes) / widths[:, None, None]
        falls = stop_loss(left[:, None, None] + widths[:, None, None] * t) * weights * jnp.diff(cuts)[..., None]
        inner = _against_derivatives(falls / widths[:, None, None], t)
        at_edges = stop_loss(self.edges)[:, None]
        moments = inner + np.eye(ORDER)[0] * at_edges[:-1] - np.eye(ORDER)[-1] * at_edges[1:]
        return moments @ _PROJECTION / widths[:, None]

    def convolution(
        self, stop_loss: Callable[[Real], Tensor], tail: Callable[[Real], Tensor], cap: Scalar, kink: Scalar | None
    ) -> Array:
        """A row for each node x, which turns the nodal derivatives into the integral of P(Y > x - z) v(z) up to x.

        Integration by parts leaves only the stop-loss function to the quadrature. It is 0 from `cap` on. A block so
        far from x that the `tail` is nearly constant over it takes Lobatto's rule instead.
        """
        x, count = self.points().ravel(), len(self.widths)
        own = np.repeat(np.arange(count), ORDER)
        nodes, weights = gauss(ORDER)

        def by_parts(offset: Array, width: Array, fractions: np.ndarray) -> Array:
            near, far = jnp.clip(offset - width, 0, cap), jnp.clip(offset, 0, cap)
            # The kink joins the cuts in its place, with no sorting.
            below, above = (
                near[..., None] + (far - near)[..., None] * ends for ends in (np.r_[0, fractions], np.r_[fractions, 1])
            )
            cuts = above[..., :-1] if kink is None else jnp.clip(kink, below, above)
            y = cuts[..., :-1, None] + jnp.diff(cuts)[..., None] * nodes
            weighted = stop_loss(y) * weights * (jnp.diff(cuts) / width[..., None])[..., None]
            inner = _against_derivatives(weighted, (offset[..., None, None] - y) / width[..., None, None])
            reached = _polynomials(_TO_POWERS, jnp.clip(offset / width, 0, 1)[..., None])
            at_near, at_far = stop_loss(jnp.stack([near, far])[..., None])
            return reached * at_near - np.eye(ORDER)[0] * at_far - inner

        lag = own[:, None] - np.arange(count)
        node, block = np.nonzero(lag > 1)
        offsets, widths = x[node] - self.edges[block], self.widths[block]
        tails = tail(x[node, None] - self.points()[block])
        is_level = (widths < _NARROW * offsets) & (tails[:, 0] >= 0.99 * tails[:, -1])
        by_lobatto = widths[:, None] * WEIGHTS * tails
        distant = jnp.where(is_level[:, None], by_lobatto, by_parts(offsets, widths, np.array([0.0, 1.0])))

        # The node's own block and the one before may be far wider than a claim, so they get shrinking panels.
        # On few blocks, whose own error is larger, those shrink faster.
        panels = np.r_[0, 2.0 ** np.arange(-26, 1, 1 if count > 32 else 2)]
        near_node, near_block = np.nonzero((lag == 0) | (lag == 1))
        close = by_parts(x[near_node] - self.edges[near_block], self.widths[near_block], panels)

        # The blocks above a node add nothing, and take the first entry.
        entries, place = jnp.concatenate([jnp.zeros((1, ORDER)), distant, close]), np.zeros(lag.shape, np.int32)
        place[np.r_[node, near_node], np.r_[block, near_block]] = np.arange(1, len(entries))
        return entries[place].reshape(len(x), -1)

    def convolution_at_top(self, kernel: Callable[[Real], Tensor]) -> Array:
        """The row that turns the nodal derivatives into the integral of kernel(top - z) v(z), on panels that shrink."""
        cuts, (nodes, weights) = np.r_[0, 2.0 ** np.arange(-40, 1)], gauss(ORDER)
        from_right = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
        basis = np.vander(1 - from_right, ORDER, increasing=True) @ _TO_POWERS
        distances = (self.edges[-1] - self.edges[1:])[:, None] + self.widths[:, None] * from_right
        weighted = kernel(distances) * np.outer(np.diff(cuts), weights).ravel()
        return (self.widths[:, None] * (weighted @ basis)).ravel()


def _moved_to(anchors: Anchors, edges: Vector, stretch: Callable[[Vector], Array], end: Scalar) -> Array:
    """An edge goes to the first anchor that is nearest to it. A rough one that loses then asks for the next edge."""
    places, count = jnp.concatenate(anchors), len(edges) - 1
    nearest = jnp.clip(jnp.round(count * stretch(jnp.minimum(lax.stop_gradient(places), end))), 1, count - 1)
    is_inside, numbers = (places > 0) & (places < end * (1 - 1e-9)), np.arange(count + 1)[:, None]
    asks = is_inside & (nearest == numbers)
    edges = _given_to_the_first(asks, places, edges)
    gaps = places - edges[nearest.astype(int)]
    has_lost = is_inside & (jnp.abs(gaps) > _NARROW * places) & (np.arange(len(places)) < len(anchors.rough))
    is_free = ~asks.any(1, keepdims=True)
    return _given_to_the_first(has_lost & is_free & (nearest + jnp.sign(gaps) == numbers), places, edges)


def _given_to_the_first(asks: Tensor, anchors: Vector, edges: Vector) -> Array:
    """`asks` is by edge and anchor."""
    return jnp.where(asks.any(1), anchors[jnp.argmax(asks, axis=1)], edges)


def _polynomials(coefficients: np.ndarray, t: Array) -> Array:
    """By Horner's rule, with a column of coefficients for each, from the constant up."""
    return functools.reduce(lambda inner, row: inner * t + row, coefficients[-2::-1], jnp.asarray(coefficients[-1]))


def _against_derivatives(weighted: Array, t: Array) -> Array:
    """Over the last two axes, the sum of `weighted` times the derivative at t of each node's polynomial."""
    return jnp.stack([(weighted * t**power).sum((-2, -1)) for power in range(ORDER - 1)], axis=-1) @ _DERIVATIVES
