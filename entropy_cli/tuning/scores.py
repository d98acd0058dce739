"""How well masks and objects agree with what the user labelled. All scores are in percent.

A *negative* example has no labelled object. Finding nothing there is worth only as much as the settings do on the other
examples, so examples are scored together, by `score_masks` and `score_objects`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.cleanup.objects import is_kept
from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings


@record
class Confusion:
    """The pixel counts of one mask against an image's labels; or as arrays, of many masks against the same labels."""

    true_positives: Floats  # pixels that are labelled as objects, and in the mask
    false_positives: Floats  # pixels that are labelled as background, and in the mask
    objects: float  # all pixels that are labelled as objects
    background: float
    mask_fraction: Floats  # of the whole image, labelled or not

    @staticmethod
    def from_planes(mask: Plane, labels: Plane) -> Confusion:
        """Count the true and false positives of a boolean mask against boolean labels, valid where labelled."""
        counts = np.zeros(6)
        for predicted, labelled in zip(mask.strips(), labels.strips(), strict=True):
            inside, valid = predicted.filled(False), True if predicted.valid is None else predicted.valid
            objects, background = labelled.filled(False) & valid, ~labelled.filled(True) & valid
            parts = inside & objects, inside & background, objects, background, inside
            valid_pixels = inside.size if predicted.valid is None else np.count_nonzero(valid)
            counts += np.array([*map(np.count_nonzero, parts), valid_pixels])
        return Confusion(counts[0], counts[1], counts[2], counts[3], counts[4] / max(counts[5], 1))

    def score(self, from_strokes: bool) -> Floats:
        """Return the score that `tune` reports: the balanced accuracy on strokes, and otherwise the F-measure."""
        return self.balanced_accuracy if from_strokes else self.f_measure

    @property
    def f_measure(self) -> Floats:
        """The F-measure over the labelled pixels; 100 if neither the mask nor the labels have an object."""
        total = self.true_positives + self.false_positives + self.objects
        return np.where(total > 0, 200 * self.true_positives / np.maximum(total, 1), 100.0)

    @property
    def balanced_accuracy(self) -> Floats:
        """The mean of the recalls of objects and of background, in percent.

        It needs no fair sample of the image, which strokes that correct a mask are not.
        """
        classes = (self.true_positives, self.objects), (self.background - self.false_positives, self.background)
        recalls = [right / labelled for right, labelled in classes if labelled]
        return 100 * np.sum(recalls, axis=0) / max(len(recalls), 1)

    @property
    def extrapolated_f_measure(self) -> Floats:
        """An estimate of the F-measure over the whole image, from labels that are only typical strokes.

        Strokes cover far more of the objects than of the background. If objects are a fraction p of the image, the
        mask's fraction is p times the recall, plus (1 - p) times the false positive rate. That gives p.
        """
        false_rate = self.false_positives / max(self.background, 1)
        if not self.objects:
            return 100 * (1 - false_rate)
        recall = self.true_positives / self.objects
        p = np.maximum(self.mask_fraction - false_rate, 0) / np.maximum(recall - false_rate, 1e-9)
        p = np.minimum(p, self.objects / (self.objects + self.background))
        true_fraction = p * recall
        return 200 * true_fraction / np.maximum(true_fraction + (1 - p) * false_rate + p, 1e-9)


@record
class ObjectCounts:
    """How many objects were found on an image, how many are labelled, and how many of those match."""

    matched: int
    predicted: int
    true: int

    @property
    def f_measure(self) -> float:
        """The F1 score of the found objects against the labelled ones, in percent; 100 if there are none at all."""
        return 200 * self.matched / (self.predicted + self.true) if self.predicted + self.true else 100.0

    @property
    def count_error(self) -> float:
        """How far the number of objects that were found is off, in percent of the true number."""
        return 100 * abs(self.predicted - self.true) / max(1, self.true)


@record
class ObjectMatches:
    """Which of the objects that were found match a labelled one. Each array is indexed by the found object's label.

    With these, area limits can be tried without labelling the image again.
    """

    areas: Array
    on_border: Bools
    is_scored: Bools  # it lies mostly where the image is labelled
    is_matched: Bools
    true_count: int

    @staticmethod
    def from_planes(predicted: Plane, truth: Plane, border: Plane) -> ObjectMatches:
        """Match the objects of two label images: a pair matches if its intersection over union exceeds one half.

        So each object matches at most once. `border` is a mask of the image's border, to note which objects touch it.
        """
        found_strip, true_strip = predicted.whole(), truth.whole()
        labels = found_strip.filled()
        areas = np.bincount(labels[labels > 0], minlength=1)
        on_border = np.bincount(labels[border.whole().filled(False)], minlength=len(areas)) > 0

        # Both are compared only where the image is valid and labelled.
        found, true = Strip(labels, true_strip.valid).filled(), Strip(true_strip.filled(), found_strip.valid).filled()
        found_sizes, true_sizes = np.bincount(found[found > 0], minlength=len(areas)), np.bincount(true[true > 0])
        both = (found > 0) & (true > 0)
        pairs, overlaps = np.unique(true[both].astype(np.int64) * len(areas) + found[both], return_counts=True)
        true_labels, found_labels = np.divmod(pairs, len(areas))
        is_matched = np.zeros(len(areas), bool)
        is_matched[found_labels[3 * overlaps > found_sizes[found_labels] + true_sizes[true_labels]]] = True
        is_scored = (2 * found_sizes > areas) | is_matched
        return ObjectMatches(areas, on_border, is_scored, is_matched, int(np.count_nonzero(true_sizes)))

    def count(self, settings: Settings) -> ObjectCounts:
        """Count the matched, found and true objects, after the area limits and `--clear-border` filter those found."""
        kept = is_kept(self.areas, self.on_border, settings) & self.is_scored
        return ObjectCounts(int(np.count_nonzero(kept & self.is_matched)), int(np.count_nonzero(kept)), self.true_count)


@record
class Scores:
    """How well some settings do, with a number for each example."""

    values: Floats  # the F-measure of pixels, the object F1, or the balanced accuracy on strokes
    count_errors: Floats | None = None  # if objects are counted

    @property
    def mean(self) -> float:
        """The mean score over the examples."""
        return float(self.values.mean())


def score_masks(confusions: Sequence[Confusion], from_strokes: bool, extrapolates: bool = False) -> Floats:
    """Return the score of each example's mask, or of each of its many masks, as (example, ...).

    `confusions` has an entry for each example. With `extrapolates`, strokes are scored by the F-measure that they
    suggest for the whole image, and not by their balanced accuracy.
    """
    is_extrapolated = from_strokes and extrapolates
    scores = np.array([c.extrapolated_f_measure if is_extrapolated else c.score(from_strokes) for c in confusions])
    objects = np.array([confusion.objects for confusion in confusions])
    if from_strokes:  # where a negative example's score is the percentage of its strokes that stay background
        return _score_negatives(scores, objects > 0, scores / 100)
    false_pixels = np.array([confusion.false_positives for confusion in confusions])
    return _score_negatives(scores, objects > 0, _measure_emptiness(false_pixels, objects))


def score_objects(counts: Sequence[ObjectCounts]) -> Scores:
    """Return each example's object F1 and the error of its count. `counts` has an entry for each example."""
    scores, errors = np.array([c.f_measure for c in counts]), np.array([c.count_error for c in counts])
    predicted, true = np.array([c.predicted for c in counts]), np.array([c.true for c in counts])
    return Scores(_score_negatives(scores, true > 0, _measure_emptiness(predicted, true)), errors)


def _measure_emptiness(false_amounts: Floats, true_amounts: Floats) -> Floats:
    """Return 1 where nothing false was marked, falling to 1/2 where it is as much as an example's objects usually are.

    `false_amounts` is (example, ...) and `true_amounts` is (example,); both count pixels, or both objects.
    """
    usual_amount = max(float(true_amounts.sum()), 1) / max(int(np.count_nonzero(true_amounts)), 1)
    return usual_amount / (usual_amount + false_amounts)


def _score_negatives(scores: Floats, has_objects: Bools, emptiness: Floats) -> Floats:
    """Return the scores (example, ...), with each negative example's replaced by the others' mean times its emptiness.

    `emptiness` has the scores' shape, and runs from 0 to 1 for an empty mask. With no other example, the mean is 0.
    """
    mean = scores[has_objects].mean(axis=0) if has_objects.any() else 0
    return np.where(has_objects, scores.T, (mean * emptiness).T).T


def compute_standard_error(gains: Floats) -> Floats:
    """Return the standard error of the mean along the first axis; 0 for a single value."""
    return gains.std(axis=0, ddof=min(1, len(gains) - 1)) / np.sqrt(len(gains))


def compute_cautious_mean(gains: Floats) -> Floats:
    """Return the mean along the last axis, less one standard error, since that much may be luck."""
    return gains.mean(axis=-1) - compute_standard_error(gains.T)
