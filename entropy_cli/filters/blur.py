"""Gaussian blur that ignores the pixels that are left out."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip, to_type

_WIDE = 2.0


def float_type(dtype: np.dtype[np.generic]) -> type[np.floating]:
    """The smallest float type that holds a pixel type's values."""
    return np.float32 if dtype.itemsize <= 2 or dtype == np.float32 else np.float64


def reach(sigma: float) -> int:
    return math.ceil(3 * sigma)


def gaussian(strip: Strip, sigma: float, rough: bool = False) -> Array:
    """The blurred values as floats. Borders mirror the image, which keeps them no noisier than the rest.

    With `rough`, a wide Gaussian gives way to two running means of about the same spread, which are faster.
    """

    def blurred(values: Array) -> Array:
        if rough and sigma >= _WIDE:
            box = (2 * round(math.sqrt(1.5) * sigma - 0.5) + 1,) * 2
            return cv2.blur(cv2.blur(values, box), box)
        return cv2.GaussianBlur(values, (2 * reach(sigma) + 1,) * 2, sigma)

    values = strip.filled().astype(float_type(strip.values.dtype), copy=False)
    if strip.valid is None:
        return blurred(values)
    return blurred(values) / blurred(strip.valid.astype(values.dtype)).clip(1e-6, np.inf)


def blur(plane: Plane, sigma: float, rough: bool = False) -> Plane:
    """The blurred plane in its own type, so that thresholds keep their units."""

    def blurred(strip: Strip) -> Array:
        return Strip(to_type(gaussian(strip, sigma, rough), plane.dtype), strip.valid).with_left_out_of(strip).values

    return plane.map(blurred, plane.dtype, reach(sigma))
