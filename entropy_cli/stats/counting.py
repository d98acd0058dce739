"""Counting how often each value occurs in an image of 8 or 16 bits.

Pillow and OpenCV count several times faster than NumPy, and let other threads run meanwhile. But importing either takes
as long as NumPy needs for millions of pixels, so a process turns to them only once it has been given that many.
"""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Array, Plane
from entropy_cli.stats.histogram import Histogram

_MAX_NUMPY_PIXELS = 1 << 22  # that a process counts with NumPy
_MAX_OPENCV_COUNT = 1 << 24  # OpenCV returns counts as float32, which are exact up to this

_pixels_so_far = 0  # that this process has been given; it affects the speed, and never a count


def count_small_integers(plane: Plane) -> Histogram:
    """Return the exact histogram of the valid pixels in a plane of 8-bit or 16-bit integers."""
    global _pixels_so_far
    _pixels_so_far += math.prod(plane.shape)
    unsigned = np.dtype(f"u{plane.dtype.itemsize}")
    count_quickly = _count_8_bits if unsigned.itemsize == 1 else _count_16_bits
    count = count_quickly if _pixels_so_far > _MAX_NUMPY_PIXELS else np.bincount

    counts = np.zeros(256**unsigned.itemsize, np.int64)
    for part in plane.each_strip(lambda strip: count(strip.select(strip.values).view(unsigned))):
        counts[: len(part)] += part
    occupied = np.flatnonzero(counts > 0)  # booleans are searched far faster
    return Histogram(counts[occupied], occupied.astype(unsigned).view(plane.dtype))


def _count_8_bits(values: Array) -> Array:
    """Return how often each of the 256 values occurs in one-dimensional uint8 data."""
    from PIL import Image

    quads = len(values) // 4  # Pillow is faster on four interleaved tables than on one
    counts = np.bincount(values[4 * quads :], minlength=256)
    if quads:
        image = Image.frombuffer("RGBA", (quads, 1), np.ascontiguousarray(values), "raw", "RGBA", 0, 1)
        counts += np.array(image.histogram()).reshape(4, 256).sum(axis=0)
    return counts


def _count_16_bits(values: Array) -> Array:
    """Return how often each value occurs in one-dimensional uint16 data, from 0 up to at least the highest."""
    if not 0 < len(values) <= _MAX_OPENCV_COUNT:
        return np.bincount(values)
    import cv2

    level_count = int(values.max()) + 1  # a camera of 12 bits needs only a sixteenth of the table
    return cv2.calcHist([values.reshape(1, -1)], [0], None, [level_count], [0, level_count]).ravel().astype(np.int64)
