"""Criteria that measure how far an image is from its class means: Otsu's, and Li and Lee's.

Methods search by them, and filters use them for trial cuts. p is a level's fraction of the pixels and x its value. P is
a class's fraction of the pixels and m its mean.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.search.criteria import ClassScores
from entropy_cli.stats.levels import Levels


def make_squared_error_criterion(levels: Levels) -> ClassScores:
    """Return Otsu's criterion for a histogram, which minimises the variance within the classes.

    That is sum p (x - m)^2, where p is a level's probability, x its value, and m the mean of its class.
    """
    p, width = levels.shares, levels.grid.width
    return _make_divergence_criterion(p, levels.deviations, np.square, width * width)


def make_cross_entropy_criterion(levels: Levels, from_lowest: bool = False) -> ClassScores:
    """Return Li and Lee's criterion for a histogram, which minimises the cross entropy sum p x log(x / m).

    p is a level's probability, x its value, and m the mean of its class. x is measured from zero, or from the lowest
    level if that is negative or `from_lowest` is set.
    """
    p = levels.shares
    mean = float((p * levels.magnitudes(from_lowest)).sum())
    u = levels.deviations / mean
    convex = _compute_cross_entropy if np.abs(u).max() > 1e-4 else _compute_cross_entropy_near_mean
    return _make_divergence_criterion(p, u, convex, mean * levels.grid.width)


def _make_divergence_criterion(p: Floats, x: Floats, convex: Callable[[Floats], Floats], unit: float) -> ClassScores:
    """Return the thresholding criterion that minimises sum p (convex(x) - convex(class mean)), times `unit`.

    `p` holds the histogram levels' probabilities, and `x` their values. The first part does not depend on the classes,
    so the search maximises the sum of each class's probability times convex(class mean).
    """

    def score_class(mass: Floats, moment: Floats) -> Floats:
        """Return each class's probability, `mass`, times `convex` of its mean value, `moment / mass`."""
        return mass * convex(moment / mass)

    def report_divergence(maximised: Floats) -> Floats:
        """Convert the sum that the search maximises to the error, such as within-class variance, that it minimises."""
        return np.maximum(unit * float((p * convex(x)).sum()) - maximised, 0.0)

    return ClassScores([p, p * x], score_class, unit, report=report_divergence, monge=True)


def _compute_cross_entropy(u: Floats) -> Floats:
    """Return (x log(x / m) - (x - m)) / m, given the relative deviations u = x / m - 1 from a mean m."""
    ratio = np.maximum(1 + u, 2.0**-53)
    return ratio * np.log(ratio) - (ratio - 1)  # both terms from the rounded ratio: as exact as log1p, and faster


def _compute_cross_entropy_near_mean(u: Floats) -> Floats:
    """Return (1 + u) log(1 + u) - u by its Taylor series, for a u so small that the two terms would cancel."""
    return u * u * (1 / 2 - u * (1 / 6 - u * (1 / 12 - u / 20)))
