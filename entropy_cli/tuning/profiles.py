"""A filtered, labelled image in a few thousand numbers, which score any threshold on it at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from entropy_cli.core.planes import Array, Floats, Number, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.registry import choose_methods
from entropy_cli.methods.solution import Solution
from entropy_cli.methods.solve import select_kept_threshold, try_solving
from entropy_cli.methods.steering import get_factor_origin
from entropy_cli.stats.gather import ImageValues
from entropy_cli.tuning.scores import Confusion

_SAMPLED_PIXELS = 1 << 16  # of the labelled ones, and as many of the whole image
_QUANTILE_COUNT = 1 << 12  # which gives a class's fraction in a mask to 0.025%
_BINS = 1024  # of the histogram on which the methods are run


@record
class Quantiles:
    """The distribution of some pixels' values."""

    values: Floats  # at evenly spaced ranks, rising
    pixels: float  # how many they stand for

    @staticmethod
    def from_sample(sample: Array, pixels: int) -> Quantiles:
        """Return the quantiles of a 1-D sample that stands for so many pixels."""
        count = min(len(sample), _QUANTILE_COUNT)
        ranks = ((np.arange(count) + 0.5) * len(sample) / max(count, 1)).astype(np.intp)
        return Quantiles(np.sort(sample)[ranks].astype(np.float64), pixels)

    def count_in_mask(self, thresholds: Floats, invert: bool) -> Floats:
        """Return how many of the pixels lie above each threshold, or with `invert` at or below it."""
        below = np.searchsorted(self.values, thresholds, side="right") / max(len(self.values), 1)
        return self.pixels * (below if invert else 1 - below)


@record
class Profile:
    """The values of an image's labelled classes and of all its pixels, and where some methods would cut them."""

    objects: Quantiles
    background: Quantiles
    everything: Quantiles
    invert: bool
    origin: Number  # the value from which `--factor` scales a threshold
    thresholds: Floats  # one for each of the methods; NaN where it finds none

    @staticmethod
    def from_planes(image: Plane, labels: Plane, settings: Settings, methods: Sequence[Settings]) -> Profile:
        """Summarise a labelled image by the quantiles of its classes, and the thresholds that `methods` find on it.

        `image` has already been filtered as `settings` say. Each of `methods` names a histogram method and its classes.
        """
        parts: list[list[Array]] = [[], [], []]  # of the objects, the background and everything
        counts = np.zeros(3, int)
        labelled_pixels = sum(strip.select(strip.values).size for strip in labels.strips())
        totals = labelled_pixels, labelled_pixels, math.prod(image.shape)
        steps = [_choose_sampling_step(pixels, image.shape[1]) for pixels in totals]
        for strip, labelled in zip(image.strips(), labels.strips(), strict=True):
            valid = True if strip.valid is None else strip.valid
            classes = (strip.values[where & valid] for where in (labelled.filled(False), ~labelled.filled(True)))
            for group, values in enumerate((*classes, strip.select(strip.values))):
                counts[group] += len(values)
                parts[group].append(values[:: steps[group]].copy())
        samples = [np.concatenate(part) for part in parts]
        objects, background, everything = map(Quantiles.from_sample, samples, counts.tolist())
        image_values = ImageValues(replace(Plane.of(samples[2][None]), limits=image.limits))
        thresholds = _find_thresholds(image_values, methods, settings.invert)
        origin = get_factor_origin(image.limits, settings)
        return Profile(objects, background, everything, settings.invert, origin, thresholds)

    def estimate_confusion(self, thresholds: Floats) -> Confusion:
        """Estimate the true and false positives of the mask at each of the thresholds. NaN gives an empty mask."""
        cuts = np.where(np.isnan(thresholds), -np.inf if self.invert else np.inf, thresholds)
        true_positives, false_positives, inside = (
            group.count_in_mask(cuts, self.invert) for group in (self.objects, self.background, self.everything)
        )
        mask_fraction = inside / max(self.everything.pixels, 1)
        return Confusion(true_positives, false_positives, self.objects.pixels, self.background.pixels, mask_fraction)

    def scale_thresholds(self, factors: Sequence[float]) -> Floats:
        """Return each method's threshold under each `--factor`, as (method, factor)."""
        return self.origin + np.multiply.outer(self.thresholds - self.origin, factors)


def _choose_sampling_step(pixels: int, width: int) -> int:
    """Return n such that every n-th of `pixels` makes a sample of at most `_SAMPLED_PIXELS`.

    It shares no factor with the image's `width`, so that the sample covers all columns.
    """
    step = pixels // _SAMPLED_PIXELS + 1
    while math.gcd(step, width) > 1:  # or the same few columns would be sampled in every row
        step += 1
    return step


def _find_thresholds(sample: ImageValues, methods: Sequence[Settings], invert: bool) -> Floats:
    """Return the threshold that each of the settings' methods finds on a sample; NaN where it finds none."""

    @cache
    def solve(names: tuple[str, ...], classes: int | None) -> Solution:
        """Return the thresholds by which the named method divides the sampled values into `classes` (None for two)."""
        settings = Settings(methods=names, levels=classes, bins=_BINS)
        (chosen,) = choose_methods(settings)
        return try_solving(sample.gather_statistics([chosen.make_request(_BINS)]), chosen, settings)

    def find_threshold(settings: Settings) -> Number:
        """Return the threshold of the settings' method, or of several the one that `--keep` picks; NaN if none."""
        solution = solve(settings.methods, settings.classes)
        if solution.thresholds:
            return select_kept_threshold(solution.thresholds, settings.keep, invert)
        return solution.get_mask_threshold(sample.summary.limits) if solution.status == "flat" else np.nan

    return np.array(list(map(find_threshold, methods)), np.float64)
