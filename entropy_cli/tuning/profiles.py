"""A filtered image in a few thousand numbers, which score any threshold on it at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.methods.solution import Solution
from entropy_cli.methods.solve import kept_threshold, try_solving
from entropy_cli.methods.steering import no_contrast
from entropy_cli.stats.gather import Sample
from entropy_cli.tuning.agreement import Agreement

_PIXELS, _RANKS, _BINS = 1 << 16, 1 << 12, 1024


@record
class Ranked:
    """Some pixels, by values at evenly spaced ranks."""

    values: Floats
    count: float

    @staticmethod
    def of(values: Array, stands_for: int) -> Ranked:
        ordered, kept = np.sort(values), min(len(values), _RANKS)
        ranks = ((np.arange(kept) + 0.5) * len(values) / max(kept, 1)).astype(np.intp)
        return Ranked(ordered[ranks].astype(np.float64), stands_for)

    def in_mask(self, thresholds: Floats, invert: bool) -> Floats:
        below = np.searchsorted(self.values, thresholds, side="right") / max(len(self.values), 1)
        return self.count * (below if invert else 1 - below)


@record
class Profile:
    objects: Ranked
    background: Ranked
    everything: Ranked
    invert: bool
    origin: Number  # from which a factor measures
    thresholds: Floats  # of the cuts that were asked for; NaN where there is none

    @staticmethod
    def of(image: Plane, labels: Plane, settings: Settings, cuts: Sequence[Settings]) -> Profile:
        parts: list[list[Array]] = [[], [], []]
        counts = np.zeros(3, int)
        labelled_pixels = sum(strip.select(strip.values).size for strip in labels.strips())
        steps = [_step(pixels, image.shape[1]) for pixels in (labelled_pixels, labelled_pixels, math.prod(image.shape))]
        for strip, labelled in zip(image.strips(), labels.strips(), strict=True):
            valid = True if strip.valid is None else strip.valid
            groups = (strip.values[where & valid] for where in (labelled.filled(False), ~labelled.filled(True)))
            for kind, values in enumerate((*groups, strip.select(strip.values))):
                counts[kind] += len(values)
                parts[kind].append(values[:: steps[kind]].copy())
        samples = [np.concatenate(part) for part in parts]
        objects, background, everything = map(Ranked.of, samples, counts.tolist())
        thresholds = _thresholds(
            Sample(replace(Plane.of(samples[2][None]), limits=image.limits)), cuts, settings.invert
        )
        return Profile(
            objects, background, everything, settings.invert, no_contrast(image.limits, settings), thresholds
        )

    def agreement(self, thresholds: Floats) -> Agreement:
        """A method that finds no threshold gives an empty mask."""
        cuts = np.where(np.isnan(thresholds), -np.inf if self.invert else np.inf, thresholds)
        found, false, inside = (
            part.in_mask(cuts, self.invert) for part in (self.objects, self.background, self.everything)
        )
        return Agreement(
            found, false, self.objects.count, self.background.count, inside / max(self.everything.count, 1)
        )

    def moved(self, factors: Sequence[float]) -> Floats:
        """The thresholds by cut and factor."""
        return self.origin + np.multiply.outer(self.thresholds - self.origin, factors)


def _step(pixels: int, width: int) -> int:
    step = pixels // _PIXELS + 1
    while math.gcd(step, width) > 1:  # or the same few columns would be sampled in every row
        step += 1
    return step


def _thresholds(sample: Sample, cuts: Sequence[Settings], invert: bool) -> Floats:
    @cache
    def partition(methods: tuple[str, ...], classes: int | None) -> Solution:
        settings = Settings(methods=methods, levels=classes, bins=_BINS)
        (chosen,) = chosen_methods(settings)
        return try_solving(sample.statistics([chosen.need(_BINS)]), chosen, settings)

    def threshold(cut: Settings) -> Number:
        solution = partition(cut.methods, cut.classes)
        if solution.thresholds:
            return kept_threshold(solution.thresholds, cut.keep, invert)
        return solution.dividing_value(sample.summary.limits) if solution.status == "flat" else np.nan

    return np.array(list(map(threshold, cuts)), np.float64)
