"""Shrinking and enlarging planes by whole factors, strip by strip."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip, regroup, strip_rows


def shrink(plane: Plane, factor: int) -> Plane:
    """The mean of the valid pixels in each square of a float32 plane. A square with none is left out."""
    if factor == 1:
        return plane
    height, width = (-(-side // factor) for side in plane.shape)

    def narrow(sums: Array) -> Array:
        padded = cv2.copyMakeBorder(sums, 0, 0, 0, width * factor - plane.shape[1], cv2.BORDER_REPLICATE)
        return cv2.resize(padded, (width, len(sums)), interpolation=cv2.INTER_AREA)

    def squares() -> Iterator[Array]:
        """Rows of (mean, weight). Whole rows are added up first, which is the fast direction."""
        top, carried = 0, np.zeros((2, width), np.float32)
        for strip in plane.strips():
            ends = np.unique([0, *range(-top % factor, len(strip), factor), len(strip)])
            sums = narrow(_sum_rows(strip.filled(), ends, factor))
            weights = np.diff(ends)[:, None] if strip.valid is None else narrow(_sum_rows(strip.valid, ends, factor))
            block = np.stack(np.broadcast_arrays(sums, weights), axis=1, dtype=np.float32)
            block[0] += carried
            top += len(strip)
            unfinished = top % factor and top < plane.shape[0]
            carried = block[-1].copy() if unfinished else np.zeros_like(carried)
            yield block[:-1] if unfinished else block

    def strips() -> Iterator[Strip]:
        for block in regroup(squares(), strip_rows(width)):
            valid = block[:, 1] > 0
            yield Strip(block[:, 0] / (block[:, 1] + np.float32(1e-20)), None if valid.all() else valid)

    return Plane((height, width), plane.dtype, plane.limits, strips)


def _sum_rows(values: Array, ends: Array, factor: int) -> Array:
    """The sums of the rows between consecutive ends, of which only the first and last may be under `factor` apart."""
    head, tail = values[: ends[1]], values[ends[-2] :]
    if len(ends) == 2:
        return head.sum(axis=0, dtype=np.float32, keepdims=True)
    body = values[ends[1] : ends[-2]].reshape(-1, factor, values.shape[1])
    return np.concatenate([part.sum(axis=1, dtype=np.float32) for part in (head[None], body, tail[None])])


def enlarge(plane: Plane, factor: int, shape: tuple[int, int]) -> Plane:
    """Bilinear interpolation between the centres of squares of `factor` pixels, up to `shape`."""
    if factor == 1:
        return plane
    rows, last = strip_rows(shape[1]), plane.shape[0] - 1

    def strips() -> Iterator[Strip]:
        read = plane.reader()
        for top in range(0, shape[0], rows):
            at = np.clip((np.arange(top, min(top + rows, shape[0])) + 0.5) / factor - 0.5, 0, last)
            above = at.astype(np.intp)
            below = np.minimum(above + 1, last)
            coarse = read(int(above[0]), int(below[-1]) + 1).values
            upper, lower = coarse[above - above[0]], coarse[below - above[0]]
            tall = upper + (lower - upper) * (at - above).astype(plane.dtype)[:, None]
            wide = cv2.resize(tall, (plane.shape[1] * factor, len(tall)), interpolation=cv2.INTER_LINEAR)
            yield Strip(wide[:, : shape[1]])

    return Plane(shape, plane.dtype, plane.limits, strips)


def every_nth(plane: Plane, step: int) -> Plane:
    """Of the rows and of the columns."""
    if step == 1:
        return plane
    height, width = (-(-side // step) for side in plane.shape)
    rows = strip_rows(width)

    def strips() -> Iterator[Strip]:
        read = plane.reader()
        for top in range(0, height, rows):
            yield read(top * step, min(plane.shape[0], (top + rows) * step))[::step, ::step].copy()

    return Plane((height, width), plane.dtype, plane.limits, strips)
