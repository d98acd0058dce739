"""An image's own entropies, after Pal and Pal (1989)."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Array, Number
from entropy_cli.methods.histogram.entropy import xlogx
from entropy_cli.methods.histogram.fuzzy import FUZZINESS
from entropy_cli.stats.gather import Need, Statistics
from entropy_cli.stats.pairs import PAIR_LEVELS, Cooccurrence

LEVELS, PAIRS = Need(), Need(Cooccurrence(), at_most=PAIR_LEVELS)


class Entropies:
    """The entropies of statistics that were gathered for `LEVELS`, and for `PAIRS` if those of pairs are wanted."""

    def __init__(self, statistics: Statistics) -> None:
        self.statistics = statistics

    def _counts(self, need: Need) -> Array:
        if self.statistics.flat:
            return np.array([self.statistics.summary.total])
        levels = self.statistics.levels(need)
        return levels.statistic if need.statistic else levels.counts

    def shannon(self) -> float:
        counts = self._counts(LEVELS)
        return abs(float(xlogx(counts / max(1, counts.sum())).sum()))

    def exponential(self) -> float:
        return _exponential(self._counts(LEVELS))

    def second_order(self) -> float:
        return _exponential(self._counts(PAIRS)) / 2

    def conditional(self, threshold: Number) -> float:
        matrix = self._counts(PAIRS)
        if self.statistics.flat:
            return 0.0
        cut = int(np.searchsorted(self.statistics.levels(PAIRS).tops, threshold, side="right"))
        return (_exponential(matrix[:cut, cut:]) + _exponential(matrix[cut:, :cut])) / 2

    def fuzzy(self, kind: str) -> float:
        shares, membership = np.ones(1), np.zeros(1)
        if not self.statistics.flat:
            levels = self.statistics.levels(LEVELS)
            shares, membership = levels.shares, (levels.positions - levels.positions[0]) / np.ptp(levels.positions)
        return abs(float(shares @ FUZZINESS[kind](membership))) / (math.log(2) if kind == "shannon" else 1)


def _exponential(counts: Array) -> float:
    p = counts / max(1, counts.sum())
    return float((p * np.exp(1 - p)).sum())
