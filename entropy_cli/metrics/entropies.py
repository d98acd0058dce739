"""The entropies of a whole image, after Pal and Pal (1989). p is a fraction of the pixels, or of their pairs."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Array, Number
from entropy_cli.methods.histogram.entropy import xlogx
from entropy_cli.methods.histogram.fuzzy import FUZZINESS_MEASURES
from entropy_cli.stats.gather import Statistics, StatisticsRequest
from entropy_cli.stats.pairs import DEFAULT_PAIR_LEVELS, Cooccurrence

HISTOGRAM_REQUEST = StatisticsRequest()  # asks for the histogram alone
COOCCURRENCE_REQUEST = StatisticsRequest(
    Cooccurrence(), max_levels=DEFAULT_PAIR_LEVELS
)  # asks for the co-occurrence matrix


class ImageEntropies:
    """The entropies of an image, computed from its statistics.

    These must have been gathered for the histogram, and for the co-occurrence matrix if entropies of pairs are wanted.
    """

    def __init__(self, statistics: Statistics) -> None:
        self.statistics = statistics

    def _get_counts(self, request: StatisticsRequest) -> Array:
        """Return the histogram, or the co-occurrence matrix if that is requested. A flat image has a single count."""
        if self.statistics.is_flat:
            return np.array([self.statistics.summary.total])
        levels = self.statistics.make_levels(request)
        return levels.statistic if request.statistic else levels.counts

    def compute_shannon(self) -> float:
        """Return Shannon's entropy of the histogram, -sum p log p, in nats (eq. 4)."""
        counts = self._get_counts(HISTOGRAM_REQUEST)
        return abs(float(xlogx(counts / max(1, counts.sum())).sum()))

    def compute_exponential(self) -> float:
        """Return the exponential entropy of the histogram, sum p e^(1-p) (eq. 19)."""
        return _compute_exponential_entropy(self._get_counts(HISTOGRAM_REQUEST))

    def compute_second_order(self) -> float:
        """Return half the exponential entropy of the co-occurrence matrix (eq. 20)."""
        return _compute_exponential_entropy(self._get_counts(COOCCURRENCE_REQUEST)) / 2

    def compute_conditional(self, threshold: Number) -> float:
        """Return the mean exponential entropy of the pairs that cross a threshold upwards and downwards (eq. 25)."""
        matrix = self._get_counts(COOCCURRENCE_REQUEST)
        if self.statistics.is_flat:
            return 0.0
        cut = int(np.searchsorted(self.statistics.make_levels(COOCCURRENCE_REQUEST).tops, threshold, side="right"))
        return (_compute_exponential_entropy(matrix[:cut, cut:]) + _compute_exponential_entropy(matrix[cut:, :cut])) / 2

    def compute_fuzzy(self, kind: str) -> float:
        """Return the mean fuzziness of the pixels, whose membership rises from 0 to 1 over the image's range.

        `kind` is "shannon" (eq. 12, scaled to run from 0 to 1) or "exponential" (eq. 17).
        """
        fractions, membership = np.ones(1), np.zeros(1)
        if not self.statistics.is_flat:
            levels = self.statistics.make_levels(HISTOGRAM_REQUEST)
            fractions, membership = levels.shares, (levels.positions - levels.positions[0]) / np.ptp(levels.positions)
        return abs(float(fractions @ FUZZINESS_MEASURES[kind](membership))) / (math.log(2) if kind == "shannon" else 1)


def _compute_exponential_entropy(counts: Array) -> float:
    """Return sum p e^(1-p), where p is the counts, of any shape, over their total; 0 if that is 0."""
    p = counts / max(1, counts.sum())
    return float((p * np.exp(1 - p)).sum())
