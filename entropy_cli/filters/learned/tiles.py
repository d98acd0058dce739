"""An image's channels in tiles with a wide margin, on a grid that depends on nothing but the image's corner."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.filters.blur import float_type, gaussian

TILE_ROWS, TILE_COLUMNS = 256, 512
HALO, GRID = 224, 16  # the widest feature's reach, and the side of its pixels
TILE_PIXELS = (TILE_ROWS + 2 * HALO) * (TILE_COLUMNS + 2 * HALO)
_MOST_SPREADS = 1000  # from the centre, so that a hot pixel overflows nothing
_FILLING_SIGMAS = (2, 8, 32)


@record
class Tile:
    top: int
    left: int
    shape: tuple[int, int]
    strips: list[Strip]  # by channel, with as much of the halo as the image has

    @property
    def _before(self) -> tuple[int, int]:
        return min(self.top, HALO), min(self.left, HALO)

    def _all_valid(self) -> Bools | None:
        own = [strip.valid for strip in self.strips if strip.valid is not None]
        return np.logical_and.reduce(own) if own else None

    def valid(self) -> Bools:
        """Its own pixels that are valid in every channel."""
        valid, (above, before), (rows, columns) = self._all_valid(), self._before, self.shape
        return np.ones(self.shape, bool) if valid is None else valid[above : above + rows, before : before + columns]

    def scaled(self, centres: Floats, spreads: Floats) -> list[Array]:
        """Each channel with the whole halo and to a multiple of `GRID`, mirrored at the image's borders."""
        valid, (above, before), (rows, columns) = self._all_valid(), self._before, self.strips[0].values.shape
        below, after = (-(-side // GRID) * GRID + HALO for side in self.shape)
        borders = HALO - above, above + below - rows, HALO - before, before + after - columns
        planes = []
        for strip, centre, spread in zip(self.strips, centres.tolist(), spreads.tolist(), strict=True):
            with np.errstate(all="ignore"):  # in what is left out, or about to be clipped
                values = (strip.values.astype(float_type(strip.values.dtype)) - centre) / spread
            values = values.clip(-_MOST_SPREADS, _MOST_SPREADS, out=values).astype(np.float32, copy=False)
            planes.append(cv2.copyMakeBorder(_filled(values, valid), *borders, cv2.BORDER_REFLECT_101))
        return planes


def _filled(values: Array, valid: Bools | None) -> Array:
    """Left-out pixels take after the nearest valid ones, since any one value would make an edge."""
    if valid is None or valid.all():
        return values
    known, missing = Strip(values, valid), ~valid
    filled = known.filled()
    for sigma in _FILLING_SIGMAS:
        is_near = missing & (gaussian(Strip(valid.astype(np.float32)), sigma, rough=True) > 0.02)
        np.copyto(filled, gaussian(known, sigma, rough=True), where=is_near)
        missing &= ~is_near
        if not missing.any():
            break
    return filled


def tiles_of(planes: Sequence[Plane]) -> Iterator[Tile]:
    """Row by row."""
    (height, width), readers = planes[0].shape, [plane.piece_reader() for plane in planes]
    for top in range(0, height, TILE_ROWS):
        bands = [read(max(0, top - HALO), min(height, top + TILE_ROWS + HALO)) for read in readers]
        for left in range(0, width, TILE_COLUMNS):
            shape = min(TILE_ROWS, height - top), min(TILE_COLUMNS, width - left)
            columns = slice(max(0, left - HALO), left + TILE_COLUMNS + HALO)
            yield Tile(top, left, shape, [Strip.join([piece[:, columns] for piece in band]) for band in bands])
        bands.clear()  # before the next are read, since a slide's are large
