"""`--filter median`."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from entropy_cli.core.planes import Array, Bools, Plane, Strip, limits_of
from entropy_cli.filters.base import image_filter, odd_width

_SORTED_AT_ONCE = 1 << 18  # values, which then stay in the processor's cache


@image_filter("median", usual=(5, 3), smallest=2)
def median(image: Plane, size: float, dark: bool) -> Plane:
    """Each pixel becomes the median of the square of `size` pixels around it. Specks go, and edges stay sharp.

    It equals SciPy's `median_filter(image, size, mode="nearest")`, and keeps the image's type. Pixels that are left out
    have no vote; of an even number of votes, the lower middle one wins.

    >>> median(Plane.of(np.uint8([[5, 5, 99, 5, 7, 7]])), 3).whole().values.tolist()
    [[5, 5, 5, 7, 7, 7]]
    """
    width = odd_width(size)
    is_for_opencv = image.dtype == np.uint8 or (width <= 5 and image.dtype in (np.uint16, np.int16, np.float32))

    def medians(strip: Strip) -> Array:
        if is_for_opencv:
            result = cv2.medianBlur(np.ascontiguousarray(strip.filled()), width)
            if strip.valid is None:
                return result
            pending = cv2.dilate((~strip.valid).view(np.uint8), np.ones((width, width), np.uint8)).view(bool)
        else:
            result, pending = np.zeros_like(strip.values), np.ones(strip.values.shape, bool)
        pending = Strip(pending, strip.valid).filled(False)
        result[pending] = _by_sorting(strip, width, pending)
        return result

    return image.map(medians, image.dtype, halo=width // 2)


def _by_sorting(strip: Strip, width: int, wanted: Bools) -> Array:
    """Unlike OpenCV's and SciPy's medians, this takes any type exactly, and can leave pixels out."""
    last = np.inf if strip.values.dtype.kind == "f" else limits_of(strip.values.dtype)[1]
    windows = sliding_window_view(np.pad(strip.filled(last), width // 2, mode="edge"), (width, width))
    valid = np.ones(wanted.shape, np.uint8) if strip.valid is None else strip.valid.astype(np.uint8)
    votes = cv2.boxFilter(valid, cv2.CV_32S, (width, width), normalize=False, borderType=cv2.BORDER_REPLICATE)[wanted]
    rows, columns = np.nonzero(wanted)
    medians, step = np.empty(len(rows), strip.values.dtype), max(1, _SORTED_AT_ONCE // width**2)
    kind = np.int32 if strip.values.itemsize <= 2 else strip.values.dtype  # NumPy is slow to sort narrower ones
    for part in (slice(start, start + step) for start in range(0, len(rows), step)):
        ordered = windows[rows[part], columns[part]].reshape(-1, width**2).astype(kind, copy=False)
        ordered.sort(axis=1)
        medians[part] = ordered[np.arange(len(ordered)), (votes[part] - 1) // 2]
    return medians
