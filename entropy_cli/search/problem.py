"""A partition problem, as the three partition searches see it.

Positions lie between levels, from 0 to the number of levels; the class (start, end) holds levels start to end - 1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import lazy
from entropy_cli.search.criteria import ClassScores, tie_margin
from entropy_cli.search.sums import PrefixSums, RunSums

BLOCK_ENTRIES = 1 << 16  # scores computed at a time
_PREFIX_PIXELS = 2**48  # beyond this many pixels, differences of prefix sums could lose a level of one pixel

# For one threshold: the positions that it may take, and for each the best total of the classes after it.
Stage = tuple[Array, Floats]


class Problem:
    def __init__(self, criterion: ClassScores, pixels: Array, least: int) -> None:
        self.criterion = criterion
        self.count = len(pixels)
        below = np.concatenate([[0], np.cumsum(pixels)])
        self.monge = criterion.monge and below[-1] < _PREFIX_PIXELS
        # For each start, the first end that gives the class its least number of pixels; count + 1 if none does.
        self.first_end = np.searchsorted(below - least, below)

    @lazy
    def sums(self) -> PrefixSums | RunSums:
        return (PrefixSums if self.monge else RunSums)(self.criterion.terms)

    def unchecked_scores(self, starts: Array, ends: Array) -> Floats:
        with np.errstate(all="ignore"):
            return self.criterion.score(*self.sums(starts, ends))

    def scores(self, starts: Array, ends: Array) -> Floats:
        """Class scores for arrays that broadcast; minus infinity where a class is too small."""
        return self._table[starts, ends] if self.count**2 <= BLOCK_ENTRIES else self._allowed_scores(starts, ends)

    def _allowed_scores(self, starts: Array, ends: Array) -> Floats:
        return np.where(ends >= self.first_end[starts], self.unchecked_scores(starts, ends), -np.inf)

    @lazy
    def _table(self) -> Floats:
        """Every class of a problem as small as 8-bit data, which spares many classes as many small calls."""
        positions = np.arange(self.count + 1)
        return self._allowed_scores(positions[:, None], positions)

    def lowest_best(self, totals: Floats) -> int:
        best = totals.max()
        return int(np.argmax(totals >= best - tie_margin(best, self.criterion.magnitude)))

    def trace(self, stages: Sequence[Stage]) -> list[int] | None:
        """The best partition's inner positions, each as low as ties allow; None if no partition is allowed."""
        chosen = [0]
        for positions, rest in stages:
            totals = self.scores(np.array(chosen[-1:]), positions) + rest
            if totals.max() == -np.inf:
                return None
            chosen.append(int(positions[self.lowest_best(totals)]))
        return chosen[1:]
