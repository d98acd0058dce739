"""`--window`: a threshold that varies across the image, from a histogram method's threshold in each of many windows.

The windows overlap by half, and their thresholds are interpolated. A window is *empty* if it has too little contrast
to be thresholded. It then takes its neighbours' threshold, moved by its difference in brightness.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import compress

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array, Bools, Floats, Number, Plane, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.filters.resample import enlarge
from entropy_cli.methods.base import ChosenMethod, Mask, PixelMethod
from entropy_cli.methods.local.window_rows import WindowRow, map_window_rows, measure_windows
from entropy_cli.methods.solution import Solution, make_empty_mask
from entropy_cli.methods.solve import solve
from entropy_cli.methods.steering import steer_local_thresholds
from entropy_cli.search.criteria import ClassScores, Criterion
from entropy_cli.search.cut import find_best_cuts
from entropy_cli.stats.gather import ImageValues
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.summary import ValueSummary

_DEFAULT_BINS = 256  # a window has too few pixels to fill more
_CLEAR_CONTRAST_STDS = 14  # a window with a wider range is clear of the noise, which alone spans about 8 deviations
_MIN_CLEAR_FRACTION = 0.25  # of the strong windows' contrast, which a window needs if it is clear of the noise
_MIN_UNCLEAR_FRACTION = 0.65  # of the strong windows' contrast, which a window needs if it is not
_MIN_CLEARANCE_STDS = 5  # between an empty window's mean and its threshold, so that its noise stays on one side
_MIN_SEPARATION_STDS = 3  # between the means of a window's classes; noise that is cut in two gives 1.6

_NOISE_WARNING = RowWarning("empty", "nothing stands out from the noise, so the mask is empty; try a larger --window")


def make_windowed_method(chosen: ChosenMethod) -> ChosenMethod:
    """Return a local version of a global method, which thresholds many overlapping windows and interpolates."""

    def score_levels(levels: Levels, dark: bool) -> Criterion:
        """Return the wrapped method's criterion, which scores the thresholds of a histogram. `dark` is ignored."""
        return chosen.method.criterion(levels, **chosen.arguments)

    fit = partial(_segment_in_windows, chosen)
    return ChosenMethod(
        chosen.text, PixelMethod(chosen.method.name, score_levels, dense=chosen.method.dense, fit=fit), {}
    )


def _segment_in_windows(chosen: ChosenMethod, image: Plane, settings: Settings) -> Mask:
    """Return an image's mask from a histogram method's local thresholds. It is empty if no window has a threshold."""
    assert settings.window
    thresholder = WindowThresholder(chosen, settings, image.limits)
    result = _find_local_thresholds(image, settings.window, thresholder)
    if result is None:
        only_noise = Solution("ok", counts=(ValueSummary.from_plane(image).total,), warnings=(_NOISE_WARNING,))
        refusals = thresholder.refusals
        return Mask(make_empty_mask(image), refusals[min(refusals)] if refusals else only_noise)
    pixel_thresholds, window_thresholds = result
    surface = pixel_thresholds.map(
        lambda strip: steer_local_thresholds(strip.values, image.limits, settings), np.float64
    )
    thresholds = steer_local_thresholds(window_thresholds, image.limits, settings)
    note = (
        f"the threshold varies across the image, from {thresholds.min():.6g} to {thresholds.max():.6g} at the objects"
    )
    mask = image.combine(surface, np.less_equal if settings.invert else np.greater, bool)
    return Mask(mask, Solution("ok", message=note))


class WindowThresholder:
    """A histogram method, set up to find the thresholds of many small windows. `limits` are black and white."""

    def __init__(self, chosen: ChosenMethod, settings: Settings, limits: tuple[Number, Number]) -> None:
        self.chosen = chosen
        self.limits = limits
        self.bins = settings.bins or _DEFAULT_BINS
        self.settings = replace(settings, bins=self.bins)
        self.refusals: dict[str, Solution] = {}  # the method's reasons for finding no threshold, by message
        has_extras = chosen.method.dense or settings.smooth or settings.min_fraction or settings.classes
        self.can_batch = chosen.method.additive and not has_extras  # many windows can be searched at once

    def threshold_windows(self, windows: list[Strip]) -> Floats:
        """Return an array of shape (3, windows) with each window's threshold, and its means below and above that.

        They are NaN where there is no threshold. A threshold lies midway across the gap between the classes, which
        gives the same classes, with room for interpolation.
        """
        results: list[tuple[float, float, float] | None] = [None] * len(windows)
        batch = {}
        with np.errstate(all="ignore"):
            for index, window in enumerate(windows):
                levels = self._count_levels_directly(window.select(window.values))
                criterion = levels and self.chosen.method.scores(levels, self.settings, self.chosen.arguments)
                if levels and isinstance(criterion, ClassScores) and not criterion.interior:
                    batch[index] = levels, criterion
            cuts = find_best_cuts([criterion for _, criterion in batch.values()]).tolist() if batch else []
        for (index, (levels, _)), cut in zip(batch.items(), cuts, strict=True):
            results[index] = _describe_cut(levels, cut) if cut >= 0 else None
        completed = (result or self._solve_window(window) for result, window in zip(results, windows, strict=True))
        return np.array([result or (np.nan,) * 3 for result in completed]).reshape(-1, 3).T

    def _count_levels_directly(self, values: Array) -> Levels | None:
        """Return the histogram of a window's values if they are small whole numbers that need no bins, or else None.

        It is None too for fewer than three distinct values, or a method that cannot search many windows at once. This
        is a short cut, since the general way to gather levels costs more than the search in a small window.
        """
        if not (self.can_batch and values.dtype.kind == "u" and values.itemsize <= 2):
            return None
        counts = np.bincount(values)
        occupied = counts.nonzero()[0]
        low, high, counts = occupied.item(0), occupied.item(-1), counts[occupied]
        if len(occupied) < 3 or high - low >= self.bins:
            return None
        grid, positions = Grid("dense", high - low + 1, low, high, 1.0, True), np.subtract(occupied, low, dtype=float)
        return Levels(grid, self.limits, counts.astype(float), counts, positions, occupied, np.zeros(len(occupied)))

    def _solve_window(self, window: Strip) -> tuple[float, float, float] | None:
        """Threshold a window as a whole image would be. Return the threshold and the two classes' means, or None."""
        image_values = ImageValues(replace(Plane.of(window.values, window.valid), limits=self.limits))
        solution = solve(
            image_values.gather_statistics([self.chosen.make_request(self.bins)]), self.chosen, self.settings
        )
        if solution.status == "none":
            self.refusals[solution.message] = solution
        if not solution.thresholds:
            return None
        values = window.select(window.values)
        lower, upper = values[values <= solution.thresholds[0]], values[values > solution.thresholds[0]]
        return solution.thresholds[0] / 2 + float(upper.min()) / 2, lower.mean(dtype=float), upper.mean(dtype=float)


def _describe_cut(levels: Levels, cut: int) -> tuple[float, float, float]:
    """Return the value midway between the level `cut` and the next, and the pixels' means below and above it."""
    counts, sums = levels.pixels.cumsum(), (levels.pixels * levels.tops).cumsum()
    total_count, total_sum = counts.item(-1), sums.item(-1)
    lower_count, lower_sum = counts.item(cut), sums.item(cut)
    threshold = (levels.tops.item(cut) + levels.tops.item(cut + 1)) / 2
    return threshold, lower_sum / lower_count, (total_sum - lower_sum) / (total_count - lower_count)


def _find_local_thresholds(plane: Plane, window: int, thresholder: WindowThresholder) -> tuple[Plane, Floats] | None:
    """Threshold an image's overlapping windows of `window` pixels, and interpolate between them.

    Return a lazy plane with every pixel's threshold, and a 1-D array of the thresholds of the windows that had enough
    contrast for one. Return None if no window had.
    """
    step = min(window // 2, max(plane.shape))
    measurements = np.stack(list(map_window_rows(plane, step, lambda _, row: measure_windows(row))), axis=1)
    means, contrasts, smoothed_noise, noise = measurements
    noise = _cap_noise(noise)
    has_contrast = _find_windows_with_contrast(contrasts, _cap_noise(smoothed_noise))

    def threshold_row(index: int, row: WindowRow) -> Floats:
        """Return the threshold and the two classes' means of each window in a row, in the shape (3, windows).

        They are NaN for a window that has too little contrast, or no threshold.
        """
        results = np.full((3, len(row.spans)), np.nan)
        windows = [row.rows[:, span] for span in compress(row.spans, has_contrast[index])]
        results[:, has_contrast[index]] = thresholder.threshold_windows(windows)
        return results

    cuts = np.stack(list(map_window_rows(plane, step, threshold_row)), axis=1)
    thresholds, lower_means, upper_means = cuts  # views, which follow the changes to `cuts`
    cuts[:, upper_means - lower_means < _MIN_SEPARATION_STDS * noise] = np.nan
    measured_thresholds = thresholds[np.isfinite(thresholds)]
    if not len(measured_thresholds):
        return None
    _fill_empty_windows(cuts, means, _MIN_CLEARANCE_STDS * noise)
    return enlarge(Plane.of(thresholds), step, plane.shape), measured_thresholds


def _cap_noise(noise: Floats) -> Floats:
    """Return the windows' noise levels, capped at twice that of the quiet windows, since dense text raises them."""
    return np.minimum(noise, 2 * np.nanpercentile(noise, 20))


def _find_windows_with_contrast(contrasts: Floats, noise: Floats) -> Bools:
    """Return which windows have enough contrast to be thresholded, against their noise and the strongest windows."""
    is_clear = contrasts > _CLEAR_CONTRAST_STDS * noise
    if not is_clear.any():
        return is_clear
    strong_contrast = np.percentile(contrasts[is_clear], 90)
    return contrasts > np.where(is_clear, _MIN_CLEAR_FRACTION, _MIN_UNCLEAR_FRACTION) * strong_contrast


def _fill_empty_windows(cuts: Array, means: Floats, clearances: Floats) -> None:
    """Give each *empty* window, which has no threshold, one from its neighbours: in place, outwards ring by ring.

    `cuts` has the shape (3, rows, columns): the threshold and the two classes' means, or NaN for an empty window. A new
    threshold keeps at least the window's entry in `clearances` away from its entry in `means`.

    An empty window is background, which is the side that most pixels are on, unless it looks like the objects both
    next to it and in the whole image: then it lies inside a large object.
    """
    is_empty = np.isnan(cuts[0])
    median_threshold = np.median(cuts[0][~is_empty])
    is_bright = means > np.where(is_empty, median_threshold, cuts[0])
    has_bright_background = bool(np.mean(is_bright, where=np.isfinite(means)) > 0.5)

    distances = cv2.distanceTransform(is_empty.view(np.uint8), cv2.DIST_C, 3).ravel()
    order = np.argsort(distances, kind="stable")
    rings = np.split(order, np.flatnonzero(np.diff(distances[order])) + 1)[1:]  # each is equally far from a threshold
    offsets = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
    for ring in rings:
        rows, columns = np.unravel_index(ring, is_empty.shape)
        neighbour_rows = np.clip(rows + offsets[0], 0, is_empty.shape[0] - 1)
        neighbour_columns = np.clip(columns + offsets[1], 0, is_empty.shape[1] - 1)
        threshold, lower_mean, upper_mean = np.nanmean(cuts[:, neighbour_rows, neighbour_columns], axis=1)
        mean, clearance = means[rows, columns], clearances[rows, columns]
        if has_bright_background:
            is_inside_object = mean < np.minimum(median_threshold, (threshold + lower_mean) / 2)
        else:
            is_inside_object = mean > np.maximum(median_threshold, (threshold + upper_mean) / 2)
        is_upper_class = is_inside_object != has_bright_background
        shift = np.nan_to_num(mean - np.where(is_upper_class, upper_mean, lower_mean))
        moved = np.where(
            is_upper_class, np.fmin(threshold + shift, mean - clearance), np.fmax(threshold + shift, mean + clearance)
        )
        cuts[:, rows, columns] = moved, lower_mean + shift, upper_mean + shift
