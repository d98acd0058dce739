"""Totals over groups of pixels, from which masks and quantizations are scored.

Pixels are sorted once into *groups* that no threshold divides, and every method is then scored from the groups' totals.
DRD is the distance-reciprocal distortion of the DIBCO contests, which weighs each wrong pixel by its surroundings.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat

import numpy as np

from entropy_cli.core.planes import (
    STRIP_PIXELS,
    Array,
    Bools,
    Floats,
    Number,
    Plane,
    Strip,
    make_classifier,
    regroup_rows,
)
from entropy_cli.core.records import record
from entropy_cli.core.threads import map_in_threads
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.summary import ValueSummary

_DRD_RADIUS_PIXELS = 2  # DRD weighs the 5 x 5 pixels around a wrong pixel
_DRD_BLOCK_PIXELS = 8  # the side of the blocks that DRD's divisor counts
_UNLABELLED = (
    2  # beside 0 for background and 1 for object: pixels that the truth does not label, and that are not scored
)


@record
class TruthMask:
    """The true mask of an image, with what DRD needs to know about it."""

    objects: Plane  # booleans; a pixel that is masked here is unlabelled
    distortion: Plane  # what getting each pixel wrong adds to DRD
    mixed_blocks: int  # DRD's divisor: the blocks that hold both object and background

    @staticmethod
    def from_plane(objects: Plane) -> TruthMask:
        """Wrap a boolean ground-truth mask with the weights and divisor of the distance-reciprocal distortion (DRD)."""
        return TruthMask(
            objects,
            objects.map(_compute_drd_weights, np.float32, _DRD_RADIUS_PIXELS).cached(),
            _count_mixed_blocks(objects),
        )


def _compute_drd_weights(truth: Strip) -> Array:
    """Return what getting each pixel of a true mask wrong adds to the distance-reciprocal distortion, from 0 to 1.

    That is the weight of the neighbours that agree with the pixel. The weights fall with distance and add up to 1.
    """
    import cv2

    distance = np.hypot(
        *np.mgrid[-_DRD_RADIUS_PIXELS : _DRD_RADIUS_PIXELS + 1, -_DRD_RADIUS_PIXELS : _DRD_RADIUS_PIXELS + 1]
    )
    weights = np.divide(1, distance, out=np.zeros_like(distance), where=distance > 0)
    weights /= weights.sum()
    neighbour_weights = [
        cv2.filter2D(side.view(np.uint8), cv2.CV_32F, weights, borderType=cv2.BORDER_CONSTANT)
        for side in (truth.values, ~truth.values)
    ]
    return np.where(truth.values, *neighbour_weights)


def _count_mixed_blocks(objects: Plane) -> int:
    """Return the number of complete 8 x 8 blocks of a mask that hold both object and background.

    It is the divisor of the distance-reciprocal distortion (DRD).
    """
    total, across = 0, objects.shape[1] // _DRD_BLOCK_PIXELS
    for rows in regroup_rows((strip.values for strip in objects.strips()), 32 * _DRD_BLOCK_PIXELS):
        down = len(rows) // _DRD_BLOCK_PIXELS
        blocks = rows[: down * _DRD_BLOCK_PIXELS, : across * _DRD_BLOCK_PIXELS].reshape(
            down, _DRD_BLOCK_PIXELS, across, _DRD_BLOCK_PIXELS
        )
        total += int(np.count_nonzero(blocks.any(axis=(1, 3)) & ~blocks.all(axis=(1, 3))))
    return total


@record
class GroupTotals:
    """Totals over the valid pixels of each group, in arrays whose last axis is the groups.

    Values are scaled to run from 0 to 1 over the image's range. The last three fields are set only if there is a truth.
    """

    summary: ValueSummary  # of the whole image
    counts: Array  # the number of pixels
    sums: Floats  # of their scaled values
    squares: Floats  # the sum of those values' squares
    by_truth: Array | None = None  # (2, groups): the number of pixels that are truly background, and truly object
    distortion: Floats | None = None  # (2, groups): the summed DRD weights of the same pixels
    mixed_blocks: int = 0  # DRD's divisor

    @staticmethod
    def from_histogram(summary: ValueSummary) -> GroupTotals:
        """Return the pixel count, sum and sum of squares for each value in an image's exact histogram.

        Values are scaled from 0 to 1 over the image's range.
        """
        assert summary.histogram is not None
        counts, x = summary.histogram.whole_counts, _make_scaler(summary)(summary.histogram.levels)
        return GroupTotals(summary, counts, counts * x, counts * x * x)

    @staticmethod
    def from_pixels(
        plane: Plane, summary: ValueSummary, groups: Iterable[Strip], group_count: int, truth: TruthMask | None
    ) -> GroupTotals:
        """Read an image and return, for each group of its valid pixels, their count, sum and sum of squares.

        With a `truth`, each group's overlap with it is counted too. `summary` gives the range that is scaled to 0 to 1.
        `groups` has a strip for each of the plane's, which gives every pixel's group, from 0 to `group_count` - 1.
        """
        scale = _make_scaler(summary)
        truth_strips: Iterator[tuple[Strip, Strip] | None] = (
            zip(truth.objects.strips(), truth.distortion.strips(), strict=True) if truth else repeat(None)
        )

        def sum_strip(parts: tuple[Strip, Strip, tuple[Strip, Strip] | None]) -> Floats:
            """Return sums over each group of pixels in a strip of rows, in the shape (4, 3 * groups).

            `parts` is the strip, its pixels' group numbers, and its true mask with the weights of the
            distance-reciprocal distortion (DRD), or None. The four rows hold counts, sums, squares and DRD weights. The
            columns hold all the groups three times: for true background (or no truth), for true objects, and for
            unlabelled pixels.
            """
            strip, group, truths = parts
            totals = np.zeros((4, 3 * group_count))
            index, values = strip.select(group.values).astype(np.intp), strip.select(strip.values)
            if truths:
                true_classes = Strip(truths[0].values.view(np.uint8), truths[0].valid).filled(_UNLABELLED)
                index += strip.select(true_classes).astype(np.intp) * group_count
                totals[3] = np.bincount(index, strip.select(truths[1].values), 3 * group_count)
            if values.dtype == np.uint8 and group_count <= 256:
                # Counting each value is much faster than adding them up.
                used_columns = int(index.max(initial=0)) + 1
                x, by_value = scale(np.arange(256)), np.bincount(index * 256 + values, minlength=256 * used_columns)
                totals[:3, :used_columns] = [
                    (by_value.reshape(-1, 256) * weights).sum(axis=1) for weights in (1, x, x * x)
                ]
            else:
                x = scale(values)
                totals[:3] = [np.bincount(index, weights, 3 * group_count) for weights in (None, x, x * x)]
            return totals

        strips = zip(plane.strips(), groups, truth_strips, strict=False)
        totals = sum(map_in_threads(sum_strip, strips, STRIP_PIXELS), np.zeros((4, 3 * group_count)))
        counts, sums, squares, distortion = totals.reshape(4, 3, group_count)
        truth_fields = (counts[:_UNLABELLED], distortion[:_UNLABELLED], truth.mixed_blocks) if truth else ()
        return GroupTotals(summary, counts.sum(axis=0), sums.sum(axis=0), squares.sum(axis=0), *truth_fields)

    def score_fidelity(self, classes: Array) -> dict[str, float | None]:
        """Return `psnr` and `uniformity`, which say how little is lost if each pixel is replaced by its class's mean.

        `classes` gives the class of each group of pixels. Both scores are None if no pixel is valid.
        """
        summary = self.summary
        if not summary.total:
            return {"psnr": None, "uniformity": None}
        counts, sums, squares = (np.bincount(classes, column) for column in (self.counts, self.sums, self.squares))
        scatter = squares - sums * sums / np.maximum(counts, 1)
        mean_squared_error = float(scatter[scatter > 1e-13 * squares].sum()) / summary.total  # the rest is rounding
        black, white = summary.limits
        is_within_limits = black <= summary.low and summary.high <= white
        # The error is relative to the values' range, while PSNR's peak is the type's range if that holds them.
        headroom = (
            math.log10(white - black) - math.log10(summary.high - summary.low)
            if is_within_limits and mean_squared_error
            else 0.0
        )
        return {
            "psnr": 20 * headroom - 10 * math.log10(mean_squared_error) if mean_squared_error else math.inf,
            "uniformity": 1 - 2 * mean_squared_error,
        }

    def score_agreement(self, is_object: Bools) -> dict[str, float]:
        """Return the F-measure, precision, recall, IoU, misclassification and DRD of a mask against the truth.

        The mask consists of the groups where `is_object` is true.
        """
        assert self.by_truth is not None and self.distortion is not None
        false_alarms, hits = self.by_truth[:, is_object].sum(axis=1)
        misses = self.by_truth[1, ~is_object].sum()
        wrong = false_alarms + misses

        def divide(part: float, whole: float) -> float:
            """Return part / whole, where 0 / 0 is 1 if both the mask and the truth are empty, and else 0."""
            return float(part / whole) if whole else float(not wrong)

        return {
            "f_measure": divide(2 * hits, 2 * hits + wrong),
            "precision": divide(hits, hits + false_alarms),
            "recall": divide(hits, hits + misses),
            "iou": divide(hits, hits + wrong),
            "misclassification": float(wrong) / max(1, float(self.by_truth.sum())),
            "drd": float(self.distortion[0, is_object].sum() + self.distortion[1, ~is_object].sum())
            / max(1, self.mixed_blocks),
        }

    def find_best_f_measure(self, invert: bool) -> float:
        """Return the highest F-measure that any single threshold reaches, for groups in rising order of value.

        `invert` says that the objects are dark. The result is 1 if the truth has no object.
        """
        assert self.by_truth is not None
        false_alarms, hits = np.cumsum(self.by_truth if invert else self.by_truth[:, ::-1], axis=1)
        return float((2 * hits / np.maximum(hits + false_alarms + hits[-1], 1)).max()) if hits[-1] else 1.0


def _make_scaler(summary: ValueSummary) -> Callable[[Array], Floats]:
    """Return a function that maps values to floats from 0 to 1 over the summary's range; to 0 if that is one value."""
    if summary.low == summary.high:
        return lambda values: np.zeros(values.shape)
    grid = Grid.of(summary)
    span = (
        summary.high / grid.width - summary.low / grid.width
        if not summary.whole
        else (summary.high - summary.low) / grid.width
    )
    return lambda values: grid.positions(values) / span


def classify_values(values: Array, thresholds: Sequence[Number]) -> Array:
    """Return each value's class, numbered from 0: how many of the rising thresholds lie below it."""
    return make_classifier(tuple(thresholds), values.dtype, np.arange(len(thresholds) + 1))(values)
