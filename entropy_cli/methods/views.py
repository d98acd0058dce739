"""The two small views from which the recipes `auto` and `page` measure an image, and the constants that they share.

An image may have gigapixels, so the recipes take their decisions on two arrays that are always small: the *overview* is
the whole image, shrunk, and the *close-up* is its busiest part at full size. Both recipes use these terms:

- A pixel's *contrast* is how far it stands out from the background around it, on the objects' side. It is a fraction of
  the image's range for bright objects, and a fraction of the background's brightness for dark ones.
- The *window* is the side of the square in which that background is estimated. Whatever is thicker is background.
- The *baseline* is the median contrast of the background, and a *std* is one standard deviation of that contrast.
- A *seed* is a pixel that is surely part of an object. As in hysteresis thresholding, every object needs a seed.
- The *surround* is a frame around the picture, such as a scanner's lid or a well's rim. The *field* lies inside it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import lazy
from entropy_cli.filters.background import Overhang, ScaledImage
from entropy_cli.filters.blur import blur_strip
from entropy_cli.filters.estimates import (
    compute_noise_response,
    compute_squared_gradient,
    crop_busiest_part,
    make_square_kernel,
    measure_baseline,
    subsample_plane,
)
from entropy_cli.filters.resample import enlarge, shrink

TARGET_SIGNAL_TO_NOISE = 7.0  # the blur's sigma, in pixels, is about this over the ratio that is measured
OUTLINE_FRACTION = 0.74  # an outline runs where the contrast is this fraction of that at the nearby edges
SEED_FACTOR = 1.5  # an object's highest pixel is this factor above the threshold, and its lowest at most as far below
MIN_CONTRAST_STDS = 2.5  # every pixel of an object must exceed the baseline by this much
CLEAR_CONTRAST_STDS = 6  # noise and grain never reach this, so whatever does is clearly there
MIN_WINDOW_PIXELS = 15  # the smallest window that a recipe chooses
DETAIL_WINDOW_PIXELS = 31  # the window that tells details from their background, before their size is known
MANY_OBJECTS = 8  # so many are no accident
THRESHOLD_SAMPLE_PIXELS = 1 << 16  # the size of the subsample in which the threshold is found
SPECK_PERCENTILE = 99.5  # pixels above it are specks, which must not set any scale
ROUNDING_ERROR = 1e-6  # what arithmetic leaves in an image that is scaled from 0 to 1
EPSILON = 1e-9  # keeps a division from failing

_OVERVIEW_SIDE_PIXELS = 400  # the overview has at most about the area of a square of this side
_VIEW_SAMPLE_PIXELS = 1 << 13  # the size of the subsample from which a view's baseline is measured
_MEDIAN_DEVIATION_PER_STD = 0.6745  # of Gaussian noise
_MAX_BAND_PIXELS = 1 << 23  # a band with its context stays under this, which bounds the memory on very wide planes


class ReducedView:
    """Part or all of a scaled image, shrunk by a whole factor and held in memory.

    Lengths go in and come out in the pixels of the full-size image. The `name` is for the log.
    """

    def __init__(self, name: str, image: ScaledImage, pixels: Strip, shrink_factor: int) -> None:
        self.name = name
        self.image = image
        self.pixels = pixels
        self.shrink_factor = shrink_factor
        self.valid = np.ones(pixels.values.shape, bool) if pixels.valid is None else pixels.valid
        self.longest_side = max(pixels.values.shape) * shrink_factor

    @lazy
    def noise_level(self) -> float:
        """The standard deviation of the noise in a pixel of this view. It is at least that of the data's rounding."""
        measured = float(np.median(subsample_array(compute_noise_response(self.pixels)))) / _MEDIAN_DEVIATION_PER_STD
        return max(measured, self.image.value_step / math.sqrt(12) / self.shrink_factor, ROUNDING_ERROR)

    @lazy
    def smoothed(self) -> Strip:
        """The view after a Gaussian blur with a sigma of one of its pixels."""
        return Strip(blur_strip(self.pixels, 1.0), self.pixels.valid)

    @lazy
    def gradient(self) -> Array:
        """The magnitude of the Sobel gradient at each pixel of the smoothed view."""
        return np.sqrt(compute_squared_gradient(self.smoothed.values))

    def measure_contrast(self, pixels: Strip, window: float, overhang: Overhang) -> tuple[Array, Array, float]:
        """Measure how far `pixels`, a blurred version of this view, stand out from their local background.

        That is estimated in squares of `window` pixels, which may reach out over what `overhang` names. Return each
        pixel's contrast above the background's median (0 where it is masked), a 1-D subsample of the valid contrasts,
        and the standard deviation of the background's contrast.
        """
        plane = Plane.of(pixels.values, pixels.valid)
        contrast = self.image.compute_contrast(plane, max(3, int(window / self.shrink_factor)), overhang).cached()
        subsample = subsample_plane(contrast, _VIEW_SAMPLE_PIXELS)
        baseline, background_std = measure_baseline(clip_specks(subsample))
        above_baseline = Strip(contrast.whole().values - np.float32(baseline), pixels.valid).filled()
        return above_baseline, subsample - baseline, background_std


class ImageViews:
    """A scaled image with its overview and its close-up. The overview's pixels may be passed in, if they are known."""

    def __init__(self, image: ScaledImage, overview: Strip | None = None) -> None:
        self.image = image
        self.glare: Bools | None = None  # the overview's pixels that were clipped to the top of the scale
        factor = math.ceil(math.sqrt(math.prod(image.plane.shape)) / _OVERVIEW_SIDE_PIXELS)
        self.overview = ReducedView("overview", image, overview or shrink(image.plane, factor).whole(), factor)
        # These differ from the image and its overview once a surround is masked.
        self.plane_with_surround, self.overview_with_surround = image.plane, self.overview
        self._region: Bools | None = None  # the overview's pixels that are not masked as surround

    @lazy
    def close_up(self) -> ReducedView:
        """The crop of the image with the most detail, at full size. For a small image, this is all of it."""
        if self.overview.shrink_factor == 1:
            return self.overview
        part = crop_busiest_part(self.image.plane, at_half_size=True)
        has_valid_pixels = part.valid is None or part.valid.any()
        return ReducedView("close-up", self.image, part, 1) if has_valid_pixels else self.overview

    def enlarge_to_full_size(self, coarse: Array) -> Plane:
        """Interpolate an array of the shrunk image's shape to a float32 plane of the full image's shape."""
        return enlarge(Plane.of(coarse.astype(np.float32)), self.overview.shrink_factor, self.image.plane.shape)

    def restrict_to(self, region: Bools) -> ImageViews:
        """Return views of the same image with all pixels masked outside `region`, a mask of the shrunk image."""
        overview = Strip(self.overview.pixels.values, region & self.overview.valid)
        mean_brightness = float(overview.select(overview.values).mean())
        masked_plane = _mask_outside(self.image.plane, region, self.overview.shrink_factor)
        views = ImageViews(replace(self.image, plane=masked_plane, mean_brightness=mean_brightness), overview)
        views.plane_with_surround, views.overview_with_surround = self.plane_with_surround, self.overview_with_surround
        views._region = overview.valid
        return views

    def mask_surround(self, plane: Plane) -> Plane:
        """Return a plane of the image's shape, such as a filtered `plane_with_surround`, with the surround masked."""
        return plane if self._region is None else _mask_outside(plane, self._region, self.overview.shrink_factor)


def _mask_outside(plane: Plane, region: Bools, factor: int) -> Plane:
    """Return the plane with all pixels masked outside `region`, each of whose pixels is a square of `factor` pixels."""
    wide_region = region.take(np.arange(plane.shape[1]) // factor, axis=1)

    def mask_strips() -> Iterator[Strip]:
        """Yield the plane's strips, with the pixels outside the region masked."""
        top = 0
        for strip in plane.strips():
            valid = wide_region[np.arange(top, top + len(strip)) // factor]
            top += len(strip)
            yield Strip(strip.values, valid if strip.valid is None else valid & strip.valid)

    return replace(plane, strips=mask_strips)


def subsample_array(values: Array, size: int = 1 << 14) -> Array:
    """Return about `size` evenly spaced values of an array, in one dimension; or all of them, if it is small."""
    return values.ravel()[:: values.size // size | 1]


def find_robust_range(values: Array) -> tuple[float, float]:
    """Return the 2nd and 98th percentiles: the range of the values, but for inclusions and glints."""
    low, high = np.percentile(subsample_array(values), [2, 98])
    return float(low), float(high)


def clip_specks(values: Array, min_ceiling: float = -math.inf) -> Array:
    """Clip the highest half percent of a 1-D array to the rest, so that a speck cannot attract a threshold.

    Values up to `min_ceiling` are never clipped.
    """
    last_kept = int(SPECK_PERCENTILE / 100 * (len(values) - 1))
    return np.minimum(values, max(float(np.partition(values, last_kept)[last_kept]), min_ceiling))


def dilate_mask(mask: Bools, radius: int) -> Bools:
    """Return the mask grown by `radius` pixels in every direction, diagonals included."""
    return cv2.dilate(mask.view(np.uint8), make_square_kernel(radius)).view(bool)


def compute_max_halo(plane: Plane) -> int:
    """Return the largest radius, in pixels, that a filter may have on an image this wide, to bound its memory."""
    return max(8, _MAX_BAND_PIXELS // (4 * plane.shape[1]))
