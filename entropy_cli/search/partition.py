"""The best partition of the levels into classes, by the fastest exact search that the criterion allows.

If even that would take too long, neighbouring levels are merged into bins first. Costs are estimated by counting, never
timed, so that results do not depend on the machine. Their unit is about a nanosecond.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Array
from entropy_cli.search import bounds, monge, products, programme
from entropy_cli.search.criteria import ClassScores
from entropy_cli.search.problem import PartitionProblem

_MAX_SEARCH_COST = 1e10  # about ten seconds; a search that would cost more is made on bins
_BLOCK_PAIR_COST = 45  # the cost of one pair of blocks in branch and bound
_MAX_PLAIN_LEVELS = 600  # up to this many more levels than classes, plain dynamic programming is the fastest search
_MAX_MONGE_ENTRIES = 1 << 25  # classes times levels, which bounds both the time and the memory of divide and conquer
_COARSE_BINS = 4096  # the usual number of bins for a search that is over the budget


@dataclass(frozen=True)
class Partition:
    """The best division of the levels into classes that a search found."""

    cuts: list[int] | None  # the last level of every class but the highest; None if no partition is allowed
    score: float | None = None  # the paper's criterion
    bins: int | None = None  # set if the levels were merged into this many bins to keep the search short


def find_best_partition(
    criterion: ClassScores,
    pixels: Array,
    *,
    classes: int | None = None,
    prior: float = 0.0,
    min_pixels: int = 1,
    may_bin: bool = True,
) -> Partition:
    """Return a histogram's best multilevel thresholds by an additive criterion, with their score.

    There are `classes` classes, or if that is None, any number at a price of `prior` each. `pixels` holds each level's
    number of pixels, and every class gets at least `min_pixels`. Without `may_bin`, all levels are searched however
    long that takes.
    """
    problem, level_count = PartitionProblem(criterion, pixels, min_pixels), len(pixels)
    cost = _estimate_plain_cost(level_count, classes, len(criterion.terms))
    if criterion.product and classes != 2:
        return _search_product_form(criterion, pixels, classes, min_pixels, may_bin)
    if classes is not None and classes > 2 and level_count - classes > _MAX_PLAIN_LEVELS:
        if problem.is_monge and classes * level_count <= _MAX_MONGE_ENTRIES:
            return _score_partition(criterion, monge.find_partition(problem, classes))
        if criterion.capacity is not None:
            budget = (min(cost, _MAX_SEARCH_COST) if may_bin else cost) / _BLOCK_PAIR_COST
            with suppress(bounds.BoundTooWeak):
                return _score_partition(criterion, bounds.find_partition(problem, classes, budget))
    if cost <= _MAX_SEARCH_COST or not may_bin:
        return _score_partition(criterion, _search_plainly(problem, classes, prior))
    bins = min(level_count, _choose_bin_count(classes, len(criterion.terms)))
    return _search_in_bins(criterion, pixels, min_pixels, bins, lambda coarse: _search_plainly(coarse, classes, prior))


def _search_product_form(
    criterion: ClassScores, pixels: Array, classes: int | None, min_pixels: int, may_bin: bool
) -> Partition:
    """Return a histogram's best multilevel thresholds by a criterion sum(S) + weight * prod(S) of class values S.

    With `may_bin`, many levels are merged into bins first. Raise `UsageError` if `classes` is None or too large.
    """
    if classes is None or classes > products.MAX_CLASSES:
        raise UsageError(f"the sum-plus-product form takes a number of classes up to {products.MAX_CLASSES}")
    if len(pixels) <= products.MAX_LEVELS or not may_bin:
        return _score_partition(
            criterion, products.find_partition(PartitionProblem(criterion, pixels, min_pixels), classes)
        )
    return _search_in_bins(
        criterion, pixels, min_pixels, products.MAX_LEVELS, lambda coarse: products.find_partition(coarse, classes)
    )


def _search_in_bins(
    criterion: ClassScores,
    pixels: Array,
    min_pixels: int,
    bins: int,
    search: Callable[[PartitionProblem], list[int] | None],
) -> Partition:
    """Merge a histogram's levels into `bins` bins, `search` those for thresholds, and return them in terms of levels.

    The bins only limit where cuts may fall: each class still gets its true score.
    """
    first_levels = np.arange(bins) * len(pixels) // bins
    coarse = replace(criterion, terms=[np.add.reduceat(term, first_levels) for term in criterion.terms])
    chosen = search(PartitionProblem(coarse, np.add.reduceat(pixels, first_levels), min_pixels))
    return replace(_score_partition(criterion, None if chosen is None else first_levels[chosen].tolist()), bins=bins)


def _search_plainly(problem: PartitionProblem, classes: int | None, prior: float) -> list[int] | None:
    """Find the best division of a histogram into classes by plain dynamic programming.

    Return the first level of each class but the lowest, or None if no division is allowed. If `classes` is None, the
    search chooses their number at a price of `prior` each.
    """
    if classes is not None:
        return programme.find_partition(problem, classes)
    criterion = problem.criterion
    with np.errstate(all="ignore"):
        price = np.nan_to_num(np.divide(prior - criterion.per_class, criterion.unit), posinf=1e300, neginf=-1e300)
    return programme.find_priced_partition(problem, float(price))


def _estimate_plain_cost(level_count: int, classes: int | None, term_count: int) -> float:
    """Return roughly how many nanoseconds plain dynamic programming takes; `classes` is None if it chooses them."""
    cost_per_score = 10 + 5 * term_count
    if classes is None:
        return level_count * level_count / 2 * (cost_per_score + 3)
    choices = level_count - classes + 1  # the boundaries that each threshold can take
    if classes == 2:
        return 0
    return (level_count - choices / 2) * choices * cost_per_score + classes * choices * choices / 2


def _choose_bin_count(classes: int | None, term_count: int) -> int:
    """Return how many bins to merge a histogram into, so that a search for `classes` classes takes a few seconds.

    `term_count` is the number of sums in a class's score, which sets its cost.
    """
    spare_bins = _COARSE_BINS
    while (
        spare_bins > 16
        and _estimate_plain_cost((classes or 0) + spare_bins, classes, term_count) > _MAX_SEARCH_COST / 2
    ):
        spare_bins //= 2
    if spare_bins == _COARSE_BINS and (classes or 0) < spare_bins // 2:
        return _COARSE_BINS
    return (classes or 0) + spare_bins


def _score_partition(criterion: ClassScores, boundaries: list[int] | None) -> Partition:
    """Return the thresholds and total score of the classes that begin at level 0 and at the levels `boundaries`.

    If that is None, for a search that found nothing, the result's `cuts` are None.
    """
    if boundaries is None:
        return Partition(None)
    scores = criterion.score(*(np.add.reduceat(term, [0, *boundaries]) for term in criterion.terms))
    cuts = [boundary - 1 for boundary in boundaries]
    if criterion.product:
        score_to_value, weight = criterion.product
        values = score_to_value(scores)
        return Partition(cuts, float(values.sum() + weight * values.prod()))
    return Partition(cuts, float(criterion.report(criterion.unit * scores.sum() + criterion.per_class * len(scores))))
