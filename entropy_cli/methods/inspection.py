"""Hot pixels, dust and debris that are far brighter than the objects, and must set no scale.

The frame around a picture: a scanner's lid, the rim of a well, the field stop of a microscope.

Telling an empty field from a busy one. Noise and grain are Gaussian at every scale, and objects are not.

Whether an image's details are darker or brighter than what surrounds them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import seeded
from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.filters.background import ScaledImage
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.estimates import count_pieces, square
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.views import (
    CLEAR_SIGMAS,
    MANY,
    ROUNDING,
    TINY,
    TOP,
    WIDEST_DETAIL,
    View,
    Views,
    bulk_of,
    grown,
    thinned,
)
from entropy_cli.stats.summary import Summary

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


_STEP = 3  # between the scales that are looked at, and the wider blur of each
_MISSHAPEN = 0.4  # the skew and kurtosis that shading and clipping may give noise, on top of what chance does
_STRONGEST_GRAIN, _STRONGEST_SHADING = 0.025, 0.01  # of the brightness
_PASSED = 0.127  # of white noise, by the difference of Gaussians of 1.5 and 3 pixels
_CHANCE = 25  # three standard errors of the skew, √(6 / n), where one pixel in twelve is independent
_FEWEST = 400  # pixels that can show anything


def is_only_noise(view: View) -> bool:
    pixels, brightness = view.pixels, abs(view.image.brightness - view.image.zero)
    for factor in (1, _STEP, _STEP**2):
        inner = np.ones(pixels.values.shape, np.uint8) if pixels.valid is None else pixels.valid.astype(np.uint8)
        inner = cv2.erode(inner, square(_STEP**2), borderType=cv2.BORDER_CONSTANT, borderValue=0).view(bool)
        if np.count_nonzero(inner) < _FEWEST:
            return factor > 1
        band = (gaussian(pixels, _STEP / 2) - gaussian(pixels, _STEP))[inner].astype(np.float64)
        band -= band.mean()
        # A slope of light leaves the steps of its rounding, and at the widest scale its curve.
        shading = _STRONGEST_SHADING * brightness if factor > _STEP else 0
        if np.abs(band).max() > max(view.image.step / 2, ROUNDING, shading):
            is_weak = band.std() < max(2 * _PASSED * view.noise / factor, _STRONGEST_GRAIN * brightness)
            if not (is_weak and _is_gaussian(band / band.std())):
                return False
        pixels = shrink(Plane.of(pixels.values, pixels.valid), _STEP).whole()
    return True


def _is_gaussian(scores: Floats) -> bool:
    chance = _CHANCE / math.sqrt(len(scores))
    squares = scores * scores
    skew, kurtosis = np.mean(squares * scores), np.mean(squares * squares) - 3
    return bool(max(abs(skew) - chance, abs(kurtosis) - 2 * chance) < _MISSHAPEN and squares.max() < CLEAR_SIGMAS**2)


_NEXT_TO_NOTHING = 0.25


def brightness_of_details(views: Views) -> float:
    """From -1, if all details are dark, to 1."""
    difference, total = np.sum([_balance(views.detail), _balance(views.overview)], axis=0)
    return float(difference / total) if total else 0.0


def has_only_the_other_side(view: View) -> bool:
    """Whether there are details opposite to the objects' side, and next to none on it, nor any large area.

    So dark cells with a bright halo pass, and so does dark water beside speckled land.
    """
    half, usual = _with_usual(view)
    valid = view.valid[::2, ::2]
    if not valid.any():
        return False
    details = (half.astype(np.float32) - usual)[valid] * (-1 if view.image.dark else 1)
    opposite, own = np.percentile(-details, TOP), np.percentile(details, TOP)
    steps = np.percentile(cv2.morphologyEx(usual, cv2.MORPH_GRADIENT, square(3))[valid], TOP)
    return bool(max(own, steps) < _NEXT_TO_NOTHING * opposite)


def _with_usual(view: View) -> tuple[Array, Array]:
    """The view in bytes at half its size, and its wide median, which follows steps but has no details."""
    values = view.smooth.values
    low, high = np.percentile(thinned(values[view.valid]), [0.02, 99.98])
    gray = cv2.convertScaleAbs(np.clip(values, low, high) - np.float32(low), alpha=255 / max(high - low, TINY))
    if view.pixels.valid is not None:
        gray[~view.valid] = np.median(thinned(gray[view.valid]))
    half = gray[::2, ::2].copy()
    return half, cv2.medianBlur(half, WIDEST_DETAIL)


def _balance(view: View) -> tuple[float, float]:
    """The weight of the bright details less that of the dark ones, and their sum."""
    half, usual = _with_usual(view)
    details = half.astype(np.float32) - usual
    # A median rounds corners, so a detail counts only as far as it exceeds the steps nearby.
    steps = cv2.morphologyEx(usual, cv2.MORPH_GRADIENT, square(WIDEST_DETAIL // 2))
    weights = np.square(np.maximum(np.abs(details) - steps, 0))[view.valid[::2, ::2]]
    return float(weights @ np.sign(details[view.valid[::2, ::2]])), float(weights.sum())


_GLARE = 6  # times the range of all but the brightest half percent
_FEW = 3  # so many things may be debris
_OUTSHINING = 2.5  # times the brightest object's contrast
_SPECK = 9  # in the overview's pixels; glare over more than this may be an object
_CLIPPED = 0.999


def view_without_glare(plane: Plane, dark: bool) -> Views:
    """The views of an image in which hot pixels are removed, and glare is cut down to the top of the scale."""
    summary = Summary.of(plane)
    views = Views(ScaledImage.of(plane, summary, dark))
    image, pixels = views.image, views.overview.pixels
    lowest = summary.low / image.unit + image.zero
    values = cv2.medianBlur(np.ascontiguousarray(pixels.filled()), 3)
    usual = float(np.percentile(thinned(pixels.select(values)), TOP))
    ceiling = lowest + _GLARE * max(usual - lowest, _GLARE * image.step)
    if not dark and _has_few_highlights(views.overview):
        ceiling = min(ceiling, _find_top_of_objects(views.detail))
    high = (ceiling - image.zero) * image.unit
    if not (ceiling < 1 and summary.low < high < summary.high):
        return views
    image = ScaledImage.of(plane, summary, dark, ceiling=high)
    views = Views(replace(image, plane=image.plane.map(_remove_hot_pixels, np.float32, halo=1).cached()))
    views.glare = values > ceiling
    return views


def _has_few_highlights(view: View) -> bool:
    """Whether only a few things come near its highest value, which spares most images a closer look."""
    values = view.smooth.filled()
    ground = np.median(thinned(values[view.valid]))
    is_high = values - ground > (values.max() - ground) / _OUTSHINING
    return count_pieces(is_high) <= _FEW


def _find_top_of_objects(view: View) -> float:
    """A value a little above the brightest of many objects, if a few other things far outshine them all; else infinity.

    Debris may be too large for a percentile to pass over. Specks under five pixels thick are not objects here, so a few
    nuclei among many dim specks are not taken for it.
    """
    contrast, _, spread = view.contrast(view.smooth, view.side / 4, "left-out pixels")
    is_clear = contrast > CLEAR_SIGMAS * max(spread, view.noise / 4)
    count, labels = cv2.connectedComponents(is_clear.view(np.uint8))
    peaks, cores, tops = np.zeros((3, count), np.float32)
    for highest, values in ((peaks, contrast), (cores, cv2.erode(contrast, square(2))), (tops, view.smooth.values)):
        np.maximum.at(highest, labels[is_clear], values[is_clear])
    objects = np.flatnonzero(cores > peaks / 2)
    objects = objects[np.argsort(-peaks[objects])]
    for outliers in range(_FEW, 0, -1) if len(objects) >= MANY else ():
        if peaks[objects[outliers - 1]] > _OUTSHINING * peaks[objects[outliers]]:
            return float(tops[objects[outliers:]].max() + peaks[objects[outliers]] / 4)
    return math.inf


def _remove_hot_pixels(strip: Strip) -> Array:
    return np.where(strip.values > _CLIPPED, cv2.medianBlur(strip.values, 3), strip.values)


def is_passed_over(glare: Bools | None, objects: Bools) -> bool:
    """Whether most objects are others than the glare. In a sparse field, they are the glare."""
    if glare is None or np.count_nonzero(glare) <= _SPECK:
        return False
    return 2 * count_pieces(seeded(objects, glare)) < count_pieces(objects)
