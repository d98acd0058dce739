"""Scoring and previewing all methods' results on one plane."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip
from entropy_cli.measurement.cells import Cells, Truth, classes_of
from entropy_cli.methods.solve import DRAWABLE, Split
from entropy_cli.pipeline.paint import classifier
from entropy_cli.report.preview import LEFT_OUT, Preview, Tile, display_range, thumbnail, to_gray
from entropy_cli.segment import Prepared, dividing_value
from entropy_cli.stats.gather import Need, measure
from entropy_cli.stats.summary import Summary

Scores = dict[str, Any]


class Judge:
    """Scores for the results on one plane, or on one histogram. `edges` holds every threshold that cuts it directly."""

    def __init__(
        self,
        plane: Plane | None,
        summary: Summary,
        edges: Sequence[Number],
        truth: Plane | None,
        invert: bool | None,
    ) -> None:
        self.plane, self.summary = plane, summary
        self.invert = invert  # None: the results are quantizations, not masks
        self.edges = sorted(set(edges))
        self.truth = Truth.of(truth) if truth else None

    @cached_property
    def _by_value(self) -> tuple[Array, Cells]:
        """Cells in rising order, and the highest value of each."""
        summary = self.summary
        if summary.histogram is not None and not self.truth:
            return summary.histogram.levels, Cells.of_histogram(summary)
        if self.plane is None or not summary.total:
            return np.zeros(1), Cells(summary, *np.zeros((3, 1)), *np.zeros((2, 2, 1)))
        tops = [*self.edges, summary.high]
        if self.truth:  # the best threshold may be any level
            exact = summary.histogram
            tops += (exact.levels if exact else measure([self.plane], summary, [Need()]).levels(Need()).tops).tolist()
        tops = sorted(set(tops))
        sort = classifier(tuple(tops[:-1]), self.plane.dtype, np.arange(len(tops)))
        cells = self.plane.map(lambda strip: sort(strip.values), np.intp)
        return np.array(tops), Cells.of_pixels(self.plane, summary, cells.strips(), len(tops), self.truth)

    def of_cut(self, split: Split) -> Scores:
        """For thresholds of the plane itself."""
        tops, cells = self._by_value
        classes = classes_of(tops, cuts_of(split, self.summary, self.invert is not None))
        return self._scores(cells, classes, (classes > 0) != self.invert)

    def of_classes(self, classes: Plane, count: int) -> Scores:
        """For a drawn mask, or a plane of class numbers."""
        assert self.plane
        cells = Cells.of_pixels(self.plane, self.summary, classes.strips(), count, self.truth)
        return self._scores(cells, np.arange(count), np.arange(count) > 0)

    def _scores(self, cells: Cells, classes: Array, objects: Bools) -> Scores:
        scores: Scores = cells.fidelity(classes)
        if self.invert is not None:
            scores["foreground"] = float(cells.counts[objects].sum()) / max(1, self.summary.total)
        return scores | (cells.agreement(objects) if self.truth else {})

    def best_f_measure(self) -> float | None:
        return self._by_value[1].best_f_measure(bool(self.invert)) if self.truth else None


def cuts_of(split: Split, summary: Summary, as_mask: bool) -> tuple[Number, ...]:
    return (dividing_value(split, summary.limits),) if as_mask else split.thresholds


def drawn_classes(prepared: Prepared, split: Split, as_mask: bool) -> Plane:
    """Each pixel's class, for a result that is not a plain cut of the image."""
    if as_mask:
        return prepared.draw(split).cached()
    sort = classifier(split.thresholds, prepared.plane.dtype, np.arange(len(split.thresholds) + 1, dtype=np.int32))
    return prepared.plane.map(lambda strip: sort(strip.values), np.int32).cached()


class Painter:
    """Fills a preview with the results that a judge scores."""

    def __init__(self, judge: Judge, title: str, side: int) -> None:
        self.judge, self.side, self.preview = judge, side, Preview(title)
        if judge.plane is not None:
            self.small = thumbnail(judge.plane, side)
            self.shown = display_range(self.small)
            self.preview.size, self.preview.original = judge.plane.shape[::-1], to_gray(self.small.filled(), self.shown)
            self.preview.truth = thumbnail(judge.truth.objects, side).values if judge.truth else None

    @cached_property
    def _shared_layer(self) -> int:
        ranks = classifier(tuple(self.judge.edges), self.small.values.dtype, np.arange(len(self.judge.edges) + 1))
        return self.preview.add_layer(Strip(ranks(self.small.values), self.small.valid))

    def add(self, row: Mapping[str, Any], split: Split, drawn: Plane | None, on_image: bool) -> None:
        judge, layer, shades = self.judge, None, np.zeros(0, np.uint8)
        if judge.plane is not None and split.status in DRAWABLE:
            cuts = cuts_of(split, judge.summary, judge.invert is not None)
            if judge.invert is None:
                shades = to_gray(np.array(split.means or [0]), self.shown)
            else:
                shades = np.array([255, 0] if judge.invert and drawn is None else [0, 255], np.uint8)
            if drawn is None and len(judge.edges) < LEFT_OUT:
                layer, shades = self._shared_layer, shades[np.searchsorted(cuts, [*judge.edges, np.inf])]
            else:
                small = (
                    thumbnail(drawn, self.side)
                    if drawn
                    else Strip(classes_of(self.small.values, cuts), self.small.valid)
                )
                grays = np.minimum(shades.take(small.values.astype(np.intp)), LEFT_OUT - 1)
                layer, shades = self.preview.add_layer(Strip(grays, small.valid)), np.arange(LEFT_OUT, dtype=np.uint8)
                if judge.invert is not None:
                    shades = np.array([0, 255], np.uint8)
        self.preview.tiles.append(Tile(row, layer, shades, split.curve, on_image))
