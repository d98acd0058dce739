"""How a method divides an image's values, and the mask of one threshold."""

from __future__ import annotations

from dataclasses import field, replace
from typing import Literal

import numpy as np

from entropy_cli.core.errors import RowWarning, cause_of
from entropy_cli.core.planes import Array, Floats, Number, Plane, above
from entropy_cli.core.records import record
from entropy_cli.core.text import join_notes
from entropy_cli.stats.pairs import LocalMeanCut

Status = Literal["ok", "flat", "none", "error"]
DRAWABLE = ("ok", "flat")  # the statuses that come with an image


@record
class Solution:
    status: Status
    thresholds: tuple[Number, ...] = ()  # each the highest value of its class
    score: float | None = None
    message: str = ""
    counts: tuple[Number, ...] = ()  # the pixels in each class
    means: tuple[Number, ...] = ()  # of each class, in the thresholds' units
    warnings: tuple[RowWarning, ...] = ()
    second: LocalMeanCut | None = None  # what is above this is in the upper class too, though not in its counts
    curve: tuple[Array, Floats] | None = field(default=None, compare=False, repr=False)  # thresholds and their scores
    seconds: float = field(default=0.0, compare=False, repr=False)
    error: Exception | None = field(default=None, compare=False, repr=False)

    @staticmethod
    def failure(error: Exception) -> Solution:
        return Solution("error", message=cause_of(error), error=error)

    @property
    def levels(self) -> int:
        """The number of classes obtained."""
        if self.status == "ok" and not self.counts:  # a threshold that varies has none
            return 2
        return len(self.counts)

    def noting(self, *notes: str) -> Solution:
        """With notes in front of the message."""
        return replace(self, message=join_notes(*notes, self.message))

    def dividing_value(self, limits: tuple[Number, Number]) -> Number:
        """The threshold; with none, mid-gray, so that white stays white and black stays black."""
        if self.thresholds:
            return self.thresholds[0]
        black, white = limits
        return max(0, black) / 2 + white / 2 if white > 0 else black / 2  # signed types count from 0

    def mask_of(self, image: Plane, invert: bool) -> Plane:
        if self.status not in DRAWABLE:
            return empty_mask(image)
        cut = self.dividing_value(image.limits)
        if self.second:
            return image.combine(self.second.above(image), lambda own, near: (above(own, cut) | near) != invert, bool)
        return image.map(lambda strip: ~above(strip.values, cut) if invert else above(strip.values, cut), bool)


def empty_mask(image: Plane) -> Plane:
    return image.map(lambda strip: np.zeros(strip.values.shape, bool), bool)
