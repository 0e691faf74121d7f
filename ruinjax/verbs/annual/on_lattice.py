"""Quantiles, tail means and shares of a year's loss, from its lattice."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ruinjax.core.errors import wrong
from ruinjax.models.yearly.book import Book
from ruinjax.models.yearly.loss import BookPeriod, Loss
from ruinjax.models.yearly.points import Discretiser
from ruinjax.numerics.compound import Circle
from ruinjax.verbs.annual.figures import Figure


def _window(period: BookPeriod, level: float) -> float:
    """An amount a little above the quantile."""
    top = period.lowest + 4 * sum(float(s.law.unit) * (1 + math.sqrt(s.rate)) for s in period.book.sources)
    for _ in range(60):
        loss = period.on(period.width(top) / 1000, 1024, 1)
        below = np.cumsum(loss.all_masses())[loss.amounts <= top]
        if len(below) and below[-1] > level + 0.1 * (1 - level):
            return float(max(loss.amounts[np.argmax(below > level + 0.1 * (1 - level))] + 30 * loss.step, 1e-3 * top))
        top = period.lowest + 2.5 * (top - period.lowest)
    raise wrong("level", level, "lies beyond any lattice for these claims")


def _quantile(loss: Loss, level: float) -> float:
    if loss.is_exact:
        return float(loss.amounts[np.argmax(np.cumsum(loss.all_masses()) >= level - 1e-11)])
    edges, below = loss.amounts + loss.step / 2, np.maximum.accumulate(np.cumsum(loss.masses))
    low, high = float(edges[0] - loss.step), float(edges[-1])
    for _ in range(60):
        middle = (low + high) / 2
        is_met = np.interp(middle, edges, below) + loss.atom_masses @ (loss.atoms <= middle) >= level
        low, high = (low, middle) if is_met else (middle, high)
    return max(high, 0.0)


def quantile_and_tail_mean(period: BookPeriod, level: float, mean: Figure) -> tuple[Figure, Figure]:
    top = _window(period, level)
    size = 2**16 if period.entries == 1 else max(2**22 >> period.entries.bit_length(), 1024)
    exact = period.exactly(top)
    losses = (
        [exact] * 2 if exact else [period.on(period.width(top) / (size // k - 16), size // k, 4 // k) for k in (1, 2)]
    )
    quantiles = [_quantile(loss, level) for loss in losses]
    short = [loss.mean_of(lambda x, q=q: np.maximum(q - x, 0)) for loss, q in zip(losses, quantiles, strict=True)]  # type: ignore[misc]
    means = [q + (mean.value - q + below) / (1 - level) for q, below in zip(quantiles, short, strict=True)]
    noise = max(abs(_quantile(losses[0], level + side * losses[0].rounding) - quantiles[0]) for side in (-1, 1))
    doubt = 2 * abs(quantiles[0] - quantiles[1]) + noise + (0 if exact else losses[0].step / 20 + 1e-7 * top)
    spread = 2 * abs(means[0] - means[1]) + (mean.error + (losses[0].rounding + 1e-10) * top) / (1 - level) + doubt / 10
    return Figure(quantiles[0], doubt), Figure(means[0], spread if math.isfinite(means[0]) else 0.0)


def tail_shares(book: Book, year: int, level: float, means: Sequence[float], cells: Discretiser) -> list[Figure]:
    """E[line | total in the tail], from the mean of the line less its mean below the quantile."""
    whole = BookPeriod(dataclasses.replace(book, stages=()), year, cells=cells)
    lines = [BookPeriod(Book((source,)), year, cells=cells) for source in book.sources]
    lows = [BookPeriod(Book((source,), shock=book.shock), year, cells=cells).lows[0] for source in book.sources]
    width = whole.width(_window(whole, level)) + whole.lowest - sum(lows)

    def on(size: int, fineness: int) -> np.ndarray:
        circle, step = Circle(size), width / (size - 16 - 4 * len(lines))
        parts = [
            line.transform(line.groups[0], low, circle, step, fineness, None)[0]
            for line, low in zip(lines, lows, strict=True)
        ]
        total, weighted, first = (
            np.zeros(size),
            np.zeros((len(lines), size)),
            math.floor(min(whole.lowest, sum(lows)) / step) - 4 * len(lines),
        )
        for factor, weight in zip(*whole.shocks(fineness, True), strict=True):
            spectra, starts = zip(*(part(factor) for part in parts), strict=True)
            before, after = (np.cumprod([np.ones(size + 1), *order[:-1]], axis=0) for order in (spectra, spectra[::-1]))
            shift = weight * np.exp((sum(starts) - first) * circle.log_z)
            total += circle.masses(before[-1] * spectra[-1] * shift)
            for index, (spectrum, start) in enumerate(zip(spectra, starts, strict=True)):
                own = circle.transform(circle.masses(spectrum) * (start + np.arange(size)) * step)
                weighted[index] += circle.masses(own * before[index] * after[-1 - index] * shift)
        below = np.maximum.accumulate(np.cumsum(total))
        tails = np.array(
            [mean - np.interp(level, below, np.cumsum(row)) for mean, row in zip(means, weighted, strict=True)]
        )
        return tails / tails.sum()

    size = 2**14 if whole.entries == 1 else max(2**20 >> whole.entries.bit_length(), 1024)
    fine, coarse = on(size, 4), on(size // 2, 2)
    return [Figure(float(a), float(2 * abs(a - b) + 1e-7)) for a, b in zip(fine, coarse, strict=True)]
