"""Quweider's spatial entropy: the histogram weighted by how busy each level's surroundings are."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import WINDOW, choice, method
from entropy_cli.methods.histogram.entropy import LOG_MAGNITUDE, shannon, xlogx
from entropy_cli.search.criteria import ClassScores
from entropy_cli.stats.busyness import Busyness
from entropy_cli.stats.levels import Levels

_DIMENSION = {"variance": 2, "gradient": 1, "lbp": 0, "deviation": 1}  # the power of the image's unit in each


@method(
    "quweider",
    paper="Quweider, eq. 13",
    use="reproducing the paper; on photographs, otsu keeps far more",
    additive=True,
    parameters=(choice("busyness", *_DIMENSION), WINDOW),
    statistic=lambda arguments: Busyness(arguments["busyness"], arguments["window"] // 2),
)
def quweider(levels: Levels, busyness: str, window: int) -> ClassScores:
    """Maximise the sum of the classes' entropies, weighted by each level's busyness.

    A class scores -sum (g/G) log((g/G) / m), with g = h x, G the class's sum of g, and m the level's mean busyness.
    """
    m = levels.statistic / levels.counts
    m = np.maximum(m, m[m > 0].min() if m.any() else 1.0)
    g = levels.counts * levels.magnitudes()
    log_unit = _DIMENSION[busyness] * math.log(levels.grid.width)

    def score(mass: Floats, weighted_logs: Floats) -> Floats:
        return np.where(mass > 0, shannon(mass, weighted_logs), -log_unit)

    capacity = np.where(g > 0, m, math.exp(-log_unit)) if abs(log_unit) < 600 else None
    terms = [g, xlogx(g) - g * np.log(m)]
    return ClassScores(terms, score, per_class=log_unit, magnitude=LOG_MAGNITUDE, capacity=capacity)
