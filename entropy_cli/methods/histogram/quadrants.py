"""The four quadrants into which a cut divides a co-occurrence matrix (Chang's figure 1).

A holds the pairs of pixels that are both below the cut, C those both above it, and B and D those that cross it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.methods.base import choice
from entropy_cli.stats.pairs import DEFAULT_PAIR_LEVELS, Cooccurrence

# The part of a declaration that all methods on the co-occurrence matrix have in common.
COOCCURRENCE_TRAITS: dict[str, Any] = {
    "statistic": lambda arguments: Cooccurrence(twice=arguments["pairs"] == "twice"),
    "dense": True,
    "max_levels": DEFAULT_PAIR_LEVELS,
}
PAIRS_PARAMETER = choice(
    "pairs",
    "once",
    "twice",
    meaning="Each pixel is paired with its right and its lower neighbour. A cut divides the pairs into the quadrants A "
    "(both below it), C (both above), and B and D (across). pairs=once counts a pixel whose two neighbours are "
    "equal once, as Chang's eq. 1 does; pairs=twice counts both.",
)


def sum_within_classes(matrix: Array) -> Floats:
    """Return a co-occurrence matrix's sums over the pairs that lie both below, and both above, each threshold.

    The shape is (2, levels - 1). These are Chang's quadrants A and C.
    """
    lower, upper = np.tril(matrix), np.triu(matrix, 1)
    by_higher_level = lower.sum(axis=1) + upper.sum(axis=0)
    by_lower_level = lower.sum(axis=0) + upper.sum(axis=1)
    return np.array([np.cumsum(by_higher_level[:-1]), np.cumsum(by_lower_level[:0:-1])[::-1]], float)


def sum_across_classes(matrix: Array) -> Floats:
    """Return a co-occurrence matrix's sums over the pairs that cross each threshold upwards, and downwards.

    The shape is (2, levels - 1). These are Chang's quadrants B and D.
    """
    return np.array([np.triu(np.cumsum(side, axis=0), 1).sum(axis=1)[:-1] for side in (matrix, matrix.T)], float)
