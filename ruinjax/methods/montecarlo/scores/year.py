"""The claims of a path, before and after cover."""

from typing import NamedTuple

import jax.numpy as jnp

from ruinjax.core.types import Lanes
from ruinjax.methods.montecarlo.dynamics.path import Move, Path
from ruinjax.methods.montecarlo.scores.score import Score
from ruinjax.numerics.random import Source


class Totals(NamedTuple):
    gross: Lanes
    net: Lanes
    outgo: Lanes
    """The net claims and all reinstatement premiums."""


class Claims(Score):
    def start(self, first: Move, source: Source) -> Totals:
        return Totals(*[jnp.zeros_like(first.path.time)] * 3)

    def update(self, notes: Totals, move: Move) -> Totals:
        if move.arrival is None:
            return notes
        gross = notes.gross + jnp.where(move.came, move.arrival.size, 0)
        return Totals(gross, notes.net + move.claim, notes.outgo + move.stretch.end - move.path.surplus)

    def outcome(self, notes: Totals, path: Path) -> Totals:
        return notes
