"""What the filters `spots` and `lines` and the learned channel share: curvature, and telling long things from short."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.blur import blur_strip, choose_float_type, compute_blur_radius

_ROD_DIRECTIONS = 12  # in which a rod is tried, 15 degrees apart
_MAX_ROD_POINTS = 25  # the image is smooth at that scale, so more would only cost time
_ROUNDING_ULPS = 64  # in units of the last place: what arithmetic alone may leave on an even image


def apply_shape_filter(
    image: Plane, dark: bool, sigma: float, halo: int, compute_response: Callable[[Strip], Array]
) -> Plane:
    """Blur an image and return a filter's response to it: 0 on the background, above on bright objects, below on dark.

    `compute_response` gets the image blurred by `sigma` pixels and with its objects bright, and looks at most `halo`
    pixels around. Whatever it returns that is negative, or no more than rounding error, becomes 0.
    """
    float_dtype, white = choose_float_type(image.dtype), image.limits[1]

    def filter_strip(strip: Strip) -> Array:
        """Blur a strip of rows and return `compute_response` of it: 0 or above, or for dark objects 0 or below."""
        with np.errstate(over="ignore", invalid="ignore"):  # at the very ends of the floats' range
            blurred = -blur_strip(strip, sigma) if dark else blur_strip(strip, sigma)
            response = compute_response(Strip(blurred, strip.valid))
            is_real = np.isfinite(response) & (response > _ROUNDING_ULPS * np.finfo(float_dtype).eps * np.abs(blurred))
        return np.where(is_real, -response if dark else response, 0)

    filtered = image.map(filter_strip, float_dtype, compute_blur_radius(sigma) + halo)
    return replace(filtered, limits=(-white, 0) if dark else (0, white))


def compute_hessian_eigenvalues(
    values: Array, step: int = 1, hypot: Callable[[Array, Array], Array] = np.hypot
) -> tuple[Array, Array]:
    """Return the lower and the higher eigenvalue of the Hessian at each pixel of a 2-D array, from pixels `step` apart.

    The lower is negative on ridges, and the higher is positive in valleys. `hypot` may be a faster `np.hypot`.
    """
    padded = np.pad(values, step, mode="reflect")
    height, width = values.shape

    def shift(down: int, across: int) -> Array:
        """Return each pixel's neighbour so many steps down and across."""
        return padded[(1 + down) * step :, (1 + across) * step :][:height, :width]

    across, down = shift(0, -1) + shift(0, 1), shift(-1, 0) + shift(1, 0)
    diagonal = shift(1, 1) + shift(-1, -1) - shift(1, -1) - shift(-1, 1)
    mean = (across + down) / 2 - 2 * values
    half_difference = hypot((across - down) / 2, diagonal / 4)
    return mean - half_difference, mean + half_difference


def keep_long_structures(strip: Strip, radius: int) -> Array:
    """Return the values without the bright things that are shorter than twice `radius` pixels in every direction.

    It is the highest of the openings by a straight rod in each direction (Zana & Klein 2001). A rod may reach out of
    the image and over masked pixels. This looks twice the radius around.
    """
    values, highest = strip.filled(np.inf), np.full_like(strip.values, -np.inf)
    for direction in range(_ROD_DIRECTIONS):
        rod = _make_rod_kernel(radius, math.pi * direction / _ROD_DIRECTIONS)
        eroded = Strip(cv2.erode(values, rod), strip.valid).filled(-np.inf)
        np.maximum(highest, cv2.dilate(eroded, rod), out=highest)
    return highest


@cache
def _make_rod_kernel(radius: int, angle: float) -> Array:
    """Return a uint8 kernel with ones on a line through its middle, at `angle` radians. Long lines are dotted."""
    distances = np.linspace(-radius, radius, min(2 * radius + 1, _MAX_ROD_POINTS))
    rows = radius + np.rint(distances * math.sin(angle)).astype(int)
    columns = radius + np.rint(distances * math.cos(angle)).astype(int)
    rod = np.zeros((2 * radius + 1, 2 * radius + 1), np.uint8)
    rod[rows, columns] = 1
    return rod
