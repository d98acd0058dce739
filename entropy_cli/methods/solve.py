"""Finding a method's thresholds in an image's statistics, with the rules that hold for every method.

A flat image has no threshold, every method separates two values, and every class holds `--min-fraction` of the pixels.
Here `raw_levels` are all the levels as they were counted, and `levels` are those that the method scores, which may be
smoothed and may lack the empty levels.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import abbreviate_thresholds
from entropy_cli.methods.base import ChosenMethod, PixelMethod
from entropy_cli.methods.result_warnings import find_threshold_warnings
from entropy_cli.methods.solution import Solution
from entropy_cli.methods.steering import steer_solution
from entropy_cli.search.criteria import ClassScores, Criterion, CutScores
from entropy_cli.search.cut import find_best_cut
from entropy_cli.stats.gather import Statistics
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.summary import ValueSummary


def try_solving(statistics: Statistics, chosen: ChosenMethod, settings: Settings) -> Solution:
    """Return the method's thresholds, moved by `--factor` and `--clamp`, with warnings and the time that they took.

    A method that raises an exception gets a solution with the status `error`.
    """
    started = time.perf_counter()
    try:
        solution = solve(statistics, chosen, settings, warn=True)
        solution = steer_solution(solution, chosen.method, statistics.summary.limits, settings)
    except Exception as error:  # a plugin may raise anything
        solution = Solution.from_error(error)
    return replace(solution, seconds=time.perf_counter() - started)


def solve(statistics: Statistics, chosen: ChosenMethod, settings: Settings, warn: bool = False) -> Solution:
    """Find a method's threshold, or the several that the settings ask for, in an image's histogram and statistics.

    `--factor` and `--clamp` are not applied yet. With `warn`, a threshold that looks wrong carries a warning.
    """
    if chosen.method.given and statistics.summary.total:
        return Solution("ok", (chosen.arguments[chosen.method.given],))
    if statistics.is_flat:
        return _unscale_counts(_make_flat_solution(statistics.summary), statistics.summary)
    raw_levels = statistics.make_levels(chosen.make_request(settings.bins))
    searches_image = not isinstance(chosen.method, PixelMethod)  # a pixel method searches a plane that it derived
    with np.errstate(all="ignore"):  # a score out of the range of floats is reported as missing
        solution = _solve_levels(raw_levels, chosen, settings)
        if warn and searches_image and not statistics.summary.has_at_most_two_values:
            solution = replace(solution, warnings=tuple(find_threshold_warnings(raw_levels, solution, settings)))
    grid = raw_levels.grid
    if grid.kind == "binned" and settings.bins != grid.size and searches_image:
        value_range = f" from {grid.low:.6g} to {grid.high:.6g}" if statistics.summary.is_clipped else ""
        solution = solution.prepend_notes(f"binned to {grid.size} levels{value_range}")
    return _unscale_counts(solution, statistics.summary)


def _unscale_counts(solution: Solution, summary: ValueSummary) -> Solution:
    """Return the solution with its counts in the histogram's units, if fractional counts were scaled for the search."""
    bits = summary.histogram.scale_bits if summary.histogram else 0
    return replace(solution, counts=tuple(math.ldexp(count, -bits) for count in solution.counts)) if bits else solution


def _solve_levels(raw_levels: Levels, chosen: ChosenMethod, settings: Settings) -> Solution:
    """Return a method's threshold, or the several that the settings ask for, for a histogram of two values or more.

    `raw_levels` is the histogram as counted. It is smoothed here if the settings say so.
    """
    occupied_count = int(np.count_nonzero(raw_levels.pixels))
    # The last factor undoes a rounding upwards, so that 0.07 of 100 pixels is 7.
    min_pixels = max(1, math.ceil(settings.min_fraction * int(raw_levels.pixels.sum()) * (1 - 1e-15)))
    levels = raw_levels.smoothed() if settings.smooth and occupied_count > 2 else raw_levels
    if not chosen.method.dense:
        levels = levels.occupied()
    criterion = chosen.method.scores(levels, settings, chosen.arguments)

    if occupied_count == 2 and min(raw_levels.pixels[0], raw_levels.pixels[-1]) >= min_pixels:
        curve = find_best_cut(
            criterion, levels.pixels
        ).curve  # every method separates two values, so only its score counts
        solution = _make_solution(raw_levels, levels.tops[:1], None if curve is None else float(curve[0]))
    elif settings.quantizes or (settings.classes or 2) > 2:
        solution = _search_partition(raw_levels, levels, criterion, settings, min_pixels)
    else:
        solution = _search_threshold(raw_levels, levels, criterion, min_pixels)
    if (settings.levels or settings.classes or 0) > occupied_count and solution.status == "ok":
        kind = "occupied bins" if raw_levels.grid.kind == "binned" else "values"
        solution = solution.prepend_notes(f"only {occupied_count} {kind}: all are kept")
    if settings.classes and len(solution.thresholds) > 1:
        return _merge_into_two_classes(raw_levels, solution, settings)
    return solution


def select_kept_threshold(thresholds: tuple[Number, ...], keep: int, invert: bool) -> Number:
    """Return the one of several rising thresholds that divides the `keep` brightest classes from the rest.

    With `invert`, the darkest classes are kept instead. At least one class always stays background.
    """
    kept_classes = min(keep, len(thresholds))
    return thresholds[kept_classes - 1 if invert else -kept_classes]


def _merge_into_two_classes(raw_levels: Levels, partition: Solution, settings: Settings) -> Solution:
    """Reduce a solution of several thresholds to the one that `--keep` selects, and list them all in its message."""
    thresholds = partition.thresholds
    kept = np.array([select_kept_threshold(thresholds, settings.keep, settings.invert)], raw_levels.tops.dtype)
    note = f"{len(thresholds) + 1} classes, divided at {abbreviate_thresholds(thresholds, 16)}"
    return _make_solution(raw_levels, kept, partition.score).prepend_notes(note, partition.message)


def _search_threshold(raw_levels: Levels, levels: Levels, criterion: Criterion, min_pixels: int) -> Solution:
    """Return the best single threshold, with the criterion's curve; its status is `none` if there is no threshold.

    `criterion` scores the histogram `levels`, and each class must hold `min_pixels`. The classes' sizes and means come
    from `raw_levels`, the histogram before any smoothing.
    """
    cut = find_best_cut(criterion, levels.pixels, min_pixels)
    curve = None if cut.curve is None else (levels.tops[:-1], cut.curve)
    if cut.index is None:
        return Solution("none", message=cut.reason, curve=curve)
    second = criterion.second(cut.index) if isinstance(criterion, CutScores) and criterion.second else None
    solution = _make_solution(raw_levels, levels.tops[[cut.index]], cut.score)
    return replace(solution, curve=curve, second=second, message=str(second or ""))


def _search_partition(
    raw_levels: Levels, levels: Levels, criterion: Criterion, settings: Settings, min_pixels: int
) -> Solution:
    """Return the best multilevel thresholds, for `--levels`, `--classes` or `--prior`.

    `criterion` scores the histogram `levels`; `raw_levels` is that before any smoothing. The status is `none` if no
    thresholds give every class a score and `min_pixels`.
    """
    from entropy_cli.search.partition import find_best_partition

    if not isinstance(criterion, ClassScores):
        raise UsageError("the method is declared additive but gives no class scores")
    wanted_classes = settings.levels or settings.classes
    classes = wanted_classes and min(wanted_classes, int(np.count_nonzero(levels.pixels)))
    partition = find_best_partition(
        criterion,
        levels.pixels,
        classes=classes,
        prior=settings.prior or 0.0,
        min_pixels=min_pixels,
        may_bin=settings.bins is None,
    )
    if partition.cuts is None:
        return Solution(
            "none",
            message=f"no partition into {classes} classes gives every class a score and its minimum fraction of the "
            "pixels",
        )
    solution = _make_solution(raw_levels, levels.tops[partition.cuts], partition.score)
    if partition.bins is None:
        return solution
    note = (
        f"binned {len(levels)} levels to {partition.bins} to keep the search short; "
        f"--bins {raw_levels.grid.size} searches all levels"
    )
    return replace(solution, message=note)


def _make_flat_solution(summary: ValueSummary) -> Solution:
    """Return the solution, without a threshold, for an image that has one value or no valid pixel."""
    if not summary.total:
        return Solution("flat", message="no valid pixel")
    return Solution("flat", message=f"every pixel is {summary.low}", counts=(summary.total,), means=(summary.low,))


def _make_solution(levels: Levels, thresholds: Array, score: float | None) -> Solution:
    """Return the solution for these thresholds, with each class's size and mean. A score that is not finite is None."""
    first_levels = [0, *np.searchsorted(levels.tops, thresholds, side="right").tolist()]
    counts = np.add.reduceat(levels.pixels, first_levels)
    mean_positions = np.add.reduceat(levels.pixels * levels.positions, first_levels) / counts
    grid = levels.grid
    means = (grid.low / 2 + mean_positions * (grid.width / 2)) * 2  # halved, since the range itself may overflow
    finite_score = score + 0.0 if score is not None and math.isfinite(score) else None  # adding turns -0.0 into 0.0
    return Solution("ok", tuple(thresholds.tolist()), finite_score, "", tuple(counts.tolist()), tuple(means.tolist()))
