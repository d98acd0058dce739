"""From statistics to thresholds, with the rules that hold for every method."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Literal

import numpy as np

from entropy_cli.errors import InputError, UsageError
from entropy_cli.methods.base import Spec
from entropy_cli.planes import Array, Floats, Number
from entropy_cli.search.criteria import ClassScores, Criterion
from entropy_cli.search.cut import best_cut
from entropy_cli.settings import Classes, Settings
from entropy_cli.stats.census import Census
from entropy_cli.stats.gather import Statistics
from entropy_cli.stats.levels import Levels

Status = Literal["ok", "flat", "none", "error"]


@dataclass(frozen=True)
class Solution:
    status: Status
    thresholds: tuple[Number, ...] = ()
    score: float | None = None
    message: str = ""
    counts: tuple[int, ...] = ()  # the pixels in each class
    means: tuple[Number, ...] = ()  # of each class, in the image's units
    curve: tuple[Array, Floats] | None = field(default=None, compare=False, repr=False)  # thresholds and their scores


def join_notes(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def solve(statistics: Statistics, spec: Spec, settings: Settings, classes: Classes | None = None) -> Solution:
    """One threshold, or with `classes` a partition."""
    if spec.needs_pixels and not statistics.has_pixels:
        raise InputError(f"{spec.method.name} needs the pixels, and a histogram has none")
    if statistics.flat:
        return _flat(statistics.census)
    plain = statistics.levels(spec.need(settings.bins))
    with np.errstate(all="ignore"):  # a score out of the range of floats is reported as missing
        solution = solve_levels(plain, spec, settings, classes)
    if plain.grid.kind == "binned" and settings.bins is None:
        solution = replace(solution, message=join_notes(f"binned to {plain.grid.size} levels", solution.message))
    return solution


def solve_levels(plain: Levels, spec: Spec, settings: Settings, classes: Classes | None = None) -> Solution:
    occupied = int(np.count_nonzero(plain.pixels))
    total = int(plain.pixels.sum())
    least = max(1, math.ceil(Fraction(str(settings.min_fraction)) * total)) if settings.min_fraction else 1
    two_values = occupied == 2
    levels = plain.smoothed() if settings.smooth and not two_values else plain
    if two_values or not spec.method.dense:
        levels = levels.occupied()
    criterion = spec.method.criterion(plain if two_values and spec.method.dense else levels, **spec.arguments)

    if two_values and levels.pixels.min() >= least:
        dense_pixels = plain.pixels if spec.method.dense else levels.pixels
        curve = best_cut(criterion, dense_pixels).curve
        solution = _classes(plain, levels.tops[:1], None if curve is None else float(curve[0]))
    elif classes is None:
        scored = plain if two_values and spec.method.dense else levels
        cut = best_cut(criterion, scored.pixels, least)
        solution = (
            Solution("none", message=cut.reason)
            if cut.index is None
            else _classes(plain, scored.tops[[cut.index]], cut.score)
        )
        solution = replace(solution, curve=None if cut.curve is None else (scored.tops[:-1], cut.curve))
    else:
        solution = _partition(plain, levels, criterion, classes, least, may_bin=settings.bins is None)
    if classes and classes.count and classes.count > occupied and solution.status == "ok":
        kept = f"only {occupied} {'bins are occupied' if plain.grid.kind == 'binned' else 'values'}: all are kept"
        solution = replace(solution, message=join_notes(kept, solution.message))
    return solution


def _partition(
    plain: Levels, levels: Levels, criterion: Criterion, classes: Classes, least: int, may_bin: bool
) -> Solution:
    from entropy_cli.search.partition import best_partition

    if not isinstance(criterion, ClassScores):
        raise UsageError("the method is declared additive but gives no class scores")
    count = classes.count and min(classes.count, int(np.count_nonzero(levels.pixels)))
    found = best_partition(
        criterion, levels.pixels, classes=count, prior=classes.prior or 0.0, least=least, may_bin=may_bin
    )
    if found.cuts is None:
        return Solution("none", message=f"no partition into {count} classes leaves each its minimum share")
    solution = _classes(plain, levels.tops[found.cuts], found.score)
    if found.bins is None:
        return solution
    note = (
        f"binned {len(levels)} levels to {found.bins} to keep the search short; --bins {plain.grid.size} searches all"
    )
    return replace(solution, message=note)


def _flat(census: Census) -> Solution:
    if not census.total:
        return Solution("flat", message="no valid pixel")
    return Solution("flat", message=f"every pixel is {census.low}", counts=(census.total,), means=(census.low,))


def _classes(levels: Levels, thresholds: Array, score: float | None) -> Solution:
    firsts = [0, *np.searchsorted(levels.tops, thresholds, side="right").tolist()]
    counts = np.add.reduceat(levels.pixels, firsts)
    offsets = np.add.reduceat(levels.pixels * levels.positions, firsts) / counts
    grid = levels.grid
    means = (grid.low / 2 + offsets * (grid.width / 2)) * 2  # halved, since the range itself may overflow
    finite = score + 0.0 if score is not None and math.isfinite(score) else None
    return Solution("ok", tuple(thresholds.tolist()), finite, "", tuple(counts.tolist()), tuple(means.tolist()))
