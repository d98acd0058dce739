"""The two classes of a threshold that was given, not found, and so may lie inside a bin."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Array, Number, above
from entropy_cli.core.records import record
from entropy_cli.stats.gather import Sample


@record
class ClassSums:
    """Of the lower and the upper class. They add with `+`."""

    counts: tuple[Number, ...] = (0, 0)
    sums: tuple[float, ...] = (0.0, 0.0)

    @staticmethod
    def of(sample: Sample, threshold: Number) -> ClassSums:
        if histogram := sample.summary.histogram:
            return _sums(histogram.levels, threshold, histogram.counts)
        strips = sample.plane.strips() if sample.plane else ()
        return sum((_sums(strip.select(strip.values), threshold) for strip in strips), ClassSums())

    def __add__(self, other: ClassSums) -> ClassSums:
        counts, sums = zip(self.counts, other.counts, strict=True), zip(self.sums, other.sums, strict=True)
        return ClassSums(tuple(map(sum, counts)), tuple(map(sum, sums)))

    @property
    def means(self) -> tuple[float, ...]:
        return tuple(total / count if count else math.nan for total, count in zip(self.sums, self.counts, strict=True))


def _sums(values: Array, threshold: Number, weights: Array | None = None) -> ClassSums:
    upper = above(values, threshold)
    weights = np.broadcast_to(1, values.shape) if weights is None else weights
    with np.errstate(over="ignore", invalid="ignore"):
        weighted = values.astype(np.float64) * weights
        counts = (weights.sum(where=side).item() for side in (~upper, upper))
        return ClassSums(tuple(counts), tuple(float(weighted.sum(where=side)) for side in (~upper, upper)))
