"""Square windows over a band. Borders repeat the edge pixel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Array, Band


def _padded(array: Array, core: slice, radius: int) -> Array:
    top, end = max(0, core.start - radius), min(len(array), core.stop + radius)
    rows = (radius - (core.start - top), radius - (end - core.stop))
    return np.pad(array[top:end], (rows, (radius, radius)), mode="edge")


def _box(array: Array, core: slice, radius: int) -> Array:
    padded, height, width = _padded(array, core, radius), core.stop - core.start, array.shape[1]
    rows = padded[:height] + padded[1 : height + 1]
    for shift in range(2, 2 * radius + 1):
        rows += padded[shift : shift + height]
    total = rows[:, :width] + rows[:, 1 : width + 1]
    for shift in range(2, 2 * radius + 1):
        total += rows[:, shift : shift + width]
    return total


def window_sums(array: Array, band: Band, radius: int) -> Array:
    """For the band's core: the sum of `array` over the valid pixels of each window."""
    valid = band.strip.valid
    return _box(array if valid is None else array * valid, band.core, radius)


def window_sizes(band: Band, radius: int) -> Array | int:
    """For the band's core: the number of valid pixels in each window, at least 1."""
    valid = band.strip.valid
    return (2 * radius + 1) ** 2 if valid is None else np.maximum(_box(valid.astype(np.int32), band.core, radius), 1)


def neighbours(array: Array, band: Band, radius: int) -> Callable[[int, int], Array]:
    """A function from an offset (down, right) to the core's neighbours there. One left out equals the centre."""
    valid, centre = band.strip.valid, array[band.core]
    padded = _padded(array, band.core, radius)
    present = None if valid is None else _padded(valid, band.core, radius)

    def at(down: int, right: int) -> Array:
        top, left = radius + down, radius + right
        place = np.s_[top : top + centre.shape[0], left : left + centre.shape[1]]
        return padded[place] if present is None else np.where(present[place], padded[place], centre)

    return at
