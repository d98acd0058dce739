"""A plane of pixels, seen as horizontal strips.

Everything that touches pixels works strip by strip, and a plane's strips depend on its width alone. An array in memory
and a gigapixel file therefore take the same path and give the same result, to the last bit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from entropy_cli.core.errors import InputError
from entropy_cli.core.records import record
from entropy_cli.core.threads import in_order

Array = NDArray[Any]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Number = int | float
T = TypeVar("T")

STRIP_PIXELS = 1 << 19  # small enough for a strip's temporaries to stay near the processor's cache
CACHE_BYTES = 64 << 20  # a derived plane up to this size is computed once and kept

# Freeing one large block makes glibc keep smaller ones for reuse. Otherwise it returns each temporary array to the
# system and faults its pages in again, which can double the time of a loop over strips.
np.empty(24 << 20, np.uint8)


def strip_rows(width: int) -> int:
    """The height of every strip but the last."""
    return max(1, STRIP_PIXELS // max(1, width))


def limits_of(dtype: DTypeLike) -> tuple[Number, Number]:
    """Black and white of a type: its range for integers, 0 and 1 otherwise."""
    kind: Any = np.dtype(dtype)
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


@record
class Strip:
    """Whole rows of a plane. Treat both arrays as read-only; a pixel that is not valid may hold anything, even NaN."""

    values: Array
    valid: Bools | None = None  # None: every pixel is valid

    def __getitem__(self, part: slice | tuple[slice, slice]) -> Strip:
        return Strip(self.values[part], None if self.valid is None else self.valid[part])

    def __len__(self) -> int:
        return len(self.values)

    def copy(self) -> Strip:
        """A strip that does not keep alive the larger arrays that it was cut from."""
        return Strip(self.values.copy(), None if self.valid is None else self.valid.copy())

    def select(self, array: Array) -> Array:
        """The valid pixels of an array of this strip's shape, in one dimension."""
        return array.ravel() if self.valid is None else array[self.valid]

    def filled(self, value: Number = 0) -> Array:
        """The values, with `value` in place of those that are left out."""
        return self.values if self.valid is None else self._replacing_left_out(self.values.dtype.type(value))

    def with_left_out_of(self, original: Strip) -> Strip:
        if self.valid is None:
            return self
        with np.errstate(invalid="ignore"):
            return Strip(self._replacing_left_out(original.values), self.valid)

    def _replacing_left_out(self, others: Any) -> Array:
        assert self.valid is not None
        values = self.values.copy()
        np.copyto(values, others, "unsafe", ~self.valid)  # left-out pixels come in runs, where this beats np.where
        return values

    @staticmethod
    def join(strips: list[Strip]) -> Strip:
        if len(strips) == 1:
            return strips[0]
        values = np.concatenate([strip.values for strip in strips])
        if all(strip.valid is None for strip in strips):
            return Strip(values)
        valid = [np.ones(strip.values.shape, bool) if strip.valid is None else strip.valid for strip in strips]
        return Strip(values, np.concatenate(valid))


@record
class Band:
    """A strip with rows of context above and below, as far as the plane has them."""

    strip: Strip
    core: slice  # the rows of `strip` that this band is responsible for


@record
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

    def reader(self) -> Callable[[int, int], Strip]:
        """A function from (top, end) to those rows, for calls in which `top` never falls."""
        read = self.piece_reader()
        return lambda top, end: Strip.join(read(top, end))

    def piece_reader(self) -> Callable[[int, int], list[Strip]]:
        """The same, without copying the rows into one strip."""
        source, rows = self.strips(), strip_rows(self.shape[1])
        held: dict[int, Strip] = {}
        fetched = 0

        def read(top: int, end: int) -> list[Strip]:
            nonlocal fetched
            for start in [start for start in held if start + rows <= top]:
                del held[start]
            while fetched < end:
                strip = next(source)
                if fetched + rows > top:
                    held[fetched] = strip
                fetched += rows
            return [strip[max(0, top - at) : end - at] for at, strip in held.items() if at < end]

        return read

    def bands(self, halo: int) -> Iterator[Band]:
        """Runs of whole strips, each with `halo` rows of context on both sides."""
        height, step, read = self.shape[0], self._band_rows(halo), self.reader()
        for start in range(0, height, step):
            stop, top = min(start + step, height), max(0, start - halo)
            yield Band(read(top, min(height, stop + halo)), slice(start - top, stop - top))

    def _band_rows(self, halo: int) -> int:
        rows = strip_rows(self.shape[1])
        # Context adds a quarter to the work where such a band is small, and never more than doubles it.
        wanted = max(2 * halo, min(8 * halo, 4 * rows))
        return rows * max(1, -(-wanted // rows))

    def each_strip(self, function: Callable[[Strip], T]) -> Iterator[T]:
        """In order; but `function` may run in several threads at once, as it may in all that follows."""
        return in_order(function, self.strips(), STRIP_PIXELS)

    def each_band(self, function: Callable[[Band], T], halo: int, result_size: int = 0) -> Iterator[T]:
        pixels = (self._band_rows(halo) + 2 * halo) * self.shape[1]
        return in_order(function, self.bands(halo), max(pixels, result_size))

    def map(self, function: Callable[[Strip], Array], dtype: DTypeLike, halo: int = 0) -> Plane:
        """A lazy plane with the same valid pixels, from a filter that looks at most `halo` pixels in any direction.

        `function` gets a rectangle of this plane and returns an array of the same shape.
        """
        width, rows = self.shape[1], strip_rows(self.shape[1])

        def filtered(band: Band) -> Array:
            step = max(4 * halo, 2 * STRIP_PIXELS // len(band.strip), 1)  # a tall band is filtered piece by piece
            if step >= width:
                return function(band.strip)[band.core]
            result = np.empty((band.core.stop - band.core.start, width), dtype)

            def fill(start: int) -> None:
                left = max(0, start - halo)
                piece = function(band.strip[:, left : start + step + halo])
                result[:, start : start + step] = piece[band.core, start - left : start - left + step]

            list(in_order(fill, range(0, width, step), step * len(band.strip)))
            return result

        def strips() -> Iterator[Strip]:
            for core in self.each_band(lambda band: Strip(filtered(band), band.strip[band.core].valid), halo):
                for top in range(0, len(core), rows):
                    yield core[top : top + rows]

        return replace(self, dtype=np.dtype(dtype), strips=strips)

    def combine(self, other: Plane, function: Callable[[Array, Array], Array], dtype: DTypeLike) -> Plane:
        """A lazy plane with this one's valid pixels, from a function of both planes' values, pixel by pixel."""

        def combined(pair: tuple[Strip, Strip]) -> Strip:
            return Strip(function(pair[0].values, pair[1].values), pair[0].valid)

        def strips() -> Iterator[Strip]:
            return in_order(combined, zip(self.strips(), other.strips(), strict=True), STRIP_PIXELS)

        return replace(self, dtype=np.dtype(dtype), strips=strips)

    def with_left_out_of(self, original: Plane) -> Plane:
        """This plane with the original's values at the pixels that are left out, as every step must leave them."""

        def strips() -> Iterator[Strip]:
            read, top = original.reader(), 0  # which reads nothing unless a pixel is left out
            for strip in self.strips():
                if strip.valid is not None:
                    strip = strip.with_left_out_of(read(top, top + len(strip)))
                top += len(strip)
                yield strip

        return replace(self, strips=strips)

    def cached(self) -> Plane:
        """This plane, computed only once if it is small enough to keep."""
        if self.shape[0] * self.shape[1] * self.dtype.itemsize > CACHE_BYTES:
            return self
        kept = cache(lambda: list(self.strips()))
        return replace(self, strips=lambda: iter(kept()))


def to_type(values: Array, dtype: DTypeLike) -> Array:
    """Floats as a pixel type: rounded and clipped if that is an integer type."""
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype, copy=False)
    low, high = limits_of(dtype)
    top = float(high) if float(high) == high else np.nextafter(float(high), 0)
    return np.clip(np.rint(values), low, top).astype(dtype)


def above(values: Array, threshold: Number) -> Bools:
    """`values > threshold`, without rounding the threshold to a narrower float type."""
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:
        return values > np.float64(threshold)
    return values > threshold


def classifier(thresholds: tuple[Number, ...], dtype: np.dtype[np.generic], table: Array) -> Callable[[Array], Array]:
    """A function from pixels of a type to the entry of `table` for each one's class."""
    edges = np.array(thresholds, np.float64 if dtype.kind == "f" else None)
    if dtype == np.uint64 and edges.dtype.kind != "u":  # mixing it with signed numbers would go through floats
        table, edges = table[sum(t < 0 for t in thresholds) :], np.array([int(t) for t in thresholds if t >= 0], dtype)
    if dtype.kind == "f" or dtype.itemsize > 2:
        return lambda values: table.take(np.searchsorted(edges, values))
    bits = np.dtype(f"u{dtype.itemsize}")
    lookup = table[np.searchsorted(edges, np.arange(256**dtype.itemsize, dtype=bits).view(dtype))]
    return lambda values: lookup.take(values.view(bits))


def limits_of_depth(bits: int, signed: bool = False) -> tuple[int, int]:
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)


def as_array(given: Any) -> Array:
    try:
        return np.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"it is not an array of numbers: {error}") from None


def usual_type(pixels: Array) -> Array:
    """In native byte order, with booleans as bytes and half floats as single ones."""
    if pixels.dtype.kind not in "biuf" or pixels.dtype.itemsize > 8:
        raise InputError(f"pixels of type {pixels.dtype} cannot be thresholded")
    if pixels.dtype.kind == "b":
        return pixels.astype(np.uint8)
    return pixels.astype("f4" if pixels.dtype.char == "e" else pixels.dtype.newbyteorder("="), copy=False)


def distinct(values: Array) -> Array:
    """In rising order. Labels come in runs, so only the first of each is looked at."""
    flat = values.ravel()
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[:1]))
