"""Plain dynamic programming, for any additive criterion: O(k L^2) time and O(k L) memory."""

from __future__ import annotations

import numpy as np

from entropy_cli.search.problem import BLOCK_ENTRIES, Problem


def with_classes(problem: Problem, classes: int) -> list[int] | None:
    """The best partition into exactly this many classes."""
    count = problem.count
    room = count - classes + 1  # threshold j can take the positions j + 1 to j + room
    rest = np.full((classes - 1, room), -np.inf)
    rest[-1] = problem.scores(np.arange(classes - 1, count), np.array([count]))
    height = min(256, max(8, BLOCK_ENTRIES // room))
    # A block of class scores is computed once, and serves every threshold that can lie in it.
    for top in reversed(range(1, count - 1, height) if classes > 2 else ()):
        end = min(top + height, count - 1)
        scores = problem.scores(np.arange(top, end)[:, None], np.arange(top + 1, min(count, end + room)))
        for j in range(min(classes - 3, end - 2), max(0, top - room) - 1, -1):
            first, last = max(top, j + 1), min(end, j + 1 + room)
            part = scores[first - top : last - top, first - top : j + 1 + room - top]
            rest[j, first - j - 1 : last - j - 1] = (part + rest[j + 1, first - j - 1 :]).max(axis=1)
    positions = np.arange(count)
    return problem.trace([(positions[j + 1 : j + 1 + room], rest[j]) for j in range(classes - 1)])


def with_price(problem: Problem, price: float) -> list[int] | None:
    """The best partition when each class costs `price` (Jackson and Scargle's optimal partitioning)."""
    count = problem.count
    rest = np.zeros(count + 1)
    follower = np.zeros(count, np.intp)
    height = min(256, max(8, BLOCK_ENTRIES // count))
    for top in reversed(range(0, count, height)):
        starts = np.arange(top, min(top + height, count))
        scores = problem.scores(starts[:, None], np.arange(top + 1, count + 1))
        for start in starts[::-1].tolist():
            # `rest` leaves out the last class's price, which every partition pays: a huge one would swamp the scores.
            totals = scores[start - top, start - top :] + rest[start + 1 :]
            totals[:-1] -= price
            follower[start] = start + 1 + problem.lowest_best(totals)
            rest[start] = totals.max()
    if rest[0] == -np.inf:
        return None
    chosen = [int(follower[0])]
    while chosen[-1] < count:
        chosen.append(int(follower[chosen[-1]]))
    return chosen[:-1]
