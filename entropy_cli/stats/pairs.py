"""Two-dimensional histograms: a pixel against its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from entropy_cli.core.planes import Array, Band, Bools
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
    if keep is not None:  # sending the rest to cell 0 and taking them out again is faster than selecting
        codes *= keep
        matrix[0, 0] -= keep.size - np.count_nonzero(keep)
    cells = matrix.reshape(-1)
    if len(cells) <= codes.size:
        cells += np.bincount(codes.ravel(), minlength=len(cells))
    else:
        np.add.at(cells, codes.ravel(), 1)


@dataclass(frozen=True)
class Cooccurrence:
    """Cell (i, j) counts pixels of level i whose right or lower neighbour has level j."""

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
    """Cell (i, j) counts pixels of level i whose window's mean level, rounded, is j."""

    halo: int = 1

    def empty(self, grid: Grid) -> Array:
        return _empty_matrix(grid)

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        levels, sizes = _levels_of(band, grid), window_sizes(band, self.halo)
        sums = window_sums(levels if self.halo <= 7 else levels.astype(np.uint32), band, self.halo)
        means = ((sums + sizes // 2) // sizes).astype(levels.dtype, copy=False)
        _count(total, levels[band.core], means, band.strip[band.core].valid)
