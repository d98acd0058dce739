"""The frame around a picture: a scanner's lid, the rim of a well, the field stop of a microscope."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.planes import Bools, Plane, Strip
from entropy_cli.filters.estimates import square
from entropy_cli.methods.recipes.views import View, bulk_of, grown, thinned

_DEPTHS = (0.3, 0.1)  # a surround lies within one of these shares of the range from the objects' end
_SMALLEST_PART = 0.2  # of the largest; the two pages of a spread are both field
_MOST_STRAYS = 0.05  # the share of a surround that may look like field
_LEAST_FILLED = 0.5  # the share of a field that is not objects
_CRISP = 5  # a frame's edge is this many times steeper than what lies beyond it; a shadow's is not


def field_of(overview: View, least_border: float, may_hold_detail: bool) -> Bools | None:
    """What lies inside a surround that takes up `least_border` of the image's border; None if there is none.

    A field is convex, and objects that the border cuts are not around it but bite into it. A surround is
    plainer than the field, or it could be the objects. One that `may_hold_detail` must have a crisp edge instead.
    """
    fields = (_field_above(overview, depth, least_border, may_hold_detail) for depth in _DEPTHS)
    return next((field for field in fields if field is not None), None)


def _field_above(overview: View, depth: float, least_border: float, may_hold_detail: bool) -> Bools | None:
    values = overview.smooth.values if overview.image.dark else -overview.smooth.values
    low, high = np.percentile(thinned(values[overview.valid]), [1, 98])
    ground = (values > low + depth * (high - low)) & overview.valid
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(ground.view(np.uint8))
    if count < 2:
        return None
    areas = boxes[:, cv2.CC_STAT_AREA] * (np.arange(count) > 0)
    parts = (areas >= _SMALLEST_PART * areas.max()).take(labels)
    hull = np.zeros(values.shape, np.uint8)
    contours = cv2.findContours(parts.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    cv2.fillConvexPoly(hull, cv2.convexHull(np.concatenate(contours)), 1)
    outside = hull == 0
    border = np.concatenate([outside[0], outside[-1], outside[:, 0], outside[:, -1]]).mean()
    seen = outside & overview.valid
    if border < least_border or not seen.any() or ground[seen].mean() > _MOST_STRAYS:
        return None
    inside, beyond = ~grown(outside, 2) & overview.valid, seen & ~grown(~outside, 3)
    if inside.mean() < 0.05 or ground[inside].mean() < _LEAST_FILLED:
        return None
    if not beyond.any():
        return inside
    if not may_hold_detail:
        return inside if _detail(overview, beyond) < _detail(overview, inside) / 2 else None
    edge = cv2.dilate(overview.slope, square(2))[outside & grown(~outside, 1)]
    return inside if np.median(edge) > _CRISP * np.median(overview.slope[beyond & grown(~outside, 12)]) else None


def _detail(overview: View, region: Bools) -> float:
    """How far a region's finest structure stands out."""
    return bulk_of(np.abs(cv2.Laplacian(overview.smooth.values, -1))[region])[1]


def with_pixels_of(image: Plane, mask: Plane) -> Plane:
    """A mask of the field as one of the whole image, in which the surround is background and not left out."""

    def strips() -> Iterator[Strip]:
        for original, found in zip(image.strips(), mask.strips(), strict=True):
            yield Strip(found.filled(False), original.valid)

    return replace(mask, strips=strips)
