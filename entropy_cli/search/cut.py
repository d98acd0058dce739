"""The search for the best single cut, which divides the levels into two classes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import record
from entropy_cli.search.criteria import ClassScores, CostlyCuts, Criterion, CutScores, Pick, compute_tie_margin
from entropy_cli.search.sums import sum_both_sides

_FIRST_BLOCKS = 256  # branch and bound starts with at most this many blocks of cuts; fewer cuts are all scored
_CURVE_STEP_BLOCKS = 4  # a cut is scored in every so many of the first blocks, to give the criterion's curve its shape
_TRIALS_PER_ROUND = 4  # so many blocks with the highest bounds have a cut scored in each round, to raise the best score


@record
class CutResult:
    """The best cut that a search found, or the reason why there is none."""

    index: int | None  # of the lower class's last level; None if there is no threshold
    score: float | None = None  # the paper's criterion at that cut
    curve: Floats | None = None  # the paper's criterion at every cut; NaN where it was not needed
    reason: str = ""  # why `index` is None


def find_best_cut(criterion: Criterion, pixels: Array, min_pixels: int = 1) -> CutResult:
    """Return a histogram's best single threshold by a criterion: the last level of the lower class, and its score.

    Both classes must hold `min_pixels`, and the lowest of tied cuts wins. The result's `index` is None if there is no
    threshold. `pixels` holds each level's number of pixels. A `Pick` is moved to the nearest cut that is allowed, and
    then down to an occupied level.
    """
    below = np.cumsum(pixels)
    allowed = np.flatnonzero((below[:-1] >= min_pixels) & (below[-1] - below[:-1] >= min_pixels))
    if not len(allowed):
        return CutResult(None, reason="no threshold leaves both classes their minimum fraction of the pixels")
    first, last = int(allowed[0]), int(allowed[-1])
    if isinstance(criterion, Pick):
        if criterion.cut is None:
            return CutResult(None, reason=criterion.reason)
        nearest_allowed = min(max(criterion.cut, first), last)
        index = int(np.flatnonzero(pixels[: nearest_allowed + 1])[-1])
        return CutResult(index, criterion.score)
    if isinstance(criterion, ClassScores):
        criterion = _score_every_cut(criterion)
    elif isinstance(criterion, CostlyCuts):
        criterion = _score_promising_cuts(criterion, first, last, len(pixels) - 1)
    return _select_highest(criterion, first, last)


def find_best_cuts(criteria: Sequence[ClassScores]) -> Array:
    """Return the best threshold of each of many histograms, as its lower class's last level; -1 if none has a score.

    This is a faster way for many small criteria of one method. It sets no minimum on a class's pixels, and does not
    ask for an interior optimum.
    """
    sizes = [len(criterion.terms[0]) for criterion in criteria]
    terms = np.zeros((len(criteria), len(criteria[0].terms), max(sizes)))
    for padded_terms, criterion, size in zip(terms, criteria, sizes, strict=True):
        padded_terms[:, :size] = criterion.terms
    scores = np.full((len(criteria), max(sizes) - 1), -np.inf)
    for row, criterion, size, lower, upper in zip(scores, criteria, sizes, *sum_both_sides(terms), strict=True):
        row[: size - 1] = criterion.score(*lower[:, : size - 1]) + criterion.score(*upper[:, : size - 1])
    scores[~np.isfinite(scores)] = -np.inf
    best = scores.max(axis=1)
    margins = [
        compute_tie_margin(highest, criterion.magnitude)
        for highest, criterion in zip(best.tolist(), criteria, strict=True)
    ]
    return np.where(np.isfinite(best), (scores >= (best - margins)[:, None]).argmax(axis=1), -1)


def _score_every_cut(criterion: ClassScores) -> CutScores:
    """Return the score of every threshold of a histogram: that of its lower class plus that of its upper class."""
    lower, upper = zip(*map(sum_both_sides, criterion.terms), strict=True)

    def report(score: Floats) -> Floats:
        """Convert the two classes' summed score to the value that the method's paper defines, which the user sees."""
        return criterion.report(criterion.unit * score + 2 * criterion.per_class)

    return CutScores(criterion.score(*lower) + criterion.score(*upper), report, criterion.magnitude, criterion.interior)


def _select_highest(criterion: CutScores, first: int, last: int) -> CutResult:
    """Return the cut from `first` to `last`, inclusive, that has the highest finite score; the lowest among ties."""
    scores = criterion.scores
    usable = np.isfinite(scores)
    usable[:first] = usable[last + 1 :] = False
    if criterion.interior:
        with_margin = scores[1:-1] + compute_tie_margin(np.abs(scores).max(), criterion.magnitude)
        usable[1:-1] &= (with_margin >= scores[:-2]) & (with_margin >= scores[2:])
        usable[[0, -1]] = False
    curve = criterion.report(scores)
    if not usable.any():
        lack = "no interior optimum: the histogram looks unimodal" if criterion.interior else "no value at any cut"
        return CutResult(None, curve=curve, reason=f"the criterion has {lack}")
    best = scores[usable].max()
    index = int(np.argmax(usable & (scores >= best - compute_tie_margin(best, criterion.magnitude))))
    return CutResult(index, float(curve[index]), curve)


def _score_promising_cuts(criterion: CostlyCuts, first: int, last: int, cut_count: int) -> CutScores:
    """Score enough of the candidate thresholds `first` to `last` to include the best, and leave NaN at the others.

    This is branch and bound: each round drops the blocks of cuts that cannot beat the best so far, and halves the rest.
    """
    scores = np.full(cut_count, np.nan)
    block_size = 1 << ((last - first) // _FIRST_BLOCKS).bit_length()
    starts = np.arange(first, last + 1, block_size)

    def score_cuts(cuts: Array) -> float:
        """Score those of these candidate thresholds that have no score yet, and return the best score of any so far."""
        unscored = cuts[np.isnan(scores[cuts])]
        scores[unscored] = criterion.exact(unscored)
        return float(np.nanmax(scores))

    if block_size > 1:
        score_cuts(starts[::_CURVE_STEP_BLOCKS])
        for width in (block_size >> halvings for halvings in range(block_size.bit_length())):
            bounds = np.array([criterion.bound(start, min(start + width - 1, last)) for start in starts.tolist()])
            best = score_cuts(starts[np.argsort(bounds)[-_TRIALS_PER_ROUND:]])
            starts = starts[bounds >= best - 2 * compute_tie_margin(best, 0)]
            starts = np.union1d(starts, np.minimum(starts + width // 2, last))
    score_cuts(starts)
    return CutScores(scores, criterion.report)
