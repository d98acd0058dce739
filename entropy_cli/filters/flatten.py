"""`--flatten`: evening out an image's background, in a window that is chosen from the thickness of its objects.

The *window* is the side of the square in which the background is estimated; whatever is thicker is background. A
pixel's *contrast* is how far it stands out from that background. Released thresholds depend on every constant here.
"""

from __future__ import annotations

import math
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded
from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip, convert_to_dtype
from entropy_cli.core.records import record
from entropy_cli.filters.background import ScaledImage, estimate_background
from entropy_cli.filters.blur import blur_strip
from entropy_cli.filters.estimates import (
    compute_noise_response,
    compute_squared_gradient,
    crop_busiest_part,
    estimate_thickness,
    find_outline,
    find_trial_threshold,
    measure_baseline,
    subsample_plane,
)
from entropy_cli.filters.resample import shrink
from entropy_cli.stats.summary import ValueSummary

_TAIL_STDS = 3  # how much noise is kept on the far side of the background; a longer tail would attract thresholds

# The window
_WINDOW_PER_THICKNESS = 3.5  # it is wider than a typical object, since it must also span small clusters of them
_WINDOW_PER_THICKEST = 1.5  # it is wider than the thickest object too, which would otherwise be hollowed out
_MIN_WINDOW_PIXELS = 15  # the smallest that is chosen
_BLANK_WINDOW_PIXELS = 31  # any will do where there is no object to keep

# What sets objects apart from noise, paper grain and soft stains. A "std" is a standard deviation of the background.
_MIN_CONTRAST_STDS = 2.5  # every pixel of an object exceeds this
_SEED_STDS = 6  # an object's highest pixel exceeds this
_SEED_FACTOR = 1.5  # and it exceeds the threshold by this factor
_SHARP_OUTLINE_FACTOR = 2.5  # outlines are this many times steeper than the background
_MIN_BRIGHT_CORE_STDS = 8  # the cores of bright objects stand out this far
_MIN_DARK_CORE_CONTRAST = 0.1  # the cores of dark objects absorb this fraction of the light,
_MIN_DARK_CORE_STDS = 20  # or else stand out this far
_MAX_INK_EDGE_PIXELS = 20  # dark shapes with wider edges are stains, unless the overview shows them sharp

# Large objects, which are sought in an overview: the whole image, shrunk
_OVERVIEW_SIDE_PIXELS = 192  # the overview has at most about the area of a square of this side
_MIN_LARGE_PIXELS = 7  # an object that is thinner in the overview is not large
_MIN_LARGE_CONTRAST_FRACTION = 0.7  # of the typical cores' contrast, which a large object has; a stain is paler
_MAX_LARGE_EDGE_PIXELS = 5  # the width of a large object's edge in the overview; a stain's is wider

_SOBEL_GAIN = 8  # what Sobel's kernel gives for a slope of 1 per pixel
_SMOOTHED_NOISE_GAIN = 1 / (2 * math.sqrt(math.pi))  # how much of white noise passes a Gaussian of one pixel


def flatten(image: Plane, dark: bool, window: int | None, white: Number) -> tuple[Plane, str]:
    """Return the image with an even background, and a note on what was done. A `window` of None is measured.

    `window` is the side, in pixels, of the square in which the background is estimated. `dark` is the objects' side.
    Bright objects have the background subtracted, which puts it at 0. Dark objects are divided by it, which puts it at
    `white`. Noise passes those marks, so the type is wider: whole numbers, unless `white` is 1.
    """
    dtype = np.dtype(np.float64 if white == 1 else np.int16 if image.dtype.itemsize == 1 and white < 256 else np.int32)
    summary = ValueSummary.from_plane(image)
    limits = (0, white) if dark else image.limits
    if summary.low == summary.high:
        background = image.map(lambda strip: np.full(strip.values.shape, white if dark else 0, dtype), dtype)
        return replace(background.with_left_out_of(image), limits=limits), "flattened: it is all background"
    scaled = ScaledImage.from_plane(image, summary, dark)
    window = window or _choose_window(scaled)
    contrasts = scaled.compute_contrast(scaled.plane, window).cached()
    baseline, background_std = measure_baseline(subsample_plane(contrasts))

    def convert_to_pixels(strip: Strip) -> Array:
        """Convert rows of contrasts against the background to the pixel values of the background-corrected image."""
        contrast = strip.values.astype(np.float64) if white == 1 else strip.values
        contrast = np.maximum(contrast - baseline, -_TAIL_STDS * background_std)
        return convert_to_dtype((1 - contrast) * white if dark else contrast * scaled.unit, dtype)

    operation = "divided by" if dark else "less"
    note = f"threshold refers to the flattened image ({operation} its background, scale {window} px)"
    return replace(contrasts.map(convert_to_pixels, dtype).with_left_out_of(image), limits=limits), note


def choose_flattened_white(image: Plane) -> Number:
    """Return the value for white after background correction: the type's for integers up to 16 bits, and else 1."""
    return max(255, image.limits[1]) if image.dtype.kind != "f" and image.dtype.itemsize <= 2 else 1


def _choose_window(image: ScaledImage) -> int:
    """Return the side, in pixels, of a window for estimating the background that is wider than the image's objects.

    Objects are measured in the part with the most detail, and larger ones in a shrunk copy of the whole image.
    """
    part = crop_busiest_part(image.plane)
    longest_side = max(image.plane.shape)
    overview_factor = math.ceil(math.sqrt(math.prod(image.plane.shape)) / _OVERVIEW_SIDE_PIXELS)
    for factor in (1, 3):  # averaging brings out objects that noise hides
        view = _SmoothedView(image, shrink(Plane.of(part.values, part.valid), factor), factor)
        typical = view.find_objects(max(_MIN_WINDOW_PIXELS, max(part.values.shape) // 5))
        if not typical or (
            image.dark and view.measure_edge_width(typical, typical.mask) * factor > _MAX_INK_EDGE_PIXELS
        ):
            continue
        # Thin objects are removed first, or the overview would blur a word or a cluster into one large object.
        without_thin = estimate_background(shrink(image.plane, overview_factor).cached(), _MIN_LARGE_PIXELS, image.dark)
        overview = _SmoothedView(image, without_thin, overview_factor)
        large = overview.find_objects(2 * longest_side // 3)
        min_contrast = _MIN_LARGE_CONTRAST_FRACTION * typical.core_contrast
        thickest = overview.measure_thickest(large, min_contrast) if large else 0
        return max(view.fit_window(typical), round(_WINDOW_PER_THICKEST * thickest))

    # The busiest part shows no object, so there are only large objects, if any.
    overview = _SmoothedView(image, shrink(image.plane, overview_factor), overview_factor)
    for window in (2 * longest_side // 3, 2 * longest_side):
        large = overview.find_objects(window)
        if large and overview.measure_edge_width(large, large.mask) <= _MAX_LARGE_EDGE_PIXELS:
            return overview.fit_window(large)
    return _BLANK_WINDOW_PIXELS


@record
class _TrialObjects:
    """The objects that a rough threshold finds in a view."""

    mask: Bools
    contrast: Array  # of every pixel of the view
    core_contrast: float  # the 90th percentile within the mask


class _SmoothedView:
    """Part or all of a scaled image, shrunk by a factor and lightly blurred, in which objects are measured.

    Lengths go in and come out in the pixels of the full-size image, unless a method says otherwise.
    """

    def __init__(self, image: ScaledImage, shrunk: Plane, shrink_factor: int) -> None:
        self.image = image
        self.shrink_factor = shrink_factor
        pixels = shrunk.whole()
        self.smoothed = Strip(blur_strip(pixels, 1.0), pixels.valid)
        self.gradient = np.sqrt(compute_squared_gradient(self.smoothed.values))
        self.rounding_std = image.value_step / math.sqrt(12)
        # Gaussian noise shows in the response's mean, and sparse speckle in its mean square.
        response = compute_noise_response(pixels)
        gaussian_std = float(response.mean()) * math.sqrt(math.pi / 2)
        self.speckle_level = math.sqrt(np.square(response).mean())
        self.noise_level = max(gaussian_std, self.rounding_std / shrink_factor, 1e-7) * image.contrast_gain

    def find_objects(self, window: int) -> _TrialObjects | None:
        """Flatten and roughly threshold this view, and return the objects; None if they could be noise or stains.

        `window` is the side, in full-size pixels, of the square in which the background is estimated.
        """
        image, smoothed = self.image, self.smoothed
        plane = Plane.of(smoothed.values, smoothed.valid)
        contrasts = image.compute_contrast(plane, max(3, window // self.shrink_factor)).cached()
        subsample = subsample_plane(contrasts)
        if not len(subsample):
            return None
        baseline, std = measure_baseline(subsample)
        std = max(std, self.noise_level * _SMOOTHED_NOISE_GAIN, self.rounding_std * image.contrast_gain / 2)
        threshold = max(find_trial_threshold(subsample - baseline, use_otsu=image.dark), _MIN_CONTRAST_STDS * std)
        contrast = contrasts.whole().filled(-1) - np.float32(baseline)
        is_seed = contrast > max(_SEED_FACTOR * threshold, _SEED_STDS * std)
        mask = keep_seeded(Plane.of((contrast > threshold).view(np.uint8) + is_seed)).whole().values

        outline_gradients = self.gradient[find_outline(mask, smoothed.valid)]
        background_gradient = max(float(np.percentile(smoothed.select(self.gradient)[::13], 25)), self.rounding_std)
        if not len(outline_gradients) or outline_gradients.mean() < _SHARP_OUTLINE_FACTOR * background_gradient:
            return None

        inside = contrast[mask]
        core_contrast = np.percentile(inside[:: len(inside) // 4096 + 1], 90)
        if image.dark:
            min_core_contrast = min(_MIN_DARK_CORE_CONTRAST, _MIN_DARK_CORE_STDS * std)
        else:
            min_core_contrast = _MIN_BRIGHT_CORE_STDS * max(std, self.speckle_level * _SMOOTHED_NOISE_GAIN)
        return _TrialObjects(mask, contrast, float(core_contrast)) if core_contrast >= min_core_contrast else None

    def fit_window(self, objects: _TrialObjects) -> int:
        """Return the side, in pixels, of a window for the background: a few times these objects' thickness."""
        window = _WINDOW_PER_THICKNESS * estimate_thickness(objects.mask) * self.shrink_factor
        return round(max(_MIN_WINDOW_PIXELS, window))

    def measure_thickest(self, objects: _TrialObjects, min_contrast: float) -> float:
        """Return the side of the largest square that fits in an object, or 0 if that object is pale or soft-edged.

        Objects that touch the image's border do not count, since that is where margins are.
        """
        framed = np.pad(objects.mask, 1, constant_values=True).view(np.uint8)
        cv2.floodFill(framed, None, (0, 0), 0)
        off_border = np.ascontiguousarray(framed[1:-1, 1:-1])
        depth = cv2.distanceTransform(off_border, cv2.DIST_C, 3)
        if not depth.any():
            return 0.0
        labels = cv2.connectedComponents(off_border)[1]
        thickest = labels == labels.flat[depth.argmax()]
        is_pale = np.median(objects.contrast[thickest]) < min_contrast
        if is_pale or self.measure_edge_width(objects, thickest) > _MAX_LARGE_EDGE_PIXELS:
            return 0.0
        return 2 * float(depth.max()) * self.shrink_factor

    def measure_edge_width(self, objects: _TrialObjects, region: Bools) -> float:
        """Return the width of a region's edge, in this view's pixels: its contrast over the slope at its outline."""
        steepest = cv2.dilate(self.gradient, np.ones((3, 3), np.uint8))
        slope = float(np.median(steepest[find_outline(region, None)])) / _SOBEL_GAIN * self.image.contrast_gain
        return float(np.median(objects.contrast[region][::7])) / max(slope, 1e-20)
