"""Which edges are those of ink. Stains have soft ones, and show-through has pale ones that fall anywhere."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Strip
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.estimates import square, sums_near
from entropy_cli.methods.recipes.views import grown, thinned

# Slopes, as shares of that of the steepest outlines. A weak edge counts if it continues a strong one.
STRONG_EDGE, PALE_EDGE, WEAK_EDGE, CLEAR_EDGE = 0.75, 0.33, 0.27, 0.2
_PALE_GRAINS, _CLEAR_GRAINS, _STEEPEST_GRAINS = 3.5, 15, 5  # the least that they may be, in slopes of the paper's grain
AS_CRISP = 0.9  # an edge's crispness is its slope over its stroke's contrast
_BY_CHANCE = 0.5  # show-through lies beside the ink at least this share of the times that chance would have it
_UNITS = 1000  # the steepest outlines' slope, in the whole numbers that Canny's detector takes


class Slopes:
    def __init__(self, contrast: Array, stroke_width: float) -> None:
        smooth = gaussian(Strip(contrast), stroke_width / 10) if stroke_width >= 3 else contrast
        self.parts = cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)
        self.size = cv2.magnitude(*self.parts)
        self.peaks = cv2.dilate(smooth, square(max(1, round(stroke_width / 2))))

    def ridges(self, steepest: float, *limits: tuple[float, float]) -> Iterator[Bools]:
        """For each pair of a weak and a strong slope."""
        across, down = (cv2.multiply(part, _UNITS / steepest, dtype=cv2.CV_16S) for part in self.parts)
        return (cv2.Canny(across, down, weak * _UNITS, strong * _UNITS, L2gradient=True) > 0 for weak, strong in limits)

    def crispness(self, where: Bools) -> float:
        return float(self.size[where].sum() / max(self.peaks[where].sum(), 1e-9))


class InkEdges:
    """Measured on one part of an image, given a trial mask's outline there, and then found in any part."""

    def __init__(self, contrast: Array, valid: Bools, outline: Bools, width: float, reach: int, step: float) -> None:
        slopes, self.width, self.reach = Slopes(contrast, width), width, reach
        paper = valid & ~grown(outline, 1)
        grain = max(float(np.median(thinned(slopes.size[paper if paper.any() else valid]))), step / 2, 1e-6)
        steep = float(np.percentile(slopes.size[outline], 95)) if outline.any() else 0.0
        self.steepest = max(steep, _STEEPEST_GRAINS * grain)  # or an almost blank page would turn into specks
        self.pale = max(PALE_EDGE, _PALE_GRAINS * grain / self.steepest)
        self.clear = max(CLEAR_EDGE, _CLEAR_GRAINS * grain / self.steepest)
        self.crispness = slopes.crispness(outline & (slopes.size > STRONG_EDGE * self.steepest))
        self.strong = min(self.pale, STRONG_EDGE) if self._has_second_ink(slopes, valid) else STRONG_EDGE

    def _has_second_ink(self, slopes: Slopes, valid: Bools) -> bool:
        """Whether the pale edges are as crisp as the strong ones and keep out of their way, as red print does."""
        strong, pale = slopes.ridges(self.steepest, (WEAK_EDGE, STRONG_EDGE), (WEAK_EDGE, self.pale))
        strong, pale = strong & valid, pale & valid & ~strong
        beside = grown(strong, max(2, round(self.width)))
        keeps_away = pale.any() and beside[pale].mean() < _BY_CHANCE * beside[valid].mean()
        return bool(keeps_away and slopes.crispness(pale & ~beside) >= AS_CRISP * slopes.crispness(strong))

    def find(self, contrast: Array, strictness: float) -> Bools:
        """Strong edges, and faint ones that are crisp and clear of the grain, as those of gray print are."""
        slopes = Slopes(contrast, self.width)
        ridges = slopes.ridges(self.steepest * strictness, (WEAK_EDGE, self.strong), (self.clear, self.clear))
        edges = next(ridges)
        if self.clear < self.strong:
            faint = np.flatnonzero(next(ridges) & ~edges)
            excess = slopes.size.take(faint) - AS_CRISP * self.crispness * slopes.peaks.take(faint)
            edges.put(faint, sums_near(edges.shape, faint, faint, self.reach, excess)[0] > 0)
        return edges
