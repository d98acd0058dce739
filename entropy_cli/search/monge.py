"""Divide and conquer, for criteria that obey the quadrangle inequality: O(k L log L).

A class's best end never falls as its start rises, and never rises as more classes follow it. The first fact brackets
each start between two solved ones; the second tightens the bracket.
"""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.problem import Problem, Stage


def with_classes(problem: Problem, classes: int) -> list[int] | None:
    """The best partition into exactly this many classes."""
    count = problem.count
    positions = np.arange(count + 1)
    rest = problem.scores(positions, np.array([count]))
    ends = np.full(count + 1, count)
    stages: list[Stage] = [(positions, rest)]
    for _ in range(classes - 2):
        rest, ends = _one_more_class(problem, rest, ends)
        stages.append((positions, rest))
    return problem.trace(stages[::-1])


def _one_more_class(problem: Problem, rest: Floats, ceilings: Array) -> tuple[Floats, Array]:
    last_end = int(np.count_nonzero(rest > -np.inf)) - 1
    rows = int(np.searchsorted(problem.first_end, last_end, side="right"))  # the starts that leave enough room
    best = np.full(len(rest), -np.inf)
    step = 1 << rows.bit_length()
    ends = np.full(step + 1, last_end)  # of start i at i + 1, between two sentinels
    ends[0] = 0
    while (step := step // 2) >= 1:
        solved = slice(step - 1, rows, 2 * step)
        starts = np.arange(step - 1, rows, 2 * step)
        low = np.maximum(ends[:: 2 * step][: len(starts)], problem.first_end[solved])
        high = np.maximum(np.minimum(ends[2 * step :: 2 * step][: len(starts)], ceilings[solved]), low)
        best[solved], ends[step : rows + 1 : 2 * step] = _row_maxima(problem, rest, starts, low, high)
    return best, ends[1:]


def _row_maxima(problem: Problem, rest: Floats, starts: Array, low: Array, high: Array) -> tuple[Floats, Array]:
    """For each start, the best total over the ends from low to high, and the first end that reaches it."""
    # Most brackets of the last rounds hold one end or two, so those are tried directly and only the rest laid out.
    best, ends = problem.unchecked_scores(starts, low) + rest.take(low), low.copy()
    wide = np.flatnonzero(high > low)
    if len(wide):
        lengths = (high - low).take(wide)
        firsts = np.cumsum(lengths) - lengths
        row = np.repeat(np.arange(len(wide)), lengths)
        candidates = np.arange(len(row)) + (low.take(wide) + 1 - firsts).take(row)
        totals = problem.unchecked_scores(starts.take(wide).take(row), candidates) + rest.take(candidates)
        owner = wide.take(row)
        before = best.copy()
        np.maximum.at(best, owner, totals)
        winners = np.flatnonzero(totals == best.take(owner))[::-1]
        ends[owner.take(winners)] = candidates.take(winners)
        ends = np.where(before == best, low, ends)
    return best, ends
