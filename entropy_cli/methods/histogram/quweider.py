"""Quweider's spatial entropy: the histogram weighted by how busy each level's surroundings are."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import WINDOW_PARAMETER, choice, method
from entropy_cli.methods.histogram.entropy import LOG_MAGNITUDE, compute_shannon_entropy, xlogx
from entropy_cli.search.criteria import ClassScores
from entropy_cli.stats.busyness import Busyness
from entropy_cli.stats.levels import Levels

# The power of the image's unit in each measure of busyness, by which a score in level widths is converted back.
_UNIT_POWERS = {"variance": 2, "gradient": 1, "lbp": 0, "deviation": 1}


@method(
    "quweider",
    paper="Quweider, eq. 13",
    use="reproducing the paper; on photographs, otsu keeps far more",
    additive=True,
    parameters=(choice("busyness", *_UNIT_POWERS), WINDOW_PARAMETER),
    statistic=lambda arguments: Busyness(arguments["busyness"], arguments["window"] // 2),
)
def quweider(levels: Levels, busyness: str, window: int) -> ClassScores:
    """Maximise the sum of the classes' entropies, weighted by each level's busyness.

    Maximise the sum over the classes of -sum (g/G) log((g/G) / b), with g = h x, G its sum in the class, and b the
    level's mean busyness. b is at least its smallest positive value, x is shifted if it is negative, and a class with G
    = 0 scores 0.

    busyness is measured in a square of the side window: its variance (as in the paper), its deviation, the Sobel
    gradient, or lbp (the 8 neighbours, clockwise from the top left and highest bit first, set where they are at least
    the centre). Borders repeat the edge. A neighbour that is left out is omitted from the variance, and otherwise
    counts as equal to the centre.
    """
    b = levels.statistic / levels.counts
    b = np.maximum(b, b[b > 0].min() if b.any() else 1.0)
    g = levels.counts * levels.magnitudes()
    log_unit = _UNIT_POWERS[busyness] * math.log(levels.grid.width)

    def score_class(mass: Floats, weighted_logs: Floats) -> Floats:
        """Return each class's spatial entropy (Quweider), from its sums of g and of g log(g / b).

        g is a level's count times its value, and b the mean busyness, such as local variance, around its pixels.
        """
        return np.where(mass > 0, compute_shannon_entropy(mass, weighted_logs), -log_unit)

    capacity = np.where(g > 0, b, math.exp(-log_unit)) if abs(log_unit) < 600 else None
    terms = [g, xlogx(g) - g * np.log(b)]
    return ClassScores(terms, score_class, per_class=log_unit, magnitude=LOG_MAGNITUDE, capacity=capacity)
