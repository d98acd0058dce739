"""Compressed layers, which hold the strokes or the mask of a frame, and windows, which are rectangles of a frame.

A *layer* has a byte for each pixel. It is stored in *bands* of rows, each compressed by itself, so that the layers of a
whole slide fit in memory, and a stroke rewrites only the bands that it touches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array, regroup_rows
from entropy_cli.core.records import record
from entropy_cli.images.writers.deflate import make_deflate_compressor

BAND_ROWS = 64  # the height of a band, and so of a strip in the strokes' TIFF files


class Window(NamedTuple):
    """A rectangle of a frame, in pixels: `frame[top:bottom, left:right]`."""

    top: int
    left: int
    bottom: int  # one past the last row
    right: int  # one past the last column

    @staticmethod
    def from_shape(shape: tuple[int, int]) -> Window:
        """Return the window that covers the whole of a frame of this height and width."""
        return Window(0, 0, *shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The window's height and width in pixels."""
        return self.bottom - self.top, self.right - self.left

    def contains(self, other: Window) -> bool:
        """Return whether the other window lies wholly within this window."""
        is_within_rows = self.top <= other.top and other.bottom <= self.bottom
        return is_within_rows and self.left <= other.left and other.right <= self.right

    def expand(self, margin: int, shape: tuple[int, int]) -> Window:
        """Return the window with so many more pixels on each side, as far as a frame of this shape has them."""
        bottom, right = min(self.bottom + margin, shape[0]), min(self.right + margin, shape[1])
        return Window(max(0, self.top - margin), max(0, self.left - margin), bottom, right)

    def snap_to_grid(self, grid: int, shape: tuple[int, int]) -> Window:
        """Return the smallest window around this one whose edges are multiples of `grid`, or those of the frame."""
        top, left = (edge - edge % grid for edge in self[:2])
        bottom, right = (min(edge + -edge % grid, side) for edge, side in zip(self[2:], shape, strict=True))
        return Window(top, left, bottom, right)

    def compute_step(self, max_side: int) -> int:
        """Return the smallest n for which every n-th row and column make a picture of at most `max_side` a side."""
        return -(-max(self.shape) // max_side)

    def cut_from(self, blocks: Iterable[Array], step: int = 1) -> Array:
        """Return every `step`-th row and column of the window as an array, cut from consecutive blocks of rows.

        The blocks must start at the window's top row, and be as wide as the frame. None is read beyond its bottom.
        """
        parts, row, height = [], 0, self.shape[0]
        for block in blocks:
            parts.append(block[-row % step : height - row : step, self.left : self.right : step].copy())
            row += len(block)
            if row >= height:
                break
        return np.concatenate(parts)


@record
class Layer:
    """A uint8 picture of a frame's size, in compressed bands of rows. It is immutable, so threads and undo share it."""

    shape: tuple[int, int]
    bands: dict[int, bytes]  # zlib streams by their top row; bands that are all zero are absent

    @staticmethod
    def from_blocks(shape: tuple[int, int], blocks: Iterable[Array], top: int = 0, left: int = 0) -> Layer:
        """Return a compressed uint8 image of `shape` with these blocks of rows at `top`, `left`, and zero elsewhere.

        The blocks are consecutive (rows, columns) arrays. `top` must be a multiple of `BAND_ROWS`.
        """
        bands = {}
        for index, block in enumerate(regroup_rows(blocks, BAND_ROWS)):
            if block.any():
                band_top = top + index * BAND_ROWS
                band = np.zeros((min(BAND_ROWS, shape[0] - band_top), shape[1]), np.uint8)
                band[: len(block), left : left + block.shape[1]] = block
                bands[band_top] = _compress_band(band)
        return Layer(shape, bands)

    def read_band(self, top: int) -> Array:
        """Decompress the band of up to `BAND_ROWS` rows that starts at row `top`, as a read-only uint8 array."""
        shape = min(BAND_ROWS, self.shape[0] - top), self.shape[1]
        if top not in self.bands:
            return np.broadcast_to(np.uint8(0), shape)
        return np.frombuffer(zlib_ng.decompress(self.bands[top]), np.uint8).reshape(shape)

    def read(self, window: Window, step: int = 1) -> Array:
        """Return every `step`-th row and column of a window of the layer, as a uint8 array."""
        tops = _list_band_tops(window.top, window.bottom)
        return window.cut_from((self.read_band(top)[max(0, window.top - top) :] for top in tops), step)

    def edit_bands(self, top: int, bottom: int, edit: Callable[[Array, int], object]) -> Layer:
        """Return a new layer in which `edit` has changed the bands that overlap the rows from `top` to `bottom`.

        It is called as `edit(band, band_top)` with a copy of each such band, which it changes in place.
        """
        bands = dict(self.bands)
        for band_top in _list_band_tops(max(0, top), min(bottom, self.shape[0])):
            band = self.read_band(band_top).copy()
            edit(band, band_top)
            bands.pop(band_top, None)
            if band.any():
                bands[band_top] = _compress_band(band)
        return Layer(self.shape, bands)

    def iterate_tiff_strips(self) -> Iterator[bytes]:
        """Yield every band from the top down, blank or not, as the compressed bytes of a strip of a TIFF file."""
        for top in _list_band_tops(0, self.shape[0]):
            yield self.bands.get(top) or _compress_blank_band(min(BAND_ROWS, self.shape[0] - top) * self.shape[1])


def _list_band_tops(top: int, bottom: int) -> range:
    """Return the top row of each band of `BAND_ROWS` rows that overlaps the rows `top:bottom`."""
    return range(top - top % BAND_ROWS, bottom, BAND_ROWS)


def _compress_band(band: Array) -> bytes:
    """Return the pixels of a uint8 band as a zlib stream."""
    compressor = make_deflate_compressor(8)
    return compressor.compress(band.tobytes()) + compressor.flush()


@lru_cache(8)
def _compress_blank_band(pixel_count: int) -> bytes:
    """Return the zlib stream of a band of that many zeros."""
    return _compress_band(np.zeros(pixel_count, np.uint8))
