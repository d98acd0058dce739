"""Cutting an image into tiles with a margin, so that a model can work on a slide in little memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from entropy_cli.core.planes import Bools, Plane, Strip
from entropy_cli.core.records import lazy, record


@record
class Tile:
    """A rectangle of an image, and the halo around it: the further pixels that its filters look at."""

    top: int
    left: int
    shape: tuple[int, int]  # without the halo
    offset: tuple[int, int]  # the rows and columns of halo above it and to its left, which are fewer at a border
    strips: list[Strip]  # for each channel, the tile with as much of the halo as the image has

    @lazy
    def valid_with_halo(self) -> Bools | None:
        """Which pixels of the tile and its margin (the halo) are valid in every channel; None if all are."""
        masks = [strip.valid for strip in self.strips if strip.valid is not None]
        return np.logical_and.reduce(masks) if masks else None

    @property
    def valid(self) -> Bools:
        """Which pixels of the tile itself are valid in every channel, in its `shape`."""
        if self.valid_with_halo is None:
            return np.ones(self.shape, bool)
        (top, left), (rows, columns) = self.offset, self.shape
        return self.valid_with_halo[top : top + rows, left : left + columns]


def cut_tiles(planes: Sequence[Plane], shape: tuple[int, int], halo: int) -> Iterator[Tile]:
    """Yield an image's tiles row by row, on a grid that starts at its corner. The last ones may be under `shape`."""
    (height, width), (rows, columns) = planes[0].shape, shape
    readers = [plane.piece_reader() for plane in planes]
    for top in range(0, height, rows):
        bands = [read(max(0, top - halo), min(height, top + rows + halo)) for read in readers]
        for left in range(0, width, columns):
            with_halo = slice(max(0, left - halo), left + columns + halo)
            yield Tile(
                top,
                left,
                (min(rows, height - top), min(columns, width - left)),
                (min(top, halo), min(left, halo)),
                [Strip.join([piece[:, with_halo] for piece in band]) for band in bands],
            )
        bands.clear()  # before the next are read, since a slide's are large
