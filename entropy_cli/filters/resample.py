"""Shrinking and enlarging planes by whole factors, strip by strip."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np

from entropy_cli.planes import Array, Plane, Strip, regroup, strip_rows


def shrink(plane: Plane, factor: int) -> Plane:
    """The mean of the valid pixels in each square of a float32 plane. A square with none is left out."""
    if factor == 1:
        return plane
    height, width = (-(-side // factor) for side in plane.shape)

    def narrow(values: Array) -> Array:
        padded = cv2.copyMakeBorder(values, 0, 0, 0, width * factor - plane.shape[1], cv2.BORDER_REPLICATE)
        return cv2.resize(padded, (width, len(values)), interpolation=cv2.INTER_AREA)

    def sums_and_weights(strip: Strip) -> Array:
        sums = narrow(strip.filled())
        return np.stack([sums, np.ones_like(sums) if strip.valid is None else narrow(strip.valid.astype("f4"))], axis=1)

    def squares() -> Iterator[Array]:
        for block in regroup(map(sums_and_weights, plane.strips()), factor * max(1, strip_rows(width) // factor)):
            whole = len(block) // factor * factor
            yield block[:whole].reshape(-1, factor, 2, width).sum(axis=1)
            if whole < len(block):
                yield block[whole:].sum(axis=0, keepdims=True)

    def strips() -> Iterator[Strip]:
        for block in regroup(squares(), strip_rows(width)):
            valid = block[:, 1] > 0
            yield Strip(block[:, 0] / np.maximum(block[:, 1], 1e-20), None if valid.all() else valid)

    return Plane((height, width), plane.dtype, plane.limits, strips)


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
