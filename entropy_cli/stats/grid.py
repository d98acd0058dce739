"""The rule that turns pixel values into levels, the entries of the histogram that a method scores."""

from __future__ import annotations

import math
from dataclasses import field
from typing import Literal

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number, Strip, get_dtype_limits
from entropy_cli.core.records import frozen_record
from entropy_cli.stats.summary import MAX_DENSE_LEVELS, MAX_DISTINCT_LEVELS, ValueSummary


@frozen_record
class Grid:
    """The levels from the lowest value to the highest.

    A "dense" grid has a level per whole number, a "distinct" grid a level per distinct value, and a "binned" grid has
    bins of equal width.
    """

    kind: Literal["dense", "distinct", "binned"]
    size: int  # the number of levels
    low: Number  # the lowest value
    high: Number  # the highest value
    width: float  # of one level, in the image's units
    whole: bool  # every value is a whole number
    values: Array | None = field(default=None, compare=False)  # the levels' values, in a distinct grid only

    @staticmethod
    def of(summary: ValueSummary, bins: int | None = None, at_most: int = MAX_DENSE_LEVELS) -> Grid:
        """Return the histogram's bins, or *levels*, for pixels with this summary, which must have two values or more.

        Whole numbers get a level each if their span allows, other data a level per distinct value if those are few, and
        the rest is binned. `at_most` caps the number of levels. `bins` overrides that cap, and rules out a
        distinct grid.
        """
        low, high, whole = summary.low, summary.high, summary.whole
        if summary.is_dense and high - low < (bins or at_most):
            return Grid("dense", int(high - low) + 1, low, high, 1.0, whole)
        if bins is None and not summary.is_dense and summary.histogram is not None:
            values = summary.histogram.levels
            if len(values) <= min(MAX_DISTINCT_LEVELS, at_most):
                gap = min(above - below for below, above in zip(values[:-1].tolist(), values[1:].tolist(), strict=True))
                # The floor keeps sums of squared positions accurate when two values nearly coincide.
                width = min(max(gap, high / MAX_DENSE_LEVELS - low / MAX_DENSE_LEVELS), np.finfo(float).max)
                return Grid("distinct", len(values), low, high, float(width), whole, values)
        size = bins or min(MAX_DISTINCT_LEVELS, at_most)
        width = (high - low + whole) / size if math.isfinite(high - low) else high / size - low / size
        return Grid("binned", size, low, high, max(width, math.ulp(0.0)), whole)

    def filled(self, strip: Strip) -> Array:
        """Return a strip's values, with the grid's lowest value in place of those that are masked."""
        if strip.values.dtype.kind == "f":
            return strip.filled(self.low)
        # In a pool of mixed pixel types, this strip's type may not hold the lowest value.
        type_min, type_max = get_dtype_limits(strip.values.dtype)
        return strip.filled(min(max(math.ceil(self.low), type_min), type_max))

    def positions(self, values: Array) -> Floats:
        """Return how many bin widths each value lies above the grid's lowest, as float64 in the values' shape."""
        offsets: Floats
        if values.dtype.kind in "iu" and values.dtype.itemsize == 8 and self.whole and self.high - self.low < 2**64:
            offsets = (values.view(np.uint64) - np.uint64(self.low % 2**64)).astype(np.float64)  # exact beyond 2^53
        elif math.isfinite(self.high - self.low):
            offsets = np.subtract(values, float(self.low), dtype=np.float64)
        else:
            return np.divide(values, self.width, dtype=np.float64) - self.low / self.width
        if self.width != 1:
            offsets /= self.width
        return offsets

    def index(self, values: Array) -> Array:
        """Return the index of each value's histogram bin, as integers in the values' shape.

        It never falls as the value rises, so a cut between levels is a cut between values.
        """
        if self.values is not None:
            return np.searchsorted(self.values, values)
        if (
            self.kind == "dense"
            and values.dtype.kind == "u"
            and self.low >= 0
            and self.low <= np.iinfo(values.dtype).max
        ):
            return values - values.dtype.type(self.low)
        positions = self.positions(values)
        if self.kind == "binned" and self.whole:
            positions += 2.0**-32  # a whole number on a bin's edge must not be rounded into the bin below
        return np.minimum(positions, self.size - 1, out=positions).astype(np.int32)
