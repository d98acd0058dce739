"""Pal and Pal (1989): the exponential entropy, sum p e^(1-p)."""

from __future__ import annotations

import math
from collections.abc import Callable

from entropy_cli.core.planes import Array, Floats
from entropy_cli.methods.base import method
from entropy_cli.methods.histogram.entropy import compute_exponential_excess, generate_powers
from entropy_cli.methods.histogram.quadrants import (
    COOCCURRENCE_TRAITS,
    PAIRS_PARAMETER,
    sum_across_classes,
    sum_within_classes,
)
from entropy_cli.search.criteria import ClassScores, CutScores
from entropy_cli.stats.levels import Levels

PAPER = "Pal & Pal 1989"


def _score_quadrant_entropy(matrix: Array, sum_quadrants: Callable[[Array], Floats]) -> CutScores:
    """Score every threshold by the mean exponential entropy of two of its four quadrants in a co-occurrence matrix.

    `sum_quadrants` chooses the two: it returns a matrix's sums over them, in the shape (2, thresholds).
    """
    excess = compute_exponential_excess(*map(sum_quadrants, generate_powers(matrix))).mean(axis=0)
    return CutScores(excess, report=lambda score: math.e * (1 + score))


@method("pal-global", paper=f"{PAPER}, eq. 28", use="like kapur, with less weight on rare levels", additive=True)
def pal_global(levels: Levels) -> ClassScores:
    """Maximise the sum of the classes' exponential entropies.

    Maximise the sum over the classes of sum q e^(1 - q).
    """
    return ClassScores(list(generate_powers(levels.counts)), compute_exponential_excess, unit=math.e, per_class=math.e)


@method(
    "pal-local", paper=f"{PAPER}, eq. 36", use="textured regions", parameters=(PAIRS_PARAMETER,), **COOCCURRENCE_TRAITS
)
def pal_local(levels: Levels, pairs: str) -> CutScores:
    """Maximise the exponential entropy of neighbouring pairs within the classes.

    Maximise the mean over A and C of sum r e^(1 - r), with r a pair's share of its quadrant.
    """
    return _score_quadrant_entropy(levels.statistic, sum_within_classes)


@method(
    "pal-conditional",
    paper=f"{PAPER}, eq. 39",
    use="keeping outlines",
    parameters=(PAIRS_PARAMETER,),
    **COOCCURRENCE_TRAITS,
)
def pal_conditional(levels: Levels, pairs: str) -> CutScores:
    """Maximise the exponential entropy of neighbouring pairs across the classes.

    Maximise the mean over B and D of sum r e^(1 - r), with r a pair's share of its quadrant.
    """
    return _score_quadrant_entropy(levels.statistic, sum_across_classes)
