"""Scoring any number of masks or quantizations of one image, against the image and against its truth."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Bools, Number, Plane, make_classifier
from entropy_cli.core.records import lazy
from entropy_cli.metrics.totals import GroupTotals, TruthMask, classify_values
from entropy_cli.stats.gather import ImageValues, StatisticsRequest

Scores = dict[str, Any]  # by the name of the column


class Scorer:
    """Scores the results of many methods on one image, reading its pixels once for all the plain thresholds.

    `thresholds` must hold every threshold of the image's values that will be scored. `truth` is a boolean plane of the
    true objects, if they are known. `invert` says whether the objects are dark, and is None for quantizations.
    """

    def __init__(
        self, image: ImageValues, thresholds: Sequence[Number], truth: Plane | None, invert: bool | None
    ) -> None:
        self.image, self.plane, self.summary = image, image.plane, image.summary
        self.invert = invert  # None: the results are quantizations, not masks
        self.sorted_thresholds = sorted(set(thresholds))
        self.truth = TruthMask.from_plane(truth) if truth else None

    @lazy
    def _value_groups(self) -> tuple[Array, GroupTotals]:
        """The pixels grouped into ranges of value that no scored threshold divides.

        It is each range's highest value, in rising order, and the ranges' pixel counts, sums and overlap with the
        truth.
        """
        summary = self.summary
        if summary.histogram is not None and not self.truth:
            return summary.histogram.levels, GroupTotals.from_histogram(summary)
        if self.plane is None or not summary.total:
            return np.zeros(1), GroupTotals(summary, *np.zeros((3, 1)), *np.zeros((2, 2, 1)))
        tops = [*self.sorted_thresholds, summary.high]
        if self.truth:  # the best threshold may be any level
            histogram = summary.histogram
            level_tops = (
                histogram.levels
                if histogram
                else self.image.gather_statistics([StatisticsRequest()]).make_levels(StatisticsRequest()).tops
            )
            tops += level_tops.tolist()
        tops = sorted(set(tops))
        find_groups = make_classifier(tuple(tops[:-1]), self.plane.dtype, np.arange(len(tops)))
        groups = self.plane.map(lambda strip: find_groups(strip.values), np.intp)
        return np.array(tops), GroupTotals.from_pixels(self.plane, summary, groups.strips(), len(tops), self.truth)

    def score_thresholds(self, thresholds: Sequence[Number]) -> Scores:
        """Return the scores of the classes into which these thresholds divide the image's values.

        They are by name: `psnr`, `uniformity`, `foreground` for a mask, and with a truth the F-measure and its kin.
        """
        tops, groups = self._value_groups
        classes = classify_values(tops, thresholds)
        return self._score_groups(groups, classes, (classes > 0) != self.invert)

    def score_classes(self, classes: Plane, class_count: int) -> Scores:
        """Return the scores of a boolean mask, or of a plane of class numbers from 0 to `class_count` - 1.

        They are by name: `psnr`, `uniformity`, `foreground` for a mask, and with a truth the F-measure and its kin.
        """
        assert self.plane
        groups = GroupTotals.from_pixels(self.plane, self.summary, classes.strips(), class_count, self.truth)
        return self._score_groups(groups, np.arange(class_count), np.arange(class_count) > 0)

    def _score_groups(self, groups: GroupTotals, classes: Array, is_object: Bools) -> Scores:
        """Return a segmentation's scores by name, from totals over groups of pixels that each lie in a single class.

        `classes` and `is_object` give each group's class, and whether that is foreground. They are `psnr` and
        `uniformity`, `foreground` for a mask, and the measures of agreement if there is a truth.
        """
        scores: Scores = groups.score_fidelity(classes)
        if self.invert is not None:
            scores["foreground"] = float(groups.counts[is_object].sum()) / max(1, self.summary.total)
        return scores | (groups.score_agreement(is_object) if self.truth else {})

    def find_best_f_measure(self) -> float | None:
        """Return the highest F-measure that any single threshold reaches, or None without a truth."""
        return self._value_groups[1].find_best_f_measure(bool(self.invert)) if self.truth else None
