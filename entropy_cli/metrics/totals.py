"""Scores of masks and quantizations.

Pixels are sorted once into groups that no threshold divides, and every method is then scored from the groups' totals.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat

import numpy as np

from entropy_cli.core.planes import STRIP_PIXELS, Array, Bools, Floats, Number, Plane, Strip, classifier, regroup
from entropy_cli.core.records import record
from entropy_cli.core.threads import in_order
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.summary import Summary

_DRD_RADIUS, _DRD_BLOCK = 2, 8
_VOID = 2  # beside background and object: pixels that the truth does not label, and that are not scored


@record
class Truth:
    objects: Plane
    distortion: Plane  # what getting each pixel wrong adds to DRD
    mixed_blocks: int

    @staticmethod
    def of(objects: Plane) -> Truth:
        return Truth(objects, objects.map(_distortion, np.float32, _DRD_RADIUS).cached(), _mixed_blocks(objects))


def _distortion(truth: Strip) -> Array:
    """The weight of the neighbours that agree with the pixel; weights fall with distance and add up to 1."""
    import cv2

    distance = np.hypot(*np.mgrid[-_DRD_RADIUS : _DRD_RADIUS + 1, -_DRD_RADIUS : _DRD_RADIUS + 1])
    weights = np.divide(1, distance, out=np.zeros_like(distance), where=distance > 0)
    weights /= weights.sum()
    near = [
        cv2.filter2D(side.view(np.uint8), cv2.CV_32F, weights, borderType=cv2.BORDER_CONSTANT)
        for side in (truth.values, ~truth.values)
    ]
    return np.where(truth.values, *near)


def _mixed_blocks(objects: Plane) -> int:
    """DRD's divisor: the complete 8x8 blocks that hold both object and background."""
    total, across = 0, objects.shape[1] // _DRD_BLOCK
    for rows in regroup((strip.values for strip in objects.strips()), 32 * _DRD_BLOCK):
        down = len(rows) // _DRD_BLOCK
        blocks = rows[: down * _DRD_BLOCK, : across * _DRD_BLOCK].reshape(down, _DRD_BLOCK, across, _DRD_BLOCK)
        total += int(np.count_nonzero(blocks.any(axis=(1, 3)) & ~blocks.all(axis=(1, 3))))
    return total


@record
class Totals:
    """Per group: the pixels, and their summed values and squares as shares of the image's range.

    With truth, `by_truth` holds the pixels and `distortion` their DRD weights, each for background and for objects.
    """

    summary: Summary
    counts: Array
    sums: Floats
    squares: Floats
    by_truth: Array | None = None
    distortion: Floats | None = None
    mixed_blocks: int = 0

    @staticmethod
    def of_histogram(summary: Summary) -> Totals:
        """A group for each value."""
        assert summary.histogram is not None
        counts, x = summary.histogram.whole_counts, _scaler(summary)(summary.histogram.levels)
        return Totals(summary, counts, counts * x, counts * x * x)

    @staticmethod
    def of_pixels(plane: Plane, summary: Summary, groups: Iterable[Strip], size: int, truth: Truth | None) -> Totals:
        """`groups` gives each pixel's group, from 0 to `size` - 1."""
        scale = _scaler(summary)
        known: Iterator[tuple[Strip, Strip] | None] = (
            zip(truth.objects.strips(), truth.distortion.strips(), strict=True) if truth else repeat(None)
        )

        def of_strip(parts: tuple[Strip, Strip, tuple[Strip, Strip] | None]) -> Floats:
            (strip, group, truths), totals = parts, np.zeros((4, 3 * size))
            index, values = strip.select(group.values).astype(np.intp), strip.select(strip.values)
            if truths:
                kinds = Strip(truths[0].values.view(np.uint8), truths[0].valid).filled(_VOID)
                index += strip.select(kinds).astype(np.intp) * size
                totals[3] = np.bincount(index, strip.select(truths[1].values), 3 * size)
            if values.dtype == np.uint8 and size <= 256:  # counting each value is much faster than adding them up
                used = int(index.max(initial=0)) + 1
                x, by_value = scale(np.arange(256)), np.bincount(index * 256 + values, minlength=256 * used)
                totals[:3, :used] = [(by_value.reshape(-1, 256) * weights).sum(axis=1) for weights in (1, x, x * x)]
            else:
                x = scale(values)
                totals[:3] = [np.bincount(index, weights, 3 * size) for weights in (None, x, x * x)]
            return totals

        strips = zip(plane.strips(), groups, known, strict=False)
        totals = sum(in_order(of_strip, strips, STRIP_PIXELS), np.zeros((4, 3 * size)))
        counts, sums, squares, distortion = totals.reshape(4, 3, size)
        with_truth = (counts[:_VOID], distortion[:_VOID], truth.mixed_blocks) if truth else ()
        return Totals(summary, counts.sum(axis=0), sums.sum(axis=0), squares.sum(axis=0), *with_truth)

    def fidelity(self, classes: Array) -> dict[str, float | None]:
        """How well the class means stand for the image, given each group's class."""
        summary = self.summary
        if not summary.total:
            return {"psnr": None, "uniformity": None}
        counts, sums, squares = (np.bincount(classes, column) for column in (self.counts, self.sums, self.squares))
        scatter = squares - sums * sums / np.maximum(counts, 1)
        error = float(scatter[scatter > 1e-13 * squares].sum()) / summary.total  # the rest is rounding
        black, white = summary.limits
        in_range = black <= summary.low and summary.high <= white
        headroom = math.log10(white - black) - math.log10(summary.high - summary.low) if in_range and error else 0.0
        return {"psnr": 20 * headroom - 10 * math.log10(error) if error else math.inf, "uniformity": 1 - 2 * error}

    def agreement(self, chosen: Bools) -> dict[str, float]:
        """How well the mask of the chosen groups matches the truth. 0 / 0 is 1 if both are empty, and else 0."""
        assert self.by_truth is not None and self.distortion is not None
        (false_alarms, hits), misses = self.by_truth[:, chosen].sum(axis=1), self.by_truth[1, ~chosen].sum()
        wrong = false_alarms + misses

        def ratio(part: float, whole: float) -> float:
            return float(part / whole) if whole else float(not wrong)

        return {
            "f_measure": ratio(2 * hits, 2 * hits + wrong),
            "precision": ratio(hits, hits + false_alarms),
            "recall": ratio(hits, hits + misses),
            "iou": ratio(hits, hits + wrong),
            "misclassification": float(wrong) / max(1, float(self.by_truth.sum())),
            "drd": float(self.distortion[0, chosen].sum() + self.distortion[1, ~chosen].sum())
            / max(1, self.mixed_blocks),
        }

    def best_f_measure(self, invert: bool) -> float:
        """The most that any one threshold scores, for groups in rising order."""
        assert self.by_truth is not None
        false_alarms, hits = np.cumsum(self.by_truth if invert else self.by_truth[:, ::-1], axis=1)
        return float((2 * hits / np.maximum(hits + false_alarms + hits[-1], 1)).max()) if hits[-1] else 1.0


def _scaler(summary: Summary) -> Callable[[Array], Floats]:
    if summary.low == summary.high:
        return lambda values: np.zeros(values.shape)
    grid = Grid.of(summary)
    span = (
        summary.high / grid.width - summary.low / grid.width
        if not summary.whole
        else (summary.high - summary.low) / grid.width
    )
    return lambda values: grid.positions(values) / span


def classes_of(tops: Array, thresholds: Sequence[Number]) -> Array:
    """The class of each group, from the highest value that the group can hold."""
    return classifier(tuple(thresholds), tops.dtype, np.arange(len(thresholds) + 1))(tops)
