"""Two-dimensional images that are processed a few rows at a time, so that they need not fit in memory.

A *plane* is one channel of one frame. It has a shape and a dtype, as a NumPy array has, but it need not hold its
pixels: it yields them on demand, from top to bottom, in *strips* of whole rows. A filter returns another plane, which
is *lazy*: nothing is computed until its strips are read.

A filter that looks at neighbouring pixels needs some rows of context above and below those that it computes. That
margin is its *halo*, and the rows together with their halo are a *band*.

A pixel is *masked* if it counts nowhere: it is NaN, or `--mask` or `--ignore` excludes it. The others are *valid*.

Everything that touches pixels works strip by strip, and the height of the strips depends only on the plane's width. An
array in memory and a gigapixel file therefore take the same path and give the same result, to the last bit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from entropy_cli.core.errors import InputError
from entropy_cli.core.records import record
from entropy_cli.core.threads import map_in_threads

Array = NDArray[Any]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Number = int | float
T = TypeVar("T")

STRIP_PIXELS = 1 << 19  # the size of a strip: small enough for its temporary arrays to stay near the processor's cache
CACHE_BYTES = 64 << 20  # a derived plane up to this size is computed once and kept

# Freeing one large block makes glibc keep smaller ones for reuse. Otherwise it returns each temporary array to the
# system and faults its pages in again, which can double the time of a loop over strips.
np.empty(24 << 20, np.uint8)


@record
class Strip:
    """Consecutive rows of a plane: their values, and which of them are valid.

    Treat both arrays as read-only. Slicing a strip slices both, and its `len` is its number of rows.

    Attributes
    ----------
    values : ndarray of shape (rows, width)
        The pixels. A masked pixel may hold anything, even NaN.
    valid : ndarray of bool, of the same shape, or None
        False where a pixel is masked. None means that every pixel is valid.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Strip
    >>> values = np.array([[1.0, np.nan], [3.0, 4.0]])
    >>> strip = Strip(values, valid=~np.isnan(values))
    >>> strip.filled(0).tolist()
    [[1.0, 0.0], [3.0, 4.0]]
    >>> strip.select(strip.values).tolist()
    [1.0, 3.0, 4.0]
    """

    values: Array
    valid: Bools | None = None

    def __getitem__(self, part: slice | tuple[slice, slice]) -> Strip:
        """Return a view of some rows, or of a rectangle."""
        return Strip(self.values[part], None if self.valid is None else self.valid[part])

    def __len__(self) -> int:
        return len(self.values)

    def copy(self) -> Strip:
        """Return a copy, which unlike a slice does not keep alive the larger arrays that it was cut from."""
        return Strip(self.values.copy(), None if self.valid is None else self.valid.copy())

    def select(self, array: Array) -> Array:
        """Return the elements of `array`, which has this strip's shape, at the valid pixels, as a 1-D array."""
        return array.ravel() if self.valid is None else array[self.valid]

    def filled(self, value: Number = 0) -> Array:
        """Return the values with `value` at the masked pixels. If `valid` is None, they are not copied."""
        return self.values if self.valid is None else self._replace_masked(self.values.dtype.type(value))

    def with_left_out_of(self, original: Strip) -> Strip:
        """Return this strip with the values of `original`, which has the same shape, at its masked pixels."""
        if self.valid is None:
            return self
        with np.errstate(invalid="ignore"):
            return Strip(self._replace_masked(original.values), self.valid)

    def _replace_masked(self, replacement: Any) -> Array:
        """Return a copy of the values, with `replacement`, a scalar or an array, at the masked pixels."""
        assert self.valid is not None
        values = self.values.copy()
        np.copyto(values, replacement, "unsafe", ~self.valid)  # masked pixels come in runs, where this beats np.where
        return values

    @staticmethod
    def join(strips: list[Strip]) -> Strip:
        """Concatenate one or more strips of the same width, from top to bottom."""
        if len(strips) == 1:
            return strips[0]
        values = np.concatenate([strip.values for strip in strips])
        if all(strip.valid is None for strip in strips):
            return Strip(values)
        valid = [np.ones(strip.values.shape, bool) if strip.valid is None else strip.valid for strip in strips]
        return Strip(values, np.concatenate(valid))


@record
class Band:
    """Rows to process, with rows of context (the halo) above and below them, as far as the plane has any."""

    strip: Strip  # all the rows, context included
    core: slice  # the rows of `strip` that are to be processed; the cores of a plane's bands do not overlap


@record
class Plane:
    """One channel of one frame: a 2-D image whose pixels are read or computed on demand, a strip at a time.

    Make a plane from an array with `Plane.of`, filter it with `map`, and get its pixels with `strips` or `whole`. The
    functions that are passed to its methods may run in several threads at once, so they must keep no state.

    Attributes
    ----------
    shape : (int, int)
        The height and the width, in pixels.
    dtype : numpy.dtype
        The type of the values.
    limits : (number, number)
        The values of black and white, such as (0, 4095) for 12-bit data.
    strips : callable
        `strips()` yields the plane as `Strip` objects, from top to bottom, and may be called any number of times. All
        strips but the last have the same height, which depends only on the plane's width.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Plane
    >>> plane = Plane.of(np.array([[10, 200, 30], [220, 50, 240]], np.uint8))
    >>> plane.shape, plane.limits
    ((2, 3), (0, 255))
    >>> bright = plane.map(lambda strip: strip.values > 100, bool)  # nothing is computed yet
    >>> bright.whole().values.tolist()
    [[False, True, False], [True, False, True]]
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    limits: tuple[Number, Number]
    strips: Callable[[], Iterator[Strip]]

    @staticmethod
    def of(values: Array, valid: Bools | None = None) -> Plane:
        """Wrap a 2-D array as a plane, without copying it. `valid`, of the same shape, is false at masked pixels."""
        whole, strip_height = Strip(values, valid), compute_strip_height(values.shape[1])

        def slice_strips() -> Iterator[Strip]:
            """Yield views of the array, from top to bottom."""
            return (whole[top : top + strip_height] for top in range(0, len(values), strip_height))

        return Plane((values.shape[0], values.shape[1]), values.dtype, get_dtype_limits(values.dtype), slice_strips)

    def whole(self) -> Strip:
        """Return all the rows as a single strip, which must fit in memory."""
        return Strip.join(list(self.strips()) or [Strip(np.zeros(self.shape, self.dtype))])

    def reader(self) -> Callable[[int, int], Strip]:
        """Return a function `read(top, end)` that gives the rows `top:end` as one strip.

        The plane is read only once, from top to bottom, so `top` must never decrease from one call to the next.
        """
        read_pieces = self.piece_reader()
        return lambda top, end: Strip.join(read_pieces(top, end))

    def piece_reader(self) -> Callable[[int, int], list[Strip]]:
        """Return a function `read(top, end)` that gives the rows `top:end` as a list of strips, without copying them.

        As with `reader`, `top` must never decrease from one call to the next.
        """
        source, strip_height = self.strips(), compute_strip_height(self.shape[1])
        buffered: dict[int, Strip] = {}  # by the number of the strip's first row
        next_row = 0  # the first row that `source` has not yielded yet

        def read_pieces(top: int, end: int) -> list[Strip]:
            """Return the rows `top:end` as a list of strips, reading on as needed and forgetting those above."""
            nonlocal next_row
            for start in [start for start in buffered if start + strip_height <= top]:
                del buffered[start]
            while next_row < end:
                strip = next(source)
                if next_row + strip_height > top:
                    buffered[next_row] = strip
                next_row += strip_height
            return [strip[max(0, top - start) : end - start] for start, strip in buffered.items() if start < end]

        return read_pieces

    def bands(self, halo: int) -> Iterator[Band]:
        """Yield the plane from top to bottom in blocks of rows, each with `halo` rows of context above and below."""
        height, core_height, read_rows = self.shape[0], self._choose_core_height(halo), self.reader()
        for start in range(0, height, core_height):
            stop, top = min(start + core_height, height), max(0, start - halo)
            yield Band(read_rows(top, min(height, stop + halo)), slice(start - top, stop - top))

    def _choose_core_height(self, halo: int) -> int:
        """Return how many rows to filter at a time, not counting the `halo` rows of context above and below them.

        It is a multiple of the height of a strip.
        """
        strip_height = compute_strip_height(self.shape[1])
        # The halo adds a quarter to the work if a band that tall is still small, and never more than doubles it.
        min_rows = max(2 * halo, min(8 * halo, 4 * strip_height))
        strip_count = -(-min_rows // strip_height)  # rounded up
        return strip_height * max(1, strip_count)

    def each_strip(self, function: Callable[[Strip], T]) -> Iterator[T]:
        """Yield `function(strip)` for each strip, in order. The calls may run in several threads at once."""
        return map_in_threads(function, self.strips(), STRIP_PIXELS)

    def each_band(self, function: Callable[[Band], T], halo: int, result_size: int = 0) -> Iterator[T]:
        """Yield `function(band)`, in order, for each block of rows with `halo` rows of context above and below it.

        The calls may run in several threads at once. `result_size` is the number of array elements in each result. If
        results are larger than bands, it limits how many are computed ahead.
        """
        band_pixels = (self._choose_core_height(halo) + 2 * halo) * self.shape[1]
        return map_in_threads(function, self.bands(halo), max(band_pixels, result_size))

    def map(self, function: Callable[[Strip], Array], dtype: DTypeLike, halo: int = 0) -> Plane:
        """Apply a filter lazily, to one rectangle of the plane at a time.

        Parameters
        ----------
        function : callable
            Takes a rectangle of this plane, as a `Strip`, and returns an array of the same shape.
        dtype : dtype-like
            The type of the arrays that `function` returns.
        halo : int
            How many pixels the filter looks in any direction. The rectangles reach that far beyond the part of each
            result that is used, so no seams show.

        Returns
        -------
        Plane
            The filtered plane, with the same shape, limits and valid pixels. It is computed each time that it is read.
        """
        width, strip_height = self.shape[1], compute_strip_height(self.shape[1])

        def filter_band(band: Band) -> Array:
            """Filter a block of rows that has context above and below, and return the values without the context.

            A large block is filtered in tiles, side by side.
            """
            tile_width = max(4 * halo, 2 * STRIP_PIXELS // len(band.strip), 1)
            if tile_width >= width:
                return function(band.strip)[band.core]
            result = np.empty((band.core.stop - band.core.start, width), dtype)

            def filter_tile(start: int) -> None:
                """Filter the tile that begins at column `start`, with its halo, and write it into `result`."""
                left = max(0, start - halo)
                tile = function(band.strip[:, left : start + tile_width + halo])
                result[:, start : start + tile_width] = tile[band.core, start - left : start - left + tile_width]

            list(map_in_threads(filter_tile, range(0, width, tile_width), tile_width * len(band.strip)))
            return result

        def filter_strips() -> Iterator[Strip]:
            """Yield the filtered plane from top to bottom, in strips of the usual height."""
            for core in self.each_band(lambda band: Strip(filter_band(band), band.strip[band.core].valid), halo):
                for top in range(0, len(core), strip_height):
                    yield core[top : top + strip_height]

        return replace(self, dtype=np.dtype(dtype), strips=filter_strips)

    def combine(self, other: Plane, function: Callable[[Array, Array], Array], dtype: DTypeLike) -> Plane:
        """Return the lazy plane `function(values, other_values)`, for a function that works pixel by pixel.

        `other` must have the same shape, and `function` must return arrays of type `dtype`. The result has this plane's
        limits and valid pixels.
        """

        def combine_pair(pair: tuple[Strip, Strip]) -> Strip:
            """Apply `function` to a strip of this plane and the same rows of the other."""
            return Strip(function(pair[0].values, pair[1].values), pair[0].valid)

        def combine_strips() -> Iterator[Strip]:
            """Yield `function` of the two planes' values, a strip of rows at a time, from top to bottom."""
            return map_in_threads(combine_pair, zip(self.strips(), other.strips(), strict=True), STRIP_PIXELS)

        return replace(self, dtype=np.dtype(dtype), strips=combine_strips)

    def with_left_out_of(self, original: Plane) -> Plane:
        """Return this plane with the values of `original` at its masked pixels, which no step may change."""

        def restore_strips() -> Iterator[Strip]:
            """Yield this plane's strips with `original`'s values at masked pixels, reading it only if need be."""
            read_original, top = original.reader(), 0
            for strip in self.strips():
                if strip.valid is not None:
                    strip = strip.with_left_out_of(read_original(top, top + len(strip)))
                top += len(strip)
                yield strip

        return replace(self, strips=restore_strips)

    def cached(self) -> Plane:
        """Return a plane that keeps its strips when first read; or this plane itself, if it is too large to keep."""
        if self.shape[0] * self.shape[1] * self.dtype.itemsize > CACHE_BYTES:
            return self
        kept: Plane | list[Strip] = self

        def keep_strips() -> Iterator[Strip]:
            """Return an iterator over the strips, which are computed on the first call."""
            nonlocal kept
            if isinstance(held := kept, Plane):  # read once, since another thread may replace it
                # This lets go of the source, and so of any planes that were cached on the way here.
                held = kept = list(held.strips())
            return iter(held)

        return replace(self, strips=keep_strips)


# Cutting rows into strips


def compute_strip_height(width: int) -> int:
    """Return the number of rows in every strip but the last, for a plane that is `width` pixels wide."""
    return max(1, STRIP_PIXELS // max(1, width))


def regroup_rows(blocks: Iterable[Array], height: int) -> Iterator[Array]:
    """Cut and join consecutive blocks of rows into blocks of `height` rows. The last may be shorter."""
    pending: list[Array] = []  # the beginning of the next block to yield
    pending_rows = 0
    for block in blocks:
        start = 0
        while pending_rows + len(block) - start >= height:
            part = block[start : start + height - pending_rows]
            yield np.concatenate([*pending, part]) if pending else part
            start += height - pending_rows
            pending, pending_rows = [], 0
        if start < len(block):
            pending.append(block[start:])
            pending_rows += len(block) - start
    if pending:
        yield np.concatenate(pending) if len(pending) > 1 else pending[0]


# The types of pixels


def get_dtype_limits(dtype: DTypeLike) -> tuple[Number, Number]:
    """Return the values of black and white for a type: its whole range for integers, and otherwise 0 and 1."""
    kind: Any = np.dtype(dtype)
    return (int(np.iinfo(kind).min), int(np.iinfo(kind).max)) if kind.kind in "iu" else (0, 1)


def get_bit_depth_limits(bits: int, signed: bool = False) -> tuple[int, int]:
    """Return the lowest and the highest integer of a bit depth, such as (0, 4095) for 12 bits."""
    return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)


def convert_to_array(data: Any) -> Array:
    """Return `np.asarray(data)`, or raise `InputError` if NumPy cannot make an array of it."""
    try:
        return np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"it is not an array of numbers: {error}") from None


def standardise_dtype(pixels: Array) -> Array:
    """Return pixels in native byte order, with bool as uint8 and float16 as float32.

    Raise `InputError` unless they are real numbers of at most 64 bits.
    """
    if pixels.dtype.kind not in "biuf" or pixels.dtype.itemsize > 8:
        raise InputError(f"pixels of type {pixels.dtype} cannot be thresholded")
    if pixels.dtype.kind == "b":
        return pixels.astype(np.uint8)
    return pixels.astype("f4" if pixels.dtype.char == "e" else pixels.dtype.newbyteorder("="), copy=False)


def convert_to_dtype(values: Array, dtype: DTypeLike) -> Array:
    """Convert floats to `dtype`. For an integer type, they are rounded and clipped to its range."""
    if np.dtype(dtype).kind == "f":
        return values.astype(dtype, copy=False)
    low, high = get_dtype_limits(dtype)
    # The highest 64-bit integer rounds up as a float, and would then overflow.
    highest_float = float(high) if float(high) == high else np.nextafter(float(high), 0)
    return np.clip(np.rint(values), low, highest_float).astype(dtype)


# The values of pixels


def is_above_threshold(values: Array, threshold: Number) -> Bools:
    """Return `values > threshold`, without rounding the threshold to a narrower float type as NumPy would."""
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:
        return values > np.float64(threshold)
    return values > threshold


def make_classifier(
    thresholds: tuple[Number, ...], dtype: np.dtype[np.generic], table: Array
) -> Callable[[Array], Array]:
    """Return a function that replaces each pixel of an array of `dtype` by the entry of `table` for its class.

    The ascending `thresholds` cut the values into classes, so `table` is one longer than they are. A value that equals
    a threshold belongs to the lower class.
    """
    edges = np.array(thresholds, np.float64 if dtype.kind == "f" else None)
    if dtype == np.uint64 and edges.dtype.kind != "u":  # NumPy would compare uint64 with signed numbers as floats
        table = table[sum(threshold < 0 for threshold in thresholds) :]
        edges = np.array([int(threshold) for threshold in thresholds if threshold >= 0], dtype)
    if dtype.kind == "f" or dtype.itemsize > 2:
        return lambda values: table.take(np.searchsorted(edges, values))
    # A type of 8 or 16 bits has few enough values to classify them all in advance.
    unsigned = np.dtype(f"u{dtype.itemsize}")
    lookup = table[np.searchsorted(edges, np.arange(256**dtype.itemsize, dtype=unsigned).view(dtype))]
    return lambda values: lookup.take(values.view(unsigned))


def find_distinct_values(values: Array) -> Array:
    """Return the distinct values in ascending order, as `np.unique` does.

    This is faster on labels, which come in runs of equal values, because it sorts only the first value of each run.
    """
    flat = values.ravel()
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[:1]))
