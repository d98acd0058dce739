"""Thin dark strokes, such as ink: measuring them, and drawing each from the edges around it.

Dark areas that are too wide to count as strokes: headlines, rules, boxes, and the lid beside a torn edge.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import SEED, keep_seeded, seeded
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import lazy
from entropy_cli.filters.background import background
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
from entropy_cli.methods.page.edges import InkEdges
from entropy_cli.methods.views import (
    EDGE_SHARE,
    LEAST_WINDOW,
    LOWEST_SIGMAS,
    SAMPLE,
    SEED_SHARE,
    TINY,
    WANTED_SIGNAL_TO_NOISE,
    WIDEST_DETAIL,
    View,
    Views,
    grown,
    thinned,
    widest_halo,
    without_highest,
)

PALEST = 0.35  # the share of the light that a solid absorbs
SOFTEST_EDGE = 3.5  # in the overview's pixels; a stain's is wider
_INK_ON_TINT = 0.08  # how much darker a pixel of ink is than the area that it is on
_MOST_INK = 0.04  # the share of such pixels that makes an area a tint
_PALEST_LID, _SHORTEST_LID = 0.8, 0.08  # the light that it absorbs, and its share of the image's border
_SOBEL_GAIN = 8


def with_solids(ink: Plane, views: Views, stroke_window: int) -> Plane:
    """Solids are filled. One that runs along the border is the lid, and its teeth between the paper's are no ink."""
    levels, lid = _solids(views, stroke_window)
    if levels.any():
        ink = ink.combine(views.image.plane.combine(views.at_full_size(levels), np.less, bool), np.logical_or, bool)
    if lid.any():
        ink = ink.combine(views.at_full_size(lid), lambda marks, share: marks & (share < 0.5), bool)
    return ink


def _solids(views: Views, stroke_window: int) -> tuple[Array, Bools]:
    """Around each solid, the value below which a pixel is part of it, and elsewhere 0; and the lid's rim.

    What has a soft edge is a shadow or a stain, and what has ink on it is a tint or a picture.
    """
    overview = views.uncut
    pixels, plane = overview.pixels.filled(), Plane.of(overview.pixels.values, overview.pixels.valid)
    levels, lid = np.zeros(pixels.shape, np.float32), np.zeros(pixels.shape, bool)
    paper = np.maximum(background(plane, overview.side // overview.factor, True).whole().values, TINY)
    dark = (pixels < (1 - PALEST) * paper) & overview.valid
    radius = max(1, stroke_window // overview.factor // 3)
    core = cv2.erode(dark.view(np.uint8), square(radius)).view(bool)
    if not core.any():
        return levels, lid
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(dark.view(np.uint8))
    border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    cut_off = labels[grown(np.pad(~views.overview.valid, 1, constant_values=True), 1)[1:-1, 1:-1]]
    darkness = 1 - pixels / paper
    slope = cv2.dilate(cv2.magnitude(cv2.Sobel(darkness, -1, 1, 0), cv2.Sobel(darkness, -1, 0, 1)), square(1))
    rim = math.ceil(SOFTEST_EDGE)
    for label in np.unique(labels[core]):
        left, top, width, height, _ = boxes[label]
        box = np.s_[max(0, top - rim) : top + height + rim, max(0, left - rim) : left + width + rim]
        area = labels[box] == label
        usual, outline = float(np.median(darkness[box][area & core[box]])), outline_of(area, None) & area
        is_sharp = outline.any() and np.median(slope[box][outline]) / _SOBEL_GAIN * SOFTEST_EDGE > usual
        if not is_sharp or np.mean(darkness[box][area] > usual + _INK_ON_TINT) > _MOST_INK:
            continue
        if label not in cut_off:
            levels[box] = np.where(grown(area, 2), paper[box] * (1 - usual / 2), levels[box])
        elif usual > _PALEST_LID and np.mean(border == label) > _SHORTEST_LID:
            lid[box] |= grown(area & grown(area & core[box], 4 * radius), 2) & grown(_outside(area), radius + 1)
    return levels, lid


def _outside(area: Bools) -> Bools:
    """Not its holes, which may be white print."""
    outlines = cv2.findContours(area.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.drawContours(np.zeros(area.shape, np.uint8), outlines, -1, 1, cv2.FILLED) == 0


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
