"""Objects of any size: their contrast against the background, and their outlines."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.cleanup.components import SEED, STRONG_SEED, Components
from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.blur import blur
from entropy_cli.filters.estimates import (
    background_level,
    outline_of,
    sample,
    squared_slope,
    trial_threshold,
    window_sums,
)
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.auto.scales import CEILING_SIGMAS, FEWEST_SEEDS, Trial
from entropy_cli.methods.views import (
    CLEAR_SIGMAS,
    EDGE_SHARE,
    LOWEST_SIGMAS,
    SAMPLE,
    SEED_SHARE,
    TINY,
    WANTED_SIGNAL_TO_NOISE,
    View,
    Views,
    bulk_of,
    thinned,
    widest_halo,
    without_highest,
)

CRUMB = 0.6  # of the squared thickness: an object of less area must reach half of the usual objects' contrast
BLUR_PER_THICKNESS = 0.04  # or the outlines of large objects fray
_CROWD = 0.05  # the share of the frame from which objects raise the spread themselves
_INCLUSIONS = 0.01  # the share of seeds that two phases may have
_REAL_EDGES = 1.5  # times the usual slope; the outlines of mottle and shading are no steeper than the rest
_BLOCKS_PER_THICKNESS = 5


def has_two_phases(view: View) -> bool:
    """Whether real edges part the frame into about equal halves that interlock; a single step may be background."""
    values = view.smooth.values
    low, high = bulk_of(values[view.valid])
    values = np.clip(values, low, high) - low
    upper = values > trial_threshold(thinned(values[view.valid]), dark=True)
    outline = outline_of(upper, view.valid)
    if abs(upper[view.valid].mean() - 0.5) > 0.15 or outline.mean() < _CROWD:
        return False
    return bool(np.median(view.slope[outline]) > _REAL_EDGES * np.median(thinned(view.slope[view.valid])))


class Objects:
    """An image after denoising and flattening, ready for a threshold on its contrast."""

    def __init__(self, views: Views, trial: Trial, window: int | None) -> None:
        image, self.thickness, self.window = views.image, trial.thickness, window or trial.needed_window
        noise = views.detail.noise * image.gain if image.dark else max(views.detail.noise, trial.roughness)
        wanted = math.hypot(WANTED_SIGNAL_TO_NOISE * noise / trial.signal, BLUR_PER_THICKNESS * self.thickness)
        self.sigma = round(min(wanted, self.thickness / 4, widest_halo(image.plane) / 3), 1)
        blurred = blur(image.plane, self.sigma, rough=True).cached() if self.sigma else image.plane
        self.contrast = image.contrast(blurred, self.window, "left-out pixels").cached()
        sampled = sample(self.contrast, SAMPLE)
        self.level, self.spread = background_level(without_highest(sampled))
        self.spread = max(self.spread, image.step * image.gain / 6)  # a clipped background shows none
        seeds = np.mean(sampled > self.level + CLEAR_SIGMAS * self.spread)
        self.is_crowded = bool(trial.mask[trial.view.valid].mean() > _CROWD)
        has_no_background = self.is_crowded and seeds < FEWEST_SEEDS
        is_two_phases = seeds < _INCLUSIONS and has_two_phases(views.overview)
        self.is_busy = bool(has_no_background or is_two_phases)
        self.is_in_doubt = bool(has_no_background and not is_two_phases)
        self._contrasts = sampled - self.level
        # With no background to measure from, flattening would only hollow out the larger areas.
        self.is_flattened = bool(window) or not self.is_busy
        if not self.is_flattened:
            self.contrast = blurred.map(lambda strip: 1 - strip.values, np.float32) if image.dark else blurred
            sampled = sample(self.contrast, SAMPLE)
        if self.is_busy:
            self.level, highest = bulk_of(sampled)
            self.sample = np.clip(sampled, self.level, highest) - self.level
        else:
            self.sample = without_highest(np.maximum(sampled - self.level, 0), CEILING_SIGMAS * self.spread)

    def _usual_contrast(self, least: float) -> float:
        """Half of the objects' light comes from brighter pixels, so a few nuclei outweigh many dim specks."""
        strong = np.sort(self._contrasts[self._contrasts > least])
        return float(strong[np.searchsorted(np.cumsum(strong), strong.sum() / 2)]) if len(strong) else 0.0

    def mask(self, threshold: float, factor: float) -> Plane:
        if self.is_busy:
            return self.contrast.map(lambda strip: strip.values > self.level + threshold, bool)
        strong = self.sample[self.sample > threshold]
        core = float(np.percentile(strong, 90)) if self.is_crowded and len(strong) else math.inf
        lowest = max(threshold / SEED_SHARE, LOWEST_SIGMAS * self.spread)
        seed = max(SEED_SHARE * threshold, min(CLEAR_SIGMAS * self.spread, core))
        dimmest_crumb = max(seed, self._usual_contrast(seed) / 2)
        # Thick objects have their edges measured on blocks of several pixels, which is as good and much faster.
        reach = min(self.thickness, widest_halo(self.contrast))
        block = max(1, int(reach // _BLOCKS_PER_THICKNESS))
        radius = max(1, round(reach / block))

        def grade(strip: Strip) -> Array:
            blocks = shrink(Plane.of(strip.values, strip.valid), block).whole()
            contrast = np.maximum(blocks.filled(self.level) - np.float32(self.level), 0)
            edges = squared_slope(contrast)
            at_edges = window_sums(edges * contrast, radius)
            at_edges /= window_sums(edges, radius) + np.float32(TINY)
            outline = np.maximum(EDGE_SHARE * factor * at_edges, lowest, out=at_edges) + np.float32(self.level)
            height, width = strip.values.shape
            inside = strip.values > cv2.resize(outline, None, fx=block, fy=block)[:height, :width]
            is_seed, is_strong = ((strip.values > least + self.level).view(np.uint8) for least in (seed, dimmest_crumb))
            return inside.view(np.uint8) * (1 + is_seed + is_strong)

        parts = Components(self.contrast.map(grade, np.uint8, (radius + 2) * block), with_areas=True)
        crumb = CRUMB * self.thickness**2
        return parts.select(lambda areas, best: best >= np.where(areas < crumb, STRONG_SEED, SEED))
