"""Branch and bound, for entropies on deep data.

exp(entropy) is subadditive over disjoint sets of levels, so a class scores at most
log(exp(score of the levels surely inside) + capacity of the doubtful levels). Each threshold keeps a list of blocks of
positions. Partitions through the blocks' first positions give a lower bound; a block whose best upper bound is below
that is dropped, and the rest are halved, down to single positions.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from entropy_cli.planes import Array, Floats
from entropy_cli.search.problem import BLOCK_CELLS, Problem

_FIRST_BLOCKS = 128
_SLACK = 1e-9  # far above the rounding in a bound, so that no optimum or tie is ever dropped

Scorer = Callable[[Array, Array], Floats]


class BoundTooWeak(Exception):
    """Too many blocks survive for the search to end within its budget."""


def with_classes(problem: Problem, classes: int, budget: float) -> list[int] | None:
    """The best partition into exactly this many classes, if at most `budget` class scores find it."""
    count = problem.count
    size = 1 << (count // max(_FIRST_BLOCKS, 8 * classes)).bit_length()
    blocks = [np.array([0]), *[np.arange(1, count, size)] * (classes - 1), np.array([count])]
    while True:
        pairs = sum(len(starts) * len(ends) for starts, ends in pairwise(blocks))
        budget -= 2 * pairs
        if budget < (2 * pairs * (size.bit_length() - 1)):  # later rounds seldom cost less than this one
            raise BoundTooWeak
        exact = _backwards([_table(problem.scores, *pair) for pair in pairwise(blocks)][::-1])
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
    # Each block's last position, and the capacity of the levels between its first and last.
    lasts = np.minimum(np.arange(count + 1) + size - 1, count - 1)
    lasts[0], lasts[count] = 0, count
    doubtful = np.zeros(count + 1)
    capacity = np.pad(problem.criterion.capacity[1:], (0, -(count - 1) % size)).reshape(-1, size)
    doubtful[1:count:size] = capacity[:, :-1].sum(axis=1)

    def upper(starts: Array, ends: Array) -> Floats:
        inner = lasts[starts]
        with np.errstate(all="ignore"):
            inside = np.where(ends > inner, np.exp(problem.unchecked_scores(inner, ends)), 0.0)
            bound = np.log(inside + doubtful[starts] + doubtful[ends])
        return np.where(lasts[ends] >= problem.first_end[starts], bound, -np.inf)

    tables = [_table(upper, *pair) for pair in pairwise(blocks)]
    after = _backwards(tables[::-1])
    before = _backwards([table.T for table in tables])[::-1]
    return [firsts[(a + b >= floor) & (a + b > -np.inf)] for firsts, a, b in zip(blocks, before, after, strict=True)]


def _table(scorer: Scorer, starts: Array, ends: Array) -> Floats:
    table = np.empty((len(starts), len(ends)))
    height = max(1, BLOCK_CELLS // len(ends))
    for top in range(0, len(starts), height):
        table[top : top + height] = scorer(starts[top : top + height, None], ends)
    return table


def _backwards(tables_from_last: list[Floats]) -> list[Floats]:
    """For every list of blocks, first to last, the best total from each block to the end."""
    totals = [np.zeros(1)]
    for table in tables_from_last:
        totals.append((table + totals[-1]).max(axis=1))
    return totals[::-1]
