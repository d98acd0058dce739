"""Deriving a single channel, such as luma, hue or a stain's density, from colour pixels.

Arrays of colour pixels have the shape (..., samples), with red, green and blue first. A channel has the shape (...).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Bools, Floats, Number, convert_to_dtype

# Ruifrok and Johnston (2001): how much each stain absorbs of red, green and blue.
STAINS = {"hematoxylin": (0.65, 0.70, 0.29), "eosin": (0.07, 0.99, 0.11), "dab": (0.27, 0.57, 0.78)}
_MIN_TRANSMITTANCE = 1e-6  # the fraction of the light that counts as full absorption, as in scikit-image
DENSITY_PER_UNIT = -math.log10(_MIN_TRANSMITTANCE)  # the optical density of a stain channel's 1
_MIN_UNSCANNED_RUN_PIXELS = 15  # a shorter run of black pixels may be the densest stain
# The matrix that gives X, Y and Z from linear sRGB, as fractions of the white D65.
_RGB_TO_XYZ = np.array([[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]])
_RGB_TO_XYZ /= np.array([[0.95047], [1.0], [1.08883]])


def compute_luma(pixels: Array) -> Array:
    """Return the ITU-R 601 luma of colour pixels, in their type. 8 bits are rounded exactly as Pillow's mode L."""
    if pixels.dtype == np.uint8 and pixels.ndim == 3 and pixels.shape[2] <= 4 and pixels.size:
        from PIL import Image

        return np.asarray(Image.fromarray(np.ascontiguousarray(pixels)).convert("L"))
    # Written around green, so that a gray pixel keeps its value to the last bit.
    red, green, blue = (pixels[..., sample].astype(np.float64) for sample in range(3))
    with np.errstate(invalid="ignore", over="ignore"):
        return convert_to_dtype(green + 0.299 * (red - green) + 0.114 * (blue - green), pixels.dtype)


def compute_hsv_value(pixels: Array) -> Array:
    """Return the V of HSV: the highest of each pixel's red, green and blue."""
    return np.maximum(np.maximum(pixels[..., 0], pixels[..., 1]), pixels[..., 2])


def replace_hsv_value(pixels: Array, new_value: Floats) -> Array:
    """Return the RGB pixels with another V, and the same hue and saturation. Black has neither, and turns gray."""
    old_value = compute_hsv_value(pixels)[..., None].astype(np.float64)
    with np.errstate(all="ignore"):
        return convert_to_dtype(
            np.where(old_value > 0, pixels[..., :3] / old_value, 1.0) * new_value[..., None], pixels.dtype
        )


def find_unscanned(pixels: Array) -> Bools:
    """Return the pixels in long horizontal runs of pure black, with which a slide scanner fills what it skipped."""
    black = compute_hsv_value(pixels) == 0
    if not black.any():
        return black
    import cv2

    run = np.ones((1, _MIN_UNSCANNED_RUN_PIXELS), np.uint8)
    return (
        cv2.morphologyEx(black.view(np.uint8), cv2.MORPH_OPEN, run, borderType=cv2.BORDER_CONSTANT, borderValue=0) > 0
    )


def make_channel_converter(
    name: str, dtype: np.dtype[Any], white: Number
) -> tuple[Callable[[Array], Array], np.dtype[Any], tuple[Number, Number]]:
    """Return a function that derives the named channel from colour pixels, and that channel's type and limits.

    `name` is "exg", a stain, "lab-l", "lab-a", "lab-b", "hue" or "saturation". `dtype` and `white` are the pixels'.
    """
    floats = np.dtype(np.float64)
    if name == "exg":
        wide_dtype = np.dtype(f"i{2 * dtype.itemsize}") if dtype.kind != "f" and dtype.itemsize <= 4 else floats
        return partial(_compute_excess_green, wide_dtype), wide_dtype, (-2 * white, 2 * white)
    if name in STAINS:
        return partial(_unmix_stain, name, white), floats, (0, 1)
    if name.startswith("lab-"):
        return partial(_compute_lab_axis, name[-1], white), floats, (0, 100) if name == "lab-l" else (-128, 127)
    return _compute_hue if name == "hue" else _compute_saturation, floats, (0, 1)


def _split_rgb(pixels: Array, dtype: Any = np.float64) -> list[Array]:
    """Return red, green and blue as three arrays of this type."""
    return [pixels[..., sample].astype(dtype) for sample in range(3)]


def _apply_curve(curve: Callable[[Floats], Floats], pixels: Array, white: Number) -> list[Floats]:
    """Apply `curve` to the red, green and blue of the pixels, each divided by `white`, and return the three arrays."""
    if pixels.dtype != np.uint8:
        return [curve(colour / white) for colour in _split_rgb(pixels)]
    table = curve(np.arange(256) / white)
    return [table.take(pixels[..., sample]) for sample in range(3)]


def _mix_colours(colours: list[Floats], weights: Floats) -> Floats:
    """Return the weighted sum of three arrays."""
    return colours[0] * weights[0] + colours[1] * weights[1] + colours[2] * weights[2]


def _compute_excess_green(dtype: np.dtype[Any], pixels: Array) -> Array:
    """Return twice the green less the red and the blue, in a type that is wide enough for it."""
    red, green, blue = _split_rgb(pixels, dtype)
    return 2 * green - red - blue


def _unmix_stain(name: str, white: Number, pixels: Array) -> Floats:
    """Return the amount of the named stain in each pixel, from 0 up, by colour deconvolution."""

    def compute_absorbance(light: Floats) -> Floats:
        """Return the optical density of each fraction of transmitted light, scaled so that full absorption is 1."""
        return np.log(np.maximum(light, _MIN_TRANSMITTANCE)) / np.log(_MIN_TRANSMITTANCE)

    absorbances = _apply_curve(compute_absorbance, pixels, white)
    unmixing = np.linalg.inv(np.array(list(STAINS.values())))
    return np.maximum(_mix_colours(absorbances, unmixing[:, list(STAINS).index(name)]), 0)


def _compute_saturation(pixels: Array) -> Floats:
    """Return the S of HSV, from 0 for gray to 1 for a pure colour."""
    highest = compute_hsv_value(pixels)
    lowest = np.minimum(np.minimum(pixels[..., 0], pixels[..., 1]), pixels[..., 2])
    chroma = np.subtract(highest, lowest, dtype=np.float64)
    return np.divide(chroma, highest, out=chroma, where=chroma != 0)


def _compute_hue(pixels: Array) -> Floats:
    """Return the H of HSV, from 0 to 1: red is at 0, green at 1/3 and blue at 2/3. Gray has 0."""
    red, green, blue = _split_rgb(pixels)
    highest = np.maximum(np.maximum(red, green), blue)
    chroma = highest - np.minimum(np.minimum(red, green), blue)
    around_red = green - blue + 6 * chroma * (green < blue)
    around_others = np.where(green == highest, blue - red + 2 * chroma, red - green + 4 * chroma)
    sixths = np.where(red == highest, around_red, around_others)
    return np.divide(sixths, 6 * chroma, out=sixths, where=chroma != 0)


def _compute_lab_axis(axis: str, white: Number, pixels: Array) -> Floats:
    """Return the axis "l", "a" or "b" of CIE L*a*b*, taking the pixels for sRGB."""
    linear = _apply_curve(lambda c: np.where(c > 0.04045, ((c + 0.055) / 1.055) ** 2.4, c / 12.92), pixels, white)

    def compress_tristimulus(name: str) -> Floats:
        """Return CIE's cube-root function f of the pixels' "x", "y" or "z"."""
        fraction = _mix_colours(linear, _RGB_TO_XYZ["xyz".index(name)])
        return np.where(fraction > 0.008856, np.cbrt(fraction), 7.787 * fraction + 16 / 116)

    y = compress_tristimulus("y")
    if axis == "l":
        return 116 * y - 16
    return 500 * (compress_tristimulus("x") - y) if axis == "a" else 200 * (y - compress_tristimulus("z"))
