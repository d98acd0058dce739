"""A plane of pixels, seen as horizontal strips.

Everything that touches pixels works strip by strip, and a plane's strips depend on its width alone. An array in memory
and a gigapixel file therefore take the same path and give the same result, to the last bit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Number = int | float

STRIP_PIXELS = 1 << 19  # small enough for a strip's temporaries to stay near the processor's cache
CACHE_BYTES = 64 << 20  # a derived plane up to this size is computed once and kept


def strip_rows(width: int) -> int:
    """The height of every strip but the last."""
    return max(1, STRIP_PIXELS // max(1, width))


def limits_of(dtype: DTypeLike) -> tuple[Number, Number]:
    """Black and white of a type: its range for integers, 0 and 1 otherwise."""
    kind = np.dtype(dtype)
    return (int(np.iinfo(kind).min), int(np.iinfo(kind).max)) if kind.kind in "iu" else (0, 1)


def regroup(blocks: Iterable[Array], rows: int) -> Iterator[Array]:
    """Cut and join consecutive blocks of rows into blocks of `rows` rows; the last may be shorter."""
    held: list[Array] = []
    count = 0
    for block in blocks:
        start = 0
        while count + len(block) - start >= rows:
            part = block[start : start + rows - count]
            yield np.concatenate([*held, part]) if held else part
            start += rows - count
            held, count = [], 0
        if start < len(block):
            held.append(block[start:])
            count += len(block) - start
    if held:
        yield np.concatenate(held) if len(held) > 1 else held[0]


@dataclass(frozen=True)
class Strip:
    """Whole rows of a plane. Treat both arrays as read-only; a pixel that is not valid may hold anything, even NaN."""

    values: Array
    valid: Bools | None = None  # None: every pixel is valid

    def __getitem__(self, rows: slice) -> Strip:
        return Strip(self.values[rows], None if self.valid is None else self.valid[rows])

    def __len__(self) -> int:
        return len(self.values)

    def select(self, array: Array) -> Array:
        """The valid pixels of an array of this strip's shape, in one dimension."""
        return array.ravel() if self.valid is None else array[self.valid]

    @staticmethod
    def join(strips: list[Strip]) -> Strip:
        if len(strips) == 1:
            return strips[0]
        values = np.concatenate([strip.values for strip in strips])
        if all(strip.valid is None for strip in strips):
            return Strip(values)
        valid = [np.ones(strip.values.shape, bool) if strip.valid is None else strip.valid for strip in strips]
        return Strip(values, np.concatenate(valid))


@dataclass(frozen=True)
class Band:
    """A strip with rows of context above and below, as far as the plane has them."""

    strip: Strip
    core: slice  # the rows of `strip` that this band is responsible for
    top: int  # the plane's row at which `strip` starts


@dataclass(frozen=True)
class Plane:
    """One channel of one frame. `strips()` may be called again and again, and yields strips of `strip_rows` rows."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    limits: tuple[Number, Number]  # black and white
    strips: Callable[[], Iterator[Strip]]

    @staticmethod
    def of(values: Array, valid: Bools | None = None) -> Plane:
        """A plane over a 2-D array."""
        whole, rows = Strip(values, valid), strip_rows(values.shape[1])

        def strips() -> Iterator[Strip]:
            return (whole[top : top + rows] for top in range(0, len(values), rows))

        return Plane((values.shape[0], values.shape[1]), values.dtype, limits_of(values.dtype), strips)

    def whole(self) -> Strip:
        """All rows at once."""
        return Strip.join(list(self.strips()) or [Strip(np.zeros(self.shape, self.dtype))])

    def bands(self, halo: int) -> Iterator[Band]:
        """Runs of whole strips, each with `halo` rows of context on both sides."""
        height, rows = self.shape[0], strip_rows(self.shape[1])
        step = rows * max(1, -(-2 * halo // rows))  # so that context at most doubles the work
        source = self.strips()
        held: list[Strip] = []
        held_top = held_end = 0
        for start in range(0, height, step):
            stop = min(start + step, height)
            top, end = max(0, start - halo), min(height, stop + halo)
            while held_end < end:
                held.append(next(source))
                held_end += len(held[-1])
            while held_top + len(held[0]) <= top:
                held_top += len(held.pop(0))
            parts = [
                strip[max(0, top - at) : end - at] for strip, at in zip(held, range(held_top, end, rows), strict=False)
            ]
            yield Band(Strip.join(parts), slice(start - top, stop - top), top)
        for _ in source:  # let the source finish, and so release or report what it holds
            pass

    def map(self, function: Callable[[Band], Array], dtype: DTypeLike, halo: int = 0) -> Plane:
        """A lazy plane with the same valid pixels. `function` returns new values for all rows of a band's strip."""
        rows = strip_rows(self.shape[1])

        def strips() -> Iterator[Strip]:
            for band in self.bands(halo):
                core = Strip(function(band), band.strip.valid)[band.core]
                for top in range(0, len(core), rows):
                    yield core[top : top + rows]

        return replace(self, dtype=np.dtype(dtype), strips=strips)

    def cached(self) -> Plane:
        """This plane, computed only once if it is small enough to keep."""
        if self.shape[0] * self.shape[1] * self.dtype.itemsize > CACHE_BYTES:
            return self
        kept = cache(lambda: list(self.strips()))
        return replace(self, strips=lambda: iter(kept()))
