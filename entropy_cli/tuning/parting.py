"""The search for the way to part objects, one choice at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.core.settings import Settings
from entropy_cli.tuning.agreement import sure_gain
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.trials import Trials

_AREAS = (None, 5, 10, 20, 40, 80, 150, 300, 600, 1200)
_LEAST_AREA = 0.4  # of any example's median: a higher limit may suit three images, but hardly the next
_SEAM_SCALES = (0.7, 1.35)  # of the true objects' thickness, which is tried too if either wins
_CHOICE_COST = 1.0  # in points of object F1, for any but the default way to split

Move = Callable[[Settings], Iterable[Settings]]


def best_parting(
    trials: Trials,
    examples: Sequence[Example],
    brief: Brief,
    masks: Sequence[Settings],
    cost: Callable[[Settings], float],
    moved: Move,
    margin: float = 0,
) -> Settings:
    """From the settings of some good `masks`, of which the first must be beaten by the `margin`.

    `moved` gives settings with other thresholds.
    """
    given, (area, thickness) = brief.given, _usual_object(examples)
    areas = [one for one in _AREAS if (one or 0) <= min(_LEAST_AREA * area, given.max_area or math.inf)]
    has_cores = bool(examples[0].model)

    def ways(settings: Settings) -> Iterable[Settings]:
        start = replace(settings, split=True, split_scale=given.split_scale, split_by=given.split_by)
        if not (has_cores and given.split_scale):
            yield start
        for share in _SEAM_SCALES:
            yield brief.changed(start, split_by="seams", split_scale=max(1, round(share * thickness)))
        if has_cores:
            yield brief.changed(start, split_by="shape")
        if not (given.split_by or given.split_scale):
            yield settings

    def others(settings: Settings) -> Iterable[Settings]:
        yield brief.changed(settings, fill_holes=not settings.fill_holes)
        if settings.split_by == "seams":
            yield brief.changed(settings, split_scale=thickness)

    def gains(candidates: list[Settings]) -> Floats:
        scores = np.array([[one.f_measure for one in own] for own in trials.counts([usual, *candidates], examples)])
        return sure_gain(scores[1:] - scores[0])

    def best_of(candidates: Iterable[Settings]) -> Settings:
        limited = list(dict.fromkeys(brief.changed(one, min_area=least) for one in candidates for least in areas))
        costs = [cost(one) + _CHOICE_COST * (bool(one.split_by) or not one.splits) for one in limited]
        return limited[np.argmax(gains(limited) - costs)]

    usual = brief.changed(next(iter(ways(masks[0]))), fill_holes=True)
    best = best_of([usual, *(one for mask in masks for one in ways(mask))])
    for move in (others, moved):
        best = best_of([best, *move(best)])
    return usual if margin and gains([best])[0] < margin else best


def _usual_object(examples: Sequence[Example]) -> tuple[float, int]:
    """The lowest of the examples' median areas, and the true objects' median thickness."""
    sizes = [one.objects.sizes for one in examples if len(one.objects.sizes[0])]
    if not sizes:
        return 0, 1
    thickness = 2 * np.median(np.concatenate([depths for _, depths in sizes]))
    return min(float(np.median(areas)) for areas, _ in sizes), max(1, round(thickness))
