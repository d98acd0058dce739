"""From an image to what the network reads: tiles that are normalised, shrunk, and padded to its grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane
from entropy_cli.models.tiles import Tile, cut_tiles

GRID = 16  # the side of a pixel of the network's coarsest level
DOWNSCALES = (1, 2, 4)  # by which an image may be shrunk, so that the network sees large objects whole
_TILE_SHAPE = (512, 512)  # in the image's pixels; a multiple of the grid at every downscale
_HALO = 48  # in the network's pixels; half of a training crop, beyond which it has learned to use very little


def cut_network_tiles(planes: Sequence[Plane], downscale: int) -> Iterator[Tile]:
    """Yield an image's tiles row by row, each with the halo that the network needs at this downscale."""
    return cut_tiles(planes, _TILE_SHAPE, _HALO * downscale)


def pad_to_grid(channels: Sequence[Array], tile: Tile, downscale: int) -> tuple[Array, tuple[slice, slice]]:
    """Return a tile's channels with their halo as (channel, y, x), and the rows and columns of the tile itself in it.

    Where the image ends, they are mirrored by at least one step of the grid. All tiles keep to the image's one grid.
    """
    step, padding, core = GRID * downscale, [], []
    for offset, side, full_side in zip(tile.offset, tile.shape, channels[0].shape, strict=True):
        before = 0 if offset else step
        end = max(full_side, offset + side + step)
        padding.append((before, end + -end % step - full_side))
        core.append(slice(before + offset, before + offset + side))
    return np.pad(np.stack(channels), [(0, 0), *padding], "reflect"), (core[0], core[1])


def shrink(planes: Array, downscale: int) -> Array:
    """Return the means of square blocks of float32 (plane, y, x). Blocks that the edge cuts are filled up from it."""
    if downscale == 1:
        return planes
    padded = np.pad(planes, [(0, 0), *((0, -side % downscale) for side in planes.shape[1:])], "edge")
    size = padded.shape[2] // downscale, padded.shape[1] // downscale
    return np.stack([cv2.resize(plane, size, interpolation=cv2.INTER_AREA) for plane in padded])


def enlarge(planes: Array, downscale: int) -> Array:
    """Return float32 (plane, y, x) at the image's size again, by linear interpolation."""
    if downscale == 1:
        return planes
    return np.stack([cv2.resize(plane, None, fx=downscale, fy=downscale) for plane in planes])
