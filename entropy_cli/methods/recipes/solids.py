"""Dark areas that are too wide to count as strokes: headlines, rules, boxes, and the lid beside a torn edge."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.filters.background import background
from entropy_cli.filters.estimates import outline_of, square
from entropy_cli.methods.recipes.constants import TINY
from entropy_cli.methods.recipes.views import Views, grown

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
