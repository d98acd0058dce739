"""Gaussian blur that ignores the pixels that are left out."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.planes import Array, Plane, Strip, to_type


def float_type(dtype: np.dtype[np.generic]) -> type[np.floating]:
    """The smallest float type that holds a pixel type's values."""
    return np.float32 if dtype.itemsize <= 2 or dtype == np.float32 else np.float64


def reach(sigma: float) -> int:
    return math.ceil(3 * sigma)


def gaussian(strip: Strip, sigma: float) -> Array:
    """The blurred values as floats. Borders mirror the image, which keeps them no noisier than the rest."""

    def blurred(values: Array) -> Array:
        side = 2 * reach(sigma) + 1
        return cv2.GaussianBlur(values, (side, side), sigma, borderType=cv2.BORDER_REFLECT_101)

    values = strip.filled().astype(float_type(strip.values.dtype), copy=False)
    if strip.valid is None:
        return blurred(values)
    return blurred(values) / np.maximum(blurred(strip.valid.astype(values.dtype)), 1e-20)


def blur(plane: Plane, sigma: float) -> Plane:
    """The blurred plane in its own type, so that thresholds keep their units."""
    return plane.map(lambda strip: to_type(gaussian(strip, sigma), plane.dtype), plane.dtype, reach(sigma))
