"""Thin dark strokes, such as ink: measuring them, and drawing each from the edges around it."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded, seeded
from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.blur import blur, gaussian
from entropy_cli.filters.estimates import (
    background_level,
    outline_of,
    sample,
    square,
    sums_near,
    trial_threshold,
    usual_thickness,
    window_sums,
)
from entropy_cli.methods.recipes.edges import InkEdges
from entropy_cli.methods.recipes.solids import solid_levels
from entropy_cli.methods.recipes.views import View, Views, grown, widest_halo, without_highest

WINDOW_PER_WIDTH = 2.5
WANTED_SIGNAL_TO_NOISE = 7.0  # the blur, in pixels, is about this over the ratio found
_REACH = 5  # in stroke widths: how far the edges around a faint one are heeded
EDGE_SHARE = 0.65  # of the contrast midway across the nearby edges: where a wide stroke's outline is drawn
_BOLD_SHARE = 1.5  # the same, for the middle of a bold stroke
LOWEST_SIGMAS = 3
_SMALL_PRINT = 4  # over the squared width: what is added to that share, so that small print does not clog
_FIRST_WINDOW, _LEAST_WINDOW = 41, 15
_LEAST_BLUR = 0.4
_SAMPLE = 1 << 16


class Strokes:
    """The strokes of an image, measured in one view of it."""

    def __init__(self, views: Views, view: View, window: int | None) -> None:
        self.views, self.view, self.window = views, view, window or _FIRST_WINDOW
        smooth = Strip(gaussian(view.pixels, 0.6), view.pixels.valid)
        for _ in range(1 if window else 2):
            contrast, sampled, spread = view.contrast(smooth, self.window, "borders too")
            threshold = max(trial_threshold(sampled, dark=True), 2.5 * spread)
            strong = seeded(contrast > threshold, contrast > 1.5 * threshold)
            self.trial = strong if strong.any() else contrast > threshold
            self.width = min(usual_thickness(self.trial) * view.factor, widest_halo(views.image.plane) / 3)
            self.window = window or round(max(_LEAST_WINDOW, WINDOW_PER_WIDTH * self.width))
        self.signal = float(contrast[self.trial].mean()) if self.trial.any() else 0.0
        noise = view.noise * views.image.gain
        self.clearness = self.signal / max(spread, noise / 2)
        wanted = math.hypot(WANTED_SIGNAL_TO_NOISE * noise / max(self.signal, noise), _LEAST_BLUR)
        self.sigma = max(_LEAST_BLUR, round(min(wanted, self.width / 3), 1))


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

    def _edges(self) -> InkEdges:
        view, width = self.strokes.view, self.strokes.width
        blurred = Strip(gaussian(view.pixels, self.sigma), view.pixels.valid)
        contrast, sampled, spread = view.contrast(blurred, self.window, "borders too")
        outline = outline_of(contrast > max(trial_threshold(sampled, dark=True), LOWEST_SIGMAS * spread), view.valid)
        reach = max(8, min(round(_REACH * width), widest_halo(self.contrast)))
        return InkEdges(contrast, view.valid, outline, width, reach, view.image.step)

    def mask(self, threshold: float, factor: float) -> Plane:
        """A threshold other than the image's own, as that of a pool, makes the edges' limits stricter or milder."""
        strokes, views, ink_edges = self.strokes, self.strokes.views, self._edges()
        strictness = max(threshold, 1e-9) / max(trial_threshold(self.sample, dark=True), 1e-9)
        share = min(1.0, EDGE_SHARE + _SMALL_PRINT / strokes.width**2) * min(factor, strictness)
        radius, wide_radius = max(2, round(0.6 * strokes.width)), min(strokes.window // 2, ink_edges.reach)

        def grade(strip: Strip) -> Array:
            contrast = strip.filled(self.level) - np.float32(self.level)
            edges = ink_edges.find(contrast, strictness)
            midway = (cv2.dilate(contrast, square(1)) + cv2.erode(contrast, square(1))) * np.float32(0.5)
            midway *= edges
            count, is_dark = window_sums(edges.view(np.uint8), radius), contrast > LOWEST_SIGMAS * self.spread
            inside = is_dark & (contrast * count > np.float32(share) * window_sums(midway, radius))
            # The middle of a bold stroke is far from any edge.
            far, at_edges = np.flatnonzero(is_dark & (count == 0)), np.flatnonzero(edges)
            count, total = sums_near(edges.shape, at_edges, far, wide_radius, None, midway.take(at_edges))
            inside.put(far, (count > 0) & (contrast.take(far) * count > _BOLD_SHARE * total))
            return inside.view(np.uint8) + (inside & grown(edges, 1))

        ink = keep_seeded(self.contrast.map(grade, np.uint8, ink_edges.reach + wide_radius + 4))
        levels = solid_levels(views.overview, strokes.window)
        if levels is None:
            return ink
        return ink.combine(views.image.plane.combine(views.at_full_size(levels), np.less, bool), np.logical_or, bool)
