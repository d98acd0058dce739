"""The filter responses that the network sees.

The same few filters run on the image at its own size and at four halvings, the octaves, so that wide ones cost next to
nothing. With up to four channels, each gets the full bank of filters. Of colour or of more channels, their brightness
gets the full bank, and each channel a small one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane
from entropy_cli.models.base import COLOUR
from entropy_cli.models.pixel_classifier_v1.filters import (
    blur,
    choose_float_type,
    compute_hessian_eigenvalues,
    compute_magnitude,
    inpaint,
    open_by_rods,
)
from entropy_cli.models.pixel_classifier_v1.normalisation import Scale
from entropy_cli.models.tiles import Tile, cut_tiles

_OCTAVES = 5
_GRID = 2 ** (_OCTAVES - 1)  # the side of a pixel of the coarsest octave
_REACH = 14  # the farthest that any filter looks, in its octave's pixels
_HALO = _REACH * _GRID
TILE_SHAPE = (256, 512)  # multiples of the grid; larger tiles would spend less on halos, but leave the cache
TILE_PIXELS = (TILE_SHAPE[0] + 2 * _HALO) * (TILE_SHAPE[1] + 2 * _HALO)

_FULL_BANK_SIZE = 58  # features, over all octaves
_SMALL_BANK_SIZE = 5
_MAX_FULL_BANKS = 4  # which bounds the time and the size of a model
_MAX_SPREADS = 1000  # from the centre; values are clipped there, so that a hot pixel overflows nothing
_ROW_PADDING = 48  # floats; features that lay a power of two apart would crowd each other out of the cache
_MORPHOLOGY_SQUARE = np.ones((9, 9), np.uint8)
_TEXTURE_BOX = (19, 19)

FilterBank = Callable[[Array, int], Iterator[Array]]  # from an octave's pixels and its number, to the responses


def count_features(channels: tuple[str, ...]) -> int:
    """Return how many features a pixel has, in a model that reads these channels."""
    if _has_full_bank_each(channels):
        return _FULL_BANK_SIZE * len(channels)
    return _FULL_BANK_SIZE + _SMALL_BANK_SIZE * (len(channels) - (channels == COLOUR))


def cut_feature_tiles(planes: Sequence[Plane]) -> Iterator[Tile]:
    """Yield an image's tiles, each with the halo that its features need."""
    return cut_tiles(planes, TILE_SHAPE, _HALO)


def normalise_tile(tile: Tile, scale: Scale) -> list[Array]:
    """Return each channel of a tile as normalised float32, with masked pixels inpainted, and padded by `pad_tile`."""
    planes = []
    for strip, centre, spread in zip(tile.strips, scale.centres.tolist(), scale.spreads.tolist(), strict=True):
        with np.errstate(all="ignore"):  # in what is masked, or about to be clipped
            values = (strip.values.astype(choose_float_type(strip.values.dtype)) - centre) / spread
        values = values.clip(-_MAX_SPREADS, _MAX_SPREADS, out=values).astype(np.float32, copy=False)
        planes.append(pad_tile(inpaint(values, tile.valid_with_halo), tile))
    return planes


def pad_tile(values: Array, tile: Tile) -> Array:
    """Return one channel of a tile with its whole halo and sides that are multiples of the grid, by mirroring it."""
    (above, before), (rows, columns) = tile.offset, values.shape
    below, after = (-(-side // _GRID) * _GRID + _HALO for side in tile.shape)
    borders = _HALO - above, above + below - rows, _HALO - before, before + after - columns
    return cv2.copyMakeBorder(values, *borders, cv2.BORDER_REFLECT_101)


def compute_features(planes: list[Array], channels: tuple[str, ...], shape: tuple[int, int]) -> Array:
    """Return the features of a tile of that shape, as float32 (feature, y, x), from the planes of `normalise_tile`."""
    responses = (response for bank, plane in _assign_banks(planes, channels) for response in _run_octaves(bank, plane))
    count, pixels = count_features(channels), shape[0] * shape[1]
    features = np.empty((count, pixels + _ROW_PADDING), np.float32)[:, :pixels].reshape(count, *shape)
    for feature, response in zip(features, responses, strict=True):
        feature[:] = response[: shape[0], : shape[1]]
    return features


def list_octaves(channels: tuple[str, ...]) -> Array:
    """Return, for each feature, how often the image was halved for it."""
    banks = _assign_banks([np.zeros((_REACH, _REACH), np.float32)] * len(channels), channels)
    return np.array([octave for bank, plane in banks for octave in range(_OCTAVES) for _ in bank(plane, octave)])


def _has_full_bank_each(channels: tuple[str, ...]) -> bool:
    """Return whether each channel gets all the feature filters. With RGB or many channels, only brightness does."""
    return channels != COLOUR and len(channels) <= _MAX_FULL_BANKS


def _assign_banks(planes: list[Array], channels: tuple[str, ...]) -> list[tuple[FilterBank, Array]]:
    """Return each bank of filters with the plane that it runs on, in the order of the features."""
    if _has_full_bank_each(channels):
        return [(_run_full_bank, plane) for plane in planes]
    if channels == COLOUR:
        luma, *colours = planes
        return [(_run_full_bank, luma), *((_run_small_bank, plane - luma) for plane in colours)]
    return [(_run_full_bank, reduce(np.add, planes) / len(planes)), *((_run_small_bank, plane) for plane in planes)]


def _run_octaves(bank: FilterBank, plane: Array) -> Iterator[Array]:
    """Yield a filter bank's responses to a tile at full size and at each of four halvings (the octaves).

    Each response is enlarged to full size again, and has the tile's margin (its halo) cut off.
    """
    for octave in range(_OCTAVES):
        side = 2**octave
        for response in bank(_crop_margin(plane, _HALO // side - _REACH), octave):
            near = _crop_margin(response, _REACH - 1)  # one pixel more than the tile, to interpolate from
            yield _crop_margin(cv2.resize(near, None, fx=side, fy=side) if octave else near, side)
        plane = cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def _crop_margin(values: Array, margin: int) -> Array:
    """Return a 2-D array without so many pixels on each side."""
    return values[margin : values.shape[0] - margin, margin : values.shape[1] - margin]


def _run_full_bank(values: Array, octave: int) -> Iterator[Array]:
    """Yield the responses of a 2-D array to filters of brightness, edges, curvature, contrast, texture and lines.

    `octave` is how often the image has been halved, and decides which of the filters are run.
    """
    smooth = blur(values, 1.3)
    yield smooth
    yield compute_magnitude(cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1))
    yield from compute_hessian_eigenvalues(smooth)

    # Where it lies between the darkest and the brightest nearby; then the white and the black top-hat.
    darkest, brightest = cv2.erode(smooth, _MORPHOLOGY_SQUARE), cv2.dilate(smooth, _MORPHOLOGY_SQUARE)
    yield smooth - darkest
    yield brightest - smooth
    yield smooth - cv2.dilate(darkest, _MORPHOLOGY_SQUARE)
    yield cv2.erode(brightest, _MORPHOLOGY_SQUARE) - smooth

    roughness = np.square(values - smooth)
    yield np.sqrt(blur(roughness, 2))
    if octave <= 2:
        yield np.sqrt(np.abs(cv2.blur(roughness, _TEXTURE_BOX)))

    if octave <= 3:
        fine = blur(values, 0.8)
        ridges, valleys = compute_hessian_eigenvalues(fine)
        if octave == 0:
            yield from (values, fine, ridges, valleys)
        else:  # bright lines and dark ones
            yield from (open_by_rods(-ridges), open_by_rods(valleys))


def _run_small_bank(values: Array, octave: int) -> Iterator[Array]:
    """Yield a 2-D array's few cheap features: its blurred values, and at full size also its local roughness.

    `octave` is how often the image has been halved. At the coarsest, nothing is yielded.
    """
    if octave <= 3:
        smooth = blur(values, 1)
        yield smooth
        if octave == 0:
            yield np.sqrt(blur(np.square(values - smooth), 2))
