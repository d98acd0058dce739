"""Predicting an image in tiles with a margin, so that a model can work on a slide in little memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import cv2
import numpy as np

from entropy_cli.core import planes as core_planes
from entropy_cli.core.planes import Array, Bools, Plane, Strip, compute_strip_height, regroup_rows
from entropy_cli.core.records import lazy, record
from entropy_cli.core.spool import Spool
from entropy_cli.core.threads import map_in_threads
from entropy_cli.models.base import Prediction
from entropy_cli.models.glass import GlassProbes

PROBABILITY_STEPS = 255  # so that a probability fits a byte, and a slide's can be kept
_MIN_SLIDE_PIXELS = 1 << 23  # in a smaller image, passing over bare glass would save only a second or two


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
        return self.crop_halo(self.valid_with_halo)

    def crop_halo(self, values: Array) -> Array:
        """Return the tile's part of an array (..., y, x) that covers the tile and its halo."""
        (top, left), (rows, columns) = self.offset, self.shape
        return values[..., top : top + rows, left : left + columns]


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


@record
class TiledPrediction(Prediction):
    """The outputs are computed when first asked for, and then kept: in memory, or a slide's in a temporary file."""

    shape: tuple[int, int]  # of the image
    names: tuple[str, ...]  # of the outputs
    read_tiles: Callable[[], Iterator[Tile]]
    make_predictor: Callable[[], Callable[[Tile], Array]]  # which maps a tile to floats from 0 to 1, as (output, y, x)
    tile_pixels: int  # the size of a tile's work, which limits how many are computed at once
    region: Plane | None = None  # tiles without any of its valid pixels are not wanted

    def skip_outside(self, region: Plane) -> Prediction:
        """Return this prediction without the tiles in which `region` has no valid pixel. Those come out masked."""
        return replace(self, region=region)

    def get_plane(self, name: str) -> Plane:
        """Return one of the outputs, in steps of 1/255."""
        layer = 1 + self.names.index(name)
        probabilities = np.arange(PROBABILITY_STEPS + 1, dtype=np.float32) / PROBABILITY_STEPS

        def read_strips() -> Iterator[Strip]:
            """Yield the probabilities in strips of rows, decoded from the bytes in which they are stored."""
            for block in regroup_rows((read() for read in self._row_readers), compute_strip_height(self.shape[1])):
                valid = block[..., 0] > 0
                yield Strip(
                    cv2.LUT(np.ascontiguousarray(block[..., layer]), probabilities), None if valid.all() else valid
                )

        return Plane(self.shape, probabilities.dtype, (0, 1), read_strips)

    @lazy
    def _row_readers(self) -> list[Callable[[], Array]]:
        """For each row of tiles, a function that returns it as uint8 (y, x, layer): which are valid, then each output.

        The tiles are computed on the pool's threads.
        """
        depth, predict = 1 + len(self.names), self.make_predictor()
        spool = Spool() if math.prod(self.shape) * depth > core_planes.CACHE_BYTES else None

        glass = GlassProbes() if math.prod(self.shape) >= _MIN_SLIDE_PIXELS else None
        read_region = self.region.piece_reader() if self.region else None

        def predict_with(tile: Tile, strips: list[Strip]) -> Array:
            """Return the model's outputs for a tile with other pixels."""
            return predict(replace(tile, strips=strips))

        def sort_tiles() -> Iterator[tuple[Tile, bool, Array | None]]:
            """Yield each tile, whether any of its pixels is wanted, and its outputs if it is bare glass."""
            for tile in self.read_tiles():
                columns = slice(tile.left, tile.left + tile.shape[1])
                is_wanted = read_region is None or any(
                    piece.valid is None or piece.valid[:, columns].any()
                    for piece in read_region(tile.top, tile.top + tile.shape[0])
                )
                on_glass = glass.find_outputs(tile.strips, partial(predict_with, tile)) if glass and is_wanted else None
                yield tile, is_wanted, on_glass

        def encode_tile(job: tuple[Tile, bool, Array | None]) -> tuple[int, Array]:
            """Return a tile's top row and its layers. Nothing is predicted for a tile that is all masked."""
            tile, is_wanted, on_glass = job
            layers = np.zeros((*tile.shape, depth), np.uint8)
            if is_wanted and (valid := tile.valid).any():
                outputs = np.moveaxis(predict(tile), 0, 2) if on_glass is None else on_glass
                layers[..., 0], layers[..., 1:] = valid, np.rint(PROBABILITY_STEPS * outputs)
            return tile.top, layers

        readers = []
        for _, row in groupby(map_in_threads(encode_tile, sort_tiles(), self.tile_pixels), lambda tile: tile[0]):
            block = np.concatenate([layers for _, layers in row], axis=1)
            readers.append(spool.store_array(block) if spool else block.view)
        return readers
