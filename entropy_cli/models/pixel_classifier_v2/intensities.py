"""Measuring an image's brightness and contrast, in a way that a scale bar, a black edge, a speck or glass cannot move.

The image is cut into small blocks, and a block's *contrast* is the range of its blurred values. The contrasts gather
around a few *modes*: that of the noise, that of the objects' edges, and perhaps that of some lettering. Each mode gives
one way to scale the image, whatever the blocks of other modes hold, and the model takes the one most like its
examples'. Drawn lines, whose values are exactly equal, are masked beforehand.
"""

from __future__ import annotations

import math
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Floats, Plane
from entropy_cli.core.records import record
from entropy_cli.core.threads import map_in_threads
from entropy_cli.models.pixel_classifier_v1.filters import blur_valid
from entropy_cli.models.tiles import Tile, cut_tiles

LINE_PIXELS = 24  # so many equal pixels in a row or a column were drawn, and not recorded
_BLOCK = 16  # pixels a side: enough to span an edge, and few enough that a small image has many
_SIGMAS = (1, 2)  # pixels; the first blur gives the values, and its difference from the second the finest detail
_TILE_SHAPE = (256, 512)  # multiples of the block
_MAX_TILES = 256  # of a slide, evenly spread, which are enough for its statistics
_QUIET_FRACTION = 0.1  # this quantile of the blocks' detail is the noise, however crowded the field
_ROUNDING = 1e-5  # of the brightness: the contrast that the blur's rounding gives an even image

_MODE_WIDTH = 3  # a mode's blocks have from a third of its contrast to three times as much
_MODE_QUANTILE = 0.75  # of those, which is its contrast; the median would slide down into the noise
_MODE_ITERATIONS = 20  # after which it has stopped moving
_SURROUNDINGS = np.ones((5, 5), np.uint8)  # the blocks around a mode's, whose brightness goes with it


class Mode(NamedTuple):
    """One way to scale a channel, in the image's units."""

    contrast: float  # that is usual among its blocks
    centre: float  # the median brightness in and around them
    block_count: int = 1  # how many there are


@record
class Intensities:
    """What normalisation knows of one channel of an image, in the image's units."""

    modes: list[Mode]  # by rising contrast. There is at least one, whose contrast is 0 if the image is even.
    noise_level: float  # the mean size of the finest detail, in its quieter blocks
    lowest: float  # of the blurred values, drawn lines included
    highest: float

    def choose_mode(self, expected: float) -> Mode:
        """Return the mode whose contrast is most like the expected one, or the highest if that is 0.

        The ratio between the two is divided by the root of the mode's number of blocks, so that a speck, which may
        happen to have just that contrast, loses to the image's many objects.
        """
        if not (expected and self.modes[0].contrast):
            return self.modes[-1]
        return min(
            self.modes,
            key=lambda mode: abs(math.log(mode.contrast) - math.log(expected)) - math.log(mode.block_count) / 2,
        )


def measure_intensities(plane: Plane) -> Intensities:
    """Return the statistics of a channel's valid pixels; all zero if there are none."""
    tile_count = math.prod(-(-side // tile_side) for side, tile_side in zip(plane.shape, _TILE_SHAPE, strict=True))
    tiles = islice(cut_tiles([plane], _TILE_SHAPE, LINE_PIXELS), 0, None, -(-tile_count // _MAX_TILES))
    grids = list(map_in_threads(_measure_blocks, tiles, math.prod(_TILE_SHAPE)))
    means, contrasts, details, lows, highs = np.concatenate([grid.reshape(len(grid), -1) for grid in grids], axis=1)
    if not np.isfinite(lows).any():
        return Intensities([Mode(0, 0)], 0, 0, 0)
    lowest, highest = float(np.nanmin(lows)), float(np.nanmax(highs))
    is_uneven = np.isfinite(contrasts) & (contrasts > _ROUNDING * np.abs(means))
    if not is_uneven.any():  # a drawing of flat areas, or nothing at all
        step = highest - lowest if highest - lowest > _ROUNDING * abs(highest) else 0
        return Intensities([Mode(step, float(np.nanmedian(lows)))], 0, lowest, highest)

    def describe_mode(contrast: float) -> Mode:
        """Return the mode of this contrast, with the brightness in and around its blocks."""
        members = [(contrast / _MODE_WIDTH <= grid[1]) & (grid[1] < contrast * _MODE_WIDTH) for grid in grids]
        is_near = np.concatenate([cv2.dilate(member.view(np.uint8), _SURROUNDINGS).ravel() for member in members]) > 0
        is_near &= np.isfinite(contrasts)
        return Mode(contrast, float(np.median(means[is_near])), sum(map(np.count_nonzero, members)))

    modes = list(map(describe_mode, _find_modes(contrasts[is_uneven])))
    return Intensities(modes, float(np.quantile(details[is_uneven], _QUIET_FRACTION)), lowest, highest)


def find_drawn_lines(values: Array) -> Bools:
    """Return which pixels of a 2-D array lie in a horizontal or vertical run of `LINE_PIXELS` exactly equal values."""
    is_drawn, run = np.zeros(values.shape, bool), np.ones((1, LINE_PIXELS - 1), np.uint8)
    for lines, drawn in ((values, is_drawn), (values.T, is_drawn.T)):
        repeats = np.ascontiguousarray(lines[:, 1:] == lines[:, :-1]).view(np.uint8)
        if repeats.any():
            in_run = cv2.morphologyEx(repeats, cv2.MORPH_OPEN, run, borderType=cv2.BORDER_CONSTANT, borderValue=0) > 0
            drawn[:, 1:] |= in_run
            drawn[:, :-1] |= in_run
    return is_drawn


def _find_modes(contrasts: Floats) -> list[float]:
    """Return the modes of some blocks' positive contrasts, in rising order; at least one.

    As in mean shift, a window starts at each power of two, and is moved to a quantile of what it holds until it stays.
    """
    ordered = np.sort(contrasts)
    modes = ordered[np.unique(np.floor(np.log2(ordered)), return_index=True)[1]]
    for _ in range(_MODE_ITERATIONS):
        first, end = np.searchsorted(ordered, [modes / _MODE_WIDTH, modes * _MODE_WIDTH])
        modes = ordered[first + (_MODE_QUANTILE * (end - first - 1)).astype(int)]
    return np.unique(modes).tolist()


def _measure_blocks(tile: Tile) -> Floats:
    """Return five numbers for each block of a tile, as (5, y, x), with NaN where it has no pixel to measure.

    Its mean, contrast and mean finest detail leave out drawn lines. Its lowest and highest values include them.
    """
    (strip,), (top, left), (rows, columns) = tile.strips, tile.offset, tile.shape
    valid = np.ones(strip.values.shape, bool) if strip.valid is None else strip.valid
    values = strip.filled().astype(np.float64)

    def blur_into_blocks(where: Bools, sigma: float) -> Floats:
        """Blur the pixels in `where`; return the tile's as (block row, block column, pixel), and the others as NaN."""
        if where.all():
            blurred = blur_valid(values, None, sigma)
        else:
            blurred = np.where(where, blur_valid(values * where, where, sigma), np.nan)
        padding = (0, -rows % _BLOCK), (0, -columns % _BLOCK)
        padded = np.pad(blurred[top : top + rows, left : left + columns], padding, constant_values=np.nan)
        down, across = (side // _BLOCK for side in padded.shape)
        return padded.reshape(down, _BLOCK, across, _BLOCK).swapaxes(1, 2).reshape(down, across, -1)

    is_recorded = valid & ~find_drawn_lines(strip.values)
    with np.errstate(all="ignore"):
        fine, coarse = (blur_into_blocks(is_recorded, sigma) for sigma in _SIGMAS)
        with_lines = fine if np.array_equal(is_recorded, valid) else blur_into_blocks(valid, _SIGMAS[0])
        counts = np.isfinite(fine).sum(axis=2)
        means, details = (np.nansum(blocks, axis=2) / counts for blocks in (fine, np.abs(fine - coarse)))
        contrasts = np.fmax.reduce(fine, axis=2) - np.fmin.reduce(fine, axis=2)
    return np.array([means, contrasts, details, np.fmin.reduce(with_lines, axis=2), np.fmax.reduce(with_lines, axis=2)])
