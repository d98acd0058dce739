"""Two-dimensional histograms of a pixel's level against that of a neighbour, or against its window's mean level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Array, Band, Bools, Number, Plane, Strip
from entropy_cli.core.records import frozen_record
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.neighbourhoods import count_window_pixels, sum_windows

# A matrix grows with the square of the levels, so deep data is binned.
DEFAULT_PAIR_LEVELS = 256  # without `--bins`
MAX_PAIR_LEVELS = 4096  # the most that `--bins` can ask for


def _make_empty_matrix(grid: Grid) -> Array:
    """Return int64 zeros of shape (levels, levels)."""
    return np.zeros((grid.size, grid.size), np.int64)


def _index_levels(band: Band, grid: Grid) -> Array:
    """Return the index of each pixel's histogram bin, for a band of rows; a masked pixel gets the lowest.

    The unsigned type is wide enough to number every pair of levels.
    """
    return grid.index(grid.filled(band.strip)).astype(np.uint16 if grid.size <= 256 else np.uint32)


def _count_pairs(matrix: Array, first: Array, second: Array, keep: Bools | None) -> None:
    """Add 1 to `matrix[first, second]` for each pair of levels in two arrays of the same shape, in place.

    Only the pairs where `keep` is true count, or all if it is None.
    """
    codes = first * len(matrix) + second
    if keep is not None:  # sending the rest to entry 0 and taking them out again is faster than selecting
        codes *= keep
        matrix[0, 0] -= keep.size - np.count_nonzero(keep)
    entries = matrix.reshape(-1)
    if len(entries) <= codes.size:
        entries += np.bincount(codes.ravel(), minlength=len(entries))
    else:
        np.add.at(entries, codes.ravel(), 1)


@frozen_record
class Cooccurrence:
    """A statistic that a method can ask for: the co-occurrence matrix of neighbouring pixels' levels.

    The method gets it as `levels.statistic`, of shape (levels, levels). Entry (i, j) counts the pixels of level i whose
    right or lower neighbour has level j. A pair with a masked pixel does not count. Declare the method with
    `dense=True` and `max_levels=256`.

    Attributes
    ----------
    twice : bool
        Whether a pixel whose two neighbours have the same level counts for both. Chang's eq. 1 counts it once.
    halo : int
        The rows of context that a band needs; leave it at 1.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Cooccurrence, CutScores, method
    >>> @method("fewest-edges", statistic=lambda arguments: Cooccurrence(), dense=True, max_levels=256)
    ... def fewest_edges(levels):
    ...     pairs = levels.statistic + levels.statistic.T
    ...     return CutScores(np.array([-pairs[:end, end:].sum() for end in range(1, len(levels))], float))
    >>> fewest_edges.counts_pairs
    True
    """

    twice: bool = False
    halo: int = 1

    def empty(self, grid: Grid) -> Array:
        """Return the matrix for no pixels: zeros of shape (levels, levels)."""
        return _make_empty_matrix(grid)

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        """Add each pixel's pairs with its right and lower neighbour to the co-occurrence matrix `total`, in place.

        `band` is some rows of the image. Its rows of context serve only as neighbours.
        """
        levels, valid, core = _index_levels(band, grid), band.strip.valid, band.core
        keep_right = None if valid is None else valid[core, :-1] & valid[core, 1:]
        _count_pairs(total, levels[core, :-1], levels[core, 1:], keep_right)

        upper = slice(core.start, min(core.stop, len(levels) - 1))
        lower = slice(upper.start + 1, upper.stop + 1)
        keep_lower = np.ones(levels[upper].shape, bool) if valid is None else valid[upper] & valid[lower]
        if not self.twice:
            neighbours_differ = levels[upper, 1:] != levels[lower, :-1]
            keep_lower[:, :-1] &= neighbours_differ if valid is None else neighbours_differ | ~valid[upper, 1:]
        _count_pairs(total, levels[upper], levels[lower], keep_lower)


@frozen_record
class LocalMeans:
    """A statistic whose entry (i, j) counts the pixels of level i whose window's mean level, rounded, is j."""

    halo: int = 1  # the window's radius, in pixels

    def empty(self, grid: Grid) -> Array:
        """Return the matrix for no pixels: zeros of shape (levels, levels)."""
        return _make_empty_matrix(grid)

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        """Count each valid pixel into the 2-D histogram `total` of gray level against local mean, in place.

        `band` is some rows of the image. Its rows of context serve only as neighbours.
        """
        levels = _index_levels(band, grid)
        _count_pairs(
            total, levels[band.core], _compute_local_means(levels, band, self.halo), band.strip[band.core].valid
        )


@frozen_record
class LocalMeanCut:
    """A threshold on the mean level of the window around each pixel, which is the second axis of `LocalMeans`."""

    grid: Grid
    radius: int  # of the window, in pixels
    level: int  # the highest mean level of the lower class; -1 if that class has none

    @property
    def value(self) -> Number:
        """Return this threshold in the image's units."""
        grid = self.grid
        if grid.values is not None and self.level >= 0:
            return grid.values[self.level].item()
        return grid.low + grid.width * (self.level + 1 if grid.kind == "binned" else self.level)

    def move_to(self, value: Number) -> LocalMeanCut:
        """Return this threshold moved to the level that holds `value`, which is in the image's units.

        Beyond the grid's ends, all local means are above it, or none is.
        """
        grid = self.grid
        if value == self.value:
            return self
        if value < grid.low:
            return replace(self, level=-1)
        if grid.values is not None:
            return replace(self, level=int(np.searchsorted(grid.values, value, side="right")) - 1)
        return replace(self, level=int(grid.index(np.array([float(min(value, grid.high))]))[0]))

    def __str__(self) -> str:
        """Return the note about this threshold for a row's message."""
        return f"a local mean above {self.value:.6g} counts as above the threshold too"

    def make_mask(self, image: Plane) -> Plane:
        """Return a lazy boolean plane that is true where the local mean is above this threshold.

        The image need not be the one that the grid was made for.
        """

        def is_above(strip: Strip) -> Bools:
            """Return where a strip's local means are above the threshold, with its values clipped to the grid."""
            values = strip.filled().astype(np.float64).clip(self.grid.low, self.grid.high)
            band = Band(Strip(values, strip.valid), slice(0, len(strip)))
            return _compute_local_means(_index_levels(band, self.grid), band, self.radius) > self.level

        return image.map(is_above, bool, self.radius)


def _compute_local_means(levels: Array, band: Band, radius: int) -> Array:
    """Return the rounded mean of the valid `levels` in the square window around each pixel.

    `levels` holds the histogram bin of each pixel in a `band` of rows. The result omits the band's rows of context.
    """
    sizes = count_window_pixels(band, radius)
    # Up to 15 x 15 pixels, a window's sum of 256 levels fits the 16 bits that those are stored in.
    sums = sum_windows(levels if radius <= 7 else levels.astype(np.uint32), band, radius)
    return ((sums + sizes // 2) // sizes).astype(levels.dtype, copy=False)
