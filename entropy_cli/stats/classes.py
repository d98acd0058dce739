"""The sizes and means of the two classes of a threshold that the user gave or moved.

Such a threshold may lie inside a bin, so they are taken from the exact values and not from the levels.
"""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Array, Number, is_above_threshold
from entropy_cli.core.records import record
from entropy_cli.stats.gather import ImageValues


@record
class ClassSums:
    """The number of pixels and the sum of their values, in the lower and the upper class. These add with `+`."""

    counts: tuple[Number, ...] = (0, 0)
    sums: tuple[float, ...] = (0.0, 0.0)

    @staticmethod
    def from_values(image: ImageValues, threshold: Number) -> ClassSums:
        """Count and sum the valid values on each side of a threshold, from the exact histogram if there is one."""
        if histogram := image.summary.histogram:
            return _sum_classes(histogram.levels, threshold, histogram.counts)
        strips = image.plane.strips() if image.plane else ()
        return sum((_sum_classes(strip.select(strip.values), threshold) for strip in strips), ClassSums())

    def __add__(self, other: ClassSums) -> ClassSums:
        """Return the counts and sums of both sets of pixels together."""
        counts, sums = zip(self.counts, other.counts, strict=True), zip(self.sums, other.sums, strict=True)
        return ClassSums(tuple(map(sum, counts)), tuple(map(sum, sums)))

    @property
    def means(self) -> tuple[float, ...]:
        """Return the mean value of the lower and of the upper class; NaN for a class that is empty."""
        return tuple(total / count if count else math.nan for total, count in zip(self.sums, self.counts, strict=True))


def _sum_classes(values: Array, threshold: Number, weights: Array | None = None) -> ClassSums:
    """Count and sum one-dimensional values up to the threshold and above it, each once or `weights` times."""
    upper = is_above_threshold(values, threshold)
    weights = np.broadcast_to(1, values.shape) if weights is None else weights
    with np.errstate(over="ignore", invalid="ignore"):
        weighted = values.astype(np.float64) * weights
        counts = (weights.sum(where=side).item() for side in (~upper, upper))
        return ClassSums(tuple(counts), tuple(float(weighted.sum(where=side)) for side in (~upper, upper)))
