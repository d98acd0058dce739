"""A histogram on a grid: what every method scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number
from entropy_cli.core.records import lazy
from entropy_cli.stats.grid import Grid


@dataclass
class Tally:
    """Per level: the pixels' number, highest value, and summed positions and squares. Tallies add with `+`."""

    counts: Array
    tops: Array
    sums: Floats
    squares: Floats

    @staticmethod
    def empty(grid: Grid) -> Tally:
        exact = np.float64 if not grid.whole else np.uint64 if grid.high >= 2**63 else np.int64
        zeros = np.zeros(grid.size)
        return Tally(zeros.astype(np.int64), np.full(grid.size, grid.low, exact), zeros, zeros.copy())

    def add(self, grid: Grid, values: Array, counts: Array | None = None) -> None:
        """Take in one-dimensional values, each once or `counts` times."""
        index, positions = grid.index(values).astype(np.intp), grid.positions(values)
        weighted = positions if counts is None else positions * counts
        np.add.at(self.counts, index, 1 if counts is None else counts)
        np.maximum.at(self.tops, index, values.astype(self.tops.dtype))
        self.sums += np.bincount(index, weighted, grid.size)
        self.squares += np.bincount(index, weighted * positions, grid.size)

    def __add__(self, other: Tally) -> Tally:
        tops = np.maximum(self.tops, other.tops)
        return Tally(self.counts + other.counts, tops, self.sums + other.sums, self.squares + other.squares)


@dataclass(frozen=True)
class Levels:
    """One entry per level, in rising order. Level i stands for the value `grid.low + grid.width * positions[i]`."""

    grid: Grid
    limits: tuple[Number, Number]  # black and white of the pixel type
    counts: Floats  # smoothed, if that was asked for
    pixels: Array  # the counts as they are
    positions: Floats  # in level widths above the lowest value; a bin stands at the mean of its pixels
    tops: Array  # the threshold that ends a class at this level
    statistic: Array  # what the method asked for beyond the histogram, with the levels along the first axis

    @staticmethod
    def of(grid: Grid, tally: Tally, limits: tuple[Number, Number], statistic: Array | None = None) -> Levels:
        steps = np.arange(grid.size)
        if grid.kind == "dense":
            positions, tops = steps.astype(np.float64), steps.astype(tally.tops.dtype) + tally.tops[0]
        elif grid.values is not None:
            positions, tops = grid.positions(grid.values), tally.tops
        else:
            positions = np.where(tally.counts > 0, tally.sums / np.maximum(tally.counts, 1), steps + 0.5)
            tops = np.maximum.accumulate(tally.tops)
        extra = np.zeros(grid.size) if statistic is None else statistic
        return Levels(grid, limits, tally.counts.astype(np.float64), tally.counts, positions, tops, extra)

    def __len__(self) -> int:
        return len(self.counts)

    @lazy
    def shares(self) -> Floats:
        return self.counts / self.counts.sum()

    @lazy
    def mean_position(self) -> float:
        return float((self.shares * self.positions).sum())

    @property
    def deviations(self) -> Floats:
        """The positions less their mean, whose powers add up without cancelling."""
        return self.positions - self.mean_position

    def occupied(self) -> Levels:
        """Without the empty levels."""
        keep = self.counts > 0
        if keep.all():
            return self
        columns = self.counts, self.pixels, self.positions, self.tops, self.statistic
        return Levels(self.grid, self.limits, *(column[keep] for column in columns))

    def smoothed(self) -> Levels:
        """Kapur's eq. 22, within the data's own range. A sum per level is smoothed alike, so that means stay means."""

        def smooth(column: Array) -> Floats:
            return np.convolve(column, [1.0, 2.0, 3.0, 2.0, 1.0])[2:-2] / 9

        statistic = smooth(self.statistic) if self.statistic.ndim == 1 else self.statistic
        return replace(self, counts=smooth(self.counts), statistic=statistic)

    def magnitudes(self, from_minimum: bool = False) -> Floats:
        """The values in level widths above zero, or above the minimum if that is asked for or negative."""
        return self.positions + (0.0 if from_minimum else max(0.0, self.grid.low / self.grid.width))

    def margins(self) -> tuple[float, float]:
        """How many levels the pixel type has below the lowest value and above the highest."""
        grid = self.grid
        return max(0.0, (grid.low - self.limits[0]) / grid.width), max(0.0, (self.limits[1] - grid.high) / grid.width)

    def level_at(self, position: float) -> int:
        """The highest level at or below a position, allowing for rounding."""
        return max(0, int(np.searchsorted(self.positions, position + 1e-10, side="right")) - 1)


def crowded_bins(counts: Array, share: float) -> tuple[int, int] | None:
    """The first and last of the bins that hold all but the outer `share` of the pixels, if those are very few."""
    total = np.cumsum(counts)
    first, last = np.searchsorted(total, [total[-1] * share / 2, total[-1] * (1 - share / 2)]).tolist()
    return (first, last) if last - first < len(counts) / 512 else None
