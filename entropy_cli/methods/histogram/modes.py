"""Prewitt and Mendelsohn (1966): smooth the histogram until it has two peaks."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import method
from entropy_cli.search.criteria import Pick
from entropy_cli.stats.levels import Levels

_MAX_ROUNDS = 10000  # of smoothing, after which the search gives up
_ROUNDS_PER_CHECK = 100  # rounds that are tested for two peaks at once
_NO_TWO_PEAKS = Pick(None, reason="smoothing never leaves the histogram with two peaks")
# Smoothing spreads by the square root of the rounds, so deep data would need millions of them.
_COMMON_TRAITS: dict[str, Any] = {"paper": "Prewitt & Mendelsohn 1966", "dense": True, "max_levels": 256}


def _smooth_to_two_peaks(counts: Floats) -> tuple[Floats, int, int] | None:
    """Smooth the counts by three-point running means until exactly two peaks remain.

    Return the smoothed counts and the indices of the lower and the upper peak, or None if the search gives up.
    """
    rounds, box = np.zeros((_ROUNDS_PER_CHECK + 1, len(counts))), np.ones(3)
    rounds[-1] = counts
    for _ in range(_MAX_ROUNDS // _ROUNDS_PER_CHECK if len(counts) >= 5 else 0):
        rounds[0] = rounds[-1]
        for before, after in pairwise(rounds):
            np.divide(np.correlate(before, box, "same"), 3, out=after)
        peaks = (rounds[:, 1:-1] > rounds[:, :-2]) & (rounds[:, 1:-1] > rounds[:, 2:])
        peak_counts = peaks.sum(axis=1)
        if (peak_counts == 2).any():
            first = np.argmax(peak_counts == 2)
            low, high = np.flatnonzero(peaks[first]) + 1
            return rounds[first], int(low), int(high)
        if (peak_counts == 1).all():  # smoothing does not split a lone peak that has lasted this long
            break
    return None


@method("minimum", use="two clear peaks; may find no threshold", **_COMMON_TRAITS)
def minimum(levels: Levels) -> Pick:
    """The valley between the two peaks of the smoothed histogram.

    h is replaced by the mean of each three neighbours until two peaks remain. Whole numbers from 0 to 255 are smoothed
    over all of that range, as in ImageJ, and other data over its own range.
    """
    # As in ImageJ, 8-bit values are smoothed over 0 to 255, whatever type they are stored in.
    grid = levels.grid
    are_bytes = grid.kind == "dense" and grid.low >= 0 and grid.high <= 255
    before, after = (int(grid.low), 255 - int(grid.high)) if are_bytes else (0, 0)
    bimodal = _smooth_to_two_peaks(np.pad(levels.counts, (before, after)))
    if bimodal is None:
        return _NO_TWO_PEAKS
    h = bimodal[0]  # the smoothed counts
    return Pick(int(np.argmax((h[1:-1] < h[:-2]) & (h[1:-1] <= h[2:]))) + 1 - before)


@method("intermodes", use="two clear peaks; may find no threshold", **_COMMON_TRAITS)
def intermodes(levels: Levels) -> Pick:
    """Midway between the two peaks of the smoothed histogram.

    t = (x1 + x2) / 2, for the two peaks that remain when h is smoothed as for minimum.
    """
    bimodal = _smooth_to_two_peaks(levels.counts)
    return _NO_TWO_PEAKS if bimodal is None else Pick((bimodal[1] + bimodal[2]) // 2)
