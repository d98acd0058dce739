"""Gaussian blur that ignores masked pixels."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip, convert_to_dtype

_MIN_ROUGH_SIGMA = 2.0  # in pixels; from here on, a rough blur uses running means


def choose_float_type(dtype: np.dtype[np.generic]) -> type[np.floating]:
    """Return the smallest float type that holds a pixel type's values: float32 or float64."""
    return np.float32 if dtype.itemsize <= 2 or dtype == np.float32 else np.float64


def compute_blur_radius(sigma: float) -> int:
    """Return how many pixels far a Gaussian blur of this sigma looks."""
    return math.ceil(3 * sigma)


def blur_strip(strip: Strip, sigma: float, rough: bool = False) -> Array:
    """Return a strip's values as floats, after a Gaussian blur of `sigma` pixels in which masked pixels have no weight.

    Borders mirror the image, which keeps them no noisier than the rest. With `rough`, a wide Gaussian gives way to two
    running means of about the same spread, which are faster.
    """

    def convolve(values: Array) -> Array:
        """Return an array blurred, with no regard to masked pixels."""
        if rough and sigma >= _MIN_ROUGH_SIGMA:
            box = (2 * round(math.sqrt(1.5) * sigma - 0.5) + 1,) * 2
            return cv2.blur(cv2.blur(values, box), box)
        return cv2.GaussianBlur(values, (2 * compute_blur_radius(sigma) + 1,) * 2, sigma)

    values = strip.filled().astype(choose_float_type(strip.values.dtype), copy=False)
    if strip.valid is None:
        return convolve(values)
    return convolve(values) / convolve(strip.valid.astype(values.dtype)).clip(1e-6, np.inf)


def blur(plane: Plane, sigma: float, rough: bool = False) -> Plane:
    """Return a lazy plane with a Gaussian blur of `sigma` pixels, in the same type so that thresholds keep their units.

    Masked pixels keep their values. With `rough`, a wide blur is only about Gaussian, and faster.
    """

    def blur_valid_pixels(strip: Strip) -> Array:
        """Return a strip of rows after a Gaussian blur, in the image's type. Masked pixels keep their values."""
        blurred = Strip(convert_to_dtype(blur_strip(strip, sigma, rough), plane.dtype), strip.valid)
        return blurred.with_left_out_of(strip).values

    return plane.map(blur_valid_pixels, plane.dtype, compute_blur_radius(sigma))
