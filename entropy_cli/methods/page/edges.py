"""Telling the edges of ink from those of show-through, stains and grain.

Print keeps out of the way of other print, while show-through, stains and grain fall anywhere. So the paper right beside
the darkest ink shows how steep an edge can be without being print; what lies there is called *clutter*. Show-through is
also softer than ink, however pale that is. An edge's *sharpness* is its gradient over the contrast of its stroke.

Edges are found by Canny's detector, in which a weak edge counts if it continues a strong one. The limits are fractions
of the *reference gradient*, which is that of the page's steepest outlines.
"""

from __future__ import annotations

import logging
from collections.abc import Callable

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Strip
from entropy_cli.filters.blur import blur_strip
from entropy_cli.filters.estimates import make_square_kernel
from entropy_cli.methods.views import EPSILON, dilate_mask, subsample_array

_log = logging.getLogger(__name__)

STRONG_EDGE_FRACTION = 0.75  # of the reference gradient; an edge this steep is ink
WEAK_EDGE_FRACTION = 0.27  # of the reference gradient; an edge this steep is ink if it continues a strong edge
FAINTEST_PRINT_FRACTION = 0.1  # of the reference gradient; a mark with gentler edges is not print, on any paper
MIN_SECOND_INK_SHARPNESS = 0.9  # a paler second ink is at least this fraction as sharp as the first
CLUTTER_FACTOR = 8  # a pale mark must be this many times steeper than nine tenths of the paper beside the ink
_GRAIN_FACTOR = 5  # any mark must be this many times steeper than the paper's median, which noise never is
_MIN_CHANCE_FRACTION = 0.5  # show-through lies beside the ink at least this fraction as often as chance would have it
_RINGING_FRACTION = 0.04  # of the reference gradient; what JPEG and the lens leave beside any stroke
_NEAR_MISS_FRACTION = 0.6  # an edge that reaches this fraction of its limit has failed only narrowly
_STEP_GAIN = 4  # the gradient of the sharpest possible edge, over its contrast
_CANNY_UNITS = 1000  # the reference gradient, in the whole numbers that Canny's detector takes


class ContrastGradient:
    """The Sobel gradient of a 2-D array of contrasts, after a blur that suits the strokes' width in pixels."""

    def __init__(self, contrast: Array, stroke_width: float) -> None:
        smoothed = blur_strip(Strip(contrast), stroke_width / 10) if stroke_width >= 3 else contrast
        self.derivatives = cv2.Sobel(smoothed, -1, 1, 0), cv2.Sobel(smoothed, -1, 0, 1)  # along x and along y
        self.magnitude = cv2.magnitude(*self.derivatives)
        # At an edge, the highest contrast nearby is that of its stroke.
        self.stroke_contrast = cv2.dilate(smoothed, make_square_kernel(max(1, round(stroke_width / 3))))

    def make_edge_detector(self, reference_gradient: float) -> Callable[[float, float], Bools]:
        """Return a function that finds Canny's edges, given a weak and a strong limit as fractions of this gradient.

        The function takes Canny's two hysteresis limits, relative to `reference_gradient`, and returns a boolean array.
        """
        scale = _CANNY_UNITS / reference_gradient
        dx, dy = (cv2.addWeighted(part, scale, part, 0, 0, dtype=cv2.CV_16S) for part in self.derivatives)
        return lambda weak, strong: cv2.Canny(dx, dy, weak * _CANNY_UNITS, strong * _CANNY_UNITS, L2gradient=True) > 0

    def measure_sharpness(self, edges: Bools) -> float:
        """Return the mean gradient of these edges over the mean contrast of their strokes."""
        return float((self.magnitude[edges].sum() + EPSILON) / (self.stroke_contrast[edges].sum() + EPSILON))


class InkEdgeFinder:
    """The limits that an edge must pass to be ink: measured on one part of a page, and then applied to any part.

    `contrast`, `valid` and the `outline` of a trial mask are 2-D arrays of that part. `value_step` is the difference
    between neighbouring values of the scaled data.
    """

    stroke_width: float  # in pixels
    reference_gradient: float
    ink_sharpness: float  # that of the strong edges
    # Each of these is a fraction of the reference gradient.
    strong_limit: float  # an edge above it is ink without further question
    grain_limit: float  # a pale mark above it is not the paper's grain
    clutter_limit: float  # a pale mark above it is not show-through either

    def __init__(self, contrast: Array, valid: Bools, outline: Bools, stroke_width: float, value_step: float) -> None:
        self.stroke_width = stroke_width
        gradient = ContrastGradient(contrast, stroke_width)

        def measure_gradient(region: Bools, percentile: float) -> float:
            """Return a percentile of the gradient in a region, but at least what rounding alone would give."""
            magnitudes = gradient.magnitude.take(subsample_array(np.flatnonzero(region)))
            measured = np.percentile(magnitudes, percentile) if len(magnitudes) else 0
            return max(float(measured), value_step / 2, EPSILON)

        grain_gradient = _GRAIN_FACTOR * measure_gradient(valid & ~dilate_mask(outline, 1), 50)
        # The reference is never within the grain, or an almost blank page would turn into specks.
        self.reference_gradient = max(measure_gradient(outline, 95), grain_gradient)
        detect_edges = gradient.make_edge_detector(self.reference_gradient)
        strong = detect_edges(WEAK_EDGE_FRACTION, STRONG_EDGE_FRACTION) & valid
        self.ink_sharpness = gradient.measure_sharpness(strong)

        # Clutter is measured in a band of paper that is a stroke wide, and starts just beyond the strokes' flanks.
        flank, band_width = max(2, round(stroke_width / 2 + 1)), max(2, round(stroke_width))
        beside_ink = dilate_mask(strong, flank + band_width) & ~dilate_mask(strong, flank)
        beside_ink &= ~dilate_mask(outline, flank - 1)
        clutter = measure_gradient(beside_ink & valid, 90) / self.reference_gradient - _RINGING_FRACTION
        self.grain_limit = grain_gradient / self.reference_gradient
        self.clutter_limit = max(self.grain_limit, CLUTTER_FACTOR * clutter)
        message = "edges: the steepest have a gradient of %.3g; grain may reach %.2f of that, and show-through %.2f"
        _log.debug(message, self.reference_gradient, self.grain_limit, self.clutter_limit)

        # A second ink, such as red print, is sharp and keeps out of the way. It counts as the first does.
        pale_limit = min(max(WEAK_EDGE_FRACTION, _NEAR_MISS_FRACTION * self.grain_limit), STRONG_EDGE_FRACTION)
        pale = detect_edges(WEAK_EDGE_FRACTION, pale_limit) & valid & ~strong
        is_second_ink = self._is_second_ink(gradient, pale, dilate_mask(strong, band_width), valid)
        self.strong_limit = pale_limit if is_second_ink else STRONG_EDGE_FRACTION
        message = "edges: there is %s second ink, so an edge is surely ink from %.2f of the steepest"
        _log.debug(message, "a" if is_second_ink else "no", self.strong_limit)

    def _is_second_ink(self, gradient: ContrastGradient, pale: Bools, near_ink: Bools, valid: Bools) -> bool:
        """Return whether the `pale` edges are those of a second ink: as sharp as the first, and seldom near it.

        A second ink is real print in a paler colour, not show-through. `pale` and `near_ink` are masks of the page.
        """
        if not pale.any():
            return False
        near_fraction, max_near_fraction = near_ink[pale].mean(), _MIN_CHANCE_FRACTION * near_ink[valid].mean()
        message = "edges: %.1f%% of the pale ones lie beside the ink (a second ink has under %.1f%%)"
        _log.debug(message, 100 * near_fraction, 100 * max_near_fraction)
        if not near_fraction < max_near_fraction:
            return False
        sharpness = gradient.measure_sharpness(pale & ~near_ink)
        min_sharpness = MIN_SECOND_INK_SHARPNESS * self.ink_sharpness
        _log.debug("edges: the pale ones have a sharpness of %.2f (a second ink has %.2f)", sharpness, min_sharpness)
        return sharpness >= min_sharpness

    def compute_min_contrast(self, strictness: float, min_edge_fraction: float, keeps_pale: bool) -> float:
        """Return the contrast below which no mark has edges steep enough for `find_edges`, with the same arguments."""
        limit = self.grain_limit if keeps_pale else min(max(self.clutter_limit, min_edge_fraction), self.strong_limit)
        return limit * self.reference_gradient * strictness / _STEP_GAIN

    def find_edges(
        self, contrast: Array, strictness: float, min_edge_fraction: float, keeps_pale: bool
    ) -> tuple[Bools, Array]:
        """Return the edges of ink in a 2-D array of contrasts, and the flat indices of the edges that narrowly failed.

        `strictness` multiplies every limit. A pale mark must reach `min_edge_fraction` of the reference gradient
        however clean the paper is. With `keeps_pale`, it need only stand out from the grain.
        """
        gradient = ContrastGradient(contrast, self.stroke_width)
        reference_gradient = self.reference_gradient * strictness
        detect_edges = gradient.make_edge_detector(reference_gradient)
        edges = detect_edges(WEAK_EDGE_FRACTION, self.strong_limit)
        paper_limit = self.grain_limit if keeps_pale else self.clutter_limit
        limit = max(paper_limit, min_edge_fraction)
        near_miss_limit = min(_NEAR_MISS_FRACTION * limit, WEAK_EDGE_FRACTION)
        pale = detect_edges(near_miss_limit, max(near_miss_limit, self.grain_limit)) & ~edges
        pale_indices = np.flatnonzero(pale)
        if keeps_pale:
            return edges | pale, pale_indices[:0]

        # Each unbroken edge is judged as a whole: by its mean gradient, which counts for less if it is softer than ink.
        # The arrays below have an entry for each pale pixel, which describes the whole edge that it is part of.
        labels = cv2.connectedComponents(pale.view(np.uint8))[1].take(pale_indices)
        lengths = np.bincount(labels)[labels]
        gradient_sums = np.bincount(labels, gradient.magnitude.take(pale_indices))[labels]
        contrast_sums = np.bincount(labels, gradient.stroke_contrast.take(pale_indices))[labels]
        relative_sharpness = np.minimum(gradient_sums / np.maximum(contrast_sums, EPSILON) / self.ink_sharpness, 1)
        scores = gradient_sums / lengths / reference_gradient * relative_sharpness**2
        is_dot = lengths < 4 * self.stroke_width
        edges.put(pale_indices, scores > np.where(is_dot, 2 * limit, limit))

        # A faint dot that stands alone is dirt. Among letters it is punctuation, and may be as faint as they allow.
        kernel = make_square_kernel(round(2 * self.stroke_width))
        percentages = cv2.convertScaleAbs(gradient.magnitude, alpha=100 / reference_gradient)  # as bytes, for speed
        nearby_letters = cv2.dilate(percentages * edges.view(np.uint8), kernel).take(pale_indices) / 100
        punctuation_limits = np.maximum(paper_limit, np.minimum(nearby_letters / 3, limit))
        edges.put(pale_indices[(nearby_letters > 0) & (scores > punctuation_limits)], True)
        return edges, pale_indices[~is_dot & (scores > near_miss_limit) & ~edges.take(pale_indices)]
