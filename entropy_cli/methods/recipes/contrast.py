"""The filters of `auto`. docs/choosing.md gives the recipe and the evidence for its constants."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded
from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.filters.background import ScaledImage
from entropy_cli.filters.blur import blur
from entropy_cli.filters.resample import shrink
from entropy_cli.filters.survey import (
    LOWEST_SIGMAS,
    SEED_SHARE,
    SEED_SIGMAS,
    Objects,
    background_level,
    sample,
    squared_slope,
)

WANTED_SIGNAL_TO_NOISE = 7.0  # the blur, in pixels, is about this over the ratio found
BLUR_PER_THICKNESS = 0.04
EDGE_SHARE = 0.72  # of the contrast at nearby edges: where the outline is drawn
LOWEST_SHARE = 0.7  # of the threshold: no pixel under this is part of an object
_CELLS_PER_THICKNESS = 5
_FAINTEST_BLUR = 0.3  # a narrower Gaussian changes next to nothing
_SAMPLE = 1 << 16
_BAND_PIXELS = 1 << 23  # a band with its context stays under this, which bounds the memory on very wide planes


@record
class ContrastImage:
    """A scene after denoising and flattening."""

    plane: Plane
    objects: Objects
    sigma: float
    window: int
    level: float  # of the background
    spread: float
    unit: float  # what a contrast of 1 is called in thresholds
    sampled: Array

    @staticmethod
    def of(scene: ScaledImage, objects: Objects, window: int | None = None) -> ContrastImage:
        wanted = math.hypot(WANTED_SIGNAL_TO_NOISE / objects.signal_to_noise, BLUR_PER_THICKNESS * objects.thickness)
        sigma = min(wanted, objects.thickness / 3, _widest_halo(scene.plane) / 3)
        sigma = round(sigma, 1) if sigma >= _FAINTEST_BLUR else 0.0
        window = window or objects.window
        plane = scene.contrast(blur(scene.plane, sigma, rough=True).cached() if sigma else scene.plane, window).cached()
        sampled = sample(plane, _SAMPLE)
        level, spread = background_level(sampled)
        return ContrastImage(plane, objects, sigma, window, level, spread, 1.0 if scene.dark else scene.unit, sampled)

    def for_criterion(self) -> Plane:
        """A sample of the contrasts above the background. Samples of different frames can be pooled."""
        return Plane.of(np.maximum(self.sampled - self.level, 0).astype(np.float64)[None] * self.unit)

    def mask(self, threshold: float) -> Plane:
        threshold /= self.unit
        lowest = max(LOWEST_SHARE * threshold, LOWEST_SIGMAS * self.spread)
        seed = max(SEED_SHARE * threshold, min(SEED_SIGMAS * self.spread, self.objects.core))
        # Thick objects have their edges measured on cells of several pixels, which is as good and much faster.
        reach = min(self.objects.thickness, _widest_halo(self.plane))
        factor = max(1, int(reach // _CELLS_PER_THICKNESS))
        radius = max(1, round(reach / factor))

        def window_sums(values: Array) -> Array:
            return cv2.boxFilter(values, -1, (2 * radius + 1, 2 * radius + 1), normalize=False)

        def grade(strip: Strip) -> Array:
            cells = shrink(Plane.of(strip.values, strip.valid), factor).whole()
            contrast = np.maximum(cells.filled(self.level) - np.float32(self.level), 0)
            edges = squared_slope(contrast)
            at_edges = window_sums(edges * contrast)
            at_edges /= window_sums(edges) + np.float32(1e-20)
            outline = np.maximum(EDGE_SHARE * at_edges, lowest, out=at_edges) + np.float32(self.level)
            height, width = strip.values.shape
            inside = strip.values > cv2.resize(outline, None, fx=factor, fy=factor)[:height, :width]
            return inside.view(np.uint8) + (inside & (strip.values > seed + self.level))

        return keep_seeded(self.plane.map(grade, np.uint8, (radius + 2) * factor))


def _widest_halo(plane: Plane) -> int:
    return max(8, _BAND_PIXELS // (4 * plane.shape[1]))
