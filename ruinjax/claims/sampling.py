"""Samplers without rejection, so that lanes in lockstep never wait for one another."""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ruinjax.core.kernels import in_pieces
from ruinjax.core.types import Lanes, Matrix, Real, Scalar
from ruinjax.numerics.quadrature import gauss
from ruinjax.numerics.random import Source

Tail = Callable[[np.ndarray], Real]
_PROBES = 4096


class Sampler(eqx.Module):
    @abc.abstractmethod
    def draw(self, source: Source) -> Lanes: ...


class _Invertible(Protocol):
    def inverse_tail(self, p: Real) -> Real: ...


class Inversion(Sampler):
    law: _Invertible

    def draw(self, source: Source) -> Lanes:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, source.dtype), self.law).inverse_tail(source.fine())


class Fixed(Sampler):
    size: Scalar

    def draw(self, source: Source) -> Lanes:
        return jnp.full((source.steps, len(source.states)), self.size, float)


class AliasTable(Sampler):
    """Walker's alias method over cells. A row holds a threshold and the left end and width of two cells."""

    rows: Matrix
    is_exact: bool = eqx.field(static=True, default=False)
    """Whether sizes keep double precision in any case, as atoms need for their sums to tie."""

    def draw(self, source: Source) -> Lanes:
        position = source.coarse() * len(self.rows)
        index = position.astype(jnp.int32)
        row = jnp.asarray(self.rows, float if self.is_exact else source.dtype).at[index].get(mode="promise_in_bounds")
        own = source.fine() < row[..., 0]
        return jnp.where(own, row[..., 1], row[..., 3]) + jnp.where(own, row[..., 2], row[..., 4]) * (position - index)


class Cells(NamedTuple):
    """A law as a mixture of uniforms, each with the exact probability and mean of the cell it stands in."""

    mass: np.ndarray
    left: np.ndarray
    width: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        return self.left + self.width / 2

    def log_tilted_mass(self, theta: float) -> np.ndarray:
        half = np.maximum(np.abs(theta) * self.width / 2, 1e-100)
        return np.log(self.mass) + theta * self.centre + half + np.log(-np.expm1(-2 * half) / (2 * half))

    def log_mgf(self, theta: float) -> float:
        return float(np.logaddexp.reduce(self.log_tilted_mass(theta)))

    def tilted(self, theta: float) -> "Cells":
        """The cells of exp(theta x) F(dx), normalised."""
        logs = self.log_tilted_mass(theta)
        mass = np.exp(logs - logs.max())
        shift = np.clip(theta * self.width**2 / 12, -self.width / 2, self.width / 2)
        return Cells(mass / mass.sum(), self.left + 2 * np.maximum(shift, 0), self.width - 2 * np.abs(shift))

    def padded(self, least: int = 4096) -> "Cells":
        size = max(least, 1 << (len(self.mass) - 1).bit_length())
        return Cells(*(np.pad(part, (0, size - len(part))) for part in self))

    def alias_table(self) -> AliasTable:
        mass, left, width = self.padded()
        height, alias = aliases(mass)
        has_atoms = mass[width <= 1e-12 * left].sum() > 1e-9
        return AliasTable(np.stack([height, left, width, left[alias], width[alias]], axis=1), bool(has_atoms))


def aliases(mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of equally likely slots, the chance that it stands for itself, and what it stands for otherwise."""
    height, alias = (mass * len(mass) / mass.sum()).tolist(), list(range(len(mass)))
    # Rare cells leave the stack first, so rounding in the remainder never falls on them.
    order = np.argsort(-mass).tolist()
    short, tall = [i for i in order if height[i] < 1], [i for i in order if height[i] >= 1]
    while short and tall:
        filled, donor = short.pop(), tall[-1]
        alias[filled] = donor
        height[donor] -= 1 - height[filled]
        if height[donor] < 1:
            short.append(tall.pop())
    return np.array(height), np.array(alias)


def cells(tail: Tail, scale: float, breaks: np.ndarray, least: float = 0.0, depth: float = 1e-18) -> Cells:
    """About 4,000 cells for X given X > least, down to where the tail has fallen by `depth`; atoms stay atoms."""

    survival = functools.partial(in_pieces, tail)
    total = survival(np.array([least]))[0]
    if total == 0:
        return Cells(np.ones(1), np.zeros(1), np.zeros(1))
    edges = np.geomspace(max(least, scale * 1e-14), scale * 1e25, _PROBES)
    levels = np.r_[np.linspace(0, 1, 1500)[1:-1], np.geomspace(depth, 0.1, 1000), 1 - np.geomspace(1e-9, 0.1, 200)]
    for _ in range(2):
        fallen = np.maximum.accumulate(-np.log(np.maximum(survival(edges) / total, 1e-305)))
        top = edges[min(int(np.searchsorted(fallen, -math.log(depth))), len(edges) - 1)]
        quantiles = np.exp(np.interp(-np.log(levels), fallen, np.log(edges)))
        edges = np.unique(np.r_[quantiles, np.geomspace(edges[0], top, 500), np.linspace(edges[0], top, 700)])
    breaks = np.unique(breaks[(breaks > least) & (breaks <= top)])
    edges = np.unique(np.r_[least, edges, breaks * (1 - 1e-13), breaks * (1 + 1e-13)])
    above, gaps = survival(edges), np.diff(edges)
    nodes, weights = gauss(3)
    mass = -np.diff(above)
    inside = (survival(edges[:-1, None] + gaps[:, None] * nodes) - above[1:, None]) @ weights
    kept = mass > 0
    centre = np.clip(inside[kept] / mass[kept], 0, 1)
    width = 2 * np.minimum(centre, 1 - centre) * gaps[kept]
    found = Cells(mass[kept], edges[:-1][kept] + centre * gaps[kept] - width / 2, width)
    # What lies beyond the last edge, and any mass at zero, become atoms.
    ends = Cells(np.array([above[-1], 0 if least else 1 - total]), np.array([edges[-1], 0]), np.zeros(2))
    joined = [np.r_[a, b[ends.mass > [0, 1e-12]]] for a, b in zip(found, ends, strict=True)]
    return Cells(joined[0] / joined[0].sum(), joined[1], joined[2])


def tabulate(tail: Tail, scale: float, breaks: np.ndarray) -> AliasTable:
    return cells(tail, scale, breaks).alias_table()
