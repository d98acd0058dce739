"""The convex hulls of all the objects in a plane at once, and the properties that follow from them.

The figures are scikit-image's. Its hull runs through the midpoints of the pixels' sides, and its *hull mask* is the
pixels whose centres lie in that hull or on it. Coordinates are doubled here, so that all of this is exact in integers.

*Runs* are stretches of a row, as an array (3, runs): the row, the first column and the last. They are sorted by object.
"""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Floats, Plane
from entropy_cli.measuring.properties import Columns, list_object_runs

_BLOCK_OBJECTS = 1 << 12  # how many objects are worked on at a time, which bounds the memory


def measure_hulls(labels: Plane, spacing: tuple[float, ...]) -> Columns:
    """Return `area_convex`, `solidity` and `feret_diameter_max` for each object of a label image, by rising label.

    `spacing` is a pixel's height and width.
    """
    _, run_counts, (_, rows, lefts, ends) = list_object_runs([labels])
    runs, bounds = np.stack([rows, lefts, ends - 1]), np.r_[0, np.cumsum(run_counts)]
    blocks = [np.zeros((3, 0))]
    for first in range(0, len(run_counts), _BLOCK_OBJECTS):
        counts = run_counts[first : first + _BLOCK_OBJECTS]
        object_runs = runs[:, bounds[first] : bounds[first + len(counts)]]
        hull_runs, heights = _fill_hulls(_find_hulls(object_runs, counts))
        areas, hull_areas = _count_pixels(object_runs, counts), _count_pixels(hull_runs, heights)
        diameters = _measure_diameters(_find_hulls(hull_runs, heights), spacing)
        blocks.append(np.stack([hull_areas * spacing[0] * spacing[1], areas / hull_areas, diameters]))
    return dict(zip(("area_convex", "solidity", "feret_diameter_max"), np.concatenate(blocks, axis=1), strict=True))


def _count_pixels(runs: Array, counts: Array) -> Array:
    """Return the number of pixels in each object, which has so many of the runs."""
    return np.add.reduceat(runs[2] - runs[1] + 1, np.cumsum(counts) - counts)


def _find_hulls(runs: Array, counts: Array) -> list[Array]:
    """Return the vertices of each object's hull in their order around it, as doubled (y, x) in the shape (n, 2)."""
    rows, lefts, rights = 2 * runs
    ys = rows[:, None] + [-1, 0, 1, -1, 0, 1]
    xs = np.stack([lefts, lefts - 1, lefts, rights, rights + 1, rights], axis=1)
    points = np.stack([ys, xs], axis=2).astype(np.int32).reshape(-1, 2)
    ends = (ys.shape[1] * np.cumsum(counts)).tolist()
    return [cv2.convexHull(points[start:end]).reshape(-1, 2) for start, end in zip([0, *ends], ends, strict=False)]


def _fill_hulls(hulls: list[Array]) -> tuple[Array, Array]:
    """Return the runs of the hull masks, with a run in each row, and the number of rows of each hull.

    In a thin, slanting hull a row may hold no pixel. Its run is then left out.
    """
    sizes = np.array(list(map(len, hulls)))
    starts, (y, x) = np.cumsum(sizes) - sizes, np.concatenate(hulls).astype(np.int64).T
    following = np.arange(1, len(y) + 1)
    following[starts + sizes - 1] = starts
    tops, bottoms = (np.minimum.reduceat(y, starts) + 1) // 2, np.maximum.reduceat(y, starts) // 2
    heights = bottoms - tops + 1
    first_runs = np.cumsum(heights) - heights

    # Each side of a hull crosses some rows. A level side crosses none, since it lies between two rows.
    upper, lower = (np.minimum(y, y[following]) + 1) // 2, np.maximum(y, y[following]) // 2
    sides = np.repeat(np.arange(len(y)), lower - upper + 1)
    rows = upper[sides] + _count_within(lower - upper + 1)
    rise, advance = (y[following] - y)[sides], (x[following] - x)[sides]
    numerators = x[sides] * rise + (2 * rows - y[sides]) * advance  # of the crossing's column, over twice the rise
    indices = rows + np.repeat(first_runs - tops, sizes)[sides]
    lefts, rights = np.full(heights.sum(), np.iinfo(np.int64).max), np.full(heights.sum(), -1)
    np.minimum.at(lefts, indices, -(-numerators // (2 * rise)))
    np.maximum.at(rights, indices, numerators // (2 * rise))
    has_pixels = lefts <= rights
    runs = np.stack([np.repeat(tops, heights) + _count_within(heights), lefts, rights])
    return runs[:, has_pixels], np.add.reduceat(has_pixels, first_runs, dtype=np.intp)


def _count_within(counts: Array) -> Array:
    """Return the numbers from 0 to each count less 1, one range after another: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _measure_diameters(hulls: list[Array], spacing: tuple[float, ...]) -> Floats:
    """Return the greatest distance between two vertices of each hull, in the unit of `spacing`."""
    sizes, diameters = np.array(list(map(len, hulls))), np.zeros(len(hulls))
    for size in np.unique(sizes):  # hulls with equally many vertices make an array
        alike = np.flatnonzero(sizes == size)
        points = np.array([hulls[index] for index in alike]) @ [0.5j * spacing[0], 0.5 * spacing[1]]
        pairs = points[:, :, None] - points[:, None, :]
        diameters[alike] = np.sqrt((pairs.real**2 + pairs.imag**2).max(axis=(1, 2)))
    return diameters
