"""The first step of Canny's edge detector, which thins a gradient to its *ridges*: the lines where it is steepest.

`page` finds edges with several pairs of limits, and `cv2.Canny` would repeat this step, more slowly, for each pair.
"""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools

_AXIS_SLOPE = math.tan(math.pi / 8)  # a direction with a smaller slope is nearer to the x axis than to a diagonal


def find_gradient_ridges(values: Array) -> tuple[Array, Bools]:
    """Return the magnitude of a 2-D float array's Sobel gradient, and a mask of its ridges, both in the same shape.

    A pixel is on a ridge if it is steeper than its two neighbours in the gradient's direction. Of two neighbours that
    are equally steep, the first is taken.
    """
    across, down = cv2.Sobel(values, -1, 1, 0).ravel(), cv2.Sobel(values, -1, 0, 1).ravel()
    with np.errstate(all="ignore"):
        slopes = down / across
    is_positive, is_negative = slopes > _AXIS_SLOPE, slopes < -_AXIS_SLOPE
    is_vertical = (slopes > 1 / _AXIS_SLOPE) | (slopes < -1 / _AXIS_SLOPE)
    # The last digit of cv2.magnitude depends on where the arrays lie in memory, and that digit decides ties.
    across *= across
    down *= down
    across += down
    magnitude = np.sqrt(across, out=across)

    # In the flattened array, each direction's neighbours are a fixed step away. No step that is used wraps around a
    # border, because Sobel's gradient there runs along that border.
    ridges, width = np.zeros(values.size, bool), values.shape[1]
    for step, has_direction in (
        (1, ~(is_positive | is_negative)),
        (width, is_vertical),
        (width + 1, is_positive & ~is_vertical),
        (max(1, width - 1), is_negative & ~is_vertical),
    ):
        is_next_steeper = magnitude[step:] > magnitude[:-step]
        ridges[step:-step] |= has_direction[step:-step] & is_next_steeper[:-step] & ~is_next_steeper[step:]
    return magnitude.reshape(values.shape), ridges.reshape(values.shape)
