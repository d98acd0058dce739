"""Li and Lee (1993), with the two methods that their paper compares against."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import choice, method
from entropy_cli.search.criteria import ClassScores
from entropy_cli.stats.levels import Levels

PAPER = "Li & Lee 1993"
ORIGIN = choice("origin", "zero", "min")


def _divergence_from_means(p: Floats, x: Floats, convex: Callable[[Floats], Floats], unit: float) -> ClassScores:
    """Minimise sum p (convex(x) - convex(class mean)), that is, maximise sum P convex(class mean)."""
    total = unit * float((p * convex(x)).sum())

    def score(mass: Floats, moment: Floats) -> Floats:
        return mass * convex(moment / mass)

    return ClassScores([p, p * x], score, unit, report=lambda kept: np.maximum(total - kept, 0.0), monge=True)


def _cross_entropy(u: Floats) -> Floats:
    """x log(x / m) - (x - m), over m, for u = x / m - 1."""
    ratio = np.maximum(1 + u, 2.0**-53)
    return ratio * np.log(ratio) - (ratio - 1)  # both terms from the rounded ratio: as exact as log1p, and faster


def _cross_entropy_near_mean(u: Floats) -> Floats:
    return u * u * (1 / 2 - u * (1 / 6 - u * (1 / 12 - u / 20)))


@method(
    "li",
    paper=f"{PAPER}, eq. 8",
    use="fluorescence, where objects vary in brightness",
    additive=True,
    parameters=(ORIGIN,),
)
def li(levels: Levels, origin: str) -> ClassScores:
    """Minimise the cross entropy between the image and its class means."""
    p = levels.shares
    mean = float((p * levels.magnitudes(origin == "min")).sum())
    u = levels.deviations / mean
    convex = _cross_entropy if np.abs(u).max() > 1e-4 else _cross_entropy_near_mean
    return _divergence_from_means(p, u, convex, mean * levels.grid.width)


@method(
    "otsu",
    paper=f"Otsu 1979, in {PAPER}, eq. 11",
    use="classes of similar size and spread; quantizing for least error",
    additive=True,
)
def otsu(levels: Levels) -> ClassScores:
    """Minimise the variance within the classes."""
    p, width = levels.shares, levels.grid.width
    return _divergence_from_means(p, levels.deviations, np.square, width * width)


@method(
    "min-error",
    paper=f"Kittler & Illingworth 1986, in {PAPER}",
    use="Gaussian classes of unequal size or spread; may find no threshold",
    additive=True,
    aliases=("MinError(I)", "kittler", "KittlerIllingworth"),
)
def min_error(levels: Levels) -> ClassScores:
    """Maximise the likelihood of one Gaussian per class.

    A class scores P (log P - log(v) / 2), where v is its variance plus that of rounding to levels, 1/12.
    """
    p = levels.shares
    x = levels.deviations

    def score(mass: Floats, first: Floats, second: Floats) -> Floats:
        variance = np.maximum(second / mass - np.square(first / mass), 0.0) + 1 / 12
        return mass * np.log(mass / np.sqrt(variance))

    log_width = math.log(levels.grid.width)
    return ClassScores(
        [p, p * x, p * x * x], score, report=lambda total: total - log_width, magnitude=10.0, interior=True
    )
