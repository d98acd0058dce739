"""Sums over ranges of levels, accurate however unequal the counts are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Floats


def sum_cumulatively(terms: Array) -> Floats:
    """Return the cumulative sum along the last axis, with each addition's rounding error put back (Knuth's two-sum)."""
    sums = np.cumsum(terms, axis=-1, dtype=np.float64)
    before, after = sums[..., :-1], sums[..., 1:]
    added = after - before
    after += np.cumsum((before - (after - added)) + (terms[..., 1:] - added), axis=-1)
    return sums


def sum_both_sides(terms: Array) -> tuple[Floats, Floats]:
    """Return the sums of `terms`, of shape (..., levels), below and above every cut: two arrays (..., levels - 1).

    The upper side is summed from the top, since subtracting from the total would lose a thin tail.
    """
    return sum_cumulatively(terms[..., :-1]), sum_cumulatively(terms[..., :0:-1])[..., ::-1]


class PrefixSums:
    """Sums over ranges of levels as differences of prefix sums: fast, but the error is relative to the grand total."""

    def __init__(self, terms: Sequence[Floats]) -> None:
        self.prefixes = [np.concatenate([[0.0], sum_cumulatively(term)]) for term in terms]

    def __call__(self, starts: Array, ends: Array) -> list[Floats]:
        """Return each term's sums over the levels from `starts` to `ends` - 1, for index arrays that broadcast."""
        return [prefix.take(ends) - prefix.take(starts) for prefix in self.prefixes]


class SparseTableSums:
    """Sums over ranges of levels, each from two stored pieces (a disjoint sparse table), so that nothing is subtracted.

    Tier k cuts the levels into blocks of 2^(k+1) and stores sums from each block's middle outwards. A range uses the
    tier in which it crosses a middle. An empty or reversed range gives an arbitrary result.
    """

    def __init__(self, terms: Sequence[Floats]) -> None:
        self.level_count = len(terms[0])
        tiers = max(1, self.level_count.bit_length())
        size = 1 << tiers
        # Where a range's tier begins in a table, indexed by the bits in which the range's start and end differ.
        self.offsets = np.maximum(np.frexp(np.arange(size))[1].astype(np.intp) - 1, 0) * (self.level_count + 1)
        self.tables = [self._build_table(np.pad(term, (0, size - self.level_count)), tiers) for term in terms]

    def _build_table(self, term: Floats, tiers: int) -> Floats:
        """Return the disjoint sparse table of an array, from which any range's sum is two entries added.

        `term` is padded with zeros to 2^tiers entries. The table has the shape (tiers, levels + 1), flattened.
        """
        table = np.empty((tiers, self.level_count + 1))
        for tier in range(tiers):
            half = 1 << tier
            block_count = -(-(self.level_count + 1) // (2 * half))  # rounded up
            blocks = term[: block_count * 2 * half].reshape(-1, 2, half)
            pieces = np.zeros_like(blocks)
            add_up = sum_cumulatively if half > 16 else _sum_uncorrected  # short sums gather no error worth the time
            pieces[:, 0] = add_up(blocks[:, 0, ::-1])[:, ::-1]
            pieces[:, 1, 1:] = add_up(blocks[:, 1, :-1])
            table[tier] = pieces.ravel()[: self.level_count + 1]
        return table.ravel()

    def __call__(self, starts: Array, ends: Array) -> list[Floats]:
        """Return each term's sums over the levels from `starts` to `ends` - 1, for index arrays that broadcast."""
        offsets = self.offsets.take(starts ^ ends)
        left, right = offsets + starts, offsets + ends
        return [table.take(left) + table.take(right) for table in self.tables]


def _sum_uncorrected(terms: Floats) -> Floats:
    """Return the cumulative sum along the last axis, with no correction for rounding."""
    return np.cumsum(terms, axis=-1)
