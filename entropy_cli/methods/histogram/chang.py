"""Chang, Chen, Wang and Althouse (1994): Shannon and relative entropy of the co-occurrence matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.methods.base import choice, method
from entropy_cli.methods.histogram.entropy import LOG_MAGNITUDE, compute_shannon_entropy, xlogx
from entropy_cli.methods.histogram.quadrants import (
    COOCCURRENCE_TRAITS,
    PAIRS_PARAMETER,
    sum_across_classes,
    sum_within_classes,
)
from entropy_cli.search.criteria import CutScores
from entropy_cli.stats.levels import Levels

PAPER = "Chang et al. 1994"


def _score_quadrant_entropy(matrix: Array, sum_quadrants: Callable[[Array], Floats]) -> CutScores:
    """Score every threshold by the mean Shannon entropy of two of its four quadrants in a co-occurrence matrix.

    `sum_quadrants` chooses the two: it returns a matrix's sums over them, in the shape (2, thresholds).
    """
    entropies = compute_shannon_entropy(sum_quadrants(matrix), sum_quadrants(xlogx(matrix)))
    return CutScores(entropies.mean(axis=0), magnitude=LOG_MAGNITUDE)


@method(
    "local-entropy",
    paper=f"{PAPER}, eq. 10",
    use="textured regions",
    parameters=(PAIRS_PARAMETER,),
    **COOCCURRENCE_TRAITS,
)
def local_entropy(levels: Levels, pairs: str) -> CutScores:
    """Maximise the Shannon entropy of neighbouring pairs within the classes.

    Maximise the mean over A and C of -sum r log r, with r a pair's share of its quadrant.
    """
    return _score_quadrant_entropy(levels.statistic, sum_within_classes)


@method(
    "joint-entropy",
    paper=f"{PAPER}, eq. 11",
    use="keeping outlines",
    parameters=(PAIRS_PARAMETER,),
    **COOCCURRENCE_TRAITS,
)
def joint_entropy(levels: Levels, pairs: str) -> CutScores:
    """Maximise the Shannon entropy of neighbouring pairs across the classes.

    Maximise the mean over B and D of -sum r log r, with r a pair's share of its quadrant.
    """
    return _score_quadrant_entropy(levels.statistic, sum_across_classes)


@method(
    "relative-entropy",
    paper=f"{PAPER}, eq. 19",
    use="edges and fine detail",
    parameters=(PAIRS_PARAMETER, choice("span", "image", "full")),
    aliases=("chang",),
    **COOCCURRENCE_TRAITS,
)
def relative_entropy(levels: Levels, pairs: str, span: str) -> CutScores:
    """Minimise the relative entropy between the image's neighbouring pairs and the mask's.

    Maximise the sum over the quadrants of R log(R / area), with R a quadrant's share of the pairs.

    span=image takes the areas over the image's range, which gives the published figure on Lena. span=full takes them
    over the type's range, as eq. 14 to 17 print it. The threshold may be a value that no pixel has.
    """
    matrix = levels.statistic
    fractions = np.concatenate([sum_within_classes(matrix), sum_across_classes(matrix)]) / max(1, matrix.sum())
    levels_below, levels_above = levels.margins() if span == "full" else (0, 0)
    cuts = np.arange(1, len(levels))
    log_lower, log_upper = np.log(cuts + levels_below), np.log(cuts[::-1] + levels_above)
    log_areas = np.array([2 * log_lower, 2 * log_upper, log_lower + log_upper, log_lower + log_upper])
    return CutScores((xlogx(fractions) - fractions * log_areas).sum(axis=0), magnitude=1.0)
