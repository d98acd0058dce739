"""Finding the cutoff between negative and positive objects, and testing whether their values form two groups.

The test looks for a *valley*: a stretch of the histogram that is lower than a stretch on either side. A density with a
single peak has none, however skewed it is. Counts vary by chance, so each side must be higher by a likelihood ratio
test for Poisson counts.
"""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import format_count
from entropy_cli.methods.base import ChosenMethod
from entropy_cli.methods.registry import choose_methods
from entropy_cli.methods.solve import try_solving
from entropy_cli.stats.gather import Statistics
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.summary import ValueSummary

_TAIL_FRACTION = 0.005  # so many of the values at either end may be outliers; a rarer group cannot be told from those
_MIN_TAIL_COUNT = 3  # and at least so many may be, unless that is more than `_MAX_TAIL_FRACTION`
_MAX_TAIL_FRACTION = 0.03  # which spares a group of 5%
_VALUES_PER_BIN = 4  # in a method's histogram; if each value had a level, all levels would be equally high
_MIN_BINS = 64  # so that a few objects still get a precise cutoff
_MAX_BINS = 256  # as in ImageJ and scikit-image
_VALLEY_BINS = 48  # in the search for a valley, whose cost grows with the cube of this
_MAX_VALLEY_HEIGHT = 0.6  # as a fraction of the lower side; two normal groups 3 sd apart have 0.64
_MIN_SIDE_FRACTION = 0.01  # of the objects, so that a few saturated ones make no group
_MIN_LOG_RATIO = 6.0  # of the likelihoods; a single normal group reaches it by chance in up to 5% of samples
_MAX_MISPLACED_FRACTION = 0.05  # of the smaller group, that may lie between the cutoff and the valley


def choose_cutoff_method(text: str) -> ChosenMethod:
    """Return the method that `-m` names. Raise `UsageError` if it is unknown or needs more than a histogram."""
    (chosen,) = choose_methods(Settings(methods=(text,)))
    advice = "a cutoff needs a method that works on a histogram, such as otsu, li or triangle"
    require(not chosen.method.needs_pixels, f"the method {chosen.method.name} needs pixels; {advice}")
    return chosen


def drop_outliers(values: Floats) -> Floats:
    """Return the values in rising order, without a few that lie further beyond the rest than the rest is wide."""
    values = np.sort(values)
    tail = int(max(_TAIL_FRACTION * len(values), min(_MIN_TAIL_COUNT, _MAX_TAIL_FRACTION * len(values))))
    if not len(values) or (low := values[tail]) == (high := values[-1 - tail]):
        return values
    return values[(values >= 2 * low - high) & (values <= 2 * high - low)]


def find_cutoff(
    values: Floats, chosen: ChosenMethod, name: str, warnings: list[str], remarks: list[str]
) -> float | None:
    """Return the method's cutoff for finite values of shape (objects,), or None if it finds none.

    What the user should know is appended to `warnings` and `remarks`, which call the values by their `name`.
    """
    bulk = drop_outliers(values)
    summary = ValueSummary.from_histogram(Histogram.of(bulk))
    bin_count = min(max(len(bulk) // _VALUES_PER_BIN, _MIN_BINS), _MAX_BINS)
    solution = try_solving(Statistics(summary), chosen, Settings(methods=(chosen.text,), bins=bin_count))
    if solution.status != "ok":
        cause = "the objects have fewer than two values" if solution.status == "flat" else solution.message
        warnings.append(f"{chosen.text} finds no cutoff for {name}: {cause}")
        return None
    threshold = float(solution.thresholds[0])
    if chosen.method.given:
        return threshold
    cutoff = _find_short_number(threshold, values[values > threshold].min(initial=np.inf))
    warnings += [] if summary.has_at_most_two_values else _judge_cutoff(bulk, cutoff, name)
    if outlier_count := len(values) - len(bulk):
        remarks.append(
            f"the cutoff for {name} was found without {format_count(outlier_count, 'extreme value')}, far outside "
            f"{bulk[0]:.4g} to {bulk[-1]:.4g}; those objects are still counted"
        )
    return cutoff


def _find_short_number(low: float, high: float) -> float:
    """Return a number of few digits near the middle of two neighbouring values, or `low` if none lies between them.

    It divides the objects as `low` does, and is easier to type back and safe from a spreadsheet's rounding.
    """
    candidates = (float(f"{low / 2 + high / 2:.{digits}g}") for digits in range(1, 18))
    return next((number for number in candidates if low < number < high), low)


def _judge_cutoff(values: Floats, cutoff: float, name: str) -> list[str]:
    """Return a warning if the values, in rising order, show no two groups, or the cutoff is not between them."""
    valley = find_valley(values)
    if valley is None:
        advice = f'take a cutoff N from a control instead, and give it as --positive "{name}>N"'
        return [f"the values of {name} show no two groups, so the cutoff {cutoff:g} is arbitrary; {advice}"]
    start, stop, cut = np.searchsorted(values, [*valley, cutoff])
    if max(start - cut, cut - stop) > _MAX_MISPLACED_FRACTION * min(stop, len(values) - start):
        return [
            f"the cutoff {cutoff:g} misses the clearest gap in the values of {name}, from {valley[0]:.4g} to "
            f"{valley[1]:.4g}; look at the histogram in --report, and try another -m or give a cutoff"
        ]
    return []


def find_valley(values: Floats) -> tuple[float, float] | None:
    """Return the ends of the floor of the clearest valley between two groups of values, or None if there is none.

    The values are in rising order, and not all equal. Positive ones are also searched on a logarithmic axis, where a
    bright group with a wide spread has a peak too.
    """
    # Whole numbers would leave bins empty, so each value is spread over the step between them.
    step = np.diff(np.unique(values)).min()
    values = values + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(values))
    low, high = values.min(), values.max()
    best_ratio, valley = _MIN_LOG_RATIO, None
    for edges in (space(low, high, _VALLEY_BINS + 1) for space in (np.linspace, np.geomspace)[: 1 + (low > 0)]):
        counts = np.histogram(values, np.sort(edges))[0]
        log_ratios = _score_valleys(counts)
        start, stop = np.unravel_index(np.argmax(log_ratios), log_ratios.shape)
        if log_ratios[start, stop] > best_ratio:
            # The valley's floor is the bins that exceed its lowest by no more than chance explains.
            lowest = counts[start:stop].min()
            floor = start + np.flatnonzero(counts[start:stop] <= lowest + 2 * math.sqrt(lowest + 1))
            best_ratio, valley = log_ratios[start, stop], (float(edges[floor[0]]), float(edges[floor[-1] + 1]))
    return valley


def _score_valleys(counts: Array) -> Floats:
    """Return the evidence that the bins from i to j - 1 are a valley, at [i, j] of an array of shape (bins + 1,) * 2.

    It is the log likelihood ratio against the best stretch that adjoins them, on the side where that is weaker.
    """
    totals = np.concatenate([[0], np.cumsum(counts)])
    start, stop, far_edge = np.ogrid[: len(totals), : len(totals), : len(totals)]
    count, width = totals[stop] - totals[start], stop - start
    evidence = []
    for side_start, side_stop in ((far_edge, start), (stop, far_edge)):
        side_count, side_width = totals[side_stop] - totals[side_start], side_stop - side_start
        with np.errstate(all="ignore"):  # for stretches without width, which are dropped below
            density, side_density = count / width, side_count / side_width
            common_density = (count + side_count) / (width + side_width)
            log_ratio = side_count * np.log(side_density / common_density)
            log_ratio += np.where(count > 0, count * np.log(density / common_density), 0)
        is_higher = (width > 0) & (side_width > 0) & (density < _MAX_VALLEY_HEIGHT * side_density)
        is_large = side_count >= math.ceil(_MIN_SIDE_FRACTION * totals[-1])
        evidence.append(np.where(is_higher & is_large, log_ratio, 0).max(axis=2))
    return np.minimum(*evidence)
