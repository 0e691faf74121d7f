"""The atoms of the claims: the sizes y with P(Y = y) > 0. They lie among the breaks of the law."""

from collections.abc import Callable
from typing import NamedTuple

from ruinjax.claims.law import Law
from ruinjax.core.arrays import xp
from ruinjax.core.tracing import outside_the_trace
from ruinjax.core.types import Real, Scalar, Vector
from ruinjax.models.net import NetProcess

TIE = 1e-12
"""Amounts that differ by less than this part are the same, so that three times 0.1 is a tie with 0.3."""
LEAST_MASS = 1e-9
"""Less than this at a break is rounding, and no atom."""


class Atoms(NamedTuple):
    sizes: Vector
    masses: Vector

    def heaviest(self, count: int) -> "Atoms":
        order = xp.argsort(-self.masses)[:count]
        return Atoms(self.sizes[order], self.masses[order])


def mass_at(tail: Callable[[Real], Real], sizes: Real, within: float = TIE) -> Vector:
    """The chance of a claim that is `within` this part of each size."""
    return xp.asarray(tail(sizes * (1 - within)) - tail(sizes * (1 + within)))


def atoms_of(claims: Law | NetProcess) -> Atoms:
    """One for each break, in order of size. A kink has no mass, nor has a break that is listed again."""
    breaks = xp.asarray(claims.breaks())
    sizes = xp.sort(xp.where(xp.isfinite(breaks), breaks, 0))
    is_new = xp.diff(sizes, prepend=0) > TIE * sizes
    return Atoms(sizes, xp.where(is_new, mass_at(claims.tail, sizes), 0))


def main_break(net: NetProcess, below: Scalar) -> Scalar:
    """The break that a grid on [0, below] should pass through, which is the heaviest atom; 0 if there is none."""
    points = net.breaks()
    if not len(points):
        return 0.0
    points = xp.where((points < below) & (points <= net.ceiling), points, 0)
    # Over this width a kink has some mass too.
    masses = xp.where(points > 0, mass_at(net.tail, points, 1e-9), 0)
    return xp.append(points, 0)[xp.argmax(xp.append(masses, 1e-300))]


@outside_the_trace
def has_only_atoms(law: Law) -> bool:
    """For a law whose numbers are known."""
    _, masses = law.atoms()
    return len(masses) > 0 and bool(masses.sum() > law.tail(0.0) - 1e-12)
