"""Li and Lee (1993), with the two methods that their paper compares against."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import choice, method
from entropy_cli.search.criteria import ClassScores
from entropy_cli.search.divergences import make_cross_entropy_criterion, make_squared_error_criterion
from entropy_cli.stats.levels import Levels

PAPER = "Li & Lee 1993"
ORIGIN_PARAMETER = choice(
    "origin",
    "zero",
    "min",
    meaning="origin=zero measures x from zero, or from the minimum if that is negative. origin=min always measures "
    "from the minimum, so that a camera's offset does not matter.",
)


@method(
    "li",
    paper=f"{PAPER}, eq. 8",
    use="fluorescence, where objects vary in brightness",
    additive=True,
    parameters=(ORIGIN_PARAMETER,),
)
def li(levels: Levels, origin: str) -> ClassScores:
    """Minimise the cross entropy between the image and its class means.

    Minimise sum p x log(x / m).
    """
    return make_cross_entropy_criterion(levels, from_lowest=origin == "min")


@method(
    "otsu",
    paper=f"Otsu 1979, in {PAPER}, eq. 11",
    use="classes of similar size and spread; quantizing for least error",
    additive=True,
)
def otsu(levels: Levels) -> ClassScores:
    """Minimise the variance within the classes.

    Minimise sum p (x - m)^2. With many classes, that is exact one-dimensional k-means.
    """
    return make_squared_error_criterion(levels)


@method(
    "min-error",
    paper=f"Kittler & Illingworth 1986, in {PAPER}",
    use="Gaussian classes of unequal size or spread; may find no threshold",
    additive=True,
    aliases=("MinError(I)", "kittler", "KittlerIllingworth"),
)
def min_error(levels: Levels) -> ClassScores:
    """Maximise the likelihood of one Gaussian per class.

    Maximise the sum over the classes of P (log P - log(v) / 2), where v is the class's variance plus that of rounding
    to levels, 1/12. One threshold must be a local optimum between other cuts, and a histogram with one peak may have
    none. quantize has no such rule, and may give a class to a single spike.
    """
    p = levels.shares
    x = levels.deviations

    def score_class(mass: Floats, moment: Floats, second_moment: Floats) -> Floats:
        """Return each class's term in Kittler and Illingworth's criterion, P (log P - log(variance) / 2).

        The arguments are its sums of p (which is P), p x and p x^2, for the levels' probabilities p and values x.
        """
        variance = np.maximum(second_moment / mass - np.square(moment / mass), 0.0) + 1 / 12
        return mass * np.log(mass / np.sqrt(variance))

    log_width = math.log(levels.grid.width)
    return ClassScores(
        [p, p * x, p * x * x], score_class, report=lambda total: total - log_width, magnitude=10.0, interior=True
    )
