"""A histogram of exact values: each value that the data holds, and how often."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, convert_to_array

_SCALED_TOTAL_BITS = 47  # fractional counts are scaled to whole numbers with a total of about 2 to this power


class Histogram:
    """Counts per value, which stand in for an image with every method that needs no pixels. Histograms add with `+`.

    Parameters
    ----------
    counts : sequence of numbers
        How often each value occurs. None may be negative. They may be fractional, as probabilities are.
    levels : sequence of numbers, optional
        Each count's value, in any order; by default 0, 1, 2, ... Repeated levels are added up and empty ones dropped.

    Attributes
    ----------
    levels : ndarray
        The values that occur, in rising order.
    counts : ndarray
        Their counts: int64, or float64 if any was fractional.
    whole_counts : ndarray of int64
        The counts times 2 ** `scale_bits`, rounded up, since the searches count in whole numbers.
    scale_bits : int
        The power of two by which fractional counts are scaled; 0 for whole counts.

    Examples
    --------
    >>> from entropy_cli import Histogram, threshold
    >>> threshold(Histogram([9, 40, 7, 1, 12, 30, 4]), "otsu").thresholds
    (2,)
    >>> (Histogram([0.5, 1.5]) + Histogram([1, 2])).counts.tolist()
    [1.5, 3.5]
    """

    def __init__(self, counts: ArrayLike, levels: ArrayLike | None = None) -> None:
        amounts = _validate_counts(convert_to_array(counts))
        values = np.arange(len(amounts)) if levels is None else convert_to_array(levels)
        if values.shape != amounts.shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise InputError("a histogram needs one finite level for each count")
        if values.dtype.kind == "b":
            values = values.astype(np.uint8)
        values, amounts = values[amounts > 0], amounts[amounts > 0]
        if not (values[1:] > values[:-1]).all():
            order = np.argsort(values, kind="stable")
            values, first_indices = np.unique(values[order], return_index=True)
            amounts = np.add.reduceat(amounts[order], first_indices)
        self.levels: Array = values
        self.counts: Array = amounts
        # The searches count in whole numbers. A power of two keeps the ratios; rounding up keeps every level.
        is_fractional = amounts.dtype.kind == "f"
        self.scale_bits = max(0, _SCALED_TOTAL_BITS - int(np.ceil(np.log2(amounts.sum())))) if is_fractional else 0
        scaled = np.ceil(np.ldexp(amounts, self.scale_bits)).astype(np.int64) if is_fractional else amounts
        self.whole_counts: NDArray[np.int64] = scaled

    @classmethod
    def of(cls, array: ArrayLike) -> Histogram:
        """Count an array's finite values, without a masked array's masked entries.

        Parameters
        ----------
        array : array_like
            Numbers or booleans, in any shape.

        Returns
        -------
        Histogram
            It has a level for each distinct value.

        Examples
        --------
        >>> from entropy_cli import Histogram
        >>> histogram = Histogram.of([[5, 9], [9, 9]])
        >>> histogram.levels.tolist(), histogram.counts.tolist()
        ([5, 9], [1, 3])
        """
        values = convert_to_array(array.compressed() if hasattr(array, "compressed") else array)
        if values.dtype.kind not in "biuf":
            raise InputError(f"values of type {values.dtype} cannot be counted")
        levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        return cls(counts, levels)

    def __add__(self, other: Histogram) -> Histogram:
        """Return the histogram of both sets of values together."""
        if not isinstance(other, Histogram):
            raise InputError(f"only a Histogram can be added to a Histogram, not {type(other).__name__}")
        return Histogram(np.concatenate([self.counts, other.counts]), np.concatenate([self.levels, other.levels]))

    def __repr__(self) -> str:
        return f"Histogram({len(self.levels)} levels, {self.counts.sum()} pixels)"


def _validate_counts(counts: Array) -> Array:
    """Return the counts as int64, or as float64 if any is fractional. Raise `InputError` if they cannot be counts."""
    if counts.ndim != 1 or counts.dtype.kind not in "biuf":
        raise InputError("a histogram's counts must be a one-dimensional list of numbers below 2^63")
    if not np.isfinite(counts).all() or (counts < 0).any():
        raise InputError("a histogram's counts must be finite and not negative")
    if counts.sum(dtype=np.float64) >= 2.0**63:
        raise InputError("a histogram's counts must add up to less than 2^63")
    return counts.astype(np.float64 if counts.dtype.kind == "f" and (counts != np.floor(counts)).any() else np.int64)
