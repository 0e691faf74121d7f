"""A line's claims of one year as point masses, which any cover can be applied to."""

from typing import NamedTuple

import numpy as np

from ruinjax.claims.law import Law
from ruinjax.core.kernels import in_pieces
from ruinjax.core.tracing import seen
from ruinjax.models.yearly.book import Business
from ruinjax.numerics.quadrature import gauss

_MOST_ATOMS = 200_000


class Points(NamedTuple):
    """Claims of these sizes at these rates. The first `atoms` of them are atoms of the law itself."""

    sizes: np.ndarray
    rates: np.ndarray
    atoms: int


class Discretiser:
    """Keeps each law's cells, since the years and the lattices of one problem share them."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, int, float], tuple[Law, Points]] = {}

    def of(self, source: Business, year: int, length: float, count: int, reach: float) -> Points:
        """With about `count` cells even in the size up to `reach`, and as many even in its logarithm."""
        key = id(source.law), count, reach
        if key not in self._known:
            self._known[key] = source.law, _cells(source.law, count, reach)
        sizes, masses, atoms = self._known[key][1]
        if not source.inflation:
            return Points(sizes, masses * source.rate * length, atoms)
        nodes, weights = gauss(
            max(count // 256, 4)
            if atoms and len(sizes) < 200
            else 2 + (abs(source.inflation) > 0.02) + 3 * (abs(source.inflation) > 0.3)
        )
        factors = (1 + source.inflation) ** ((year + nodes) * length)
        return Points(np.outer(factors, sizes).ravel(), np.outer(weights, masses).ravel() * source.rate * length, 0)


def _cells(law: Law, count: int, reach: float) -> Points:
    unit, (sizes, masses) = float(law.unit), law.atoms()
    if masses.sum() + 1 - in_pieces(law.tail, 0.0) > 1 - 1e-12 and not law.has_infinite_mass:
        return Points(sizes, masses, len(sizes))
    probes = unit * 2.0 ** np.arange(-40, 80, 0.125)
    tails = in_pieces(law.tail, probes)
    top = min(probes[min(int(np.sum(tails > 1e-22)), len(probes) - 1)], max(1e4 * reach, 1e4 * unit))
    # Cells are even in a blend of the probability and the logarithm of the size.
    progress = np.arcsinh(probes / unit * 30) + 8 * (1 - np.minimum(tails, 1))
    blend = np.interp(np.linspace(0, np.interp(top, probes, progress), count), progress, probes)
    breaks = np.unique(seen(law.breaks()))[:_MOST_ATOMS]
    edges = np.unique(
        np.r_[probes[0] * law.has_infinite_mass, blend, np.linspace(0, min(top, reach), count)[1:], breaks]
    )
    at = np.searchsorted(sizes, edges, side="right")
    atom_tail, atom_sum = (np.append(np.cumsum(part[::-1])[::-1], 0)[at] for part in (masses, masses * sizes))
    whole_tail = in_pieces(law.tail, edges * (1 + 1e-15))
    tail, mean_above = whole_tail - atom_tail, in_pieces(law.stop_loss, edges) + edges * whole_tail - atom_sum
    mass, moment = -np.diff(tail, append=0), -np.diff(mean_above, append=0)
    is_used = mass > 1e-15 * whole_tail
    centres = np.clip(moment[is_used] / mass[is_used], edges[is_used], np.append(edges[1:], 1e30 * unit)[is_used])
    return Points(np.r_[sizes, centres], np.r_[masses, mass[is_used]], len(sizes))
