"""The best single cut."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import record
from entropy_cli.search.criteria import ClassScores, CostlyCuts, Criterion, CutScores, Pick, tie_margin
from entropy_cli.search.sums import sides

_FIRST_BLOCKS = 256


@record
class Cut:
    """The outcome of a search: the lower class's last level, or None and the reason."""

    index: int | None
    score: float | None = None
    curve: Floats | None = None  # the paper's criterion at every cut; NaN where it was not needed
    reason: str = ""


def best_cut(criterion: Criterion, pixels: Array, least: int = 1) -> Cut:
    """The best of the cuts that leave `least` pixels on both sides; the lowest among ties."""
    below = np.cumsum(pixels)
    allowed = np.flatnonzero((below[:-1] >= least) & (below[-1] - below[:-1] >= least))
    if not len(allowed):
        return Cut(None, reason="no threshold leaves both classes their minimum share")
    first, last = int(allowed[0]), int(allowed[-1])
    if isinstance(criterion, Pick):
        if criterion.cut is None:
            return Cut(None, reason=criterion.reason)
        index = int(np.flatnonzero(pixels[: min(max(criterion.cut, first), last) + 1])[-1])
        return Cut(index, criterion.score)
    if isinstance(criterion, ClassScores):
        criterion = cut_scores(criterion)
    elif isinstance(criterion, CostlyCuts):
        criterion = _branch_and_bound(criterion, first, last, len(pixels) - 1)
    return _highest(criterion, first, last)


def cut_scores(criterion: ClassScores) -> CutScores:
    """An additive criterion's two-class scores."""
    lower, upper = zip(*map(sides, criterion.terms), strict=True)

    def report(score: Floats) -> Floats:
        return criterion.report(criterion.unit * score + 2 * criterion.per_class)

    return CutScores(criterion.score(*lower) + criterion.score(*upper), report, criterion.magnitude, criterion.interior)


def _highest(criterion: CutScores, first: int, last: int) -> Cut:
    scores = criterion.scores
    usable = np.isfinite(scores)
    usable[:first] = usable[last + 1 :] = False
    if criterion.interior:
        slack = scores[1:-1] + tie_margin(np.abs(scores).max(), criterion.magnitude)
        usable[1:-1] &= (slack >= scores[:-2]) & (slack >= scores[2:])
        usable[[0, -1]] = False
    curve = criterion.report(scores)
    if not usable.any():
        lack = "no interior optimum: the histogram looks unimodal" if criterion.interior else "no value at any cut"
        return Cut(None, curve=curve, reason=f"the criterion has {lack}")
    best = scores[usable].max()
    index = int(np.argmax(usable & (scores >= best - tie_margin(best, criterion.magnitude))))
    return Cut(index, float(curve[index]), curve)


def _branch_and_bound(criterion: CostlyCuts, first: int, last: int, count: int) -> CutScores:
    """Score the first cut of each block, drop the blocks that cannot beat the best, and halve the rest."""
    scores = np.full(count, np.nan)
    size = 1 << ((last - first) // _FIRST_BLOCKS).bit_length()
    starts = np.arange(first, last + 1, size)
    while True:
        new = starts[np.isnan(scores[starts])]
        scores[new] = criterion.bound(new, new)
        if size == 1:
            return CutScores(scores, criterion.report)
        best = np.nanmax(scores)
        starts = starts[criterion.bound(starts, np.minimum(starts + size - 1, last)) >= best - 2 * tie_margin(best, 0)]
        size //= 2
        starts = np.concatenate([starts, starts[starts + size <= last] + size])
