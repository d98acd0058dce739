"""Planes of colour pixels, shaped (..., samples) with red, green and blue first."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Bools, Floats, Number, to_type

# Ruifrok and Johnston (2001): how much each stain absorbs of red, green and blue.
STAINS = {"hematoxylin": (0.65, 0.70, 0.29), "eosin": (0.07, 0.99, 0.11), "dab": (0.27, 0.57, 0.78)}
_DARKEST = 1e-6  # the share of light that counts as full absorption, as in scikit-image
DENSITY_PER_UNIT = -math.log10(_DARKEST)  # the optical density of a stain channel's 1
_SHORTEST_UNSCANNED = 15  # pixels
# X, Y and Z from linear sRGB, as shares of the white D65.
_XYZ = np.array([[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]])
_XYZ /= np.array([[0.95047], [1.0], [1.08883]])


def luma(pixels: Array) -> Array:
    """ITU-R 601 luma in the pixels' own type; 8 bits are rounded exactly as Pillow's mode L."""
    if pixels.dtype == np.uint8 and pixels.ndim == 3 and pixels.shape[2] <= 4 and pixels.size:
        from PIL import Image

        return np.asarray(Image.fromarray(np.ascontiguousarray(pixels)).convert("L"))
    # Written around green, so that a gray pixel keeps its value to the last bit.
    red, green, blue = (pixels[..., sample].astype(np.float64) for sample in range(3))
    with np.errstate(invalid="ignore", over="ignore"):
        return to_type(green + 0.299 * (red - green) + 0.114 * (blue - green), pixels.dtype)


def value(pixels: Array) -> Array:
    """V of HSV."""
    return np.maximum(np.maximum(pixels[..., 0], pixels[..., 1]), pixels[..., 2])


def unscanned(pixels: Array) -> Bools:
    """Long runs of pure black, which a slide scanner fills in. A few black pixels may be the densest stain."""
    black = value(pixels) == 0
    if not black.any():
        return black
    import cv2

    run = np.ones((1, _SHORTEST_UNSCANNED), np.uint8)
    return (
        cv2.morphologyEx(black.view(np.uint8), cv2.MORPH_OPEN, run, borderType=cv2.BORDER_CONSTANT, borderValue=0) > 0
    )


def with_value(pixels: Array, new_value: Floats) -> Array:
    """The colours with another V, and the same hue and saturation. Black has neither, and turns gray."""
    old = value(pixels)[..., None].astype(np.float64)
    with np.errstate(all="ignore"):
        return to_type(np.where(old > 0, pixels[..., :3] / old, 1.0) * new_value[..., None], pixels.dtype)


def derived_channel(
    name: str, dtype: np.dtype[Any], white: Number
) -> tuple[Callable[[Array], Array], np.dtype[Any], tuple[Number, Number]]:
    """The function that derives a channel from pixels of this type, and that channel's own type and limits."""
    floats = np.dtype(np.float64)
    if name == "exg":
        wide = np.dtype(f"i{2 * dtype.itemsize}") if dtype.kind != "f" and dtype.itemsize <= 4 else floats
        return partial(_excess_green, wide), wide, (-2 * white, 2 * white)
    if name in STAINS:
        return partial(_stain, name, white), floats, (0, 1)
    if name.startswith("lab-"):
        return partial(_lab, name[-1], white), floats, (0, 100) if name == "lab-l" else (-128, 127)
    return _hue if name == "hue" else _saturation, floats, (0, 1)


def _colours(pixels: Array, dtype: Any = np.float64) -> list[Array]:
    return [pixels[..., sample].astype(dtype) for sample in range(3)]


def _through(curve: Callable[[Floats], Floats], pixels: Array, white: Number) -> list[Floats]:
    """Red, green and blue as shares of white, through a curve. Bytes look it up."""
    if pixels.dtype != np.uint8:
        return [curve(colour / white) for colour in _colours(pixels)]
    table = curve(np.arange(256) / white)
    return [table.take(pixels[..., sample]) for sample in range(3)]


def _mixed(colours: list[Floats], weights: Floats) -> Floats:
    return colours[0] * weights[0] + colours[1] * weights[1] + colours[2] * weights[2]


def _excess_green(dtype: np.dtype[Any], pixels: Array) -> Array:
    red, green, blue = _colours(pixels, dtype)
    return 2 * green - red - blue


def _stain(name: str, white: Number, pixels: Array) -> Floats:
    absorbed = _through(lambda light: np.log(np.maximum(light, _DARKEST)) / np.log(_DARKEST), pixels, white)
    unmixing = np.linalg.inv(np.array(list(STAINS.values())))
    return np.maximum(_mixed(absorbed, unmixing[:, list(STAINS).index(name)]), 0)


def _saturation(pixels: Array) -> Floats:
    highest, lowest = value(pixels), np.minimum(np.minimum(pixels[..., 0], pixels[..., 1]), pixels[..., 2])
    spread = np.subtract(highest, lowest, dtype=np.float64)
    return np.divide(spread, highest, out=spread, where=spread != 0)


def _hue(pixels: Array) -> Floats:
    """From red at 0, over green at 1/3 and blue at 2/3. Gray has 0."""
    red, green, blue = _colours(pixels)
    highest = np.maximum(np.maximum(red, green), blue)
    spread = highest - np.minimum(np.minimum(red, green), blue)
    around_red = green - blue + 6 * spread * (green < blue)
    around_others = np.where(green == highest, blue - red + 2 * spread, red - green + 4 * spread)
    sixths = np.where(red == highest, around_red, around_others)
    return np.divide(sixths, 6 * spread, out=sixths, where=spread != 0)


def _lab(axis: str, white: Number, pixels: Array) -> Floats:
    """CIE L*a*b*, taking the pixels for sRGB."""
    linear = _through(lambda c: np.where(c > 0.04045, ((c + 0.055) / 1.055) ** 2.4, c / 12.92), pixels, white)

    def lightness(name: str) -> Floats:
        share = _mixed(linear, _XYZ["xyz".index(name)])
        return np.where(share > 0.008856, np.cbrt(share), 7.787 * share + 16 / 116)

    y = lightness("y")
    if axis == "l":
        return 116 * y - 16
    return 500 * (lightness("x") - y) if axis == "a" else 200 * (y - lightness("z"))
