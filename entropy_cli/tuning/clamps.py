"""Choosing the `--clamp` that keeps an image without objects empty, under a method that follows each image.

Such a method divides whatever it is given, so on a negative well it finds the brightest of the background. The clamp
bounds the threshold on the background's side only. All values are those in which the method searches: the filtered or
flattened image's, or for `auto` and `page` its contrast, in which objects are always high.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Context

import numpy as np

from entropy_cli.core.planes import Number, Plane, is_above_threshold
from entropy_cli.core.records import record
from entropy_cli.core.settings import Bounds, parse_exact_number
from entropy_cli.filters.estimates import subsample_plane
from entropy_cli.methods.steering import get_factor_origin
from entropy_cli.pipeline.results import ChannelResult

_EXPOSURE_RATIO = 2  # images with this many times more light than the examples, or less, must keep their objects
_FAINT_FRACTION = 0.05  # of the objects' pixels, which such an image may lose at their outlines
_BOUND_DIGITS = 3  # significant ones, so that the settings are easy to cite


@record
class Cut:
    """Where a method cut one image, and the values on either side. All are times `sign`, so that objects are high."""

    sign: int  # -1 if the objects are the low values, and otherwise 1
    threshold: float  # after `--factor`
    max_threshold: float  # up to which the mask stays the same, since no pixel has a value in between
    faint_objects: float  # all but the faintest of the pixels beyond the threshold exceed this
    background: float  # the median of the other pixels
    origin: float  # the value that stays as it is when the exposure changes

    @staticmethod
    def from_result(result: ChannelResult) -> Cut | None:
        """Summarise a thresholded frame. Return None unless its method searched for one threshold, and found it."""
        fit, solution, method = result.fit, result.solution, result.fit.method.method
        plane = fit.searched_values.plane if fit.searched_values else None
        has_unknown_side = method.needs_pixels and not method.flattens  # as a plugin's values may have
        if not plane or solution.status != "ok" or solution.second or method.given or has_unknown_side:
            return None
        sign = -1 if result.settings.invert and not method.flattens else 1
        origin = 0 if method.flattens else get_factor_origin(plane.limits, result.settings)
        cut_value, sample = solution.thresholds[0], subsample_plane(plane)
        threshold = max_threshold = sign * float(cut_value)
        if not method.needs_pixels:  # Otsu's threshold, for one, lies at the very edge of a gap between the classes
            max_threshold = (threshold + _find_faintest_object(plane, cut_value, sign)) / 2
        values, is_object = sign * sample.astype(np.float64), is_above_threshold(sample, cut_value) == (sign > 0)
        objects, background = values[is_object], values[~is_object]
        faint_objects = float(np.quantile(objects, _FAINT_FRACTION)) if len(objects) else threshold
        median = float(np.median(background)) if len(background) else threshold
        return Cut(sign, threshold, max_threshold, faint_objects, median, sign * float(origin))

    @property
    def contrast(self) -> float:
        """How far the faint objects stand above the background."""
        return self.faint_objects - self.background

    def is_within(self, bounds: Bounds) -> bool:
        """Return whether this clamp would leave the threshold, and so the mask, as it is."""
        return bounds.low <= self.sign * self.threshold <= bounds.high


def _find_faintest_object(image: Plane, threshold: Number, sign: int) -> float:
    """Return `sign` times the value of the object pixel that is nearest to the threshold; infinity if there is none.

    The objects lie above the threshold, or if `sign` is -1, at and below it.
    """
    faintest = math.inf
    for strip in image.strips():
        values = strip.select(strip.values)
        objects = values[is_above_threshold(values, threshold) == (sign > 0)]
        if objects.size:
            faintest = min(faintest, float(objects.min()) if sign > 0 else -float(objects.max()))
    return faintest


def choose_clamp(cuts: Sequence[Cut]) -> Bounds | None:
    """Return the tightest clamp that keeps the objects of images like these, at half and at double their exposure.

    The next image may be as much fainter than the faintest of them as that is than the strongest. Return None if the
    bound would then lie under the background, where it keeps nothing empty.
    """
    contrasts = [cut.contrast for cut in cuts]
    if not cuts or min(contrasts) <= 0:
        return None
    fading, bound = min(contrasts) / max(contrasts), math.inf
    for cut in cuts:
        distance = cut.background + fading * cut.contrast - cut.origin
        bound = min(bound, cut.max_threshold, cut.origin + min(distance / _EXPOSURE_RATIO, distance * _EXPOSURE_RATIO))
    rounded = Context(_BOUND_DIGITS, ROUND_FLOOR).create_decimal_from_float(bound)
    if rounded <= min(cut.background for cut in cuts):
        return None
    value = parse_exact_number(f"{cuts[0].sign * rounded:f}")
    return Bounds(low=value) if cuts[0].sign > 0 else Bounds(high=value)
