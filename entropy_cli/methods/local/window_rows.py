"""Reading the windows of `--window` a row at a time, and measuring how much contrast and noise each holds.

Windows are squares that lie a *step* apart and are two steps wide, so they overlap by half. The image's border crops
the outer ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import groupby
from typing import TypeVar

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.core.threads import map_in_threads
from entropy_cli.filters.blur import blur_strip, choose_float_type

T = TypeVar("T")

_NOISE_LAG_PIXELS = 8  # noise is measured between pixels this far apart; scanners, JPEG and blurs make close ones alike
_QUARTILE_PER_STD = 0.4506  # the lower quartile of the absolute difference between two pixels of Gaussian noise
_PIXELS_PER_BATCH = 1 << 16  # so many stay in the processor's cache
_GAUSSIAN_KERNEL = cv2.getGaussianKernel(7, 1.0)  # smooths a window with a sigma of one pixel


@record
class WindowRow:
    """The rows of an image that a row of windows covers."""

    rows: Strip
    step: int  # between neighbouring windows, in pixels

    @property
    def spans(self) -> list[slice]:
        """The columns of each window, from left to right."""
        return _compute_spans(self.rows.values.shape[1], self.step)


@lru_cache(maxsize=4)
def _compute_spans(length: int, step: int) -> list[slice]:
    """Return the slices of half-overlapping windows, `step` apart, along an axis of `length` pixels."""
    starts = range(-(step // 2), length - step // 2, step)
    return [slice(max(0, start), min(length, start + 2 * step)) for start in starts]


def map_window_rows(plane: Plane, step: int, function: Callable[[int, WindowRow], T]) -> Iterator[T]:
    """Return `function(index, row)` for each row of windows, from the top down. It may run in several threads.

    The windows are squares that lie `step` pixels apart and overlap by half. `row` holds the pixels that they cover.
    """
    read = plane.reader()
    rows = (WindowRow(read(span.start, span.stop), step) for span in _compute_spans(plane.shape[0], step))
    return map_in_threads(
        lambda indexed: function(*indexed), enumerate(rows), step * plane.shape[1] // 2, ahead=1 << 24
    )


def measure_windows(row: WindowRow) -> Floats:
    """Return an array of shape (4, windows) with each window's mean, contrast, and noise after and before smoothing.

    The contrast is the range of the smoothed values, once a slope of light is subtracted. The noise is a standard
    deviation, and at least that of rounding. A window without a valid pixel has NaN throughout.
    """
    spans, values = row.spans, row.rows.values
    results = np.full((4, len(spans)), np.nan)
    is_complete = np.ones(len(spans), bool)
    if row.rows.valid is not None:
        is_complete[:] = [row.rows.valid[:, span].all() for span in spans]

    # Windows without a masked pixel are measured in batches of the same width.
    complete, columns = np.flatnonzero(is_complete).tolist(), np.ascontiguousarray(values.T)
    for width, group in groupby(complete, lambda index: spans[index].stop - spans[index].start):
        indices, batch_size = list(group), max(1, _PIXELS_PER_BATCH // (width * len(values)))
        for batch in (indices[start : start + batch_size] for start in range(0, len(indices), batch_size)):
            results[:, batch] = _measure_complete_windows(np.array([columns[spans[index]] for index in batch]))
    for index in np.flatnonzero(~is_complete).tolist():
        if (window := row.rows[:, spans[index]]).valid is not None and window.valid.any():
            results[:, index] = _measure_partly_masked_window(window.values, window.valid)

    rounding_std = 0.3 if values.dtype.kind != "f" else 1e-7 * np.abs(results[0])
    results[2:] = np.maximum(results[2:] / _QUARTILE_PER_STD, rounding_std)
    return results


def _measure_complete_windows(windows: Array) -> tuple[Array, ...]:
    """Return each window's mean, its contrast, and the lower quartile of its differences after and before smoothing.

    `windows` has the shape (count, width, height), with no pixel masked. They are stored column by column, so that
    every step runs along all of a window's pixels at once.
    """
    count, width, height = windows.shape
    float_dtype = choose_float_type(windows.dtype) if windows.dtype.kind != "f" else np.float64
    raw = windows.astype(float_dtype).reshape(count, -1)
    means = cv2.reduce(raw, 1, cv2.REDUCE_SUM, dtype=cv2.CV_64F)[:, 0] / (height * width)
    raw -= means.astype(float_dtype)[:, None]
    smoothed = np.empty_like(raw)
    for source, target in zip(raw.reshape(windows.shape), smoothed.reshape(windows.shape), strict=True):
        cv2.sepFilter2D(source, -1, _GAUSSIAN_KERNEL, _GAUSSIAN_KERNEL, target)
    ramps, squared_norms = _make_ramps(width, height, raw.dtype.str)
    slopes = smoothed @ ramps.T / squared_norms  # of the light, by least squares: across and down
    lag = _choose_lag(width)

    def measure_noise(values: Array) -> Array:
        """Return each window's lower quartile of the differences between pixels `lag` columns apart, less the slope."""
        differences = values[:, lag * height :] - values[:, : -lag * height]
        differences -= lag * slopes[:, :1]
        return _find_lower_quartiles(np.abs(differences, out=differences))

    return means, np.ptp(smoothed - slopes @ ramps, axis=1), measure_noise(smoothed), measure_noise(raw)


@lru_cache(maxsize=16)
def _make_ramps(width: int, height: int, dtype: str) -> tuple[Array, Array]:
    """Return a unit slope across a window and another down it, in the shape (2, pixels), and their sums of squares."""
    ramps = np.indices((width, height)).reshape(2, -1) - (np.array([[width], [height]]) - 1) / 2
    return ramps.astype(dtype), np.maximum(np.square(ramps).sum(axis=1), 1).astype(dtype)


def _measure_partly_masked_window(values: Array, valid: Bools) -> tuple[float, ...]:
    """Return a window's mean, its contrast, and the lower quartile of its differences after and before smoothing.

    Only the `valid` pixels of the 2-D array count.
    """
    mean, lag = float(values[valid].mean(dtype=np.float64)), _choose_lag(values.shape[1])
    raw = Strip(np.subtract(values, mean, dtype=np.float64), valid).filled()
    smoothed = blur_strip(Strip(raw, valid), 1.0)
    rows, columns = np.nonzero(valid)
    slope_down, slope_across, _ = np.linalg.lstsq(np.c_[rows, columns, np.ones(len(rows))], smoothed[valid])[0]
    both_valid = valid[:, lag:] & valid[:, :-lag]

    def measure_noise(pixels: Array) -> float:
        """Return the lower quartile of the differences between valid pixels `lag` columns apart, less the slope."""
        differences = np.abs(pixels[:, lag:] - pixels[:, :-lag] - lag * slope_across)[both_valid]
        return float(_find_lower_quartiles(differences[None])[0])

    contrast = float(np.ptp(smoothed[valid] - slope_down * rows - slope_across * columns))
    return mean, contrast, measure_noise(smoothed), measure_noise(raw)


def _choose_lag(width: int) -> int:
    """Return how many columns apart two pixels are compared, to measure the noise in a window of this width."""
    return max(1, min(_NOISE_LAG_PIXELS, width // 2))


def _find_lower_quartiles(differences: Array) -> Array:
    """Return the lower quartile of each row, and reorder the rows in doing so. The objects hardly reach so low."""
    if not differences.size:
        return np.zeros(len(differences))
    differences.partition(differences.shape[1] // 4, axis=1)
    return differences[:, differences.shape[1] // 4]
