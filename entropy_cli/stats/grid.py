"""The rule that turns values into levels."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number, Strip, limits_of
from entropy_cli.stats.summary import MAX_DISTINCT, MAX_SPAN, Summary


@dataclass(frozen=True)
class Grid:
    """Levels from the lowest value to the highest: one per whole number, one per distinct value, or equal bins."""

    kind: Literal["dense", "distinct", "binned"]
    size: int
    low: Number
    high: Number
    width: float  # of one level, in the image's units
    whole: bool
    values: Array | None = field(default=None, compare=False)  # of a distinct grid

    @staticmethod
    def of(summary: Summary, bins: int | None = None, at_most: int = MAX_SPAN) -> Grid:
        """The grid for a summary of two values or more. `bins` overrides the rule, and `at_most` caps it."""
        low, high, whole = summary.low, summary.high, summary.whole
        if summary.dense and high - low < (bins or at_most):
            return Grid("dense", int(high - low) + 1, low, high, 1.0, whole)
        if bins is None and not summary.dense and summary.histogram is not None:
            values = summary.histogram.levels
            if len(values) <= min(MAX_DISTINCT, at_most):
                gap = min(above - below for below, above in zip(values[:-1].tolist(), values[1:].tolist(), strict=True))
                # The floor keeps sums of squared positions accurate when two values nearly coincide.
                width = min(max(gap, high / MAX_SPAN - low / MAX_SPAN), np.finfo(float).max)
                return Grid("distinct", len(values), low, high, float(width), whole, values)
        size = bins or min(MAX_DISTINCT, at_most)
        width = (high - low + whole) / size if math.isfinite(high - low) else high / size - low / size
        return Grid("binned", size, low, high, max(width, math.ulp(0.0)), whole)

    def filled(self, strip: Strip) -> Array:
        """A strip's values, with the lowest value in place of those that are left out."""
        if strip.values.dtype.kind == "f":
            return strip.filled(self.low)
        least, most = limits_of(strip.values.dtype)  # in a batch of mixed types, this one may not hold the lowest value
        return strip.filled(min(max(math.ceil(self.low), least), most))

    def positions(self, values: Array) -> Floats:
        """How many level widths each value lies above the lowest."""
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
        """Each value's level. It never falls as the value rises, so a cut between levels is a cut between values."""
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
