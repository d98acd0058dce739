"""Hot pixels, dust and debris that are far brighter than the objects, and must set no scale."""

from __future__ import annotations

import math
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import seeded
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.filters.background import ScaledImage
from entropy_cli.filters.estimates import count_pieces, square
from entropy_cli.methods.recipes.constants import CLEAR_SIGMAS, MANY, TOP
from entropy_cli.methods.recipes.views import View, Views, thinned
from entropy_cli.stats.summary import Summary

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
