"""The problem of partitioning levels into classes, in the form that all the partition searches share.

*Boundaries* lie between levels, and are numbered from 0 to the number of levels. The class (start, end) lies between
two of them, and holds levels start to end - 1. A search returns a partition as the list of its inner boundaries.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import lazy
from entropy_cli.search.criteria import ClassScores, compute_tie_margin
from entropy_cli.search.sums import PrefixSums, SparseTableSums

SCORES_AT_ONCE = 1 << 16  # class scores that are computed in one array, which bounds the size of the temporaries
_MAX_PREFIX_SUM_PIXELS = 2**48  # beyond this many pixels, differences of prefix sums could lose a level of one pixel

# For one threshold: the boundaries that it may take, and for each the best total score of the classes after it.
Stage = tuple[Array, Floats]


class PartitionProblem:
    """An additive criterion, with the rule that every class holds `min_pixels`; `pixels` counts them per level."""

    def __init__(self, criterion: ClassScores, pixels: Array, min_pixels: int) -> None:
        self.criterion = criterion
        self.level_count = len(pixels)
        below = np.concatenate([[0], np.cumsum(pixels)])
        self.is_monge = criterion.monge and below[-1] < _MAX_PREFIX_SUM_PIXELS  # divide and conquer may be used
        # For each start, the first end that gives the class enough pixels; level_count + 1 if none does.
        self.first_end = np.searchsorted(below - min_pixels, below)

    @lazy
    def range_sums(self) -> PrefixSums | SparseTableSums:
        """Return a function that sums each of the criterion's arrays over the levels `starts` to `ends` - 1."""
        return (PrefixSums if self.is_monge else SparseTableSums)(self.criterion.terms)

    def score_unchecked(self, starts: Array, ends: Array) -> Floats:
        """Return the score of each class of the histogram levels `start` to `end` - 1, however few its pixels.

        The score of a class of no levels is arbitrary.
        """
        with np.errstate(all="ignore"):
            return self.criterion.score(*self.range_sums(starts, ends))

    def score_classes(self, starts: Array, ends: Array) -> Floats:
        """Return the score of each class of the histogram levels `start` to `end` - 1; -inf if it has too few pixels.

        The two arrays broadcast. For a small histogram, the scores are looked up in a table.
        """
        if self.level_count**2 <= SCORES_AT_ONCE:
            return self._score_table[starts, ends]
        return self._score_checked(starts, ends)

    def _score_checked(self, starts: Array, ends: Array) -> Floats:
        """Compute the score of each class of histogram levels `start` to `end` - 1; -inf if it has too few pixels."""
        return np.where(ends >= self.first_end[starts], self.score_unchecked(starts, ends), -np.inf)

    @lazy
    def _score_table(self) -> Floats:
        """Return every class's score, indexed by [start, end], for a problem as small as that of 8-bit data.

        It spares a search for many classes as many small calls.
        """
        boundaries = np.arange(self.level_count + 1)
        return self._score_checked(boundaries[:, None], boundaries)

    def find_first_best(self, totals: Floats) -> int:
        """Return the index of the first total that equals the highest, to within rounding."""
        best = totals.max()
        return int(np.argmax(totals >= best - compute_tie_margin(best, self.criterion.magnitude)))

    def trace_partition(self, stages: Sequence[Stage]) -> list[int] | None:
        """Read the best thresholds off the tables of a dynamic programme, each as low as ties allow.

        `stages` has, for each threshold from the lowest up, its candidate positions and the best total score above
        each. Return the first level of each class but the lowest, or None if no division is allowed.
        """
        chosen = [0]
        for boundaries, best_after in stages:
            totals = self.score_classes(np.array(chosen[-1:]), boundaries) + best_after
            if totals.max() == -np.inf:
                return None
            chosen.append(int(boundaries[self.find_first_best(totals)]))
        return chosen[1:]
