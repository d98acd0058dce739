"""Branch and bound, for entropies on deep data.

exp(entropy) is subadditive over disjoint sets of levels, so a class scores at most
log(exp(score of the levels surely inside) + the same of the doubtful ones). Each threshold keeps a list of blocks of
positions. Partitions through the blocks' first positions give a lower bound; a block whose best upper bound is below
that is dropped, and the rest are halved, down to single positions.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.problem import BLOCK_ENTRIES, Problem

_FIRST_BLOCKS = 128
# Once blocks are this small, the work nearly doubles with each halving: what remains is about this share of the
# present round's work times the block size.
_STEADY_SIZE, _REMAINING_WORK = 32, 0.6
_SLACK = 1e-9  # far above the rounding in a bound, so that no optimum or tie is ever dropped

Scorer = Callable[[Array, Array], Floats]


class BoundTooWeak(Exception):
    """Too many blocks survive for the search to end within its budget."""


def with_classes(problem: Problem, classes: int, budget: float) -> list[int] | None:
    """The best partition into exactly this many classes, if at most `budget` pairs of blocks find it."""
    count = problem.count
    size = 1 << (count // max(_FIRST_BLOCKS, 8 * classes)).bit_length()
    blocks = [np.array([0]), *[np.arange(1, count, size)] * (classes - 1), np.array([count])]
    while True:
        pairs = sum(len(starts) * len(ends) for starts, ends in pairwise(blocks))
        budget -= pairs
        if budget < pairs * _REMAINING_WORK * min(size - 1, _STEADY_SIZE):
            raise BoundTooWeak
        exact = _backwards(problem.scores, blocks)
        if size == 1:
            return problem.trace(list(zip(blocks[1:-1], exact[1:-1], strict=True)))
        blocks = _survivors(problem, blocks, size, exact[0][0] - _SLACK)
        if not all(map(len, blocks)):
            return None
        size //= 2
        halves = (np.stack([firsts, firsts + size], axis=1).ravel() for firsts in blocks[1:-1])
        blocks[1:-1] = [firsts[firsts < count] for firsts in halves]


def _survivors(problem: Problem, blocks: list[Array], size: int, floor: float) -> list[Array]:
    assert problem.criterion.capacity is not None
    count = problem.count
    # By a block's first position: its last one, and the most that its doubtful levels add to exp(score) of a class
    # that starts in it, of one that ends in it, and of one that lies within it.
    lasts = np.minimum(np.arange(count + 1) + size - 1, count - 1)
    lasts[0], lasts[count] = 0, count
    firsts = np.flatnonzero(np.bincount(np.concatenate(blocks[1:-1])))[:, None]
    inner = np.minimum(firsts + np.arange(size), count - 1)
    as_start, as_end, within = np.zeros((3, count + 1))
    as_start[firsts[:, 0]] = _weight(problem, inner, lasts[firsts]).max(axis=1)
    as_end[firsts[:, 0]] = _weight(problem, firsts, inner).max(axis=1)
    within[firsts[:, 0]] = problem.criterion.capacity[inner].sum(axis=1)

    def upper(starts: Array, ends: Array) -> Floats:
        apart = _weight(problem, lasts[starts], ends) + as_start[starts] + as_end[ends]
        with np.errstate(divide="ignore"):
            bound = np.log(np.where(starts == ends, within[starts], apart))
        return np.where(lasts[ends] >= problem.first_end[starts], bound, -np.inf)

    after = _backwards(upper, blocks)
    kept, before = [blocks[0]], np.zeros(1)
    for ends, rest in zip(blocks[1:], after[1:], strict=True):
        before = _best_totals(lambda ends, starts: upper(starts, ends), ends, kept[-1], before)
        alive = (before + rest >= floor) & (before + rest > -np.inf)
        kept.append(ends[alive])
        before = before[alive]
    return kept


def _weight(problem: Problem, starts: Array, ends: Array) -> Floats:
    """exp(score), and 0 for an empty run."""
    with np.errstate(all="ignore"):
        return np.where(ends > starts, np.exp(problem.unchecked_scores(starts, ends)), 0.0)


def _best_totals(scorer: Scorer, rows: Array, columns: Array, beyond: Floats) -> Floats:
    """For each row, the most that a class to one of the columns and what lies beyond that column can score."""
    height = max(1, BLOCK_ENTRIES // max(1, len(columns)))
    parts = (scorer(rows[top : top + height, None], columns) + beyond for top in range(0, len(rows), height))
    return np.concatenate([part.max(axis=1, initial=-np.inf) for part in parts])


def _backwards(scorer: Scorer, blocks: list[Array]) -> list[Floats]:
    """For every list of blocks, the best total from each block to the end."""
    totals = [np.zeros(1)]
    for ends, starts in pairwise(blocks[::-1]):
        totals.append(_best_totals(scorer, starts, ends, totals[-1]))
    return totals[::-1]
