"""The partition search by plain dynamic programming, for any additive criterion: O(k L^2) time and O(k L) memory."""

from __future__ import annotations

import numpy as np

from entropy_cli.search.problem import SCORES_AT_ONCE, PartitionProblem


def find_partition(problem: PartitionProblem, classes: int) -> list[int] | None:
    """Find the best division of a histogram into `classes` classes, by dynamic programming.

    Return the first level of each class but the lowest, or None if no division is allowed.
    """
    level_count = problem.level_count
    choices = level_count - classes + 1  # threshold j can take the boundaries j + 1 to j + choices
    # Entry (j, i) is the best total of the classes after threshold j, when that lies at boundary j + 1 + i.
    best_after = np.full((classes - 1, choices), -np.inf)
    best_after[-1] = problem.score_classes(np.arange(classes - 1, level_count), np.array([level_count]))
    block_rows = min(256, max(8, SCORES_AT_ONCE // choices))
    # A block of class scores is computed once, and serves every threshold that can lie in it.
    for top in reversed(range(1, level_count - 1, block_rows) if classes > 2 else ()):
        end = min(top + block_rows, level_count - 1)
        scores = problem.score_classes(
            np.arange(top, end)[:, None], np.arange(top + 1, min(level_count, end + choices))
        )
        for j in range(min(classes - 3, end - 2), max(0, top - choices) - 1, -1):
            first, stop = max(top, j + 1), min(end, j + 1 + choices)
            part = scores[first - top : stop - top, first - top : j + 1 + choices - top]
            best_after[j, first - j - 1 : stop - j - 1] = (part + best_after[j + 1, first - j - 1 :]).max(axis=1)
    boundaries = np.arange(level_count)
    return problem.trace_partition([(boundaries[j + 1 : j + 1 + choices], best_after[j]) for j in range(classes - 1)])


def find_priced_partition(problem: PartitionProblem, price: float) -> list[int] | None:
    """Find the best division of a histogram into classes, when each class takes `price` off the total score.

    Return the first level of each class but the lowest, or None if no division is allowed. The search chooses the
    number of classes. This is Jackson and Scargle's optimal partitioning.
    """
    level_count = problem.level_count
    # By boundary: the best total of the classes after it, and the end of the first of them. The total omits the last
    # class's price, which every partition pays, since a huge price would swamp the scores.
    best_after = np.zeros(level_count + 1)
    best_end = np.zeros(level_count, np.intp)
    block_rows = min(256, max(8, SCORES_AT_ONCE // level_count))
    for top in reversed(range(0, level_count, block_rows)):
        starts = np.arange(top, min(top + block_rows, level_count))
        scores = problem.score_classes(starts[:, None], np.arange(top + 1, level_count + 1))
        for start in starts[::-1].tolist():
            totals = scores[start - top, start - top :] + best_after[start + 1 :]
            totals[:-1] -= price
            best_end[start] = start + 1 + problem.find_first_best(totals)
            best_after[start] = totals.max()
    if best_after[0] == -np.inf:
        return None
    chosen = [int(best_end[0])]
    while chosen[-1] < level_count:
        chosen.append(int(best_end[chosen[-1]]))
    return chosen[:-1]
