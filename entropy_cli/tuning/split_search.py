"""The search for the way to split objects, one choice at a time. Scores and costs are in points of object F1."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.core.settings import Settings
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.scores import compute_cautious_mean, score_objects
from entropy_cli.tuning.trials import Trials, describe_settings

_log = logging.getLogger(__name__)

_MIN_AREAS = (None, 5, 10, 20, 40, 80, 150, 300, 600, 1200)  # pixels
_MAX_MIN_AREA = 0.4  # of any example's median area: a higher limit may suit three images, but hardly the next
_SEAM_SCALES = (0.7, 1.35)  # times the labelled objects' thickness, which is tried too if either wins
_SPLIT_METHOD_COST = 1.0  # for any but the default way to split


class SplitSearch:
    """One search on examples whose labels number the objects. `compute_cost` says what a candidate must gain."""

    def __init__(
        self,
        trials: Trials,
        examples: Sequence[Example],
        options: TuningOptions,
        compute_cost: Callable[[Settings], float],
    ) -> None:
        self.trials, self.examples, self.options, self.compute_cost = trials, examples, options, compute_cost
        area, self.thickness = _measure_typical_object(examples)
        highest = min(_MAX_MIN_AREA * area, options.settings.max_area or math.inf)
        self.min_areas = [min_area for min_area in _MIN_AREAS if (min_area or 0) <= highest]
        self.has_model_seeds = bool(examples[0].model and examples[0].model.seed_planes)

    def find_best(
        self, masks: Sequence[Settings], list_thresholds: Callable[[Settings], Iterable[Settings]], margin: float = 0
    ) -> Settings:
        """Return the settings whose split objects best match the labelled ones, by object F1 less penalties.

        `masks` are settings that give good masks. The first of them, split in the default way, must be beaten by
        `margin` points. `list_thresholds` returns copies of some settings with other thresholds to try.
        """
        default = self.options.vary(next(self._list_split_methods(masks[0])), fill_holes=True)
        best = self._choose([default, *(way for mask in masks for way in self._list_split_methods(mask))], default)
        for list_variations in (self._list_refinements, list_thresholds):
            best = self._choose([best, *list_variations(best)], default)
        if margin and (gain := self._measure_gains([best], default)[0]) < margin:
            _log.debug("kept %s, since the best gains only %.1f over it", describe_settings(default), gain)
            return default
        return best

    def _list_split_methods(self, mask: Settings) -> Iterator[Settings]:
        """Yield the settings `mask` with each way to split touching objects that the user allows.

        The default way comes first, and no splitting at all last.
        """
        fixed, vary = self.options.settings, self.options.vary
        default = replace(mask, split=True, split_scale=fixed.split_scale, split_by=fixed.split_by)
        if not (self.has_model_seeds and fixed.split_scale):
            yield default
        for scale in _SEAM_SCALES:
            yield vary(default, split_by="seams", split_scale=max(1, round(scale * self.thickness)))
        if self.has_model_seeds:
            yield vary(default, split_by="shape")
        if not (fixed.split_by or fixed.split_scale):
            yield mask

    def _list_refinements(self, settings: Settings) -> Iterator[Settings]:
        """Yield small variations of the settings to try: first, with `--fill-holes` toggled.

        If they split by seams, also with `--split-scale` at the labelled objects' median thickness.
        """
        yield self.options.vary(settings, fill_holes=not settings.fill_holes)
        if settings.split_by == "seams":
            yield self.options.vary(settings, split_scale=self.thickness)

    def _choose(self, candidates: Sequence[Settings], default: Settings) -> Settings:
        """Try each candidate with each `--min-area`, and return the settings with the best object F1 less penalties.

        The F1 is measured as a gain over that of `default`.
        """
        limited = (self.options.vary(way, min_area=min_area) for way in candidates for min_area in self.min_areas)
        ways = list(dict.fromkeys(limited))
        costs = [self.compute_cost(way) + _SPLIT_METHOD_COST * (bool(way.split_by) or not way.splits) for way in ways]
        gains = self._measure_gains(ways, default)
        best = np.argmax(gains - costs)
        message = "of %d ways to count, %s leads with a gain of %.1f at a cost of %.1f"
        _log.debug(message, len(ways), describe_settings(ways[best]), gains[best], costs[best])
        return ways[best]

    def _measure_gains(self, candidates: Sequence[Settings], default: Settings) -> Floats:
        """Return each candidate's mean gain in object F1 over the `default` settings, less one standard error."""
        clamped = self.trials.clamp_if_scored([default, *candidates], self.examples)
        scores = np.array([score_objects(row).values for row in self.trials.count_objects(clamped, self.examples)])
        return compute_cautious_mean(scores[1:] - scores[0])


def _measure_typical_object(examples: Sequence[Example]) -> tuple[float, int]:
    """Return the lowest of the examples' median object areas, and all objects' median thickness; both in pixels."""
    sizes = [example.labels.object_sizes for example in examples if len(example.labels.object_sizes.areas)]
    if not sizes:
        return 0, 1
    thickness = 2 * np.median(np.concatenate([depths for _, depths in sizes]))
    return min(float(np.median(areas)) for areas, _ in sizes), max(1, round(thickness))
