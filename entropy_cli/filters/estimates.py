"""Cheap estimates of a plane, from a sample of its pixels or from a small part of it."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.filters.resample import every_nth, shrink
from entropy_cli.search.cut import best_cut
from entropy_cli.search.divergences import cross_entropy, squared_error
from entropy_cli.stats.gather import Need, Statistics
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.summary import Summary

VIEW_SIDE = 640  # of the part that is examined
_SAMPLE = 1 << 15  # pixels from which a level is estimated
_TRIAL_BINS = 256


def sample(plane: Plane, size: int = _SAMPLE) -> Array:
    """About `size` of the valid values, evenly spread."""
    step = plane.shape[0] * plane.shape[1] // size + 1
    while math.gcd(step, plane.shape[1]) > 1:  # or the same few columns would be sampled in every row
        step += 1
    return np.concatenate([strip.select(strip.values)[::step].copy() for strip in plane.strips()])


def background_level(contrasts: Array) -> tuple[float, float]:
    """The background's median contrast and its standard deviation, taken from the side away from the objects."""
    ordered, trial = np.sort(contrasts), trial_threshold(contrasts, dark=True)
    ceiling = trial
    for _ in range(5):  # where objects are rare the trial falls inside the noise, and the ceiling must rise above it
        count = max(1, int(np.searchsorted(ordered, ceiling, side="right")))
        level = float(ordered[count // 2])
        spread = level - float(ordered[int(count * 0.1587)])
        ceiling = max(trial, level + 3 * spread)
    return level, spread


def trial_threshold(contrasts: Array, dark: bool) -> float:
    """A threshold among the positive contrasts: `otsu` for dark objects, and `li` for bright ones."""
    top = float(contrasts.max())
    if top <= max(0.0, float(contrasts.min())) + 1e-12:
        return top
    counts = np.bincount((np.maximum(contrasts, 0) * ((_TRIAL_BINS - 1) / top)).astype(np.intp))
    statistics = Statistics(Summary.of_histogram(Histogram(counts)))
    if statistics.flat:
        return top
    levels = statistics.levels(Need()).occupied()
    cut = best_cut(squared_error(levels) if dark else cross_entropy(levels), levels.pixels)
    return float(levels.tops[cut.index] + 1) * top / (_TRIAL_BINS - 1)


def busiest_part(plane: Plane, quickly: bool = False) -> Strip:
    """The square, or as near as fits, that holds the most detail; `quickly`, as judged at half the size."""
    height, width = plane.shape
    if height * width <= VIEW_SIDE**2:
        return plane.whole()
    rows = min(height, max(VIEW_SIDE, VIEW_SIDE**2 // width))
    columns = min(width, VIEW_SIDE**2 // rows)
    side = max(1, min(rows, columns) // 8)

    def activity(strip: Strip) -> Array:
        # Second differences, which a slope of light or a single margin hardly raises.
        return np.abs(cv2.Laplacian(cv2.blur(strip.filled(), (3, 3) if quickly else (5, 5)), -1))

    factor = 2 if quickly and side % 2 == 0 else 1
    busy = shrink(every_nth(plane, factor).map(activity, np.float32, halo=3), side // factor).whole().filled()
    down, across = max(1, rows // side), max(1, columns // side)
    table = cv2.integral(busy, sdepth=cv2.CV_64F)
    sums = table[down:, across:] - table[:-down, across:] - table[down:, :-across] + table[:-down, :-across]
    row, column = np.unravel_index(np.argmax(sums), sums.shape)
    top, left = min(int(row) * side, height - rows), min(int(column) * side, width - columns)
    read, step = plane.reader(), 32  # a few rows at a time, so that no whole band of a wide plane is held
    parts = (read(at, min(at + step, top + rows))[:, left : left + columns] for at in range(top, top + rows, step))
    return Strip.join([part.copy() for part in parts])


def squared_slope(values: Array) -> Array:
    across, down = cv2.Sobel(values, -1, 1, 0), cv2.Sobel(values, -1, 0, 1)
    across *= across
    down *= down
    across += down
    return across


def outline_of(mask: Bools, valid: Bools | None) -> Bools:
    outline = cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)).view(bool)
    return outline if valid is None else outline & valid


def count_pieces(mask: Bools) -> int:
    return cv2.connectedComponents(mask.view(np.uint8))[0] - 1


def usual_thickness(mask: Bools) -> float:
    """A geometric mean of the lengths of the mask's runs along rows and columns, leaning to the long ones."""
    ends = [np.flatnonzero(np.diff(lines, axis=1, prepend=False, append=False)) for lines in (mask[::2], mask.T[::2])]
    lengths = np.concatenate([changes[1::2] - changes[::2] for changes in ends])
    return float(np.exp(np.average(np.log(lengths), weights=lengths**0.4))) if len(lengths) else 1.0


def square(radius: int) -> Array:
    return np.ones((2 * radius + 1, 2 * radius + 1), np.uint8)


def window_sums(values: Array, radius: int) -> Array:
    return cv2.boxFilter(values, cv2.CV_32F, (2 * radius + 1, 2 * radius + 1), normalize=False)


def sums_near(
    shape: tuple[int, ...], sources: Array, targets: Array, radius: int, *weights: Array | None
) -> list[Array]:
    """For scattered pixels, given by their flat indices: the sum of each of the sources' weights around each target.

    The windows are made of squares, so their radius is only about the one asked for.
    """
    side = max(1, radius // 3)
    down, across = (-(-length // side) for length in shape)

    def squares_of(pixels: Array) -> Array:
        rows = pixels // shape[1]
        return rows // side * across + (pixels - rows * shape[1]) // side

    filled, wanted = squares_of(sources), squares_of(targets)
    sums = (np.bincount(filled, own, down * across).astype(np.float32).reshape(down, across) for own in weights)
    return [window_sums(one, round(radius / side)).take(wanted) for one in sums]


def noise_response(view: Strip) -> Array:
    """Immerkaer's mask, which passes little but noise: on white noise its standard deviation is the noise's."""
    second = np.array([1, -2, 1], np.float32)
    response = np.abs(cv2.sepFilter2D(view.filled(), -1, second, second))
    if view.valid is not None:
        response = response[cv2.erode(view.valid.astype(np.uint8), square(1)).view(bool)]
    return response.ravel() / 6 if response.size else np.zeros(1, np.float32)
