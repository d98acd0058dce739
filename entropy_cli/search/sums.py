"""Sums over runs of levels, accurate however unequal the counts are."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Floats


def running_sum(terms: Array) -> Floats:
    """The cumulative sum along the last axis, with each addition's rounding error put back (Knuth's two-sum)."""
    sums = np.cumsum(terms, axis=-1, dtype=np.float64)
    before, after = sums[..., :-1], sums[..., 1:]
    added = after - before
    after += np.cumsum((before - (after - added)) + (terms[..., 1:] - added), axis=-1)
    return sums


def sides(terms: Array) -> tuple[Floats, Floats]:
    """For every cut, the sum below it and the sum above it."""
    return running_sum(terms[..., :-1]), running_sum(terms[..., :0:-1])[..., ::-1]


class PrefixSums:
    """Runs as differences of prefix sums: fast, but a run's error is relative to the grand total."""

    def __init__(self, terms: Sequence[Floats]) -> None:
        self.prefixes = [np.concatenate([[0.0], running_sum(column)]) for column in terms]

    def __call__(self, starts: Array, ends: Array) -> list[Floats]:
        return [prefix.take(ends) - prefix.take(starts) for prefix in self.prefixes]


class RunSums:
    """Runs as the sum of two stored pieces (a disjoint sparse table), so that nothing is ever subtracted.

    Tier k cuts the levels into blocks of 2^(k+1) and stores sums from each block's middle outwards. A run uses the tier
    in which it crosses a middle. An empty or reversed run gives an arbitrary result.
    """

    def __init__(self, terms: Sequence[Floats]) -> None:
        self.count = len(terms[0])
        tiers = max(1, self.count.bit_length())
        size = 1 << tiers
        # Where the tier for a run begins in a table, by the bits in which the run's start and end differ.
        self.offsets = np.maximum(np.frexp(np.arange(size))[1].astype(np.intp) - 1, 0) * (self.count + 1)
        self.tables = [self._table(np.pad(column, (0, size - self.count)), tiers) for column in terms]

    def _table(self, column: Floats, tiers: int) -> Floats:
        table = np.empty((tiers, self.count + 1))
        for tier in range(tiers):
            half = 1 << tier
            blocks = column[: -(-(self.count + 1) // (2 * half)) * 2 * half].reshape(-1, 2, half)
            pieces = np.zeros_like(blocks)
            add_up = running_sum if half > 16 else _plain_running_sum  # short runs gather no error worth the time
            pieces[:, 0] = add_up(blocks[:, 0, ::-1])[:, ::-1]
            pieces[:, 1, 1:] = add_up(blocks[:, 1, :-1])
            table[tier] = pieces.ravel()[: self.count + 1]
        return table.ravel()

    def __call__(self, starts: Array, ends: Array) -> list[Floats]:
        offsets = self.offsets.take(starts ^ ends)
        left, right = offsets + starts, offsets + ends
        return [table.take(left) + table.take(right) for table in self.tables]


def _plain_running_sum(terms: Floats) -> Floats:
    return np.cumsum(terms, axis=-1)
