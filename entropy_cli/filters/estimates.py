"""Cheap measurements of an image, from a subsample or a small part of it, for `--flatten`, `auto` and `page`.

A pixel's *contrast* is how far it stands out from the background around it, on the objects' side.
"""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.filters.resample import shrink, take_every_nth
from entropy_cli.search.cut import find_best_cut
from entropy_cli.search.divergences import make_cross_entropy_criterion, make_squared_error_criterion
from entropy_cli.stats.gather import Statistics, StatisticsRequest
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.summary import ValueSummary

_BUSIEST_SIDE_PIXELS = 640  # the side of the square that is examined at full size
_SUBSAMPLE_PIXELS = 1 << 15  # enough to estimate the background's contrast from
_TRIAL_BINS = 256  # of the histogram in which a trial threshold is found


def subsample_plane(plane: Plane, size: int = _SUBSAMPLE_PIXELS) -> Array:
    """Return up to about `size` of a plane's valid values, evenly spread, in one dimension."""
    step = plane.shape[0] * plane.shape[1] // size + 1
    while math.gcd(step, plane.shape[1]) > 1:  # or the same few columns would be taken in every row
        step += 1
    return np.concatenate([strip.select(strip.values)[::step].copy() for strip in plane.strips()])


def measure_baseline(contrasts: Array) -> tuple[float, float]:
    """Estimate the median and standard deviation of the background pixels in a 1-D array that holds objects too.

    `contrasts` says how far each pixel stands out from its surroundings, so the objects are the high values. The
    deviation is taken from below the median, which is the side away from the objects.
    """
    ordered = np.sort(contrasts)
    threshold = find_trial_threshold(contrasts, use_otsu=True)
    ceiling = threshold  # contrasts up to this are background
    # Where objects are rare the threshold falls inside the noise, and the ceiling must rise above it.
    for _ in range(5):
        count = max(1, int(np.searchsorted(ordered, ceiling, side="right")))
        median = float(ordered[count // 2])
        std = median - float(ordered[int(count * 0.1587)])  # the quantile one deviation below a Gaussian's mean
        ceiling = max(threshold, median + 3 * std)
    return median, std


def find_trial_threshold(contrasts: Array, use_otsu: bool) -> float:
    """Return a quick threshold for a 1-D array of contrasts, by Otsu's method or else Li's. Negatives count as 0."""
    highest = float(contrasts.max())
    if highest <= max(0.0, float(contrasts.min())) + 1e-12:
        return highest
    counts = np.bincount((np.maximum(contrasts, 0) * ((_TRIAL_BINS - 1) / highest)).astype(np.intp))
    statistics = Statistics(ValueSummary.from_histogram(Histogram(counts)))
    if statistics.is_flat:
        return highest
    levels = statistics.make_levels(StatisticsRequest()).occupied()
    cut = find_best_cut(
        make_squared_error_criterion(levels) if use_otsu else make_cross_entropy_criterion(levels), levels.pixels
    )
    return float(levels.tops[cut.index] + 1) * highest / (_TRIAL_BINS - 1)


def crop_busiest_part(plane: Plane, at_half_size: bool = False) -> Strip:
    """Return the square of a float32 plane, or as near to a square as fits, that holds the most detail.

    A small plane is returned whole. With `at_half_size`, detail is judged on every other pixel, which is quicker.
    """
    height, width = plane.shape
    if height * width <= _BUSIEST_SIDE_PIXELS**2:
        return plane.whole()
    part_height = min(height, max(_BUSIEST_SIDE_PIXELS, _BUSIEST_SIDE_PIXELS**2 // width))
    part_width = min(width, _BUSIEST_SIDE_PIXELS**2 // part_height)
    block_side = max(1, min(part_height, part_width) // 8)

    def measure_detail(strip: Strip) -> Array:
        """Return the absolute Laplacian of the blurred rows, which a slope of light or a margin hardly raises."""
        return np.abs(cv2.Laplacian(cv2.blur(strip.filled(), (3, 3) if at_half_size else (5, 5)), -1))

    factor = 2 if at_half_size and block_side % 2 == 0 else 1
    detail = take_every_nth(plane, factor).map(measure_detail, np.float32, halo=3)
    block_detail = shrink(detail, block_side // factor).whole().filled()

    # A summed-area table gives the detail in the part at each of its possible locations, a block apart.
    down, across = max(1, part_height // block_side), max(1, part_width // block_side)
    table = cv2.integral(block_detail, sdepth=cv2.CV_64F)
    sums = table[down:, across:] - table[:-down, across:] - table[down:, :-across] + table[:-down, :-across]
    row, column = np.unravel_index(np.argmax(sums), sums.shape)
    top, left = min(int(row) * block_side, height - part_height), min(int(column) * block_side, width - part_width)

    read, step = plane.reader(), 32  # a few rows at a time, so that no whole band of a wide plane is held
    bottom, right = top + part_height, left + part_width
    pieces = (read(start, min(start + step, bottom))[:, left:right] for start in range(top, bottom, step))
    return Strip.join([piece.copy() for piece in pieces])


def compute_squared_gradient(values: Array) -> Array:
    """Return the squared magnitude of the Sobel gradient at each pixel of a 2-D float array."""
    across, down = cv2.Sobel(values, -1, 1, 0), cv2.Sobel(values, -1, 0, 1)
    across *= across
    down *= down
    across += down
    return across


def compute_noise_response(strip: Strip) -> Array:
    """Return the absolute response to Immerkaer's kernel, in one dimension, of the pixels with no masked neighbour.

    The kernel passes little but noise. It is scaled so that white noise keeps its standard deviation.
    """
    second_difference = np.array([1, -2, 1], np.float32)
    response = np.abs(cv2.sepFilter2D(strip.filled(), -1, second_difference, second_difference))
    if strip.valid is not None:
        response = response[cv2.erode(strip.valid.astype(np.uint8), make_square_kernel(1)).view(bool)]
    return response.ravel() / 6 if response.size else np.zeros(1, np.float32)


def find_outline(mask: Bools, valid: Bools | None) -> Bools:
    """Return the pixels on both sides of a mask's boundary; only the `valid` ones, unless that is None."""
    outline = cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)).view(bool)
    return outline if valid is None else outline & valid


def count_components(mask: Bools) -> int:
    """Return the number of 8-connected components in a mask."""
    return cv2.connectedComponents(mask.view(np.uint8))[0] - 1


def estimate_thickness(mask: Bools) -> float:
    """Return the typical thickness of a mask's objects in pixels, or 1 if it is empty.

    It is a geometric mean of the lengths of the mask's runs along every other row and column, leaning to the long ones.
    """
    ends = [np.flatnonzero(np.diff(lines, axis=1, prepend=False, append=False)) for lines in (mask[::2], mask.T[::2])]
    lengths = np.concatenate([changes[1::2] - changes[::2] for changes in ends])
    return float(np.exp(np.average(np.log(lengths), weights=lengths**0.4))) if len(lengths) else 1.0


def make_square_kernel(radius: int) -> Array:
    """Return a square of uint8 ones with a side of `2 * radius + 1`, for OpenCV's erosion and dilation."""
    return np.ones((2 * radius + 1, 2 * radius + 1), np.uint8)


def sum_in_windows(values: Array, radius: int) -> Array:
    """Return, as float32, the sum of the values in the square that reaches `radius` pixels from each pixel."""
    return cv2.boxFilter(values, cv2.CV_32F, (2 * radius + 1, 2 * radius + 1), normalize=False)


def sum_near_pixels(
    shape: tuple[int, ...], sources: Array, targets: Array, radius: int, *weights: Array | None
) -> list[Array]:
    """Return, for each array of `weights`, the sum over the source pixels within about `radius` of each target pixel.

    `sources` and `targets` are flat indices into an image of this `shape`. An array of weights has a number for each
    source, and None counts the sources. The windows are made of blocks, so their radius is only approximate.
    """
    block_side = max(1, radius // 3)
    down, across = (-(-length // block_side) for length in shape)

    def find_blocks(indices: Array) -> Array:
        """Return, for each flat index of a pixel, the flat index of the square block of pixels that holds it."""
        rows = indices // shape[1]
        return rows // block_side * across + (indices - rows * shape[1]) // block_side

    source_blocks, target_blocks = find_blocks(sources), find_blocks(targets)
    block_sums = (
        np.bincount(source_blocks, weight, down * across).astype(np.float32).reshape(down, across) for weight in weights
    )
    return [sum_in_windows(sums, round(radius / block_side)).take(target_blocks) for sums in block_sums]
