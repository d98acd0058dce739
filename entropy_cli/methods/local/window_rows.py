"""The windows of `--window`, a row at a time, and how much contrast and noise each holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import TypeVar

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.core.records import lazy, record
from entropy_cli.core.threads import in_order
from entropy_cli.filters.blur import float_type, gaussian

T = TypeVar("T")

_LAG = 8
_QUARTILE_PER_SIGMA = 0.4506  # of the difference between two pixels of Gaussian noise
_PIXELS_AT_ONCE = 1 << 16  # which stay in the processor's cache
_BELL = cv2.getGaussianKernel(7, 1.0)


@record
class WindowRow:
    rows: Strip
    step: int

    @lazy
    def spans(self) -> list[slice]:
        return _spans(self.rows.values.shape[1], self.step)


def _spans(side: int, step: int) -> list[slice]:
    starts = range(-(step // 2), side - step // 2, step)
    return [slice(max(0, start), min(side, start + 2 * step)) for start in starts]


def each_row(plane: Plane, step: int, work: Callable[[int, WindowRow], T]) -> Iterator[T]:
    read = plane.reader()
    rows = (WindowRow(read(span.start, span.stop), step) for span in _spans(plane.shape[0], step))
    return in_order(lambda numbered: work(*numbered), enumerate(rows), step * plane.shape[1] // 2, ahead=1 << 24)


def measures(row: WindowRow) -> Floats:
    """Each window's mean, its contrast beyond a slope of light, and its noise after and before smoothing."""
    spans, values = row.spans, row.rows.values
    found = np.full((4, len(spans)), np.nan)
    complete: Array = np.ones(values.shape[1], bool) if row.rows.valid is None else np.array(row.rows.valid.all(axis=0))
    whole = [column for column, span in enumerate(spans) if complete[span].all()]
    for width, alike in groupby(whole, lambda column: spans[column].stop - spans[column].start):
        windows, columns = sliding_window_view(values, width, axis=1).swapaxes(0, 1), list(alike)
        count = max(1, _PIXELS_AT_ONCE // windows[0].size)
        for some in (columns[at : at + count] for at in range(0, len(columns), count)):
            found[:, some] = _of_whole_windows(np.stack([windows[spans[column].start] for column in some]))
    for column in set(range(len(spans))).difference(whole):
        if (part := row.rows[:, spans[column]]).valid is not None and part.valid.any():
            found[:, column] = _of_window_with_gaps(part.values, part.valid)
    rounding = 0.3 if values.dtype.kind != "f" else 1e-7 * np.abs(found[0])
    found[2:] = np.maximum(found[2:] / _QUARTILE_PER_SIGMA, rounding)
    return found


def _of_whole_windows(windows: Array) -> tuple[Array, ...]:
    count, height, width = windows.shape
    kind = float_type(windows.dtype) if windows.dtype.kind != "f" else np.float64
    raw = windows.astype(kind)
    means = raw.reshape(count, -1).sum(axis=1, dtype=np.float64) / (height * width)
    raw -= means.astype(kind)[:, None, None]
    # Mirrored rows above and below each window let one call smooth them all.
    mirrored = raw.take(np.pad(np.arange(height), 3, "reflect"), axis=1)
    smooth = cv2.sepFilter2D(mirrored.reshape(-1, width), -1, _BELL, _BELL).reshape(count, -1, width)[:, 3:-3]
    down, across = ((np.arange(side) - (side - 1) / 2).astype(kind) for side in (height, width))
    falls = (down @ smooth).mean(axis=1) / max(down @ down, 1)
    tilts = (smooth @ across).mean(axis=1) / max(across @ across, 1)

    def quartile(version: Array) -> Array:
        lag = _lag(width)
        differences = version[..., lag:] - version[..., :-lag]
        differences -= (lag * tilts)[:, None, None]
        return _lower_quartile(np.abs(differences, out=differences).reshape(count, -1))

    level = smooth - (tilts[:, None] * across)[:, None]
    level -= (falls[:, None] * down)[..., None]
    return means, np.ptp(level.reshape(count, -1), axis=1), quartile(smooth), quartile(raw)


def _of_window_with_gaps(values: Array, valid: Bools) -> tuple[float, ...]:
    mean, lag = float(values[valid].mean(dtype=np.float64)), _lag(values.shape[1])
    raw = Strip(np.subtract(values, mean, dtype=np.float64), valid).filled()
    smooth, (rows, columns) = gaussian(Strip(raw, valid), 1.0), np.nonzero(valid)
    fall, tilt, _ = np.linalg.lstsq(np.c_[rows, columns, np.ones(len(rows))], smooth[valid])[0]
    both = valid[:, lag:] & valid[:, :-lag]
    differences = (np.abs(version[:, lag:] - version[:, :-lag] - lag * tilt)[both] for version in (smooth, raw))
    contrast = float(np.ptp(smooth[valid] - fall * rows - tilt * columns))
    return mean, contrast, *(float(_lower_quartile(one[None])[0]) for one in differences)


def _lag(width: int) -> int:
    """Noise is measured between pixels that lie well apart, since scanners, JPEG and blurs make close ones alike."""
    return max(1, min(_LAG, width // 2))


def _lower_quartile(differences: Array) -> Array:
    """Of each row, which it reorders. The objects hardly reach so low."""
    if not differences.size:
        return np.zeros(len(differences))
    differences.partition(differences.shape[1] // 4, axis=1)
    return differences[:, differences.shape[1] // 4]
