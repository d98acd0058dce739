"""The exact values that data holds, and how often."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array

_SHARES_TOTAL = 2.0**47  # fractional counts are scaled to this many whole ones


class Histogram:
    """Counts per value: the input of every method that needs no pixels.

    `levels` defaults to 0, 1, 2, ... and may come in any order; repeated levels are added up and empty ones dropped.
    Fractional counts, such as probabilities, are scaled to whole ones. Histograms add with `+`.
    """

    def __init__(self, counts: ArrayLike, levels: ArrayLike | None = None) -> None:
        whole = _whole_counts(np.asarray(counts))
        values = np.arange(len(whole)) if levels is None else np.asarray(levels)
        if values.shape != whole.shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError("a histogram needs one finite level for each count")
        if values.dtype.kind == "b":
            values = values.astype(np.uint8)
        occupied = whole > 0
        values, whole = values[occupied], whole[occupied]
        if not (values[1:] > values[:-1]).all():
            order = np.argsort(values, kind="stable")
            values, firsts = np.unique(values[order], return_index=True)
            whole = np.add.reduceat(whole[order], firsts)
        self.levels: Array = values
        self.counts: NDArray[np.int64] = whole

    @classmethod
    def of(cls, array: ArrayLike) -> Histogram:
        """The histogram of an array's finite values."""
        values = np.asarray(array)
        levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        return cls(counts, levels)

    def __add__(self, other: Histogram) -> Histogram:
        return Histogram(np.concatenate([self.counts, other.counts]), np.concatenate([self.levels, other.levels]))

    def __repr__(self) -> str:
        return f"Histogram({len(self.levels)} levels, {self.counts.sum()} pixels)"


def _whole_counts(counts: Array) -> NDArray[np.int64]:
    if counts.ndim != 1 or counts.dtype.kind not in "biuf":
        raise InputError("a histogram's counts must be a one-dimensional list of numbers below 2^63")
    if not np.isfinite(counts).all() or (counts < 0).any():
        raise InputError("a histogram's counts must be finite and not negative")
    total = counts.sum(dtype=np.float64)
    if total >= 2.0**63:
        raise InputError("a histogram's counts must add up to less than 2^63")
    if counts.dtype.kind == "f" and (counts != np.floor(counts)).any():
        # A power of two keeps the ratios; rounding up keeps every level that has any share.
        shift = max(0, int(np.log2(_SHARES_TOTAL) - np.ceil(np.log2(total))))
        counts = np.ceil(np.ldexp(counts.astype(np.float64), shift))
    return counts.astype(np.int64)
