"""A tower with yearly terms: the joint law of the claims kept and of each layer's total, by FFT on more axes.

A layer's effect on the year is a straight line in its total B, which is added claim by claim, plus a remainder that
is constant from some total on. So its axis need only reach that far.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ruinjax.core.types import Tensor
from ruinjax.models.yearly.book import Placed, Stage
from ruinjax.numerics.compound import Circle, cubic_weights

MOST_AXES = 3
# Over twice an axis. Wrap-around is exp(-16) of the chance of twice its length.
_DAMPING = 16.0
_CELLS = {1: 64, 2: 24, 3: 8}


class Measure(NamedTuple):
    """What is added up: this many times the claims, the recoveries and, at these prices, reinstatement premiums."""

    claims: float = 1.0
    recoveries: float = -1.0
    prices: Mapping[int, float] | None = None

    def effect(self, one: Placed, total: np.ndarray) -> Tensor:
        price = 0.0 if self.prices is None else self.prices[one.number]
        return self.recoveries * one.cover.placed * one.cover.paid(total) + price * one.cover.reinstated(total)


class Axis(NamedTuple):
    one: Placed
    slope: float
    step: float
    remainders: np.ndarray
    """At each node; the last holds from there on."""


def end_of(one: Placed) -> float:
    """The total from which the layer's effect is a straight line."""
    low, high = one.cover.span
    return float(high if high < math.inf else low)


def slope_of(one: Placed, measure: Measure) -> float:
    width = max(end_of(one), 1.0)
    return float(np.diff(measure.effect(one, end_of(one) + np.array([0, width])))[0] / width)


def axes_of(tower: Stage, measure: Measure, fineness: int, units: Mapping[int, float] | None = None) -> list[Axis]:
    """`fineness` is 4 on the usual lattice. A whole limit is a whole number of steps, unless `units` gives them."""
    curved, axes = [one for one in tower if end_of(one) > 0], []
    for one in curved:
        end, slope = end_of(one), slope_of(one, measure)
        whole = min(float(one.cover.loss(np.asarray(1e99))), end)
        step = (
            whole / max(round(_CELLS[len(curved)] / 4 * whole / end), 1) / fineness
            if whole > end / 32
            else end / 16 / fineness
        )
        step = step if units is None else units[one.number]
        totals = step * np.arange(math.ceil(end / step - 1e-9) + 1)
        axes.append(Axis(one, slope, step, np.asarray(measure.effect(one, totals)) - slope * totals))
    return axes


def marginal_exponents(
    circle: Circle, step: float, added: np.ndarray, seen: np.ndarray, rates: np.ndarray, axes: Sequence[Axis]
) -> list[np.ndarray]:
    """For each of the `subsets` of the axes, the sum of rate (z^added w^loss - 1), with the axes of w before that of z.

    A loss is split between two nodes. The claim moves with it, so that what the first recoveries leave stays exact.
    """
    position, losses = added / step, [np.asarray(axis.one.cover.loss(seen)) / axis.step for axis in axes]
    is_hit = (sum(losses, 0 * seen) > 0) & (position < circle.size)
    if not is_hit.any():
        return [circle.exponent(position, rates)] * 2 ** len(axes)
    corners, width = [], 2 * circle.size
    for sides in itertools.product((0, 1), repeat=len(axes)):
        moved, share, nodes = position[is_hit], rates[is_hit], {}
        for side, loss, axis in zip(sides, losses, axes, strict=True):
            place = np.minimum(loss[is_hit], len(axis.remainders))
            nodes[axis.one] = node = np.floor(place + 1e-9).astype(int) + side
            moved = moved + min(axis.remainders[1] - axis.remainders[0], 0) * (place - node) / step
            share = share * np.maximum(1 - np.abs(place - node), 0)
        corners.append((*cubic_weights(np.clip(moved, 0, circle.size + 3)), share, nodes))
    missed, found = circle.exponent(position[~is_hit], rates[~is_hit]) - rates[is_hit].sum(), []
    for chosen in subsets(axes):
        shape = [2 * len(axis.remainders) for axis in chosen]
        table = np.zeros(math.prod(shape) * width)
        for places, weights, share, nodes in corners:
            index = np.zeros(len(share), int)
            for axis, length in zip(chosen, shape, strict=True):
                node = nodes[axis.one]
                index, share = (
                    index * length + np.minimum(node, length - 1),
                    share * np.exp(-_DAMPING * node / length) * (node < length // 2),
                )
            table += np.bincount((index * width + places % width).ravel(), (weights * share).ravel(), len(table))
        found.append(missed + np.fft.fftn(circle.transform(table.reshape(*shape, width)), axes=range(len(chosen))))
    return found


def subsets(axes: Sequence[Axis]) -> list[tuple[Axis, ...]]:
    return [chosen for count in range(len(axes) + 1) for chosen in itertools.combinations(axes, count)]


def shifts(circle: Circle, positions: np.ndarray) -> np.ndarray:
    """The transform of each position, spread over its nearest nodes."""
    nodes, weights = cubic_weights(positions)
    return np.exp(nodes[1][:, None] * circle.log_z) * (weights.T @ np.exp(np.arange(-1, 3)[:, None] * circle.log_z))


def with_remainders(
    spectra: Sequence[np.ndarray], axes: Sequence[Axis], phases: Mapping[Placed, np.ndarray]
) -> np.ndarray:
    """The transform of the whole, from the joint ones of each subset of the layers.

    Each layer brings the phase of its last remainder, plus what that of each node differs from it.
    """
    total = np.zeros(len(spectra[0]), complex)
    for chosen, spectrum in zip(subsets(axes), spectra, strict=True):
        for axis in chosen:
            count, own = len(axis.remainders), phases[axis.one]
            if spectrum.ndim == 1 or len(spectrum) != 2 * count:
                spectrum = spectrum * (own[0] - own[-1])
                continue
            masses = np.fft.ifft(spectrum, axis=0)[:count]
            spectrum = np.einsum(
                "b...k,bk->...k", masses, (own - own[-1]) * np.exp(_DAMPING * np.arange(count) / (2 * count))[:, None]
            )
        total += spectrum * math.prod(
            phases[axis.one][-1] for axis in axes if all(axis is not other for other in chosen)
        )
    return total
