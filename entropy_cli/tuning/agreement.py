"""How well masks agree with what the user labelled."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Floats, Plane
from entropy_cli.core.records import record


@record
class Agreement:
    """Of one mask, or as arrays of many masks of one image."""

    found: Floats  # labelled object pixels in the mask
    false: Floats  # labelled background pixels in it
    objects: float  # all labelled object pixels
    background: float
    foreground: Floats  # the mask's share of the whole image

    @staticmethod
    def of(mask: Plane, labels: Plane) -> Agreement:
        counts = np.zeros(6)
        for drawn, labelled in zip(mask.strips(), labels.strips(), strict=True):
            inside, valid = drawn.filled(False), True if drawn.valid is None else drawn.valid
            objects, background = labelled.filled(False) & valid, ~labelled.filled(True) & valid
            parts = inside & objects, inside & background, objects, background, inside
            counts += np.array(
                [*map(np.count_nonzero, parts), inside.size if drawn.valid is None else np.count_nonzero(valid)]
            )
        return Agreement(counts[0], counts[1], counts[2], counts[3], counts[4] / max(counts[5], 1))

    @property
    def f_measure(self) -> Floats:
        """In percent, over the labelled pixels."""
        total = self.found + self.false + self.objects
        return np.where(total > 0, 200 * self.found / np.maximum(total, 1), 100.0)

    def score(self, strokes: bool) -> Floats:
        return self.strokes_right if strokes else self.f_measure

    @property
    def strokes_right(self) -> Floats:
        """In percent, with both kinds counting alike. It needs no fair sample, and corrections are none."""
        kinds = (self.found, self.objects), (self.background - self.false, self.background)
        shares = [right / painted for right, painted in kinds if painted]
        return 100 * np.sum(shares, axis=0) / max(len(shares), 1)

    @property
    def f_measure_beyond_strokes(self) -> Floats:
        """An estimate for the whole image, from typical strokes.

        They cover far more of the objects than of the background. The mask is the objects' share p times the recall,
        plus (1 - p) times the rate of false pixels. That gives p.
        """
        false_rate = self.false / max(self.background, 1)
        if not self.objects:
            return 100 * (1 - false_rate)
        recall = self.found / self.objects
        share = np.maximum(self.foreground - false_rate, 0) / np.maximum(recall - false_rate, 1e-9)
        share = np.minimum(share, self.objects / (self.objects + self.background))
        true = share * recall
        return 200 * true / np.maximum(true + (1 - share) * false_rate + share, 1e-9)


def standard_error(gains: Floats) -> Floats:
    """Of their mean along the first axis."""
    return gains.std(axis=0, ddof=min(1, len(gains) - 1)) / np.sqrt(len(gains))


def sure_gain(gains: Floats) -> Floats:
    """Their mean along the last axis, less what may be luck."""
    return gains.mean(axis=-1) - standard_error(gains.T)
