"""An image's own entropies, after Pal and Pal (1989). Arrays are taken as by `threshold`."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from entropy_cli.arrays import planes_of
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Number
from entropy_cli.methods.histogram.entropy import xlogx
from entropy_cli.methods.histogram.fuzzy import FUZZINESS
from entropy_cli.stats.gather import Need, Statistics, gather
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.pairs import PAIR_LEVELS, Cooccurrence

LEVELS, PAIRS = Need(), Need(Cooccurrence(), at_most=PAIR_LEVELS)


class Entropies:
    """The entropies of statistics that were gathered for `LEVELS`, and for `PAIRS` if those of pairs are wanted."""

    def __init__(self, statistics: Statistics) -> None:
        self.statistics = statistics

    def _counts(self, need: Need) -> Array:
        if need.statistic and not self.statistics.has_pixels:
            raise InputError("this entropy needs the pixels, and a histogram has none")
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


def _of(array: ArrayLike | Histogram, mask: ArrayLike | None, need: Need) -> Entropies:
    if isinstance(array, Histogram):
        return Entropies(Statistics.of_histogram(array))
    return Entropies(gather(planes_of(array, mask)[0], [need]))


def shannon_entropy(array: ArrayLike | Histogram, mask: ArrayLike | None = None, base: float = math.e) -> float:
    """Eq. 4: -sum p log p over the levels. `base=2` gives bits."""
    return _of(array, mask, LEVELS).shannon() / math.log(base)


def exponential_entropy(array: ArrayLike | Histogram, mask: ArrayLike | None = None) -> float:
    """Eq. 19: sum p e^(1-p) over the levels; from 1 to e."""
    return _of(array, mask, LEVELS).exponential()


def second_order_entropy(array: ArrayLike, mask: ArrayLike | None = None) -> float:
    """Eq. 20: half the exponential entropy of the co-occurrence matrix."""
    return _of(array, mask, PAIRS).second_order()


def conditional_entropy(array: ArrayLike, threshold: Number, mask: ArrayLike | None = None) -> float:
    """Eq. 25: the mean exponential entropy of the neighbouring pairs that cross a threshold, upwards and downwards."""
    return _of(array, mask, PAIRS).conditional(threshold)


def fuzzy_entropy(
    array: ArrayLike | Histogram, mask: ArrayLike | None = None, kind: Literal["shannon", "exponential"] = "shannon"
) -> float:
    """Eq. 12 (from 0 to 1) or eq. 17 (from 1 to the root of e). Membership rises from 0 to 1 over the range."""
    return _of(array, mask, LEVELS).fuzzy(kind)
