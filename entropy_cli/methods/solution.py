"""The thresholds that a method found, with what is known about them, and the mask that a threshold makes."""

from __future__ import annotations

from dataclasses import field, replace
from typing import Literal

import numpy as np

from entropy_cli.core.errors import RowWarning, describe_error
from entropy_cli.core.planes import Array, Floats, Number, Plane, is_above_threshold
from entropy_cli.core.records import record
from entropy_cli.core.text import join_notes
from entropy_cli.stats.pairs import LocalMeanCut

# "flat": the image has one value or none. "none": the method finds no threshold. "error": it failed.
Status = Literal["ok", "flat", "none", "error"]
STATUSES_WITH_IMAGE = ("ok", "flat")  # the statuses that come with an output image


@record
class Solution:
    """How a method divides an image's values into classes, or why it does not."""

    status: Status
    thresholds: tuple[Number, ...] = ()  # each the highest value of its class
    score: float | None = None  # the paper's criterion at the thresholds
    message: str = ""
    counts: tuple[Number, ...] = ()  # the pixels in each class
    means: tuple[Number, ...] = ()  # of each class, in the thresholds' units
    warnings: tuple[RowWarning, ...] = ()
    # A pixel whose local mean is above this is in the upper class too, though `counts` and `means` ignore that.
    second: LocalMeanCut | None = None
    curve: tuple[Array, Floats] | None = field(default=None, compare=False, repr=False)  # thresholds and their scores
    seconds: float = field(default=0.0, compare=False, repr=False)  # the time that the method took
    error: Exception | None = field(default=None, compare=False, repr=False)  # the cause of the status `error`

    @staticmethod
    def from_error(error: Exception) -> Solution:
        """Return a solution with the status `error`, whose message gives the cause of the exception."""
        return Solution("error", message=describe_error(error), error=error)

    @property
    def levels(self) -> int:
        """Return the number of classes into which the thresholds divide the pixels."""
        if self.status == "ok" and not self.counts:  # a threshold that varies across the image has no counts
            return 2
        return len(self.counts)

    def prepend_notes(self, *notes: str) -> Solution:
        """Return a copy with these notes in front of its message."""
        return replace(self, message=join_notes(*notes, self.message))

    def get_mask_threshold(self, limits: tuple[Number, Number]) -> Number:
        """Return the value at which a mask is cut: the first threshold, or if there is none, mid-gray.

        `limits` is the image's black and white. Mid-gray keeps a flat white image white, and a black image black.
        """
        if self.thresholds:
            return self.thresholds[0]
        black, white = limits
        return max(0, black) / 2 + white / 2 if white > 0 else black / 2  # signed types count from 0

    def make_mask(self, image: Plane, invert: bool) -> Plane:
        """Return a lazy boolean plane that is true above the threshold, or with `invert` at and below it.

        It is false everywhere if the status is `none` or `error`.
        """
        if self.status not in STATUSES_WITH_IMAGE:
            return make_empty_mask(image)
        threshold = self.get_mask_threshold(image.limits)
        if self.second:
            high_means = self.second.make_mask(image)
            return image.combine(
                high_means, lambda values, is_high: (is_above_threshold(values, threshold) | is_high) != invert, bool
            )
        return image.map(
            lambda strip: (
                ~is_above_threshold(strip.values, threshold) if invert else is_above_threshold(strip.values, threshold)
            ),
            bool,
        )


def make_empty_mask(image: Plane) -> Plane:
    """Return a lazy boolean plane that is false everywhere, with the image's shape and valid pixels."""
    return image.map(lambda strip: np.zeros(strip.values.shape, bool), bool)
