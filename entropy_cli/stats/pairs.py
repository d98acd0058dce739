"""Two-dimensional histograms: a pixel against its neighbours."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.planes import Array, Band, Bools, Number, Plane, Strip
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.neighbourhoods import window_sizes, window_sums

PAIR_LEVELS = 256
MAX_PAIR_LEVELS = 4096


def _empty_matrix(grid: Grid) -> Array:
    return np.zeros((grid.size, grid.size), np.int64)


def _levels_of(band: Band, grid: Grid) -> Array:
    return grid.index(grid.filled(band.strip)).astype(np.uint16 if grid.size <= 256 else np.uint32)


def _count(matrix: Array, first: Array, second: Array, keep: Bools | None) -> None:
    codes = first * len(matrix) + second
    if keep is not None:  # sending the rest to entry 0 and taking them out again is faster than selecting
        codes *= keep
        matrix[0, 0] -= keep.size - np.count_nonzero(keep)
    entries = matrix.reshape(-1)
    if len(entries) <= codes.size:
        entries += np.bincount(codes.ravel(), minlength=len(entries))
    else:
        np.add.at(entries, codes.ravel(), 1)


@dataclass(frozen=True)
class Cooccurrence:
    """Entry (i, j) counts pixels of level i whose right or lower neighbour has level j."""

    twice: bool = False  # whether a pixel with two equal neighbours counts for both
    halo: int = 1

    def empty(self, grid: Grid) -> Array:
        return _empty_matrix(grid)

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        levels, valid, core = _levels_of(band, grid), band.strip.valid, band.core
        across = None if valid is None else valid[core, :-1] & valid[core, 1:]
        _count(total, levels[core, :-1], levels[core, 1:], across)

        upper = slice(core.start, min(core.stop, len(levels) - 1))
        lower = slice(upper.start + 1, upper.stop + 1)
        down = np.ones(levels[upper].shape, bool) if valid is None else valid[upper] & valid[lower]
        if not self.twice:
            differ = levels[upper, 1:] != levels[lower, :-1]
            down[:, :-1] &= differ if valid is None else differ | ~valid[upper, 1:]
        _count(total, levels[upper], levels[lower], down)


@dataclass(frozen=True)
class LocalMeans:
    """Entry (i, j) counts pixels of level i whose window's mean level, rounded, is j."""

    halo: int = 1

    def empty(self, grid: Grid) -> Array:
        return _empty_matrix(grid)

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        levels = _levels_of(band, grid)
        _count(total, levels[band.core], _local_means(levels, band, self.halo), band.strip[band.core].valid)


@dataclass(frozen=True)
class LocalMeanCut:
    """A threshold on the second axis of `LocalMeans`."""

    grid: Grid
    radius: int
    level: int

    @property
    def value(self) -> Number:
        """In the image's units."""
        grid = self.grid
        if grid.values is not None and self.level >= 0:
            return grid.values[self.level].item()
        return grid.low + grid.width * (self.level + 1 if grid.kind == "binned" else self.level)

    def moved_to(self, value: Number) -> LocalMeanCut:
        """To the level that holds that value. Beyond the grid's ends, all local means are above it, or none is."""
        grid = self.grid
        if value == self.value:
            return self
        if value < grid.low:
            return replace(self, level=-1)
        if grid.values is not None:
            return replace(self, level=int(np.searchsorted(grid.values, value, side="right")) - 1)
        return replace(self, level=int(grid.index(np.array([float(min(value, grid.high))]))[0]))

    def __str__(self) -> str:
        return f"a local mean above {self.value:.6g} counts as above the threshold too"

    def above(self, image: Plane) -> Plane:
        """The image need not be the one that the grid was made for."""

        def is_above(strip: Strip) -> Bools:
            values = strip.filled().astype(np.float64).clip(self.grid.low, self.grid.high)
            band = Band(Strip(values, strip.valid), slice(0, len(strip)))
            return _local_means(_levels_of(band, self.grid), band, self.radius) > self.level

        return image.map(is_above, bool, self.radius)


def _local_means(levels: Array, band: Band, radius: int) -> Array:
    sizes, sums = (
        window_sizes(band, radius),
        window_sums(levels if radius <= 7 else levels.astype(np.uint32), band, radius),
    )
    return ((sums + sizes // 2) // sizes).astype(levels.dtype, copy=False)
