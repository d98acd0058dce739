"""Common thresholding rules that use no entropy, for comparison."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.methods.base import method, number
from entropy_cli.search.criteria import CutScores, Pick
from entropy_cli.search.sums import sum_both_sides, sum_cumulatively
from entropy_cli.stats.levels import Levels


@method("isodata", paper="Ridler & Calvard 1978", use="like otsu", aliases=("IJ_IsoData", "Default"))
def isodata(levels: Levels) -> Pick:
    """The lowest threshold that lies midway between its two class means.

    t = (m_lower + m_upper) / 2, rounded down to a level.
    """
    h, x = levels.counts, levels.positions
    lower_means, upper_means = (
        moment / mass for moment, mass in zip(sum_both_sides(h * x), sum_both_sides(h), strict=True)
    )
    return Pick(int(np.argmax((lower_means + upper_means) / 2 < x[1:] - 1e-10)))


@method("triangle", paper="Zack, Rogers & Latt 1977", use="one tall background peak with a faint tail", dense=True)
def triangle(levels: Levels) -> Pick:
    """The level farthest below the line from the peak to the end of the longer tail, one step on as in ImageJ.

    The distance is that of the point (x, h) from the line.
    """
    # The line ends on an empty level if the pixel type has room for that.
    before, after = (int(margin >= 1) for margin in levels.margins())
    h = np.pad(levels.counts, (before, after))
    peak = int(np.argmax(h))
    is_tail_below = peak >= len(h) - 1 - peak
    tail = h[: peak + 1] if is_tail_below else h[peak:][::-1]
    steps = np.arange(len(tail))
    knee = int(np.argmax(tail[-1] * steps - steps[-1] * (tail - tail[0]))) - 1
    return Pick((knee if is_tail_below else len(h) - 1 - knee) - before)


@method("mean", paper="Glasbey 1993", use="a first guess")
def mean(levels: Levels) -> Pick:
    """The mean value.

    t = sum p x.
    """
    return Pick(levels.level_at(levels.mean_position))


@method(
    "percentile", paper="Doyle 1962", use="a known fraction of background", parameters=(number("percent", 50, 0, 100),)
)
def percentile(levels: Levels, percent: float) -> CutScores:
    """The cut whose lower class comes nearest to a given fraction of the pixels.

    Minimise |P_lower - percent / 100|.
    """
    return CutScores(-np.abs(sum_cumulatively(levels.shares[:-1]) - percent / 100), np.negative, magnitude=0.1)


@method("moments", paper="Tsai 1985", use="keeping the image's overall look")
def moments(levels: Levels) -> Pick:
    """The cut that divides the pixels as in a two-level image with the same first three moments.

    P_lower = (1 + s / sqrt(s^2 + 4)) / 2, with s the histogram's skewness.
    """
    p = levels.shares
    x = levels.deviations
    skew = float((p * x**3).sum() / (p * x**2).sum() ** 1.5)
    fraction = (1 + skew / math.sqrt(skew * skew + 4)) / 2
    return Pick(int(np.searchsorted(sum_cumulatively(p), fraction + 1e-13, side="right")), fraction)
