"""Dark areas among strokes that are too wide to count as strokes: headlines, rules and boxes."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane
from entropy_cli.filters.background import background
from entropy_cli.filters.estimates import outline_of, square
from entropy_cli.methods.recipes.views import View, grown

PALEST = 0.35  # the share of the light that a solid absorbs
SOFTEST_EDGE = 2.5  # in the overview's pixels; a stain's is wider
_INK_ON_TINT, _MOST_INK = (
    0.08,
    0.04,
)  # how much darker a pixel of ink is, and the share of them that makes an area a tint
_SOBEL_GAIN = 8


def solid_levels(overview: View, stroke_window: int) -> Array | None:
    """Around each solid, the value below which a pixel is part of it, and elsewhere 0. None if there is no solid.

    What touches the border is a margin or a gutter, and what has ink on it is a tint or a picture.
    """
    pixels, plane = overview.pixels.filled(), Plane.of(overview.pixels.values, overview.pixels.valid)
    paper = np.maximum(background(plane, overview.side // overview.factor, True).whole().values, 1e-6)
    dark = (pixels < (1 - PALEST) * paper) & overview.valid
    core = cv2.erode(dark.view(np.uint8), square(max(1, stroke_window // overview.factor // 3))).view(bool)
    if not core.any():
        return None
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(dark.view(np.uint8))
    margins = labels[grown(np.pad(~overview.valid, 1, constant_values=True), 1)[1:-1, 1:-1]]
    darkness = 1 - pixels / paper
    slope = cv2.dilate(cv2.magnitude(cv2.Sobel(darkness, -1, 1, 0), cv2.Sobel(darkness, -1, 0, 1)), square(1))
    levels = np.zeros(pixels.shape, np.float32)
    for label in np.setdiff1d(labels[core], margins):
        left, top, width, height, _ = boxes[label]
        box = np.s_[max(0, top - 2) : top + height + 2, max(0, left - 2) : left + width + 2]
        area = labels[box] == label
        usual = float(np.median(darkness[box][area & core[box]]))
        is_sharp = np.median(slope[box][outline_of(area, None) & area]) / _SOBEL_GAIN * SOFTEST_EDGE > usual
        if is_sharp and np.mean(darkness[box][area] > usual + _INK_ON_TINT) < _MOST_INK:
            levels[box] = np.where(grown(area, 2), paper[box] * (1 - usual / 2), levels[box])
    return levels if levels.any() else None
