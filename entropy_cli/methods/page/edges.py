"""Which edges are those of ink.

Print keeps out of the way of other print, while show-through, stains and grain fall anywhere. So the paper right beside
the darkest ink shows how steep an edge can be without being print. Show-through is also softer than ink, however pale.
"""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Strip
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.estimates import square
from entropy_cli.methods.views import TINY, grown, thinned

# Slopes, as shares of that of the steepest outlines. A weak edge counts if it continues a strong one.
STRONG_EDGE, WEAK_EDGE, FAINTEST_PRINT = 0.75, 0.27, 0.1
AS_CRISP = 0.9  # as the ink, which a second ink is
_BY_CHANCE = 0.5  # show-through lies beside the ink at least this share of the times that chance would have it
_RINGING = 0.04  # what JPEG and the lens leave beside any stroke
CLEAR_OF_CLUTTER = 8  # how many times steeper a pale mark must be than nine tenths of the paper beside the ink
_CLEAR_OF_GRAIN = 5  # the same for any mark, against the paper's median; noise is never so steep
_NEAR_MISS = 0.6  # of the limit
_UNITS = 1000  # the steepest outlines' slope, in the whole numbers that Canny's detector takes


class Slopes:
    def __init__(self, contrast: Array, stroke_width: float) -> None:
        smooth = gaussian(Strip(contrast), stroke_width / 10) if stroke_width >= 3 else contrast
        self.parts = cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)
        self.size = cv2.magnitude(*self.parts)
        self.peaks = cv2.dilate(smooth, square(max(1, round(stroke_width / 3))))

    def tracer(self, steepest: float) -> Callable[[float, float], Bools]:
        """From the slopes of a weak and a strong edge, as shares of the steepest, to the edges."""
        parts = [cv2.multiply(part, _UNITS / steepest, dtype=cv2.CV_16S) for part in self.parts]
        return lambda weak, strong: cv2.Canny(parts[0], parts[1], weak * _UNITS, strong * _UNITS, L2gradient=True) > 0

    def crispness(self, edges: Bools) -> float:
        """Their slope over their strokes' contrast."""
        return float((self.size[edges].sum() + TINY) / (self.peaks[edges].sum() + TINY))


class InkEdges:
    """Measured on one part of an image, given a trial mask's outline there, and then found in any part."""

    def __init__(self, contrast: Array, valid: Bools, outline: Bools, width: float, step: float) -> None:
        slopes, self.width = Slopes(contrast, width), width

        def usual_slope(where: Bools, percentile: float) -> float:
            found = np.percentile(thinned(slopes.size[where]), percentile) if where.any() else 0
            return max(float(found), step / 2, TINY)

        noise_limit = _CLEAR_OF_GRAIN * usual_slope(valid & ~grown(outline, 1), 50)
        self.steepest = max(usual_slope(outline, 95), noise_limit)  # or an almost blank page would turn into specks
        trace = slopes.tracer(self.steepest)
        strong = trace(WEAK_EDGE, STRONG_EDGE) & valid
        flank = max(2, round(width / 2 + 1))
        beside = grown(strong, flank + max(2, round(width))) & ~grown(strong, flank) & ~grown(outline, flank - 1)
        clutter = usual_slope(beside & valid, 90) / self.steepest - _RINGING
        # The limits for pale marks, as shares of the steepest slope.
        self.above_grain = noise_limit / self.steepest
        self.above_clutter = max(self.above_grain, CLEAR_OF_CLUTTER * clutter)
        self.crispness = slopes.crispness(strong)
        # A second ink, such as red print, is crisp and keeps out of the way. It counts as the first does.
        pale_limit = min(max(WEAK_EDGE, _NEAR_MISS * self.above_grain), STRONG_EDGE)
        pale = trace(WEAK_EDGE, pale_limit) & valid & ~strong
        near = grown(strong, max(2, round(width)))
        keeps_away = pale.any() and near[pale].mean() < _BY_CHANCE * near[valid].mean()
        is_second_ink = keeps_away and slopes.crispness(pale & ~near) >= AS_CRISP * self.crispness
        self.strong = pale_limit if is_second_ink else STRONG_EDGE

    def find(self, contrast: Array, strictness: float, faintest: float, keeps_pale: bool) -> tuple[Bools, Array]:
        """The edges of ink; and the flat indices of the edges that narrowly failed to count as such."""
        slopes, steepest = Slopes(contrast, self.width), self.steepest * strictness
        trace = slopes.tracer(steepest)
        edges = trace(WEAK_EDGE, self.strong)
        measured = self.above_grain if keeps_pale else self.above_clutter
        limit = max(measured, faintest)
        weak = min(_NEAR_MISS * limit, WEAK_EDGE)
        pale = trace(weak, max(weak, self.above_grain)) & ~edges
        at = np.flatnonzero(pale)
        if keeps_pale:
            return edges | pale, at[:0]
        # Each unbroken edge is judged as a whole: by its mean slope, which counts for less if it is softer than ink.
        marks = cv2.connectedComponents(pale.view(np.uint8))[1].take(at)
        lengths, sizes, peaks = (
            np.bincount(marks, own)[marks] for own in (None, slopes.size.take(at), slopes.peaks.take(at))
        )
        crispness = np.minimum(sizes / np.maximum(peaks, TINY) / self.crispness, 1)
        merit, is_dot = sizes / lengths / steepest * crispness**2, lengths < 4 * self.width
        edges.put(at, merit > np.where(is_dot, 2 * limit, limit))
        # A faint dot that stands alone is dirt. Among letters it is punctuation, and as faint as they allow.
        letters = cv2.dilate(slopes.size * edges, square(round(2 * self.width))).take(at) / steepest
        edges.put(at[(letters > 0) & (merit > np.maximum(measured, np.minimum(letters / 3, limit)))], True)
        return edges, at[~is_dot & (merit > weak) & ~edges.take(at)]
