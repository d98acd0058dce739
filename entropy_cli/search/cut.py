"""The best single cut."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import record
from entropy_cli.search.criteria import ClassScores, CostlyCuts, Criterion, CutScores, Pick, tie_margin
from entropy_cli.search.sums import sides

_FIRST_BLOCKS, _SPARSE = 256, 4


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


def best_cuts(criteria: Sequence[ClassScores]) -> Array:
    """As `best_cut` of each, for many small criteria of one method whose optimum may lie anywhere; -1 for none."""
    sizes = [len(one.terms[0]) for one in criteria]
    terms = np.zeros((len(criteria), len(criteria[0].terms), max(sizes)))
    for own, one, size in zip(terms, criteria, sizes, strict=True):
        own[:, :size] = one.terms
    scores = np.full((len(criteria), max(sizes) - 1), -np.inf)
    for own, one, size, lower, upper in zip(scores, criteria, sizes, *sides(terms), strict=True):
        own[: size - 1] = one.score(*lower[:, : size - 1]) + one.score(*upper[:, : size - 1])
    scores[~np.isfinite(scores)] = -np.inf
    best = scores.max(axis=1)
    margins = [tie_margin(highest, one.magnitude) for highest, one in zip(best.tolist(), criteria, strict=True)]
    return np.where(np.isfinite(best), (scores >= (best - margins)[:, None]).argmax(axis=1), -1)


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
    """Drop the blocks that cannot beat the best cut so far, and halve the rest."""
    scores = np.full(count, np.nan)
    size = 1 << ((last - first) // _FIRST_BLOCKS).bit_length()
    starts = np.arange(first, last + 1, size)

    def score(cuts: Array) -> float:
        """The best so far."""
        new = cuts[np.isnan(scores[cuts])]
        scores[new] = criterion.exact(new)
        return float(np.nanmax(scores))

    if size > 1:
        score(starts[::_SPARSE])  # these give the curve its shape
        for width in (size >> halvings for halvings in range(size.bit_length())):
            bounds = np.array([criterion.bound(start, min(start + width - 1, last)) for start in starts.tolist()])
            best = score(starts[np.argsort(bounds)[-_SPARSE:]])
            starts = starts[bounds >= best - 2 * tie_margin(best, 0)]
            starts = np.union1d(starts, np.minimum(starts + width // 2, last))
    score(starts)
    return CutScores(scores, criterion.report)
