"""The filter responses that the network sees.

The same few filters run on the image at its own size and at four halvings, so that wide ones cost next to nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce

import cv2
import numpy as np

from entropy_cli.core.learned_model import COLOUR, feature_count, looks_at_each
from entropy_cli.core.planes import Array, Strip
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.learned.tiles import HALO
from entropy_cli.filters.shapes import curvatures, long_parts

_OCTAVES, _SPACING = 5, 48
_MARGIN = 14  # in an octave's own pixels: the farthest that any of its filters looks
_SQUARE, _WIDE, _ROD = np.ones((9, 9), np.uint8), (19, 19), 5

Bank = Callable[[Array, int], Iterator[Array]]


def features_of(planes: list[Array], channels: tuple[str, ...], shape: tuple[int, int]) -> Array:
    """From `Tile.scaled`: for each feature, its value at each of the tile's own pixels."""
    responses = (response for bank, plane in _banks(planes, channels) for response in _in_octaves(bank, plane))
    count, pixels = feature_count(channels), shape[0] * shape[1]
    # Rows that lie a power of two apart would crowd each other out of the processor's cache.
    features = np.empty((count, pixels + _SPACING), np.float32)[:, :pixels].reshape(count, *shape)
    for feature, response in zip(features, responses, strict=True):
        feature[:] = response[: shape[0], : shape[1]]
    return features


def octaves_of(channels: tuple[str, ...]) -> Array:
    """For each feature, how often the image was halved for it."""
    banks = _banks([np.zeros((_MARGIN, _MARGIN), np.float32)] * len(channels), channels)
    return np.array([octave for bank, plane in banks for octave in range(_OCTAVES) for _ in bank(plane, octave)])


def _banks(planes: list[Array], channels: tuple[str, ...]) -> list[tuple[Bank, Array]]:
    if looks_at_each(channels):
        return [(_full_bank, plane) for plane in planes]
    if channels == COLOUR:
        return [(_full_bank, planes[0]), *((_small_bank, plane - planes[0]) for plane in planes[1:])]
    return [(_full_bank, reduce(np.add, planes) / len(planes)), *((_small_bank, plane) for plane in planes)]


def _in_octaves(bank: Bank, plane: Array) -> Iterator[Array]:
    for octave in range(_OCTAVES):
        side = 2**octave
        for response in bank(_inside(plane, HALO // side - _MARGIN), octave):
            near = _inside(response, _MARGIN - 1)  # one pixel more than the tile, to interpolate from
            yield _inside(cv2.resize(near, None, fx=side, fy=side) if octave else near, side)
        plane = cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def _inside(values: Array, margin: int) -> Array:
    return values[margin : values.shape[0] - margin, margin : values.shape[1] - margin]


def _full_bank(values: Array, octave: int) -> Iterator[Array]:
    smooth = _blurred(values, 1.3)
    yield smooth
    yield cv2.magnitude(cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1))
    yield from _curvatures(smooth)

    # Where it lies between the darkest and the brightest nearby, and how far it stands out from wider things.
    darkest, brightest = cv2.erode(smooth, _SQUARE), cv2.dilate(smooth, _SQUARE)
    yield smooth - darkest
    yield brightest - smooth
    yield smooth - cv2.dilate(darkest, _SQUARE)
    yield cv2.erode(brightest, _SQUARE) - smooth

    roughness = np.square(values - smooth)
    yield np.sqrt(_blurred(roughness, 2))
    if octave <= 2:
        yield np.sqrt(np.abs(cv2.blur(roughness, _WIDE)))

    if octave <= 3:
        fine = _blurred(values, 0.8)
        ridges, valleys = _curvatures(fine)
        if octave == 0:
            yield from (values, fine, ridges, valleys)
        else:  # as `--filter lines`, for bright and for dark ones
            yield from (long_parts(Strip(-ridges), _ROD), long_parts(Strip(valleys), _ROD))


def _small_bank(values: Array, octave: int) -> Iterator[Array]:
    if octave <= 3:
        smooth = _blurred(values, 1)
        yield smooth
        if octave == 0:
            yield np.sqrt(_blurred(np.square(values - smooth), 2))


def _curvatures(values: Array) -> tuple[Array, Array]:
    return curvatures(values, hypot=cv2.magnitude)  # which is faster, and cannot overflow on scaled values


def _blurred(values: Array, sigma: float) -> Array:
    return gaussian(Strip(values), sigma)
