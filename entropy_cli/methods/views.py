"""Two small views of an image, from which the recipes measure it: an overview, and its busiest part at full size.

What strokes and objects have in common.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import lazy
from entropy_cli.filters.background import OpenAt, ScaledImage
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.estimates import background_level, busiest_part, noise_response, sample, square, squared_slope
from entropy_cli.filters.resample import enlarge, shrink

WANTED_SIGNAL_TO_NOISE = 7.0  # the blur, in pixels, is about this over the ratio found
EDGE_SHARE = 0.74  # of the contrast at nearby edges: where an outline is drawn
SEED_SHARE = 1.5  # an object's highest pixel is this factor above the threshold, and its lowest at most as far below
LOWEST_SIGMAS = 2.5  # of the background's spread: what all its pixels must exceed
CLEAR_SIGMAS = 6  # of the same: what noise and grain never reach
LEAST_WINDOW = 15  # of the background, in pixels
WIDEST_DETAIL = 31  # the window that tells details from their background, before their size is known
MANY = 8  # objects, which are then no accident
SAMPLE = 1 << 16  # pixels from which a threshold is found
TOP = 99.5  # the percentile above which pixels are specks, and set no scale
ROUNDING = 1e-6  # what arithmetic leaves in a scaled image
TINY = 1e-9  # keeps a division from failing


_OVERVIEW_SIDE = 400
_VIEW_SAMPLE = 1 << 13
_MEDIAN_PER_SIGMA = 0.6745
_BAND_PIXELS = 1 << 23  # a band with its context stays under this, which bounds the memory on very wide planes


class View:
    """Part or all of a scaled image, shrunk by `factor`. Lengths go in and come out in the image's pixels."""

    def __init__(self, image: ScaledImage, pixels: Strip, factor: int) -> None:
        self.image, self.pixels, self.factor = image, pixels, factor
        self.valid = np.ones(pixels.values.shape, bool) if pixels.valid is None else pixels.valid
        self.side = max(pixels.values.shape) * factor

    @lazy
    def noise(self) -> float:
        """The standard deviation of one of its pixels, at least that of rounding."""
        measured = float(np.median(thinned(noise_response(self.pixels)))) / _MEDIAN_PER_SIGMA
        return max(measured, self.image.step / math.sqrt(12) / self.factor, ROUNDING)

    @lazy
    def smooth(self) -> Strip:
        return Strip(gaussian(self.pixels, 1.0), self.pixels.valid)

    @lazy
    def slope(self) -> Array:
        return np.sqrt(squared_slope(self.smooth.values))

    def contrast(self, pixels: Strip, window: float, open_at: OpenAt) -> tuple[Array, Array, float]:
        """Of a version of this view: each pixel's contrast, a sample of the valid ones, and the background's spread."""
        plane = Plane.of(pixels.values, pixels.valid)
        contrasts = self.image.contrast(plane, max(3, int(window / self.factor)), open_at).cached()
        sampled = sample(contrasts, _VIEW_SAMPLE)
        level, spread = background_level(without_highest(sampled))
        return (Strip(contrasts.whole().values - np.float32(level), pixels.valid)).filled(), sampled - level, spread


class Views:
    def __init__(self, image: ScaledImage, overview: Strip | None = None) -> None:
        self.image = image
        self.glare: Bools | None = None  # the overview's pixels that were cut down to the top of the scale
        factor = math.ceil(math.sqrt(math.prod(image.plane.shape)) / _OVERVIEW_SIDE)
        self.overview = View(image, overview or shrink(image.plane, factor).whole(), factor)
        self.uncut = self.overview  # with the surround, if that is left out

    @lazy
    def detail(self) -> View:
        if self.overview.factor == 1:
            return self.overview
        part = busiest_part(self.image.plane, quickly=True)
        return View(self.image, part, 1) if part.valid is None or part.valid.any() else self.overview

    def at_full_size(self, coarse: Array) -> Plane:
        """An array of the overview's shape, interpolated."""
        return enlarge(Plane.of(coarse.astype(np.float32)), self.overview.factor, self.image.plane.shape)

    def within(self, inside: Bools) -> Views:
        """The same image, with the pixels left out that are not `inside` in the overview."""
        plane, region, pixels = self.image.plane, self.at_full_size(inside), self.overview.pixels

        def strips() -> Iterator[Strip]:
            for strip, share in zip(plane.strips(), region.strips(), strict=True):
                valid = share.values > 0.5
                yield Strip(strip.values, valid if strip.valid is None else valid & strip.valid)

        overview = Strip(pixels.values, inside & self.overview.valid)
        brightness = float(overview.select(overview.values).mean())
        views = Views(
            replace(self.image, plane=replace(plane, strips=strips).cached(), brightness=brightness), overview
        )
        views.uncut = self.uncut
        return views


def thinned(values: Array, size: int = 1 << 14) -> Array:
    return values.ravel()[:: values.size // size | 1]


def bulk_of(values: Array) -> tuple[float, float]:
    """The lowest and the highest, but for inclusions and glints."""
    low, high = np.percentile(thinned(values), [2, 98])
    return float(low), float(high)


def without_highest(values: Array, at_least: float = -math.inf) -> Array:
    """With the highest half percent cut down to the rest, so that a speck cannot draw a threshold to itself."""
    last = int(TOP / 100 * (len(values) - 1))
    return np.minimum(values, max(float(np.partition(values, last)[last]), at_least))


def grown(mask: Bools, radius: int) -> Bools:
    return cv2.dilate(mask.view(np.uint8), square(radius)).view(bool)


def widest_halo(plane: Plane) -> int:
    return max(8, _BAND_PIXELS // (4 * plane.shape[1]))
