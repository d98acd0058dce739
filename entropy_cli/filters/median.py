"""`--filter median`, which removes specks and hot pixels, and keeps edges sharp."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from entropy_cli.core.planes import Array, Bools, Plane, Strip, get_dtype_limits
from entropy_cli.filters.base import image_filter, round_to_odd

_VALUES_PER_SORT = 1 << 18  # so many values stay in the processor's cache


@image_filter("median", usual=(5, 3), smallest=2)
def median(image: Plane, size: float, dark: bool) -> Plane:
    """Each pixel becomes the median of the square of `size` pixels around it. Specks go, and edges stay sharp.

    It equals SciPy's `median_filter(image, size, mode="nearest")`, and keeps the image's type. Pixels that are left out
    have no vote; of an even number of votes, the lower middle one wins.

    >>> median(Plane.of(np.uint8([[5, 5, 99, 5, 7, 7]])), 3).whole().values.tolist()
    [[5, 5, 5, 7, 7, 7]]
    """
    width = round_to_odd(size)
    suits_opencv = image.dtype == np.uint8 or (width <= 5 and image.dtype in (np.uint16, np.int16, np.float32))

    def filter_strip(strip: Strip) -> Array:
        """Return a strip of rows after the median filter: by OpenCV where it can, and otherwise by sorting."""
        if suits_opencv:
            result = cv2.medianBlur(np.ascontiguousarray(strip.filled()), width)
            if strip.valid is None:
                return result
            needs_sorting = cv2.dilate((~strip.valid).view(np.uint8), np.ones((width, width), np.uint8)).view(bool)
        else:
            result, needs_sorting = np.zeros_like(strip.values), np.ones(strip.values.shape, bool)
        needs_sorting = Strip(needs_sorting, strip.valid).filled(False)
        result[needs_sorting] = _find_medians_by_sorting(strip, width, needs_sorting)
        return result

    return image.map(filter_strip, image.dtype, halo=width // 2)


def _find_medians_by_sorting(strip: Strip, width: int, wanted: Bools) -> Array:
    """Return, in one dimension, the median of the valid pixels in the square around each `wanted` pixel.

    Unlike OpenCV's and SciPy's medians, this takes any type exactly, and can ignore masked pixels.
    """
    # Masked pixels get the highest value, so that they are sorted behind all those that have a vote.
    highest = np.inf if strip.values.dtype.kind == "f" else get_dtype_limits(strip.values.dtype)[1]
    windows = sliding_window_view(np.pad(strip.filled(highest), width // 2, mode="edge"), (width, width))
    valid = np.ones(wanted.shape, np.uint8) if strip.valid is None else strip.valid.astype(np.uint8)
    votes = cv2.boxFilter(valid, cv2.CV_32S, (width, width), normalize=False, borderType=cv2.BORDER_REPLICATE)[wanted]
    rows, columns = np.nonzero(wanted)
    medians, step = np.empty(len(rows), strip.values.dtype), max(1, _VALUES_PER_SORT // width**2)
    sort_dtype = np.int32 if strip.values.itemsize <= 2 else strip.values.dtype  # narrower types are slow to sort
    for part in (slice(start, start + step) for start in range(0, len(rows), step)):
        ordered = windows[rows[part], columns[part]].reshape(-1, width**2).astype(sort_dtype, copy=False)
        ordered.sort(axis=1)
        medians[part] = ordered[np.arange(len(ordered)), (votes[part] - 1) // 2]
    return medians
