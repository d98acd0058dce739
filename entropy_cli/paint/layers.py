"""Strokes and masks, kept so small that a slide's fit in memory; and the parts of a frame that the page asks for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array, regroup
from entropy_cli.core.records import record
from entropy_cli.images.writers.deflate import deflater

BAND_ROWS = 64


class Window(NamedTuple):
    top: int
    left: int
    bottom: int  # one past the last row
    right: int

    @staticmethod
    def whole(shape: tuple[int, int]) -> Window:
        return Window(0, 0, *shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def contains(self, other: Window) -> bool:
        is_within_rows = self.top <= other.top and other.bottom <= self.bottom
        return is_within_rows and self.left <= other.left and other.right <= self.right

    def step_for(self, side: int) -> int:
        """Every so many pixels make a picture of at most that side."""
        return -(-max(self.shape) // side)

    def cut_from(self, blocks: Iterable[Array], step: int = 1) -> Array:
        """The blocks start at its top row, and are as wide as the frame."""
        parts, row, height = [], 0, self.shape[0]
        for block in blocks:
            parts.append(block[-row % step : height - row : step, self.left : self.right : step].copy())
            row += len(block)
            if row >= height:
                break
        return np.concatenate(parts)


@record
class Layer:
    """A byte for each pixel, in compressed bands of rows. It never changes, so threads and undo can share it."""

    shape: tuple[int, int]
    bands: dict[int, bytes]  # by top row; those that are all zero are absent

    @staticmethod
    def of(shape: tuple[int, int], blocks: Iterable[Array], top: int = 0, left: int = 0) -> Layer:
        """Zero around the blocks. `top` is a multiple of `BAND_ROWS`."""
        bands = {}
        for number, block in enumerate(regroup(blocks, BAND_ROWS)):
            if block.any():
                start = top + number * BAND_ROWS
                band = np.zeros((min(BAND_ROWS, shape[0] - start), shape[1]), np.uint8)
                band[: len(block), left : left + block.shape[1]] = block
                bands[start] = _compressed(band)
        return Layer(shape, bands)

    def band(self, top: int) -> Array:
        shape = min(BAND_ROWS, self.shape[0] - top), self.shape[1]
        if top not in self.bands:
            return np.broadcast_to(np.uint8(0), shape)
        return np.frombuffer(zlib_ng.decompress(self.bands[top]), np.uint8).reshape(shape)

    def read(self, window: Window, step: int = 1) -> Array:
        tops = _band_tops(window.top, window.bottom)
        return window.cut_from((self.band(top)[max(0, window.top - top) :] for top in tops), step)

    def edited(self, top: int, bottom: int, edit: Callable[[Array, int], object]) -> Layer:
        """`edit` gets each band among these rows, to change in place, and its top row."""
        bands = dict(self.bands)
        for start in _band_tops(max(0, top), min(bottom, self.shape[0])):
            band = self.band(start).copy()
            edit(band, start)
            bands.pop(start, None)
            if band.any():
                bands[start] = _compressed(band)
        return Layer(self.shape, bands)

    def tiff_strips(self) -> Iterator[bytes]:
        for top in _band_tops(0, self.shape[0]):
            yield self.bands.get(top) or _blank(min(BAND_ROWS, self.shape[0] - top) * self.shape[1])


def _band_tops(top: int, bottom: int) -> range:
    return range(top - top % BAND_ROWS, bottom, BAND_ROWS)


def _compressed(band: Array) -> bytes:
    compressor = deflater(8)
    return compressor.compress(band.tobytes()) + compressor.flush()


@lru_cache(8)
def _blank(pixels: int) -> bytes:
    return _compressed(np.zeros(pixels, np.uint8))
