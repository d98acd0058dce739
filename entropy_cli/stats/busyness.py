"""Quweider's measures of how busy a pixel's surroundings are (his section 3), summed per level."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from entropy_cli.core.planes import Array, Band, Floats
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.neighbourhoods import neighbours, window_sizes, window_sums

_CLOCKWISE = ((-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1))


@dataclass(frozen=True)
class Busyness:
    """Lengths are in level widths, so that no scale of data overflows."""

    measure: str = "variance"
    halo: int = 1

    def empty(self, grid: Grid) -> Array:
        return np.zeros(grid.size)

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        values, core = grid.filled(band.strip), band.strip[band.core]
        levels = grid.index(values)
        if self.measure == "lbp":
            busyness = _binary_pattern(values, band, self.halo)
        else:
            small = grid.kind == "dense" and grid.size * (2 * self.halo + 1) ** 2 < 2**15  # its square fits 32 bits
            positions = levels.astype(np.int32) if small else grid.positions(values)
            busyness = (_gradient if self.measure == "gradient" else _variance)(positions, band, self.halo)
            busyness = np.sqrt(np.maximum(busyness, 0)) if self.measure == "deviation" else busyness
        total += np.bincount(core.select(levels[band.core]).astype(np.intp), core.select(busyness), grid.size)


def _variance(positions: Array, band: Band, radius: int) -> Floats:
    sizes, sums = window_sizes(band, radius), window_sums(positions, band, radius)
    squares = sizes * window_sums(positions * positions, band, radius)
    spread = squares - sums * sums
    if spread.dtype.kind == "f":
        spread[spread < 1e-14 * squares] = 0  # rounding must not make an even window look faintly busy
    return spread / np.square(sizes, dtype=np.float64)


def _gradient(positions: Array, band: Band, radius: int) -> Floats:
    """Sobel's operator; wider windows extend it with binomial weights."""
    smooth = np.array([math.comb(2 * radius, k) for k in range(2 * radius + 1)], float)
    slope = np.convolve([math.comb(2 * radius - 2, k) for k in range(2 * radius - 1)], [-1.0, 0.0, 1.0])
    at = neighbours(positions, band, radius)
    across, down = np.zeros(positions[band.core].shape), np.zeros(positions[band.core].shape)
    for along in range(-radius, radius + 1):
        for step in range(1, radius + 1):
            weight = smooth[radius + along] * slope[radius + step]
            across += weight * (at(along, step) - at(along, -step))
            down += weight * (at(step, along) - at(-step, along))
    return np.sqrt(across * across + down * down)


def _binary_pattern(values: Array, band: Band, radius: int) -> Array:
    at, centre = neighbours(values, band, radius), values[band.core]
    pattern = np.zeros(centre.shape, np.uint8)
    for down, right in _CLOCKWISE:
        pattern += pattern + (at(down * radius, right * radius) >= centre)
    return pattern
