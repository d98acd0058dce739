"""The best partition of the levels into classes: the fastest exact search that the criterion allows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Array
from entropy_cli.search import bounds, monge, products, programme
from entropy_cli.search.criteria import ClassScores
from entropy_cli.search.problem import Problem

# Costs are counted, never timed, so that results do not depend on the machine. The unit is about a nanosecond.
_BUDGET = 1e10
_BOUND_COST = 45  # per pair of blocks in branch and bound
_PLAIN_LEVELS = 600  # up to here the plain programme is the fastest search
_MAX_MONGE_ENTRIES = 1 << 25  # classes times levels, which bounds both its time and its memory
_COARSE_LEVELS = 4096


@dataclass(frozen=True)
class Partition:
    cuts: list[int] | None  # the last level of every class but the highest; None if no partition is allowed
    score: float | None = None
    bins: int | None = None  # set if the levels were merged into this many bins to keep the search short


def best_partition(
    criterion: ClassScores,
    pixels: Array,
    *,
    classes: int | None = None,
    prior: float = 0.0,
    least: int = 1,
    may_bin: bool = True,
) -> Partition:
    """The best partition into `classes` classes, or else at a price of `prior` each, with `least` pixels in all."""
    problem, count = Problem(criterion, pixels, least), len(pixels)
    cost = _plain_cost(count, classes, len(criterion.terms))
    if criterion.product and classes != 2:
        return _with_product(criterion, pixels, classes, least, may_bin)
    if classes is not None and classes > 2 and count - classes > _PLAIN_LEVELS:
        if problem.monge and classes * count <= _MAX_MONGE_ENTRIES:
            return _scored(criterion, monge.with_classes(problem, classes))
        if criterion.capacity is not None:
            budget = (min(cost, _BUDGET) if may_bin else cost) / _BOUND_COST
            with suppress(bounds.BoundTooWeak):
                return _scored(criterion, bounds.with_classes(problem, classes, budget))
    if cost <= _BUDGET or not may_bin:
        return _scored(criterion, _plain(problem, classes, prior))
    bins = min(count, _coarse_count(classes, len(criterion.terms)))
    return _in_bins(criterion, pixels, least, bins, lambda coarse: _plain(coarse, classes, prior))


def _with_product(criterion: ClassScores, pixels: Array, classes: int | None, least: int, may_bin: bool) -> Partition:
    if classes is None or classes > products.MOST_CLASSES:
        raise UsageError(f"the sum-plus-product form takes a number of classes up to {products.MOST_CLASSES}")
    if len(pixels) <= products.MOST_LEVELS or not may_bin:
        return _scored(criterion, products.with_classes(Problem(criterion, pixels, least), classes))
    return _in_bins(
        criterion, pixels, least, products.MOST_LEVELS, lambda coarse: products.with_classes(coarse, classes)
    )


def _in_bins(
    criterion: ClassScores, pixels: Array, least: int, bins: int, search: Callable[[Problem], list[int] | None]
) -> Partition:
    """Bins of neighbouring levels only limit where cuts may fall: each class still gets its true score."""
    firsts = np.arange(bins) * len(pixels) // bins
    coarse = replace(criterion, terms=[np.add.reduceat(column, firsts) for column in criterion.terms])
    chosen = search(Problem(coarse, np.add.reduceat(pixels, firsts), least))
    return replace(_scored(criterion, None if chosen is None else firsts[chosen].tolist()), bins=bins)


def _plain(problem: Problem, classes: int | None, prior: float) -> list[int] | None:
    if classes is not None:
        return programme.with_classes(problem, classes)
    criterion = problem.criterion
    with np.errstate(all="ignore"):
        price = np.nan_to_num(np.divide(prior - criterion.per_class, criterion.unit), posinf=1e300, neginf=-1e300)
    return programme.with_price(problem, float(price))


def _plain_cost(count: int, classes: int | None, terms: int) -> float:
    per_score = 10 + 5 * terms
    if classes is None:
        return count * count / 2 * (per_score + 3)
    room = count - classes + 1
    return 0 if classes == 2 else (count - room / 2) * room * per_score + classes * room * room / 2


def _coarse_count(classes: int | None, terms: int) -> int:
    room = _COARSE_LEVELS
    while room > 16 and _plain_cost((classes or 0) + room, classes, terms) > _BUDGET / 2:
        room //= 2
    return _COARSE_LEVELS if room == _COARSE_LEVELS and (classes or 0) < room // 2 else (classes or 0) + room


def _scored(criterion: ClassScores, positions: list[int] | None) -> Partition:
    if positions is None:
        return Partition(None)
    scores = criterion.score(*(np.add.reduceat(column, [0, *positions]) for column in criterion.terms))
    cuts = [position - 1 for position in positions]
    if criterion.product:
        values = criterion.product[0](scores)
        return Partition(cuts, float(values.sum() + criterion.product[1] * values.prod()))
    return Partition(cuts, float(criterion.report(criterion.unit * scores.sum() + criterion.per_class * len(scores))))
