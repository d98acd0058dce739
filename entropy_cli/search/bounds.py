"""The partition search by branch and bound, for entropies on data with many levels.

Each threshold keeps a list of *blocks*: ranges of neighbouring boundaries where it may still lie, each named by its
first boundary. Partitions through those first boundaries give a lower bound on the best total.

exp(entropy) is subadditive over disjoint sets of levels, so a class from one block to another scores at most
log(exp(score of the levels surely inside) + the same of the levels that may be inside). A block whose best upper bound
is below the lower bound is dropped, and the rest are halved, down to single boundaries.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.problem import SCORES_AT_ONCE, PartitionProblem

_FIRST_BLOCKS = 128  # a threshold starts with at most this many blocks, or with 8 per class if that is more
_STEADY_BLOCK_SIZE = 32  # once blocks hold this few boundaries, the work nearly doubles with each halving
_REMAINING_WORK = 0.6  # what then remains is about this fraction of the present round's work times the block size
_BOUND_MARGIN = 1e-9  # far above the rounding in a bound, so that no optimum or tie is ever dropped

PairScorer = Callable[[Array, Array], Floats]  # from two arrays of boundaries, which broadcast, to class scores


class BoundTooWeak(Exception):
    """Too many blocks survive for the search to end within its budget."""


def find_partition(problem: PartitionProblem, classes: int, budget: float) -> list[int] | None:
    """Find the best division of a histogram into `classes` classes, by branch and bound.

    Return the first level of each class but the lowest, or None if no division is allowed. A block is a range of
    candidate positions for a threshold. Raise `BoundTooWeak` as soon as the search looks likely to score more than
    `budget` pairs of blocks.
    """
    level_count = problem.level_count
    block_size = 1 << (level_count // max(_FIRST_BLOCKS, 8 * classes)).bit_length()
    # An array of blocks for each threshold, between the two fixed ends of the histogram.
    blocks = [np.array([0]), *[np.arange(1, level_count, block_size)] * (classes - 1), np.array([level_count])]
    while True:
        pairs = sum(len(starts) * len(ends) for starts, ends in pairwise(blocks))
        budget -= pairs
        if budget < pairs * _REMAINING_WORK * min(block_size - 1, _STEADY_BLOCK_SIZE):
            raise BoundTooWeak
        exact = _solve_backwards(problem.score_classes, blocks)
        if block_size == 1:
            return problem.trace_partition(list(zip(blocks[1:-1], exact[1:-1], strict=True)))
        blocks = _prune_blocks(problem, blocks, block_size, exact[0][0] - _BOUND_MARGIN)
        if not all(map(len, blocks)):
            return None
        block_size //= 2
        halves = (np.stack([firsts, firsts + block_size], axis=1).ravel() for firsts in blocks[1:-1])
        blocks[1:-1] = [firsts[firsts < level_count] for firsts in halves]


def _prune_blocks(problem: PartitionProblem, blocks: list[Array], block_size: int, lower_bound: float) -> list[Array]:
    """Return the candidate ranges for each threshold, without those in which no partition can score `lower_bound`.

    `blocks` has an array per threshold, and one for each end of the histogram, of the starts of ranges that are
    `block_size` levels wide.
    """
    assert problem.criterion.capacity is not None
    level_count = problem.level_count
    # By a block's first boundary: its last boundary, and the most that its levels add to exp(score) of a class that
    # starts in it, of a class that ends in it, and of a class that lies within it.
    lasts = np.minimum(np.arange(level_count + 1) + block_size - 1, level_count - 1)
    lasts[0], lasts[level_count] = 0, level_count
    firsts = np.flatnonzero(np.bincount(np.concatenate(blocks[1:-1])))[:, None]
    inner = np.minimum(firsts + np.arange(block_size), level_count - 1)
    gain_at_start, gain_at_end, gain_within = np.zeros((3, level_count + 1))
    gain_at_start[firsts[:, 0]] = _exponentiate_scores(problem, inner, lasts[firsts]).max(axis=1)
    gain_at_end[firsts[:, 0]] = _exponentiate_scores(problem, firsts, inner).max(axis=1)
    gain_within[firsts[:, 0]] = problem.criterion.capacity[inner].sum(axis=1)

    def bound_scores(starts: Array, ends: Array) -> Floats:
        """Return an upper bound on the score of a class of histogram levels whose two ends are known only roughly.

        Each end lies in a range that begins at its entry in `starts` or `ends`. The bound is -inf if the class cannot
        hold enough pixels.
        """
        across_blocks = _exponentiate_scores(problem, lasts[starts], ends) + gain_at_start[starts] + gain_at_end[ends]
        with np.errstate(divide="ignore"):
            bound = np.log(np.where(starts == ends, gain_within[starts], across_blocks))
        return np.where(lasts[ends] >= problem.first_end[starts], bound, -np.inf)

    bounds_after = _solve_backwards(bound_scores, blocks)
    kept, before = [blocks[0]], np.zeros(1)
    for ends, after in zip(blocks[1:], bounds_after[1:], strict=True):
        before = _maximise_totals(lambda ends, starts: bound_scores(starts, ends), ends, kept[-1], before)
        survives = (before + after >= lower_bound) & (before + after > -np.inf)
        kept.append(ends[survives])
        before = before[survives]
    return kept


def _exponentiate_scores(problem: PartitionProblem, starts: Array, ends: Array) -> Floats:
    """Return exp(score) of each class of the histogram levels `start` to `end` - 1, and 0 for a class of no levels."""
    with np.errstate(all="ignore"):
        return np.where(ends > starts, np.exp(problem.score_unchecked(starts, ends)), 0.0)


def _maximise_totals(scorer: PairScorer, rows: Array, columns: Array, beyond: Floats) -> Floats:
    """Return, for each entry of `rows`, the maximum over `columns` of `scorer(row, column)` plus `beyond`.

    This is a step of dynamic programming, in which rows and columns are candidate positions of two adjacent thresholds.
    `beyond` holds the best total of the classes on the far side of each column. With no column, the result is -inf.
    """
    height = max(1, SCORES_AT_ONCE // max(1, len(columns)))
    parts = (scorer(rows[top : top + height, None], columns) + beyond for top in range(0, len(rows), height))
    return np.concatenate([part.max(axis=1, initial=-np.inf) for part in parts])


def _solve_backwards(scorer: PairScorer, blocks: list[Array]) -> list[Floats]:
    """Return, for each candidate position of each threshold, the best total score of the classes above it.

    `blocks` has an array of positions for each threshold, and for each end of the histogram. `scorer(starts, ends)`
    scores the classes between positions.
    """
    totals = [np.zeros(1)]
    for ends, starts in pairwise(blocks[::-1]):
        totals.append(_maximise_totals(scorer, starts, ends, totals[-1]))
    return totals[::-1]
