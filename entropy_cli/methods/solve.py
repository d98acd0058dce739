"""From statistics to thresholds, with the rules that hold for every method."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from entropy_cli.core.errors import InputError, UsageError, cause_of
from entropy_cli.core.planes import Array, Floats, Number
from entropy_cli.core.settings import Classes, Settings
from entropy_cli.methods.base import ChosenMethod
from entropy_cli.search.criteria import ClassScores, Criterion
from entropy_cli.search.cut import best_cut
from entropy_cli.stats.gather import Statistics
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.summary import Summary

Status = Literal["ok", "flat", "none", "error"]
DRAWABLE = ("ok", "flat")  # the statuses that come with an image


@dataclass(frozen=True)
class Split:
    status: Status
    thresholds: tuple[Number, ...] = ()
    score: float | None = None
    message: str = ""
    counts: tuple[int, ...] = ()  # the pixels in each class
    means: tuple[Number, ...] = ()  # of each class, in the image's units
    curve: tuple[Array, Floats] | None = field(default=None, compare=False, repr=False)  # thresholds and their scores
    seconds: float = field(default=0.0, compare=False, repr=False)

    @property
    def levels(self) -> int:
        """The number of classes obtained."""
        return len(self.counts) or 2 * (self.status == "ok")  # a threshold that varies has no counts

    def noting(self, *notes: str) -> Split:
        """With notes in front of the message."""
        return replace(self, message=join_notes(*notes, self.message))


def join_notes(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def solve(statistics: Statistics, spec: ChosenMethod, settings: Settings, classes: Classes | None = None) -> Split:
    """One threshold, or with `classes` a partition."""
    if spec.needs_pixels and not statistics.has_pixels:
        raise InputError(f"{spec.method.name} needs the pixels, and a histogram has none")
    if statistics.flat:
        return _flat(statistics.summary)
    plain = statistics.levels(spec.need(settings.bins))
    with np.errstate(all="ignore"):  # a score out of the range of floats is reported as missing
        split = _solve_levels(plain, spec, settings, classes)
    if plain.grid.kind == "binned" and settings.bins != plain.grid.size and not spec.method.recipe:
        split = split.noting(f"binned to {plain.grid.size} levels")
    return split


def _solve_levels(plain: Levels, spec: ChosenMethod, settings: Settings, classes: Classes | None) -> Split:
    occupied = int(np.count_nonzero(plain.pixels))
    least = max(1, math.ceil(settings.min_fraction * int(plain.pixels.sum()) * (1 - 1e-15)))  # 0.07 * 100 is 7
    levels = plain.smoothed() if settings.smooth and occupied > 2 else plain
    if not spec.method.dense:
        levels = levels.occupied()
    polarity = {"dark": settings.invert} if spec.method.recipe else {}
    criterion = spec.method.criterion(levels, **spec.arguments, **polarity)

    if occupied == 2 and min(plain.pixels[0], plain.pixels[-1]) >= least:
        curve = best_cut(criterion, levels.pixels).curve
        split = _classes(plain, levels.tops[:1], None if curve is None else float(curve[0]))
    elif classes is None:
        split = _threshold(plain, levels, criterion, least)
    else:
        split = _partition(plain, levels, criterion, classes, least, may_bin=settings.bins is None)
    if classes and classes.count and classes.count > occupied and split.status == "ok":
        kind = "occupied bins" if plain.grid.kind == "binned" else "values"
        split = split.noting(f"only {occupied} {kind}: all are kept")
    return split


def _threshold(plain: Levels, levels: Levels, criterion: Criterion, least: int) -> Split:
    cut = best_cut(criterion, levels.pixels, least)
    curve = None if cut.curve is None else (levels.tops[:-1], cut.curve)
    if cut.index is None:
        return Split("none", message=cut.reason, curve=curve)
    return replace(_classes(plain, levels.tops[[cut.index]], cut.score), curve=curve)


def _partition(
    plain: Levels, levels: Levels, criterion: Criterion, classes: Classes, least: int, may_bin: bool
) -> Split:
    from entropy_cli.search.partition import best_partition

    if not isinstance(criterion, ClassScores):
        raise UsageError("the method is declared additive but gives no class scores")
    count = classes.count and min(classes.count, int(np.count_nonzero(levels.pixels)))
    found = best_partition(
        criterion, levels.pixels, classes=count, prior=classes.prior or 0.0, least=least, may_bin=may_bin
    )
    if found.cuts is None:
        return Split("none", message=f"no partition into {count} classes leaves each its minimum share")
    split = _classes(plain, levels.tops[found.cuts], found.score)
    if found.bins is None:
        return split
    note = (
        f"binned {len(levels)} levels to {found.bins} to keep the search short; --bins {plain.grid.size} searches all"
    )
    return replace(split, message=note)


def _flat(summary: Summary) -> Split:
    if not summary.total:
        return Split("flat", message="no valid pixel")
    return Split("flat", message=f"every pixel is {summary.low}", counts=(summary.total,), means=(summary.low,))


def _classes(levels: Levels, thresholds: Array, score: float | None) -> Split:
    firsts = [0, *np.searchsorted(levels.tops, thresholds, side="right").tolist()]
    counts = np.add.reduceat(levels.pixels, firsts)
    offsets = np.add.reduceat(levels.pixels * levels.positions, firsts) / counts
    grid = levels.grid
    means = (grid.low / 2 + offsets * (grid.width / 2)) * 2  # halved, since the range itself may overflow
    finite = score + 0.0 if score is not None and math.isfinite(score) else None
    return Split("ok", tuple(thresholds.tolist()), finite, "", tuple(counts.tolist()), tuple(means.tolist()))


def solve_each(
    statistics: Statistics, specs: Sequence[ChosenMethod], settings: Settings, classes: Classes | None
) -> dict[str, Split]:
    """Every method's split, by its text. One that fails gets the status `error` and spoils no other."""
    splits = {}
    for spec in specs:
        started = time.perf_counter()
        try:
            split = solve(statistics, spec, settings, classes)
        except Exception as error:  # a plugin may raise anything
            split = Split("error", message=cause_of(error))
        splits[spec.text] = replace(split, seconds=time.perf_counter() - started)
    return splits
