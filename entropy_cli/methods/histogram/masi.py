"""Masi's entropy, as the literature on multilevel thresholds uses it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import method, number
from entropy_cli.methods.histogram.entropy import compute_shannon_entropy, make_renyi_criterion
from entropy_cli.search.criteria import ClassScores
from entropy_cli.stats.levels import Levels


@method(
    "masi",
    paper="Masi's entropy, as in public code",
    use="reproducing the literature; equals kapur at r=1",
    additive=True,
    parameters=(number("r", 0.5, 0, 30),),
)
def masi(levels: Levels, r: float) -> ClassScores:
    """Maximise the sum of log(1 + (1 - r) H) / (1 - r), with H a class's Shannon entropy.

    H = -sum q log q. Above r = 1, a class with H of 1 / (r - 1) or more has no score, and is ruled out. The criterion
    is that of masiEntropyThresholding.m in GitHub's bubble613/literatureCode.
    """

    def score_class(mass: Floats, weighted_logs: Floats) -> Floats:
        """Return each class's Masi entropy, from its sums of the counts h and of h log h; -inf where undefined."""
        excess = (1 - r) * compute_shannon_entropy(mass, weighted_logs)
        return np.where(excess > -1, np.log1p(np.where(excess > -1, excess, 0)) / (1 - r), -np.inf)

    kapur = make_renyi_criterion(levels.counts, 1.0)
    # Up to r = 1, exp(score) grows no faster than exp(H), so Kapur's bound holds.
    return kapur if r == 1 else replace(kapur, score=score_class, capacity=kapur.capacity if r < 1 else None)
