"""The best partition when the classes' values S, none negative, count as sum(S) + weight * prod(S).

Whatever comes before a position, the total is linear in the sum and the product of the classes after it. So only the
convex hull of those pairs needs to be kept, and dynamic programming is exact with a hull in place of each best total.
"""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.search.problem import Problem

MOST_CLASSES, MOST_LEVELS = 16, 512

Hulls = tuple[Array, Floats, Floats]  # for each point: its position, its sum, and its product times the weight


def with_classes(problem: Problem, classes: int) -> list[int] | None:
    assert problem.criterion.product
    (value_of, weight), count = problem.criterion.product, problem.count

    def extended(start: int, rest: Hulls) -> Hulls:
        """The points that a class from `start` and what follows it can reach, each with that class's end."""
        scores = problem.scores(np.array([start]), np.arange(count + 1))
        allowed = np.isfinite(scores)
        values = np.maximum(value_of(np.where(allowed, scores, 0)), 0)
        ends, sums, products = rest
        kept = allowed[ends]
        ends, sums, products = ends[kept], sums[kept], products[kept]
        return ends, sums + values[ends], products * values[ends]

    stages: list[Hulls] = [(np.array([count]), np.zeros(1), np.array([float(weight)]))]
    for later in range(1, classes):
        hulls = [_hull(start, *extended(start, stages[-1])[1:]) for start in range(classes - later, count - later + 1)]
        positions, sums, products = map(np.concatenate, zip(*hulls, strict=True))
        stages.append((positions, sums, products))
    chosen, so_far, factor = [0], 0.0, 1.0
    for rest in reversed(stages[1:]):
        ends, sums, products = extended(chosen[-1], rest)
        if not len(ends):
            return None
        end = int(ends[problem.lowest_best(so_far + sums + factor * products)])
        value = max(0.0, float(value_of(problem.scores(np.array(chosen[-1:]), np.array([end])))[0]))
        chosen, so_far, factor = [*chosen, end], so_far + value, factor * value
    return chosen[1:]


def _hull(position: int, sums: Floats, products: Floats) -> Hulls:
    """The points that are best for some factor, from 0 up, on the product."""
    order = np.lexsort((-products, -sums))
    sums, products = sums[order], products[order]
    kept = products > np.maximum.accumulate(np.r_[-np.inf, products])[:-1]
    while True:
        sums, products = sums[kept], products[kept]
        gains, losses = np.diff(products), -np.diff(sums)
        kept = np.ones(len(sums), bool)
        kept[1:-1] = losses[:-1] * gains[1:] < losses[1:] * gains[:-1]
        if kept.all():
            return np.full(len(sums), position), sums, products
