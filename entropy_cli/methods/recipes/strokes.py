"""Thin dark strokes, such as ink: measuring them, and drawing each from the edges around it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import SEED, keep_seeded, seeded
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import lazy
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
from entropy_cli.methods.recipes.constants import (
    EDGE_SHARE,
    LEAST_WINDOW,
    LOWEST_SIGMAS,
    SAMPLE,
    SEED_SHARE,
    TINY,
    WANTED_SIGNAL_TO_NOISE,
    WIDEST_DETAIL,
)
from entropy_cli.methods.recipes.edges import InkEdges
from entropy_cli.methods.recipes.solids import with_solids
from entropy_cli.methods.recipes.views import View, Views, grown, thinned, widest_halo, without_highest

WINDOW_PER_WIDTH = 2.5
_LEAST_SHARE = 0.25  # of the darkest neighbour's contrast, so that small, sharp print does not clog
_INK_SIGMAS = 3  # of the paper's spread
_NEAR_MISS = 4  # a grade beside those of `Components`
_LEAST_BLUR = 0.4


class Strokes:
    """The strokes of an image, measured in one view of it."""

    def __init__(self, views: Views, view: View, window: int | None) -> None:
        self.views, self.view, self.window = views, view, window or WIDEST_DETAIL
        smooth = Strip(gaussian(view.pixels, 0.6), view.pixels.valid)
        for _ in range(1 if window else 2):
            contrast, sampled, spread = view.contrast(smooth, self.window, "borders too")
            threshold = max(trial_threshold(sampled, dark=True), LOWEST_SIGMAS * spread)
            strong = seeded(contrast > threshold, contrast > SEED_SHARE * threshold)
            self.trial = strong if strong.any() else contrast > threshold
            self.width = min(usual_thickness(self.trial) * view.factor, widest_halo(views.image.plane) / 3)
            self.window = window or round(max(LEAST_WINDOW, WINDOW_PER_WIDTH * self.width))
        self.signal = float(contrast[self.trial].mean()) if self.trial.any() else 0.0
        noise = view.noise * views.image.gain
        self.clearness = self.signal / max(spread, noise / 2)
        roughness = _unevenness_along(self.trial, view) * views.image.gain / 2
        wanted = WANTED_SIGNAL_TO_NOISE * max(noise, roughness) / max(self.signal, noise)
        self.sigma = max(_LEAST_BLUR, round(min(wanted, self.width / 2 - 1), 1))  # more would clog small print


def _unevenness_along(strokes: Bools, view: View) -> float:
    """A line is even in one direction. Print in dots, as from a fax, is uneven in all, even on spotless paper."""
    if not strokes.any():
        return 0.0
    pixels = np.pad(view.pixels.filled(), 1, "reflect")
    rows, columns = np.unravel_index(thinned(np.flatnonzero(np.pad(strokes, 1))), pixels.shape)
    bends = [
        pixels[rows - down, columns - across] - 2 * pixels[rows, columns] + pixels[rows + down, columns + across]
        for down, across in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    return float(np.median(np.abs(bends).min(axis=0)))


class Ink:
    """An image after denoising and flattening, ready for a threshold on its contrast."""

    def __init__(self, strokes: Strokes, faintest: float, keeps_pale: bool = False) -> None:
        image, self.strokes, self.sigma, self.window = strokes.views.image, strokes, strokes.sigma, strokes.window
        self.faintest, self.keeps_pale = faintest, keeps_pale
        blurred = blur(image.plane, self.sigma).cached()
        self.contrast = image.contrast(blurred, self.window, "borders too").cached()
        sampled = sample(self.contrast, SAMPLE)
        self.level, self.spread = background_level(without_highest(sampled))
        self.sample = np.maximum(sampled - self.level, 0)
        self._dropped_shares: dict[tuple[float, float], float] = {}

    @lazy
    def _edges(self) -> InkEdges:
        view = self.strokes.view
        blurred = Strip(gaussian(view.pixels, self.sigma), view.pixels.valid)
        contrast, sampled, spread = view.contrast(blurred, self.window, "borders too")
        outline = outline_of(contrast > max(trial_threshold(sampled, dark=True), _INK_SIGMAS * spread), view.valid)
        return InkEdges(contrast, view.valid, outline, self.strokes.width, view.image.step)

    def mask(self, threshold: float, factor: float) -> Plane:
        return with_solids(keep_seeded(self._counted_grades(threshold, factor)), self.strokes.views, self.window)

    def dropped_share(self, threshold: float, factor: float) -> float:
        """The length of the edges that narrowly failed to count as ink, over that of the ink's outlines."""
        if (threshold, factor) not in self._dropped_shares:
            for _ in self._counted_grades(threshold, factor).strips():
                pass
        return self._dropped_shares[threshold, factor]

    def _counted_grades(self, threshold: float, factor: float) -> Plane:
        """Near misses are counted and taken out while the mask is drawn, which saves a pass."""
        grades = self._grades(threshold, factor)

        def strips() -> Iterator[Strip]:
            near_misses = outlines = 0
            for strip in grades.strips():
                counted = strip.filled()
                near_misses += int(np.count_nonzero(counted == _NEAR_MISS))
                outlines += int(np.count_nonzero(counted == SEED))
                yield Strip(strip.values & (_NEAR_MISS - 1), strip.valid)
            self._dropped_shares[threshold, factor] = near_misses / max(1, outlines)

        return replace(grades, strips=strips)

    def _grades(self, threshold: float, factor: float) -> Plane:
        """A threshold other than the image's own, as that of a pool, makes the edges' limits stricter or milder."""
        ink_edges, widest = self._edges, widest_halo(self.contrast)
        strictness = max(threshold, TINY) / max(trial_threshold(self.sample, dark=True), TINY)
        steering = float(min(factor, strictness))
        share = 1 - (1 - EDGE_SHARE) * _LEAST_BLUR / self.sigma  # nearer to midway, as a blur would make print bold
        radius, wide_radius = max(2, round(0.6 * self.strokes.width)), min(self.window // 2, widest)

        def grade(strip: Strip) -> Array:
            contrast = strip.filled(self.level) - np.float32(self.level)
            edges, near_misses = ink_edges.find(contrast, strictness, self.faintest, self.keeps_pale)
            darkest = cv2.dilate(contrast, square(1))
            midway = (darkest + cv2.erode(contrast, square(1))) / 2
            edges &= midway > -_INK_SIGMAS * self.spread  # the step up to a white margin has no ink on either side
            midway *= edges
            count = window_sums(edges.view(np.uint8), radius)
            is_dark = (contrast > _INK_SIGMAS * self.spread) & (contrast > _LEAST_SHARE * min(steering, 1) * darkest)
            inside = is_dark & (contrast * count > share * steering * window_sums(midway, radius))
            # The middle of a bold stroke is far from any edge, and must be twice as dark as an outline.
            far, at_edges = np.flatnonzero(is_dark & (count == 0)), np.flatnonzero(edges)
            count, total = sums_near(edges.shape, at_edges, far, wide_radius, None, midway.take(at_edges))
            inside.put(far, (count > 0) & (contrast.take(far) * count > 2 * EDGE_SHARE * total))
            grades = inside.view(np.uint8) + (inside & grown(edges, 1))
            grades.put(near_misses[grades.take(near_misses) == 0], _NEAR_MISS)
            return grades

        return self.contrast.map(grade, np.uint8, min(2 * self.window, widest) + wide_radius)
