"""Sums and neighbours in square windows of side 2 * radius + 1. The image's borders repeat the edge pixel.

A band is a strip of rows with context above and below; its *core* is the rows without that context. Each `array` has
the shape of the whole band, and each result has the shape of its core.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Array, Band


def _pad_core(array: Array, core: slice, radius: int) -> Array:
    """Return the rows `core` with `radius` more pixels on all sides: real ones if the array has them, else its edge."""
    top, end = max(0, core.start - radius), min(len(array), core.stop + radius)
    missing_rows = (radius - (core.start - top), radius - (end - core.stop))
    return np.pad(array[top:end], (missing_rows, (radius, radius)), mode="edge")


def _apply_box_sum(array: Array, core: slice, radius: int) -> Array:
    """Return the sum over the square window around each pixel of the rows `core`, in the array's type."""
    padded, height, width = _pad_core(array, core, radius), core.stop - core.start, array.shape[1]
    vertical_sums = padded[:height] + padded[1 : height + 1]
    for shift in range(2, 2 * radius + 1):
        vertical_sums += padded[shift : shift + height]
    total = vertical_sums[:, :width] + vertical_sums[:, 1 : width + 1]
    for shift in range(2, 2 * radius + 1):
        total += vertical_sums[:, shift : shift + width]
    return total


def sum_windows(array: Array, band: Band, radius: int) -> Array:
    """Return the sum of `array` over the valid pixels in the square that reaches `radius` pixels from each pixel.

    `array` covers a `band` of rows. The result omits the band's rows of context, above and below.
    """
    valid = band.strip.valid
    return _apply_box_sum(array if valid is None else array * valid, band.core, radius)


def count_window_pixels(band: Band, radius: int) -> Array | int:
    """Return the number of valid pixels, at least 1, in the square that reaches `radius` pixels from each pixel.

    The result omits the band's rows of context. It is a single int if no pixel is masked.
    """
    valid = band.strip.valid
    if valid is None:
        return (2 * radius + 1) ** 2
    return np.maximum(_apply_box_sum(valid.astype(np.int32), band.core, radius), 1)


def make_neighbour_getter(array: Array, band: Band, radius: int) -> Callable[[int, int], Array]:
    """Return a function from an offset (down, right), of up to `radius` pixels, to each pixel's neighbour there.

    `array` covers a `band` of rows, and the function's result omits the band's rows of context. A masked neighbour
    takes the value of the centre.
    """
    valid, centre = band.strip.valid, array[band.core]
    padded = _pad_core(array, band.core, radius)
    padded_valid = None if valid is None else _pad_core(valid, band.core, radius)

    def get_neighbours(down: int, right: int) -> Array:
        """Return each pixel's neighbour at this offset, or the pixel itself where that neighbour is masked."""
        top, left = radius + down, radius + right
        shifted = np.s_[top : top + centre.shape[0], left : left + centre.shape[1]]
        return padded[shifted] if padded_valid is None else np.where(padded_valid[shifted], padded[shifted], centre)

    return get_neighbours
