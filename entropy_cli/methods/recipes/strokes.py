"""Thin dark strokes, such as ink. They are found by their edges, since stains and show-through have soft ones."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded, seeded
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.filters.blur import blur, gaussian
from entropy_cli.filters.measures import (
    background_level,
    best_split,
    outline_of,
    sample,
    square,
    usual_thickness,
    window_sums,
)
from entropy_cli.methods.recipes.solids import solid_levels
from entropy_cli.methods.recipes.views import View, Views, grown, thinned, widest_halo, without_highest

WINDOW_PER_WIDTH = 2.5
WANTED_SIGNAL_TO_NOISE = 7.0  # the blur, in pixels, is about this over the ratio found
STRONG_EDGE, WEAK_EDGE = 0.75, 0.27  # of the steepest outlines' slope; a weak edge counts if it continues a strong one
# A fainter edge counts if it is about as crisp as the strong ones, and either clear of the paper's grain, as gray print
# is, or pale but far from stronger ink, as a faded or red passage is and show-through seldom is.
AS_CRISP = 0.9
CLEAR_EDGE, CLEAR_EDGE_GRAINS = 0.2, 12
PALE_EDGE, PALE_EDGE_GRAINS, OUTNUMBERING = 0.33, 3.5, 5
_REACH = 10  # in stroke widths: how far the edges around a faint one are heeded
EDGE_SHARE = 0.65  # of the contrast midway across the nearby edges: where a wide stroke's outline is drawn
LOWEST_SIGMAS = 3
_LEAST_STEEPNESS = 5  # times that of the grain, which keeps an almost blank page from turning into specks
_FIRST_WINDOW, _LEAST_WINDOW = 41, 15
_LEAST_BLUR = 0.4
_SLOPE_UNITS = 1000  # the steepest outlines' slope, in the whole numbers that Canny's detector takes
_SAMPLE = 1 << 16


class Strokes:
    """The strokes of an image, measured in one view of it."""

    def __init__(self, views: Views, view: View, window: int | None) -> None:
        self.views, self.view, self.window = views, view, window or _FIRST_WINDOW
        smooth = Strip(gaussian(view.pixels, 0.6), view.pixels.valid)
        for _ in range(1 if window else 2):
            contrast, sampled, spread = view.contrast(smooth, self.window, "borders too")
            threshold = max(best_split(sampled, dark=True), 2.5 * spread)
            strong = seeded(contrast > threshold, contrast > 1.5 * threshold)
            self.trial = strong if strong.any() else contrast > threshold
            self.width = min(usual_thickness(self.trial) * view.factor, widest_halo(views.image.plane) / 3)
            self.window = window or round(max(_LEAST_WINDOW, WINDOW_PER_WIDTH * self.width))
        self.signal = float(contrast[self.trial].mean()) if self.trial.any() else 0.0
        noise = view.noise * views.image.gain
        self.clearness = self.signal / max(spread, noise / 2)
        wanted = math.hypot(WANTED_SIGNAL_TO_NOISE * noise / max(self.signal, noise), _LEAST_BLUR)
        self.sigma = max(_LEAST_BLUR, round(min(wanted, self.width / 3), 1))
        self.reach = max(8, min(round(_REACH * self.width), widest_halo(views.image.plane)))
        self._measure_edges()

    def _measure_edges(self) -> None:
        view = self.view
        blurred = Strip(gaussian(view.pixels, self.sigma), view.pixels.valid)
        contrast, sampled, spread = view.contrast(blurred, self.window, "borders too")
        _, _, slope, peaks = self._edge_maps(contrast)
        outline = outline_of(contrast > max(best_split(sampled, dark=True), LOWEST_SIGMAS * spread), view.valid)
        self.grain = max(float(np.median(thinned(slope[view.valid]))), self.views.image.step / 2, 1e-6)
        self.steepest = max(
            float(np.percentile(slope[outline], 95)) if outline.any() else 0, _LEAST_STEEPNESS * self.grain
        )
        strong = outline & (slope > STRONG_EDGE * self.steepest)
        self.crispness = float(np.median(slope[strong] / np.maximum(peaks[strong], 1e-6))) if strong.any() else 0.0

    def _edge_maps(self, contrast: Array) -> tuple[Array, Array, Array, Array]:
        """The slope across, down and in all, and the highest contrast nearby."""
        smooth = gaussian(Strip(contrast), self.width / 10) if self.width >= 3 else contrast
        across, down = cv2.Sobel(smooth, -1, 1, 0), cv2.Sobel(smooth, -1, 0, 1)
        return across, down, cv2.magnitude(across, down), cv2.dilate(smooth, square(max(1, round(self.width / 2))))

    def edges(self, contrast: Array, strictness: float) -> Bools:
        across, down, slope, peaks = self._edge_maps(contrast)
        scale = _SLOPE_UNITS / (self.steepest * strictness)
        slopes = [cv2.multiply(part, scale, dtype=cv2.CV_16S) for part in (across, down)]

        def ridges(weak: float, strong: float) -> Bools:
            return cv2.Canny(*slopes, weak * _SLOPE_UNITS, strong * _SLOPE_UNITS, L2gradient=True) > 0

        edges = ridges(WEAK_EDGE, STRONG_EDGE)
        grain = self.grain / self.steepest
        clear, pale = max(CLEAR_EDGE, CLEAR_EDGE_GRAINS * grain), max(PALE_EDGE, PALE_EDGE_GRAINS * grain)
        if min(clear, pale) >= STRONG_EDGE:
            return edges
        faint = ridges(min(clear, pale), min(clear, pale)) & ~edges
        crisp = window_sums(faint * (slope - np.float32(AS_CRISP * self.crispness) * peaks), self.reach) > 0
        alone = window_sums(faint - np.float32(OUTNUMBERING) * edges, self.reach) > 0
        return edges | (faint & crisp & (alone | (slope > clear * self.steepest * strictness)))


class Ink:
    """An image after denoising and flattening, ready for a threshold on its contrast."""

    def __init__(self, strokes: Strokes) -> None:
        image, self.strokes, self.sigma, self.window = strokes.views.image, strokes, strokes.sigma, strokes.window
        self.contrast = image.contrast(
            blur(image.plane, strokes.sigma).cached(), strokes.window, "borders too"
        ).cached()
        sampled = sample(self.contrast, _SAMPLE)
        self.level, self.spread = background_level(without_highest(sampled))
        self.sample = np.maximum(sampled - self.level, 0)

    def mask(self, threshold: float) -> Plane:
        """A threshold other than the image's own, as that of a pool, makes the edges' limits stricter or milder."""
        strokes, views = self.strokes, self.strokes.views
        strictness = max(threshold, 1e-9) / max(best_split(self.sample, dark=True), 1e-9)
        # Small print is cut halfway up its edges, or it would clog.
        share = min(1.0, EDGE_SHARE + 4 / strokes.width**2) * min(1.0, strictness)
        radius = max(2, round(0.6 * strokes.width))

        def grade(strip: Strip) -> Array:
            contrast = strip.filled(self.level) - np.float32(self.level)
            edges = strokes.edges(contrast, strictness)
            midway = cv2.dilate(contrast, square(1)) + cv2.erode(contrast, square(1))
            count = window_sums(edges.astype(np.float32), radius)
            outline = window_sums(midway * edges, radius) * np.float32(share / 2)
            inside = (count > 0.5) & (contrast * count > outline) & (contrast > LOWEST_SIGMAS * self.spread)
            return inside.view(np.uint8) + (inside & grown(edges, 1))

        ink = keep_seeded(self.contrast.map(grade, np.uint8, strokes.reach + radius + 4))
        levels = solid_levels(views.overview, strokes.window)
        if levels is None:
            return ink
        return ink.combine(views.image.plane.combine(views.at_full_size(levels), np.less, bool), np.logical_or, bool)
