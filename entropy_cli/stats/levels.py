"""The histogram on a grid of levels, which every method scores, and the tally of pixels from which it is made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number
from entropy_cli.core.records import frozen_record, lazy
from entropy_cli.stats.grid import Grid

_CROWDING_RATIO = 512  # the bins are crowded if the bulk of the pixels lies in fewer than one in this many


@dataclass
class Tally:
    """Running totals of the pixels in each level of a grid, as arrays of shape (levels,). Tallies add with `+`."""

    counts: Array  # the number of pixels
    tops: Array  # their highest value; the grid's lowest in an empty level
    sums: Floats  # of their positions, in level widths above the lowest value
    squares: Floats  # the sum of those positions' squares

    @staticmethod
    def from_grid(grid: Grid) -> Tally:
        """Return zeroed totals for each of the grid's bins, whose maxima `tops` have a type that holds its values."""
        exact_type = np.float64 if not grid.whole else np.uint64 if grid.high >= 2**63 else np.int64
        zeros = np.zeros(grid.size)
        return Tally(zeros.astype(np.int64), np.full(grid.size, grid.low, exact_type), zeros, zeros.copy())

    def add(self, grid: Grid, values: Array, counts: Array | None = None) -> None:
        """Add 1-D values to their bins' counts, maxima and sums, in place, each once or `counts` times."""
        index, positions = grid.index(values).astype(np.intp), grid.positions(values)
        weighted = positions if counts is None else positions * counts
        np.add.at(self.counts, index, 1 if counts is None else counts)
        np.maximum.at(self.tops, index, values.astype(self.tops.dtype))
        self.sums += np.bincount(index, weighted, grid.size)
        self.squares += np.bincount(index, weighted * positions, grid.size)

    def __add__(self, other: Tally) -> Tally:
        """Return the tally of both sets of pixels together, which must be on the same grid."""
        tops = np.maximum(self.tops, other.tops)
        return Tally(self.counts + other.counts, tops, self.sums + other.sums, self.squares + other.squares)


@frozen_record
class Levels:
    """The histogram that a method scores: arrays with an entry per level, in rising order of value.

    A level is one value or one bin. Level i stands for the value `grid.low + grid.width * positions[i]`. A method gets
    only the occupied levels, unless it is declared with `dense=True`.

    Attributes
    ----------
    grid : Grid
        How values map to levels. `grid.low` and `grid.high` are the extreme values, and `grid.width` is a level's
        width in the image's units.
    limits : tuple of two numbers
        Black and white of the pixel type.
    counts : ndarray of float64
        Each level's number of pixels; smoothed, with `--smooth`.
    pixels : ndarray of int64
        Each level's number of pixels, never smoothed.
    positions : ndarray of float64
        How many level widths each level lies above the lowest value. A bin stands at the mean of its pixels.
    tops : ndarray
        The threshold, in the image's units, that ends a class at each level.
    statistic : ndarray
        What the method asked for beyond the histogram, with the levels along the first axis; otherwise zeros.

    Examples
    --------
    Methods are handed their levels. These are built by hand, for three pixels of 10 and one of 14:

    >>> import numpy as np
    >>> from entropy_cli.plugin import Levels
    >>> from entropy_cli.stats.grid import Grid
    >>> grid = Grid("dense", size=5, low=10, high=14, width=1.0, whole=True)
    >>> pixels, values = np.array([3, 1]), np.array([10, 14])
    >>> levels = Levels(grid, (0, 255), pixels.astype(float), pixels, values - 10.0, values, np.zeros(2))
    >>> levels.shares.tolist(), levels.mean_position
    ([0.75, 0.25], 1.0)
    """

    grid: Grid
    limits: tuple[Number, Number]
    counts: Floats
    pixels: Array
    positions: Floats
    tops: Array
    statistic: Array

    @staticmethod
    def of(grid: Grid, tally: Tally, limits: tuple[Number, Number], statistic: Array | None = None) -> Levels:
        """Return the histogram that a method scores, empty bins included, from the bins' totals and any `statistic`."""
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
        """Return each level's fraction of the pixels, the p of the papers. They add up to 1."""
        return self.counts / self.counts.sum()

    @lazy
    def mean_position(self) -> float:
        """Return the pixels' mean, in level widths above the lowest value."""
        return float((self.shares * self.positions).sum())

    @property
    def deviations(self) -> Floats:
        """Return how far each histogram level lies above the pixels' mean, in bin widths.

        Moments about the mean lose little to cancellation.
        """
        return self.positions - self.mean_position

    def occupied(self) -> Levels:
        """Return this histogram without its empty levels."""
        is_occupied = self.counts > 0
        if is_occupied.all():
            return self
        columns = self.counts, self.pixels, self.positions, self.tops, self.statistic
        return Levels(self.grid, self.limits, *(column[is_occupied] for column in columns))

    def smoothed(self) -> Levels:
        """Return these levels with `counts` smoothed by Kapur's eq. 22, within the data's range.

        A statistic that is a sum per level is smoothed alike, so that dividing it by the counts still gives a mean.
        """

        def smooth(column: Array) -> Floats:
            """Return the running mean with the weights 1 2 3 2 1, taking zeros beyond the ends."""
            return np.convolve(column, [1.0, 2.0, 3.0, 2.0, 1.0])[2:-2] / 9

        statistic = smooth(self.statistic) if self.statistic.ndim == 1 else self.statistic
        return replace(self, counts=smooth(self.counts), statistic=statistic)

    def magnitudes(self, from_minimum: bool = False) -> Floats:
        """Return each histogram level's value, in bin widths above zero.

        They are measured from the lowest value instead if that is negative, or with `from_minimum`.
        """
        return self.positions + (0.0 if from_minimum else max(0.0, self.grid.low / self.grid.width))

    def margins(self) -> tuple[float, float]:
        """Return how many levels the pixel type has room for below the lowest value, and above the highest."""
        grid = self.grid
        return max(0.0, (grid.low - self.limits[0]) / grid.width), max(0.0, (self.limits[1] - grid.high) / grid.width)

    def level_at(self, position: float) -> int:
        """Return the index of the highest level at or below a position, allowing for rounding; 0 if there is none.

        `position` is in bin widths above the histogram's lowest value.
        """
        return max(0, int(np.searchsorted(self.positions, position + 1e-10, side="right")) - 1)


def find_crowded_bins(counts: Array, tail_fraction: float) -> tuple[int, int] | None:
    """Return the first and last of the bins that hold the bulk of the pixels, if they are very few; otherwise None.

    The bulk is all but `tail_fraction` of the pixels, half of which is taken from each end.
    """
    cumulative = np.cumsum(counts)
    first, last = np.searchsorted(
        cumulative, [cumulative[-1] * tail_fraction / 2, cumulative[-1] * (1 - tail_fraction / 2)]
    ).tolist()
    return (first, last) if last - first < len(counts) / _CROWDING_RATIO else None
