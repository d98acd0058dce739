"""The partition search for a criterion sum(S) + weight * prod(S) of the classes' values S, none of them negative.

Whatever comes before a boundary, the total is linear in the sum and the product of the classes after it. So only the
convex hull of those (sum, product) points needs to be kept, and dynamic programming is exact with a hull in place of
each best total.
"""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.problem import PartitionProblem

# The search builds a hull for every threshold at every boundary, so both are limited.
MAX_CLASSES = 16  # more are refused
MAX_LEVELS = 512  # more are binned to this many, unless the user sets the bins

HullPoints = tuple[Array, Floats, Floats]  # for each point: its boundary, its sum, and its product times the weight


def find_partition(problem: PartitionProblem, classes: int) -> list[int] | None:
    """Find the division of a histogram into `classes` classes that maximises sum(S) + weight * prod(S).

    S is a value for each class. Return the first level of each class but the lowest, or None if no division is allowed.
    """
    assert problem.criterion.product
    (score_to_value, weight), level_count = problem.criterion.product, problem.level_count

    def prepend_class(start: int, following: HullPoints) -> HullPoints:
        """Put a class that begins at the level `start` before each candidate sequence of classes in `following`.

        Both that and the result are three arrays: the level at which the following classes begin, the sum of the
        classes' values, and their weighted product. Candidates that leave the new class no score are dropped.
        """
        scores = problem.score_classes(np.array([start]), np.arange(level_count + 1))
        allowed = np.isfinite(scores)
        values = np.maximum(score_to_value(np.where(allowed, scores, 0)), 0)
        ends, sums, products = following
        kept = allowed[ends]
        ends, sums, products = ends[kept], sums[kept], products[kept]
        return ends, sums + values[ends], products * values[ends]

    # Stage n holds the hulls of the last n classes, for every boundary at which they can start.
    stages: list[HullPoints] = [(np.array([level_count]), np.zeros(1), np.array([float(weight)]))]
    for last_classes in range(1, classes):
        hulls = [
            _find_hull(start, *prepend_class(start, stages[-1])[1:])
            for start in range(classes - last_classes, level_count - last_classes + 1)
        ]
        boundaries, sums, products = map(np.concatenate, zip(*hulls, strict=True))
        stages.append((boundaries, sums, products))

    chosen, sum_so_far, product_so_far = [0], 0.0, 1.0
    for following in reversed(stages[1:]):
        ends, sums, products = prepend_class(chosen[-1], following)
        if not len(ends):
            return None
        end = int(ends[problem.find_first_best(sum_so_far + sums + product_so_far * products)])
        value = max(0.0, float(score_to_value(problem.score_classes(np.array(chosen[-1:]), np.array([end])))[0]))
        chosen, sum_so_far, product_so_far = [*chosen, end], sum_so_far + value, product_so_far * value
    return chosen[1:]


def _find_hull(boundary: int, sums: Floats, products: Floats) -> HullPoints:
    """Return the (sum, product) points that maximise sum + factor * product for some factor from 0 up.

    They are part of the convex hull, and come as three arrays: `boundary` repeated, the sums, and the products.
    """
    order = np.lexsort((-products, -sums))
    sums, products = sums[order], products[order]
    kept = products > np.maximum.accumulate(np.r_[-np.inf, products])[:-1]  # no other point is as good in both
    while True:
        sums, products = sums[kept], products[kept]
        gains, losses = np.diff(products), -np.diff(sums)
        kept = np.ones(len(sums), bool)
        kept[1:-1] = losses[:-1] * gains[1:] < losses[1:] * gains[:-1]  # beyond the line between its two neighbours
        if kept.all():
            return np.full(len(sums), boundary), sums, products
