"""`--window`: a threshold that varies across the image."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array, Bools, Floats, Number, Plane, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.resample import enlarge
from entropy_cli.methods.base import ChosenMethod, Mask, PixelMethod
from entropy_cli.methods.solve import solve
from entropy_cli.methods.split import Split, empty_mask
from entropy_cli.methods.steering import steered_values
from entropy_cli.search.criteria import Criterion
from entropy_cli.stats.gather import Sample
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.summary import Summary

_SPAN_OF_NOISE = 14  # standard deviations; noise alone spans about 8 in a window
# A window needs this share of the strong windows' contrast if it is clear of the noise, and that if it is not.
_FAINTEST, _NEARLY_STRONG = 0.25, 0.65
_CLEARANCE = 5  # standard deviations between an empty window's mean and its threshold
_SEPARATION = 3  # standard deviations between a window's classes; noise cut in two gives 1.6
_LAG = 8
_WINDOW_BINS = 256  # a window has too few pixels to fill more
_NOTHING = RowWarning("empty", "nothing stands out from the noise, so the mask is empty; try a larger --window")


def in_windows(chosen: ChosenMethod) -> ChosenMethod:
    """The pixel method that runs a histogram method in each window."""

    def criterion(levels: Levels, dark: bool) -> Criterion:
        return chosen.method.criterion(levels, **chosen.arguments)

    method = PixelMethod(chosen.method.name, criterion, dense=chosen.method.dense, fit=partial(_fit, chosen))
    return ChosenMethod(chosen.text, method, {})


def _fit(chosen: ChosenMethod, image: Plane, settings: Settings) -> Mask:
    assert settings.window
    binned = replace(settings, bins=settings.bins or _WINDOW_BINS)
    refusals: list[Split] = []

    def choose(part: Strip) -> Number | None:
        window = Sample(replace(Plane.of(part.values, part.valid), limits=image.limits))
        split = solve(window.statistics([chosen.need(binned.bins)]), chosen, binned)
        if split.status == "none":
            refusals[:] = [split]
        return split.thresholds[0] if split.thresholds else None

    found = local_thresholds(image, settings.window, choose)
    if found is None:
        nothing = refusals[0] if refusals else Split("ok", counts=(Summary.of(image).total,), warnings=(_NOTHING,))
        return Mask(empty_mask(image), nothing)
    surface = found[0].map(lambda strip: steered_values(strip.values, image.limits, settings), np.float64)
    thresholds = steered_values(found[1], image.limits, settings)
    note = (
        f"the threshold varies across the image, from {thresholds.min():.6g} to {thresholds.max():.6g} at the objects"
    )
    return Mask(
        image.combine(surface, np.less_equal if settings.invert else np.greater, bool), Split("ok", message=note)
    )


def local_thresholds(
    plane: Plane, window: int, choose: Callable[[Strip], Number | None]
) -> tuple[Plane, Floats] | None:
    """A threshold for every pixel, and those that `choose` gave; None if no window holds anything but noise.

    Windows overlap by half. An empty one takes its neighbours' threshold, moved by its change in brightness.
    """
    step = min(window // 2, max(plane.shape))
    shape = -(-plane.shape[0] // step), -(-plane.shape[1] // step)
    measures = np.full((4, *shape), np.nan)
    for place, part in _windows(plane, step):
        measures[:, place[0], place[1]] = _measure(part)
    mean, contrast, smooth_noise, noise = measures
    noise, busy = _capped(noise), _busy(contrast, _capped(smooth_noise))

    fields = np.full((3, *shape), np.nan)  # the threshold, and the means below and above it
    for place, part in _windows(plane, step):
        threshold = choose(part) if busy[place] else None
        if threshold is not None:
            values = part.select(part.values)
            upper = values > threshold
            # Midway across the gap is the same split, and leaves room for interpolation.
            middle = threshold / 2 + float(values[upper].min()) / 2
            fields[:, place[0], place[1]] = middle, values[~upper].mean(dtype=float), values[upper].mean(dtype=float)
    fields[:, fields[2] - fields[1] < _SEPARATION * noise] = np.nan
    chosen = fields[0][np.isfinite(fields[0])]
    if not len(chosen):
        return None
    _fill_empty(fields, mean, _CLEARANCE * noise)
    return enlarge(Plane.of(fields[0]), step, plane.shape), chosen


def _windows(plane: Plane, step: int) -> Iterator[tuple[tuple[int, int], Strip]]:
    read, margin = plane.reader(), step // 2
    for row, top in enumerate(range(0, plane.shape[0], step)):
        rows = read(max(0, top - margin), min(plane.shape[0], top + 2 * step - margin))
        for column, left in enumerate(range(0, plane.shape[1], step)):
            yield (row, column), rows[:, max(0, left - margin) : left + 2 * step - margin]


def _measure(part: Strip) -> tuple[float, float, float, float]:
    """A window's mean, its contrast beyond a slope of light, and its noise after and before smoothing."""
    values = part.select(part.values)
    if not values.size:
        return math.nan, math.nan, math.nan, math.nan
    mean = float(values.mean(dtype=np.float64))
    raw = Strip(np.subtract(part.values, mean, dtype=np.float64), part.valid).filled()
    smooth = gaussian(Strip(raw, part.valid), 1.0)
    down, across = (np.arange(side) - (side - 1) / 2 for side in smooth.shape)
    if part.valid is None:
        tilts = [smooth.mean(axis=axis) @ x / max(x @ x, 1) for axis, x in ((1, down), (0, across))]
    else:
        rows, columns = np.nonzero(part.valid)
        tilts = np.linalg.lstsq(np.c_[rows, columns, np.ones(len(rows))], smooth[part.valid])[0][:2].tolist()
    slope = tilts[0] * down[:, None] + tilts[1] * across
    rounding = 0.3 if part.values.dtype.kind != "f" else 1e-7 * abs(mean)
    noises = (max(_noise(Strip(version - slope, part.valid)), rounding) for version in (smooth, raw))
    return mean, float(np.ptp(part.select(smooth - slope))), next(noises), next(noises)


def _noise(part: Strip) -> float:
    """The standard deviation, from the lower quartile of differences, which the objects hardly reach.

    The pixels lie well apart, since scanners, JPEG and blurs make close ones alike.
    """
    lag = max(1, min(_LAG, part.values.shape[1] // 2))
    left, right = part[:, :-lag], part[:, lag:]
    found = np.abs(left.values - right.values)
    found = found.ravel() if left.valid is None or right.valid is None else found[left.valid & right.valid]
    return float(np.partition(found, len(found) // 4)[len(found) // 4]) / 0.4506 if len(found) else 0.0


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
