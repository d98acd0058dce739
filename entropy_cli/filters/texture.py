"""`--filter texture`, which tells rough areas from smooth ones by the local standard deviation."""

from __future__ import annotations

import math
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.base import image_filter, round_to_odd
from entropy_cli.filters.blur import choose_float_type


@image_filter("texture", smallest=2)
def texture(image: Plane, size: float, dark: bool) -> Plane:
    """Roughness: the standard deviation within the square of `size` pixels around each pixel. Borders mirror the image.

    Smooth objects are its low values, so `dark` needs no other result.

    >>> texture(Plane.of(np.uint8([[7, 7, 7, 4, 7, 10]])), 3).whole().values.round().tolist()
    [[0.0, 0.0, 1.0, 1.0, 2.0, 1.0]]
    """
    box = (round_to_odd(size),) * 2
    float_dtype = choose_float_type(image.dtype)

    def sum_in_boxes(values: Array) -> Array:
        """Return the sum of the values in the square window around each pixel."""
        return cv2.boxFilter(values, -1, box, normalize=False)

    def compute_deviations(strip: Strip) -> Array:
        """Return the standard deviation of the valid pixels in the square around each pixel."""
        valid_values = strip.select(strip.values)
        low, high = (float(valid_values.min()), float(valid_values.max())) if valid_values.size else (0, 0)
        # From 0 to about 1, so that squares neither overflow nor swamp their differences. A power of two is exact.
        unit = math.ldexp(0.5, math.frexp(high / 2 - low / 2)[1])
        values = Strip(strip.values.astype(np.float64), strip.valid).filled(low) / unit - low / unit
        count = math.prod(box) if strip.valid is None else sum_in_boxes(strip.valid.astype(np.float64)).clip(1)
        # The variance, times the square of the count.
        scaled_variance = (count * sum_in_boxes(values * values) - np.square(sum_in_boxes(values))).clip(0)
        return (np.sqrt(scaled_variance) / count * unit).astype(float_dtype)

    return replace(image.map(compute_deviations, float_dtype, halo=box[0] // 2), limits=(0, image.limits[1]))
