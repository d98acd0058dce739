"""From statistics to thresholds, with the rules that hold for every method."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import short_thresholds
from entropy_cli.methods.base import ChosenMethod, PixelMethod
from entropy_cli.methods.doubts import threshold_warnings
from entropy_cli.methods.solution import Solution
from entropy_cli.methods.steering import steered
from entropy_cli.search.criteria import ClassScores, Criterion, CutScores
from entropy_cli.search.cut import best_cut
from entropy_cli.stats.gather import Statistics
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.summary import Summary


def solve(statistics: Statistics, chosen: ChosenMethod, settings: Settings, warn: bool = False) -> Solution:
    """One threshold, or the partition that the settings ask for."""
    if chosen.method.given and statistics.summary.total:
        return Solution("ok", (chosen.arguments[chosen.method.given],))
    if statistics.flat:
        return _unscaled(_flat(statistics.summary), statistics.summary)
    plain, of_image = statistics.levels(chosen.need(settings.bins)), not isinstance(chosen.method, PixelMethod)
    with np.errstate(all="ignore"):  # a score out of the range of floats is reported as missing
        solution = _solve_levels(plain, chosen, settings)
        if warn and of_image and not statistics.summary.at_most_two_values:
            solution = replace(solution, warnings=tuple(threshold_warnings(plain, solution, settings)))
    if plain.grid.kind == "binned" and settings.bins != plain.grid.size and of_image:
        between = f" from {plain.grid.low:.6g} to {plain.grid.high:.6g}" if statistics.summary.clips else ""
        solution = solution.noting(f"binned to {plain.grid.size} levels{between}")
    return _unscaled(solution, statistics.summary)


def _unscaled(solution: Solution, summary: Summary) -> Solution:
    bits = summary.histogram.scale_bits if summary.histogram else 0
    return replace(solution, counts=tuple(math.ldexp(count, -bits) for count in solution.counts)) if bits else solution


def _solve_levels(plain: Levels, chosen: ChosenMethod, settings: Settings) -> Solution:
    occupied = int(np.count_nonzero(plain.pixels))
    least = max(1, math.ceil(settings.min_fraction * int(plain.pixels.sum()) * (1 - 1e-15)))  # 0.07 * 100 is 7
    levels = plain.smoothed() if settings.smooth and occupied > 2 else plain
    if not chosen.method.dense:
        levels = levels.occupied()
    criterion = chosen.method.scores(levels, settings, chosen.arguments)

    if occupied == 2 and min(plain.pixels[0], plain.pixels[-1]) >= least:
        curve = best_cut(criterion, levels.pixels).curve
        solution = _classes(plain, levels.tops[:1], None if curve is None else float(curve[0]))
    elif settings.quantizes or (settings.classes or 2) > 2:
        solution = _partition(plain, levels, criterion, settings, least)
    else:
        solution = _threshold(plain, levels, criterion, least)
    if (settings.levels or settings.classes or 0) > occupied and solution.status == "ok":
        kind = "occupied bins" if plain.grid.kind == "binned" else "values"
        solution = solution.noting(f"only {occupied} {kind}: all are kept")
    return (
        _with_kept_classes(plain, solution, settings) if settings.classes and len(solution.thresholds) > 1 else solution
    )


def kept_threshold(cuts: tuple[Number, ...], keep: int, invert: bool) -> Number:
    """The threshold of a partition that parts the kept classes from the rest. One class always stays background."""
    kept = min(keep, len(cuts))
    return cuts[kept - 1 if invert else -kept]


def _with_kept_classes(plain: Levels, partition: Solution, settings: Settings) -> Solution:
    cuts = partition.thresholds
    cut = np.array([kept_threshold(cuts, settings.keep, settings.invert)], plain.tops.dtype)
    note = f"{len(cuts) + 1} classes, parted at {short_thresholds(cuts, 16)}"
    return _classes(plain, cut, partition.score).noting(note, partition.message)


def _threshold(plain: Levels, levels: Levels, criterion: Criterion, least: int) -> Solution:
    cut = best_cut(criterion, levels.pixels, least)
    curve = None if cut.curve is None else (levels.tops[:-1], cut.curve)
    if cut.index is None:
        return Solution("none", message=cut.reason, curve=curve)
    second = criterion.second(cut.index) if isinstance(criterion, CutScores) and criterion.second else None
    return replace(
        _classes(plain, levels.tops[[cut.index]], cut.score), curve=curve, second=second, message=str(second or "")
    )


def _partition(plain: Levels, levels: Levels, criterion: Criterion, settings: Settings, least: int) -> Solution:
    from entropy_cli.search.partition import best_partition

    if not isinstance(criterion, ClassScores):
        raise UsageError("the method is declared additive but gives no class scores")
    wanted = settings.levels or settings.classes
    count = wanted and min(wanted, int(np.count_nonzero(levels.pixels)))
    found = best_partition(
        criterion, levels.pixels, classes=count, prior=settings.prior or 0.0, least=least, may_bin=settings.bins is None
    )
    if found.cuts is None:
        return Solution("none", message=f"no partition into {count} classes gives each a score and its minimum share")
    solution = _classes(plain, levels.tops[found.cuts], found.score)
    if found.bins is None:
        return solution
    note = (
        f"binned {len(levels)} levels to {found.bins} to keep the search short; --bins {plain.grid.size} searches all"
    )
    return replace(solution, message=note)


def _flat(summary: Summary) -> Solution:
    if not summary.total:
        return Solution("flat", message="no valid pixel")
    return Solution("flat", message=f"every pixel is {summary.low}", counts=(summary.total,), means=(summary.low,))


def _classes(levels: Levels, thresholds: Array, score: float | None) -> Solution:
    firsts = [0, *np.searchsorted(levels.tops, thresholds, side="right").tolist()]
    counts = np.add.reduceat(levels.pixels, firsts)
    offsets = np.add.reduceat(levels.pixels * levels.positions, firsts) / counts
    grid = levels.grid
    means = (grid.low / 2 + offsets * (grid.width / 2)) * 2  # halved, since the range itself may overflow
    finite = score + 0.0 if score is not None and math.isfinite(score) else None
    return Solution("ok", tuple(thresholds.tolist()), finite, "", tuple(counts.tolist()), tuple(means.tolist()))


def try_solving(statistics: Statistics, chosen: ChosenMethod, settings: Settings) -> Solution:
    """As `solve`, timed, steered and with warnings. A method that fails gets the status `error`."""
    started = time.perf_counter()
    try:
        solution = solve(statistics, chosen, settings, warn=True)
        solution = steered(solution, chosen.method, statistics.summary.limits, settings)
    except Exception as error:  # a plugin may raise anything
        solution = Solution.failure(error)
    return replace(solution, seconds=time.perf_counter() - started)
