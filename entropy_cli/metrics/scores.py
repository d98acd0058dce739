"""Scores for any number of results on one image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Bools, Number, Plane, classifier
from entropy_cli.core.records import lazy
from entropy_cli.metrics.totals import Totals, Truth, classes_of
from entropy_cli.stats.gather import Need, Sample

Scores = dict[str, Any]


class Scorer:
    """`edges` holds every threshold that cuts the image directly."""

    def __init__(self, image: Sample, edges: Sequence[Number], truth: Plane | None, invert: bool | None) -> None:
        self.image, self.plane, self.summary = image, image.plane, image.summary
        self.invert = invert  # None: the results are quantizations, not masks
        self.edges = sorted(set(edges))
        self.truth = Truth.of(truth) if truth else None

    @lazy
    def _by_value(self) -> tuple[Array, Totals]:
        """Groups in rising order, and the highest value of each."""
        summary = self.summary
        if summary.histogram is not None and not self.truth:
            return summary.histogram.levels, Totals.of_histogram(summary)
        if self.plane is None or not summary.total:
            return np.zeros(1), Totals(summary, *np.zeros((3, 1)), *np.zeros((2, 2, 1)))
        tops = [*self.edges, summary.high]
        if self.truth:  # the best threshold may be any level
            exact = summary.histogram
            tops += (exact.levels if exact else self.image.statistics([Need()]).levels(Need()).tops).tolist()
        tops = sorted(set(tops))
        sort = classifier(tuple(tops[:-1]), self.plane.dtype, np.arange(len(tops)))
        groups = self.plane.map(lambda strip: sort(strip.values), np.intp)
        return np.array(tops), Totals.of_pixels(self.plane, summary, groups.strips(), len(tops), self.truth)

    def of_cuts(self, cuts: Sequence[Number]) -> Scores:
        """For thresholds of the plane itself."""
        tops, groups = self._by_value
        classes = classes_of(tops, cuts)
        return self._scores(groups, classes, (classes > 0) != self.invert)

    def of_classes(self, classes: Plane, count: int) -> Scores:
        """For a drawn mask, or a plane of class numbers."""
        assert self.plane
        groups = Totals.of_pixels(self.plane, self.summary, classes.strips(), count, self.truth)
        return self._scores(groups, np.arange(count), np.arange(count) > 0)

    def _scores(self, groups: Totals, classes: Array, objects: Bools) -> Scores:
        scores: Scores = groups.fidelity(classes)
        if self.invert is not None:
            scores["foreground"] = float(groups.counts[objects].sum()) / max(1, self.summary.total)
        return scores | (groups.agreement(objects) if self.truth else {})

    def best_f_measure(self) -> float | None:
        return self._by_value[1].best_f_measure(bool(self.invert)) if self.truth else None
