"""Filling the *solids* of a page: dark areas too wide to count as pen strokes, such as headlines, rules and boxes.

Flattening takes such an area for background, and would leave it hollow. A solid that runs along the image's border is
the scanner's lid, seen beside a torn edge, and is no ink at all.
"""

from __future__ import annotations

import logging
import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.filters.background import estimate_background
from entropy_cli.filters.estimates import compute_squared_gradient, find_outline, make_square_kernel
from entropy_cli.methods.views import EPSILON, ImageViews, dilate_mask

_log = logging.getLogger(__name__)

_MIN_SOLID_CONTRAST = 0.35  # the fraction of the light that a solid absorbs
_MAX_EDGE_WIDTH_PIXELS = 3.5  # of a solid, in the overview; a stain's edge is wider
_INK_ON_TINT_CONTRAST = 0.08  # how much darker a pixel of ink is than the tinted area that it is printed on
_MAX_INK_FRACTION = 0.04  # of a solid, which may be such pixels; with more, it is a tint
_MIN_LID_CONTRAST = 0.8  # the fraction of the light that the lid absorbs
_MIN_LID_BORDER_FRACTION = 0.08  # of the image's border, along which the lid must run
_SOBEL_GAIN = 8  # what Sobel's kernel gives for a slope of 1 per pixel


def fill_solids(ink: Plane, views: ImageViews, stroke_window: int) -> Plane:
    """Return the mask `ink` with wide dark areas, such as headlines, filled in, and the scanner lid's rim removed.

    `stroke_window` is the side, in pixels, of the background window with which the pen strokes were found. It leaves
    wider areas hollow.
    """
    thresholds, lid_rim = _find_solids(views, stroke_window)
    if thresholds.any():
        solids = views.image.plane.combine(views.enlarge_to_full_size(thresholds), np.less, bool)
        ink = ink.combine(solids, np.logical_or, bool)
    if lid_rim.any():
        ink = ink.combine(views.enlarge_to_full_size(lid_rim), lambda is_ink, coverage: is_ink & (coverage < 0.5), bool)
    return ink


def _find_solids(views: ImageViews, stroke_window: int) -> tuple[Array, Bools]:
    """Find a page's *solids*, areas of ink wider than its pen strokes, and the scanner's lid beside the paper.

    Return two arrays of the shrunk image's shape: a threshold for the solids, and a mask of the lid's rim. In and
    around each solid, the threshold is the scaled value below which a pixel is part of it. Elsewhere it is 0. What has
    a soft edge is a shadow or a stain, and what has ink on it is a tint or a picture.
    """
    overview = views.overview_with_surround
    pixels, plane = overview.pixels.filled(), Plane.of(overview.pixels.values, overview.pixels.valid)
    thresholds, lid_rim = np.zeros(pixels.shape, np.float32), np.zeros(pixels.shape, bool)
    widest_window = overview.longest_side // overview.shrink_factor
    paper = np.maximum(estimate_background(plane, widest_window, dark=True).whole().values, EPSILON)
    is_dark = (pixels < (1 - _MIN_SOLID_CONTRAST) * paper) & overview.valid
    radius = max(1, stroke_window // overview.shrink_factor // 3)
    cores = cv2.erode(is_dark.view(np.uint8), make_square_kernel(radius)).view(bool)  # no pen stroke is left in these
    if not cores.any():
        _log.debug("solids: none, since no dark area is wider than the strokes")
        return thresholds, lid_rim

    _, labels, stats, _ = cv2.connectedComponentsWithStats(is_dark.view(np.uint8))
    border_labels = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    # The areas that touch the image's border, the surround or other masked pixels.
    cut_off_labels = labels[dilate_mask(np.pad(~views.overview.valid, 1, constant_values=True), 1)[1:-1, 1:-1]]
    contrast = 1 - pixels / paper
    gradient = cv2.dilate(np.sqrt(compute_squared_gradient(contrast)), make_square_kernel(1))
    margin = math.ceil(_MAX_EDGE_WIDTH_PIXELS)
    wide_labels = np.unique(labels[cores])
    solid_count = lid_count = 0
    for label in wide_labels:
        left, top, width, height, _ = stats[label]
        box = np.s_[max(0, top - margin) : top + height + margin, max(0, left - margin) : left + width + margin]
        area = labels[box] == label
        area_contrast = float(np.median(contrast[box][area & cores[box]]))
        outline = find_outline(area, None) & area
        is_sharp = outline.any() and (
            np.median(gradient[box][outline]) / _SOBEL_GAIN * _MAX_EDGE_WIDTH_PIXELS > area_contrast
        )
        if not is_sharp or np.mean(contrast[box][area] > area_contrast + _INK_ON_TINT_CONTRAST) > _MAX_INK_FRACTION:
            continue
        if label not in cut_off_labels:
            solid_count += 1
            thresholds[box] = np.where(dilate_mask(area, 2), paper[box] * (1 - area_contrast / 2), thresholds[box])
        elif area_contrast > _MIN_LID_CONTRAST and np.mean(border_labels == label) > _MIN_LID_BORDER_FRACTION:
            lid_count += 1
            near_core = dilate_mask(area & dilate_mask(area & cores[box], 4 * radius), 2)
            lid_rim[box] |= near_core & dilate_mask(_find_exterior(area), radius + 1)
    message = "solids: of %d wide dark areas, %d filled and %d taken for the lid (others: soft, printed on, cut off)"
    _log.debug(message, len(wide_labels), solid_count, lid_count)
    return thresholds, lid_rim


def _find_exterior(area: Bools) -> Bools:
    """Return the pixels outside an area. Its holes, which may be white print, do not count as outside."""
    outlines = cv2.findContours(area.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return cv2.drawContours(np.zeros(area.shape, np.uint8), outlines, -1, 1, cv2.FILLED) == 0
