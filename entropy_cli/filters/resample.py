"""Shrinking and enlarging planes by whole factors, strip by strip."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip, compute_strip_height, regroup_rows


def shrink(plane: Plane, factor: int) -> Plane:
    """Return a lazy plane with the mean of the valid pixels in each square of `factor` pixels of a float32 plane.

    A square with no valid pixel is masked.
    """
    if factor == 1:
        return plane
    height, width = (-(-side // factor) for side in plane.shape)

    def average_columns(sums: Array) -> Array:
        """Return the mean of every `factor` columns. The last column is repeated to fill the last square."""
        padded = cv2.copyMakeBorder(sums, 0, 0, 0, width * factor - plane.shape[1], cv2.BORDER_REPLICATE)
        return cv2.resize(padded, (width, len(sums)), interpolation=cv2.INTER_AREA)

    def sum_squares() -> Iterator[Array]:
        """Yield arrays of shape (rows, 2, width) with each square's total and weight, whose ratio is its mean.

        Whole rows are added up first, which is the fast direction.
        """
        top = 0
        carried = np.zeros((2, width), np.float32)  # from a row of squares that the last strip ended in
        for strip in plane.strips():
            bounds = np.unique([0, *range(-top % factor, len(strip), factor), len(strip)])
            sums = average_columns(_sum_rows(strip.filled(), bounds, factor))
            if strip.valid is None:
                weights = np.diff(bounds)[:, None]
            else:
                weights = average_columns(_sum_rows(strip.valid, bounds, factor))
            block = np.stack(np.broadcast_arrays(sums, weights), axis=1, dtype=np.float32)
            block[0] += carried
            top += len(strip)
            is_unfinished = top % factor and top < plane.shape[0]
            carried = block[-1].copy() if is_unfinished else np.zeros_like(carried)
            yield block[:-1] if is_unfinished else block

    def shrink_strips() -> Iterator[Strip]:
        """Yield the downsampled image in strips of rows: each pixel is a square's mean, or masked if that has none."""
        for block in regroup_rows(sum_squares(), compute_strip_height(width)):
            valid = block[:, 1] > 0
            yield Strip(block[:, 0] / (block[:, 1] + np.float32(1e-20)), None if valid.all() else valid)

    return Plane((height, width), plane.dtype, plane.limits, shrink_strips)


def _sum_rows(values: Array, bounds: Array, factor: int) -> Array:
    """Return a float32 row for each run of rows between consecutive `bounds`, with their sum.

    Every run has `factor` rows, but the first and the last may have fewer.
    """
    head, tail = values[: bounds[1]], values[bounds[-2] :]
    if len(bounds) == 2:
        return head.sum(axis=0, dtype=np.float32, keepdims=True)
    body = values[bounds[1] : bounds[-2]].reshape(-1, factor, values.shape[1])
    return np.concatenate([part.sum(axis=1, dtype=np.float32) for part in (head[None], body, tail[None])])


def enlarge(plane: Plane, factor: int, shape: tuple[int, int]) -> Plane:
    """Return a lazy plane `factor` times as large, cropped to `shape`, by bilinear interpolation of a float plane.

    Each pixel of the small plane lies at the centre of its square in the large plane, as after `shrink`.
    """
    if factor == 1:
        return plane
    rows, last_row = compute_strip_height(shape[1]), plane.shape[0] - 1

    def enlarge_strips() -> Iterator[Strip]:
        """Yield the strips of the large plane, interpolated first down and then across."""
        read = plane.reader()
        for top in range(0, shape[0], rows):
            y = np.clip((np.arange(top, min(top + rows, shape[0])) + 0.5) / factor - 0.5, 0, last_row)
            rows_above = y.astype(np.intp)
            rows_below = np.minimum(rows_above + 1, last_row)
            coarse = read(int(rows_above[0]), int(rows_below[-1]) + 1).values
            upper, lower = coarse[rows_above - rows_above[0]], coarse[rows_below - rows_above[0]]
            tall = upper + (lower - upper) * (y - rows_above).astype(plane.dtype)[:, None]
            wide = cv2.resize(tall, (plane.shape[1] * factor, len(tall)), interpolation=cv2.INTER_LINEAR)
            yield Strip(wide[:, : shape[1]])

    return Plane(shape, plane.dtype, plane.limits, enlarge_strips)


def take_every_nth(plane: Plane, step: int) -> Plane:
    """Return a lazy plane of every `step`-th row and column, as `array[::step, ::step]` would."""
    if step == 1:
        return plane
    height, width = (-(-side // step) for side in plane.shape)
    rows = compute_strip_height(width)

    def take_strips() -> Iterator[Strip]:
        """Yield every `step`-th row and column of the image, in strips of rows."""
        read_pieces = plane.piece_reader()
        for top in range(0, plane.shape[0], rows * step):
            pieces = read_pieces(top, min(plane.shape[0], top + rows * step))
            starts = accumulate(map(len, pieces), initial=0)
            taken = [piece[-start % step :: step, ::step] for piece, start in zip(pieces, starts, strict=False)]
            yield Strip.join(taken) if len(taken) > 1 else taken[0].copy()

    return Plane((height, width), plane.dtype, plane.limits, take_strips)
