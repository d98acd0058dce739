"""The first pass over the pixels, which finds their range, and their exact histogram while that stays small."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from entropy_cli.core.planes import Array, Number, Plane, get_dtype_limits
from entropy_cli.core.records import record
from entropy_cli.stats.counting import count_small_integers
from entropy_cli.stats.histogram import Histogram

MAX_DENSE_LEVELS = 65536  # whole numbers get one level per value up to this span
MAX_DISTINCT_LEVELS = 4096  # other data keeps its distinct values up to this many, and is binned beyond
_SUMMARY_CACHE: WeakKeyDictionary[Plane, ValueSummary] = WeakKeyDictionary()  # an entry goes when its plane does


@record
class ValueSummary:
    """The number, range and histogram of the valid pixels, which decide the levels. Summaries add with `+`."""

    limits: tuple[Number, Number]  # black and white of the pixel type
    total: int = 0  # the number of valid pixels
    low: Number = 0  # the lowest value
    high: Number = 0  # the highest value
    whole: bool = True  # every value is a whole number
    histogram: Histogram | None = None  # None: no pixel, or too many values to keep
    is_clipped: bool = False  # there are values beyond `low` and `high`, which count as those

    @property
    def is_dense(self) -> bool:
        """Return whether the values are whole numbers in a span small enough to give each a level."""
        return self.whole and self.high - self.low < MAX_DENSE_LEVELS

    @property
    def likely_white(self) -> Number:
        """Return the value that probably stands for white: that of the fewest bits, 8 or more, that hold the data.

        The type's white would be wrong for a 12-bit camera, which writes 16-bit files. It is used only if it is at most
        255 and the values lie within the type's limits.
        """
        if self.limits[0] <= self.low and self.high <= self.limits[1] <= 255:
            return self.limits[1]
        return max(255, 2 ** min(int(self.high).bit_length(), 1023) - 1)

    @property
    def has_at_most_two_values(self) -> bool:
        """Return whether the valid pixels have no more than two distinct values, as those of a mask do."""
        return not self.total or (self.histogram is not None and len(self.histogram.levels) <= 2)

    def __add__(self, other: ValueSummary) -> ValueSummary:
        """Return the summary of both sets of pixels together. It has no histogram if that would grow too large."""
        limits = min(self.limits[0], other.limits[0]), max(self.limits[1], other.limits[1])
        if not (self.total and other.total):
            return replace(self if self.total else other, limits=limits)
        low, high = min(self.low, other.low), max(self.high, other.high)
        combined = ValueSummary(limits, self.total + other.total, low, high, self.whole and other.whole)
        if self.histogram is None or other.histogram is None:
            return combined
        histogram = self.histogram + other.histogram
        if combined.is_dense or len(histogram.levels) <= MAX_DISTINCT_LEVELS or histogram.scale_bits:
            return replace(combined, total=int(histogram.whole_counts.sum()), histogram=histogram)
        return combined

    @staticmethod
    def from_histogram(histogram: Histogram, limits: tuple[Number, Number] | None = None) -> ValueSummary:
        """Return the count and range of a histogram's values, with the histogram itself.

        `limits` is black and white; if None, they are guessed.
        """
        levels = histogram.levels
        if not len(levels):
            return ValueSummary(limits or get_dtype_limits(levels.dtype))
        summary = _summarise_range(levels, limits or _guess_limits(levels))
        return replace(summary, total=int(histogram.whole_counts.sum()), histogram=histogram)

    @staticmethod
    def from_plane(plane: Plane) -> ValueSummary:
        """Return the count and range of an image's valid pixels, with their exact histogram if that is small.

        It is computed once and kept for as long as the plane lives, since filters, methods and the search all ask
        for it.
        """
        if plane not in _SUMMARY_CACHE:
            _SUMMARY_CACHE[plane] = ValueSummary._summarise_plane(plane)
        return _SUMMARY_CACHE[plane]

    def cache_for(self, plane: Plane) -> None:
        """Keep this as the plane's summary, so that pixels that were counted elsewhere are not read again."""
        _SUMMARY_CACHE[plane] = self

    @staticmethod
    def _summarise_plane(plane: Plane) -> ValueSummary:
        """Read an image and return its valid pixels' count, range and, if small, histogram, without the cache."""
        if plane.dtype.kind in "iu" and plane.dtype.itemsize <= 2:
            return ValueSummary.from_histogram(count_small_integers(plane), plane.limits)
        summary = ValueSummary(plane.limits)
        for strip in plane.strips():
            values = strip.select(strip.values)
            if values.size:
                part = _summarise_range(values, plane.limits)
                still_exact = summary.histogram is not None or not summary.total
                summary += replace(part, histogram=_count_if_few(values, part)) if still_exact else part
        return summary


def _summarise_range(values: Array, limits: tuple[Number, Number]) -> ValueSummary:
    """Return the count and range of an array that is not empty, and whether its values are all whole numbers."""
    low, high = values.min().item(), values.max().item()
    whole = True
    if values.dtype.kind == "f":
        # Past its mantissa a float type skips whole numbers, so a threshold between two values could not be stored.
        is_within_mantissa = max(-low, high) <= 2 ** (np.finfo(values.dtype).nmant + 1)
        whole = is_within_mantissa and low % 1 == high % 1 == 0 and bool((values == np.floor(values)).all())
        if whole:
            low, high = int(low), int(high)
    return ValueSummary(limits, values.size, low, high, whole)


def _count_if_few(values: Array, summary: ValueSummary) -> Histogram | None:
    """Return the exact histogram of one-dimensional values with this summary, or None if it would be too large."""
    if summary.is_dense:
        counts = np.bincount((values - values.dtype.type(summary.low)).astype(np.intp))
        return Histogram(counts, np.arange(len(counts)).astype(values.dtype) + values.dtype.type(summary.low))
    if (
        len(np.unique(values[: 4 * MAX_DISTINCT_LEVELS])) > MAX_DISTINCT_LEVELS
    ):  # spares most float images the full sort
        return None
    histogram = Histogram.of(values)
    return histogram if len(histogram.levels) <= MAX_DISTINCT_LEVELS else None


def _guess_limits(levels: Array) -> tuple[Number, Number]:
    """Return black and white for a bare histogram, which has no pixel type.

    They are 0 and 1 for fractional levels, and else those of the smallest usual integer type that holds the levels.
    """
    if levels.dtype.kind == "f" and (levels != np.floor(levels)).any():
        return 0, 1
    usual_limits = (get_dtype_limits(name) for name in ("u1", "i1", "u2", "i2", "u4", "i4"))
    return next(
        (pair for pair in usual_limits if pair[0] <= levels[0] and levels[-1] <= pair[1]), get_dtype_limits("i8")
    )
