"""`--window`: a threshold that varies across the image.

A histogram method's threshold in each of many windows.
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
from entropy_cli.methods.local.window_rows import WindowRow, each_row, measures
from entropy_cli.methods.solution import Solution, empty_mask
from entropy_cli.methods.solve import solve
from entropy_cli.methods.steering import steered_values
from entropy_cli.search.criteria import ClassScores, Criterion
from entropy_cli.search.cut import best_cuts
from entropy_cli.stats.gather import Sample
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.summary import Summary

_BINS = 256  # a window has too few pixels to fill more


class WindowCuts:
    def __init__(self, chosen: ChosenMethod, settings: Settings, limits: tuple[Number, Number]) -> None:
        self.chosen, self.limits, self.bins = chosen, limits, settings.bins or _BINS
        self.settings, method = replace(settings, bins=self.bins), chosen.method
        self.refusals: dict[str, Solution] = {}
        has_extras = method.dense or settings.smooth or settings.min_fraction or settings.classes
        self.is_plain = method.additive and not has_extras

    def of(self, windows: list[Strip]) -> Floats:
        """Three rows: the threshold, and the means below and above it. They are NaN where there is none.

        The threshold lies midway across the gap between the classes: the same classes, with room for interpolation.
        """
        found: list[tuple[float, float, float] | None] = [None] * len(windows)
        plain = {}
        with np.errstate(all="ignore"):
            for at, window in enumerate(windows):
                levels = self._plain_levels(window.select(window.values))
                criterion = levels and self.chosen.method.scores(levels, self.settings, self.chosen.arguments)
                if levels and isinstance(criterion, ClassScores) and not criterion.interior:
                    plain[at] = levels, criterion
            cuts = best_cuts([criterion for _, criterion in plain.values()]).tolist() if plain else []
        for (at, (levels, _)), cut in zip(plain.items(), cuts, strict=True):
            found[at] = _around(levels, cut) if cut >= 0 else None
        answers = (known or self._by_every_rule(window) for known, window in zip(found, windows, strict=True))
        return np.array([answer or (np.nan,) * 3 for answer in answers]).reshape(-1, 3).T

    def _plain_levels(self, values: Array) -> Levels | None:
        """Whole numbers that need no bins take a short cut, since the general way costs more than a small search."""
        if not (self.is_plain and values.dtype.kind == "u" and values.itemsize <= 2):
            return None
        counts = np.bincount(values)
        tops = counts.nonzero()[0]
        low, high, counts = tops.item(0), tops.item(-1), counts[tops]
        if len(tops) < 3 or high - low >= self.bins:
            return None
        grid, positions = Grid("dense", high - low + 1, low, high, 1.0, True), np.subtract(tops, low, dtype=float)
        return Levels(grid, self.limits, counts.astype(float), counts, positions, tops, np.zeros(len(tops)))

    def _by_every_rule(self, window: Strip) -> tuple[float, float, float] | None:
        sample = Sample(replace(Plane.of(window.values, window.valid), limits=self.limits))
        solution = solve(sample.statistics([self.chosen.need(self.bins)]), self.chosen, self.settings)
        if solution.status == "none":
            self.refusals[solution.message] = solution
        if not solution.thresholds:
            return None
        values = window.select(window.values)
        lower, upper = values[values <= solution.thresholds[0]], values[values > solution.thresholds[0]]
        return solution.thresholds[0] / 2 + float(upper.min()) / 2, lower.mean(dtype=float), upper.mean(dtype=float)


def _around(levels: Levels, cut: int) -> tuple[float, float, float]:
    counts, sums = levels.pixels.cumsum(), (levels.pixels * levels.tops).cumsum()
    count, total, below, moment = counts.item(-1), sums.item(-1), counts.item(cut), sums.item(cut)
    return (levels.tops.item(cut) + levels.tops.item(cut + 1)) / 2, moment / below, (total - moment) / (count - below)


_SPAN_OF_NOISE = 14  # standard deviations; noise alone spans about 8 in a window
# A window needs this share of the strong windows' contrast if it is clear of the noise, and that if it is not.
_FAINTEST, _NEARLY_STRONG = 0.25, 0.65
_CLEARANCE = 5  # standard deviations between an empty window's mean and its threshold
_SEPARATION = 3  # standard deviations between a window's classes; noise cut in two gives 1.6
_NOTHING = RowWarning("empty", "nothing stands out from the noise, so the mask is empty; try a larger --window")


def in_windows(chosen: ChosenMethod) -> ChosenMethod:
    """The pixel method that runs a histogram method in each window."""

    def criterion(levels: Levels, dark: bool) -> Criterion:
        return chosen.method.criterion(levels, **chosen.arguments)

    method = PixelMethod(chosen.method.name, criterion, dense=chosen.method.dense, fit=partial(_fit, chosen))
    return ChosenMethod(chosen.text, method, {})


def _fit(chosen: ChosenMethod, image: Plane, settings: Settings) -> Mask:
    assert settings.window
    cuts = WindowCuts(chosen, settings, image.limits)
    found = local_thresholds(image, settings.window, cuts)
    if found is None:
        nothing = Solution("ok", counts=(Summary.of(image).total,), warnings=(_NOTHING,))
        return Mask(empty_mask(image), cuts.refusals[min(cuts.refusals)] if cuts.refusals else nothing)
    surface = found[0].map(lambda strip: steered_values(strip.values, image.limits, settings), np.float64)
    thresholds = steered_values(found[1], image.limits, settings)
    note = (
        f"the threshold varies across the image, from {thresholds.min():.6g} to {thresholds.max():.6g} at the objects"
    )
    return Mask(
        image.combine(surface, np.less_equal if settings.invert else np.greater, bool), Solution("ok", message=note)
    )


def local_thresholds(plane: Plane, window: int, cuts: WindowCuts) -> tuple[Plane, Floats] | None:
    """A threshold for every pixel, and those of the windows; None if no window holds anything but noise.

    Windows overlap by half. An empty one takes its neighbours' threshold, moved by its change in brightness.
    """
    step = min(window // 2, max(plane.shape))
    mean, contrast, smooth_noise, noise = np.stack(list(each_row(plane, step, lambda _, row: measures(row))), axis=1)
    noise, busy = _capped(noise), _busy(contrast, _capped(smooth_noise))

    def of_row(number: int, row: WindowRow) -> Floats:
        found = np.full((3, len(row.spans)), np.nan)  # the threshold, and the means below and above it
        found[:, busy[number]] = cuts.of([row.rows[:, span] for span in compress(row.spans, busy[number])])
        return found

    fields = np.stack(list(each_row(plane, step, of_row)), axis=1)
    fields[:, fields[2] - fields[1] < _SEPARATION * noise] = np.nan
    chosen = fields[0][np.isfinite(fields[0])]
    if not len(chosen):
        return None
    _fill_empty(fields, mean, _CLEARANCE * noise)
    return enlarge(Plane.of(fields[0]), step, plane.shape), chosen


def _capped(noise: Floats) -> Floats:
    """Dense text raises a window's own estimate of the noise, so the quiet windows cap it."""
    return np.minimum(noise, 2 * np.nanpercentile(noise, 20))


def _busy(contrast: Floats, noise: Floats) -> Bools:
    clear = contrast > _SPAN_OF_NOISE * noise
    if not clear.any():
        return clear
    strong = np.percentile(contrast[clear], 90)
    return contrast > np.where(clear, _FAINTEST, _NEARLY_STRONG) * strong


def _fill_empty(fields: Array, mean: Floats, clearance: Floats) -> None:
    """Work outwards from the windows with a threshold, ring by ring.

    An empty window is background, which is the side that most pixels are on, unless it looks like the objects both
    next to it and in the whole image: then it lies inside a large one.
    """
    empty = np.isnan(fields[0])
    usual = np.median(fields[0][~empty])
    bright_ground = bool(np.mean(mean > np.where(empty, usual, fields[0]), where=np.isfinite(mean)) > 0.5)
    rings = cv2.distanceTransform(empty.view(np.uint8), cv2.DIST_C, 3).ravel()
    order = np.argsort(rings, kind="stable")
    offsets = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
    for ring in np.split(order, np.flatnonzero(np.diff(rings[order])) + 1)[1:]:
        rows, columns = np.unravel_index(ring, empty.shape)
        around = np.clip(rows + offsets[0], 0, empty.shape[0] - 1), np.clip(columns + offsets[1], 0, empty.shape[1] - 1)
        threshold, lower, upper = np.nanmean(fields[:, around[0], around[1]], axis=1)
        own, room = mean[rows, columns], clearance[rows, columns]
        inside = (
            own < np.minimum(usual, (threshold + lower) / 2)
            if bright_ground
            else own > np.maximum(usual, (threshold + upper) / 2)
        )
        above = inside != bright_ground
        shift = np.nan_to_num(own - np.where(above, upper, lower))
        moved = np.where(above, np.fmin(threshold + shift, own - room), np.fmax(threshold + shift, own + room))
        fields[:, rows, columns] = moved, lower + shift, upper + shift
