"""The partition search by divide and conquer, for criteria that obey the quadrangle (Monge) inequality: O(k L log L).

A class's best end never falls as its start rises, and never rises as more classes follow it. The first fact brackets
each start's best end between those of two solved starts; the second tightens the bracket.
"""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.problem import PartitionProblem, Stage


def find_partition(problem: PartitionProblem, classes: int) -> list[int] | None:
    """Find the best division of a histogram into `classes` classes, by divide and conquer.

    Return the first level of each class but the lowest, or None if no division is allowed. The criterion must obey the
    quadrangle (Monge) inequality.
    """
    level_count = problem.level_count
    boundaries = np.arange(level_count + 1)
    best_after = problem.score_classes(boundaries, np.array([level_count]))
    ends = np.full(level_count + 1, level_count)
    stages: list[Stage] = [(boundaries, best_after)]
    for _ in range(classes - 2):
        best_after, ends = _prepend_class(problem, best_after, ends)
        stages.append((boundaries, best_after))
    return problem.trace_partition(stages[::-1])


def _prepend_class(problem: PartitionProblem, best_after: Floats, max_ends: Array) -> tuple[Floats, Array]:
    """Extend the dynamic programme over a histogram by one class, at the low end.

    Return, for each level at which that class may start, the best total score from there up, and where the class then
    ends. `best_after` and `max_ends` are the same two arrays for one class fewer. A total is -inf where the classes do
    not fit after that start.
    """
    last_end = int(np.count_nonzero(best_after > -np.inf)) - 1
    start_count = int(np.searchsorted(problem.first_end, last_end, side="right"))  # the starts that leave enough room
    best = np.full(len(best_after), -np.inf)
    step = 1 << start_count.bit_length()
    ends = np.full(step + 1, last_end)  # the best end of start i is at i + 1, between two sentinels
    ends[0] = 0
    # Each round solves the starts that lie midway between those of the earlier rounds.
    while (step := step // 2) >= 1:
        this_round = slice(step - 1, start_count, 2 * step)
        starts = np.arange(step - 1, start_count, 2 * step)
        low = np.maximum(ends[:: 2 * step][: len(starts)], problem.first_end[this_round])
        high = np.maximum(np.minimum(ends[2 * step :: 2 * step][: len(starts)], max_ends[this_round]), low)
        best[this_round], ends[step : start_count + 1 : 2 * step] = _search_brackets(
            problem, best_after, starts, low, high
        )
    return best, ends[1:]


def _search_brackets(
    problem: PartitionProblem, best_after: Floats, starts: Array, low: Array, high: Array
) -> tuple[Floats, Array]:
    """Return, for each class that begins at a level in `starts`, its best total score and the first end that gives it.

    Ends from `low` to `high` are tried. A total is the score of the histogram levels start to end - 1, plus
    `best_after[end]`, which is that of the classes above.
    """
    # Most brackets of the last rounds hold one end or two, so the first end is tried directly, and only the further
    # ends of the wider brackets are laid out, in one flat array.
    best, ends = problem.score_unchecked(starts, low) + best_after.take(low), low.copy()
    wide = np.flatnonzero(high > low)
    if len(wide):
        lengths = (high - low).take(wide)
        offsets = np.cumsum(lengths) - lengths
        bracket = np.repeat(np.arange(len(wide)), lengths)
        candidates = np.arange(len(bracket)) + (low.take(wide) + 1 - offsets).take(bracket)
        totals = problem.score_unchecked(starts.take(wide).take(bracket), candidates) + best_after.take(candidates)
        start_index = wide.take(bracket)
        total_at_low = best.copy()
        np.maximum.at(best, start_index, totals)
        winners = np.flatnonzero(totals == best.take(start_index))[::-1]  # reversed, so that the first is written last
        ends[start_index.take(winners)] = candidates.take(winners)
        ends = np.where(total_at_low == best, low, ends)
    return best, ends
