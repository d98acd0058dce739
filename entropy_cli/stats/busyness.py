"""Quweider's measures of how busy a pixel's surroundings are (his section 3), summed per level."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Array, Band, Floats
from entropy_cli.core.records import frozen_record
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.neighbourhoods import count_window_pixels, make_neighbour_getter, sum_windows

# The offsets (down, right) of a local binary pattern's bits, from the highest bit to the lowest.
_CLOCKWISE_OFFSETS = ((-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1))


@frozen_record
class Busyness:
    """A statistic that a method can ask for: how busy each pixel's surroundings are, summed over each level's pixels.

    The method gets it as `levels.statistic`, of shape (levels,). Differences of value are in level widths, so that no
    scale of data overflows.

    Attributes
    ----------
    measure : {"variance", "deviation", "gradient", "lbp"}
        The window's variance or standard deviation, the magnitude of Sobel's gradient, or the local binary pattern.
    halo : int
        The radius of the square window, in pixels.

    Examples
    --------
    >>> from entropy_cli.plugin import Busyness, CutScores, method
    >>> @method("steepest", statistic=lambda arguments: Busyness("gradient"))
    ... def steepest(levels):
    ...     mean_gradients = levels.statistic / levels.counts
    ...     return CutScores(mean_gradients[:-1])
    >>> steepest.statistic({})
    Busyness(measure='gradient', halo=1)
    """

    measure: str = "variance"
    halo: int = 1

    def empty(self, grid: Grid) -> Array:
        """Return zeros of shape (levels,), in which to sum the busyness of each gray level's pixels."""
        return np.zeros(grid.size)

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        """Add each valid pixel's busyness, such as its local variance, to its gray level's entry of `total`, in place.

        `band` is some rows of the image. Only its core counts, and not the rows of context around that.
        """
        values, core = grid.filled(band.strip), band.strip[band.core]
        levels = grid.index(values)
        if self.measure == "lbp":
            busyness = _compute_binary_pattern(values, band, self.halo)
        else:
            # A window's sum below 2^15 has a square that fits 32 bits.
            fits_int32 = grid.kind == "dense" and grid.size * (2 * self.halo + 1) ** 2 < 2**15
            positions = levels.astype(np.int32) if fits_int32 else grid.positions(values)
            compute = _compute_gradient if self.measure == "gradient" else _compute_variance
            busyness = compute(positions, band, self.halo)
            busyness = np.sqrt(np.maximum(busyness, 0)) if self.measure == "deviation" else busyness
        total += np.bincount(core.select(levels[band.core]).astype(np.intp), core.select(busyness), grid.size)


def _compute_variance(values: Array, band: Band, radius: int) -> Floats:
    """Return the variance of the valid `values` in the square window around each pixel.

    `values` covers a `band` of rows. The result omits the band's rows of context, above and below.
    """
    sizes, sums = count_window_pixels(band, radius), sum_windows(values, band, radius)
    squares = sizes * sum_windows(values * values, band, radius)
    spread = squares - sums * sums
    if spread.dtype.kind == "f":
        spread[spread < 1e-14 * squares] = 0  # rounding must not make an even window look faintly busy
    return spread / np.square(sizes, dtype=np.float64)


def _compute_gradient(values: Array, band: Band, radius: int) -> Floats:
    """Return the magnitude of Sobel's gradient of `values`. A `radius` above 1 extends it with binomial weights.

    `values` covers a `band` of rows. The result omits the band's rows of context, above and below.
    """
    smoothing = np.array([math.comb(2 * radius, k) for k in range(2 * radius + 1)], float)
    derivative = np.convolve([math.comb(2 * radius - 2, k) for k in range(2 * radius - 1)], [-1.0, 0.0, 1.0])
    get_neighbours = make_neighbour_getter(values, band, radius)
    across, down = np.zeros(values[band.core].shape), np.zeros(values[band.core].shape)
    for along in range(-radius, radius + 1):
        for step in range(1, radius + 1):
            weight = smoothing[radius + along] * derivative[radius + step]
            across += weight * (get_neighbours(along, step) - get_neighbours(along, -step))
            down += weight * (get_neighbours(step, along) - get_neighbours(-step, along))
    return np.sqrt(across * across + down * down)


def _compute_binary_pattern(values: Array, band: Band, radius: int) -> Array:
    """Return the uint8 local binary pattern of each pixel in a band of rows, without its rows of context.

    It has a bit for each of eight neighbours `radius` pixels away, which is set where that is at least the centre.
    """
    get_neighbours, centre = make_neighbour_getter(values, band, radius), values[band.core]
    pattern = np.zeros(centre.shape, np.uint8)
    for down, right in _CLOCKWISE_OFFSETS:
        pattern += pattern + (get_neighbours(down * radius, right * radius) >= centre)  # shift left, and set a bit
    return pattern
