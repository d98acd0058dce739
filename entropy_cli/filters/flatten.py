"""`--flatten`: the image with an even background.

The scale of `--flatten`, from the thickness of the objects. Released thresholds depend on every constant here.
"""

from __future__ import annotations

import math
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded
from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip, to_type
from entropy_cli.core.records import record
from entropy_cli.filters.background import ScaledImage, background
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.estimates import (
    background_level,
    busiest_part,
    noise_response,
    outline_of,
    sample,
    squared_slope,
    trial_threshold,
    usual_thickness,
)
from entropy_cli.filters.resample import shrink
from entropy_cli.stats.summary import Summary

_WINDOW_PER_THICKNESS = 3.5  # the background's window, which must also span small clusters of objects
_SEED_SHARE = 1.5  # of the threshold: every object has a pixel above this
_LOWEST_SIGMAS, _SEED_SIGMAS = 2.5, 6  # what any pixel of an object, and its highest, must exceed in units of the noise
_LEAST_WINDOW, _BLANK_WINDOW = 15, 31  # any will do where there is no object to keep
_SOBEL_GAIN = 8
_NOISE_AFTER_SMOOTHING = 1 / (2 * math.sqrt(math.pi))  # of white noise, by a Gaussian of one pixel
# What sets objects apart from noise, paper grain and soft stains:
_CRISP = 2.5  # their outlines are this many times steeper than the background
_CLEAR = 8  # the cores of bright ones stand this many standard deviations above it
_FAINTEST_INK, _OBVIOUS = 0.1, 20  # those of dark ones absorb this share of the light, or stand out this far
_OVERVIEW, _THIN = 192, 7  # its side, and the thickness in it below which an object is not large
_WINDOW_PER_THICKEST = 1.5
_SOFTEST_INK = 20  # pixels; dark shapes with wider edges are stains, unless the overview shows them sharp
_AS_STRONG = 0.7  # a large object has this share of the usual cores' contrast; a stain is paler than ink
_SHARP = 5  # a large object's edge is at most this wide in the overview; a stain's is wider


def flatten_scale(scene: ScaledImage) -> int:
    """Measure the usual objects in the busiest part, and look for larger ones in an overview."""
    part, side = busiest_part(scene.plane), max(scene.plane.shape)
    factor = math.ceil(math.sqrt(math.prod(scene.plane.shape)) / _OVERVIEW)
    for shrinking in (1, 3):  # averaging brings out objects that noise hides
        view = _View(scene, shrink(Plane.of(part.values, part.valid), shrinking), shrinking)
        found = view.find(max(_LEAST_WINDOW, max(part.values.shape) // 5))
        if found and not (scene.dark and view.edge_width(found, found.mask) * shrinking > _SOFTEST_INK):
            # Thin objects go first, or the overview would blur a word or a cluster into one large object.
            overview = _View(scene, background(shrink(scene.plane, factor).cached(), _THIN, scene.dark), factor)
            large = overview.find(2 * side // 3)
            thickest = overview.thickest(large, _AS_STRONG * found.core) if large else 0
            return max(view.window_for(found), round(_WINDOW_PER_THICKEST * thickest))
    overview = _View(scene, shrink(scene.plane, factor), factor)
    for window in (2 * side // 3, 2 * side):
        large = overview.find(window)
        if large and overview.edge_width(large, large.mask) <= _SHARP:
            return overview.window_for(large)
    return _BLANK_WINDOW


@record
class _Found:
    mask: Bools
    contrast: Array
    core: float


class _View:
    """Part of a scene, shrunk by a factor and lightly smoothed. Lengths go in and come out in the scene's pixels."""

    def __init__(self, scene: ScaledImage, shrunk: Plane, factor: int) -> None:
        self.scene, self.factor = scene, factor
        pixels = shrunk.whole()
        self.smooth = Strip(gaussian(pixels, 1.0), pixels.valid)
        self.slope = np.sqrt(squared_slope(self.smooth.values))
        self.rounding = scene.step / math.sqrt(12)
        response = noise_response(pixels)  # Gaussian noise shows in its mean, and sparse speckle in its square
        noise, self.speckle = float(response.mean()) * math.sqrt(math.pi / 2), math.sqrt(np.square(response).mean())
        self.noise = max(noise, self.rounding / factor, 1e-7) * scene.gain

    def find(self, window: int) -> _Found | None:
        """A trial mask, unless what it holds could be noise or stains."""
        scene, smooth = self.scene, self.smooth
        contrasts = scene.contrast(Plane.of(smooth.values, smooth.valid), max(3, window // self.factor)).cached()
        sampled = sample(contrasts)
        if not len(sampled):
            return None
        level, spread = background_level(sampled)
        spread = max(spread, self.noise * _NOISE_AFTER_SMOOTHING, self.rounding * scene.gain / 2)
        threshold = max(trial_threshold(sampled - level, scene.dark), _LOWEST_SIGMAS * spread)
        contrast = contrasts.whole().filled(-1) - np.float32(level)
        grades = (contrast > threshold).view(np.uint8) + (
            contrast > max(_SEED_SHARE * threshold, _SEED_SIGMAS * spread)
        )
        mask = keep_seeded(Plane.of(grades)).whole().values
        edges = self.slope[outline_of(mask, smooth.valid)]
        gentle = max(float(np.percentile(smooth.select(self.slope)[::13], 25)), self.rounding)
        if not len(edges) or edges.mean() < _CRISP * gentle:
            return None
        inside = contrast[mask]
        core = np.percentile(inside[:: len(inside) // 4096 + 1], 90)
        enough = (
            min(_FAINTEST_INK, _OBVIOUS * spread)
            if scene.dark
            else _CLEAR * max(spread, self.speckle * _NOISE_AFTER_SMOOTHING)
        )
        return _Found(mask, contrast, float(core)) if core >= enough else None

    def window_for(self, found: _Found) -> int:
        return round(max(_LEAST_WINDOW, _WINDOW_PER_THICKNESS * usual_thickness(found.mask) * self.factor))

    def thickest(self, found: _Found, least_contrast: float) -> float:
        """The side of the largest square in a strong, sharp object that is clear of the border, where margins are."""
        framed = np.pad(found.mask, 1, constant_values=True).view(np.uint8)
        cv2.floodFill(framed, None, (0, 0), 0)
        inner = np.ascontiguousarray(framed[1:-1, 1:-1])
        depth = cv2.distanceTransform(inner, cv2.DIST_C, 3)
        if not depth.any():
            return 0.0
        labels = cv2.connectedComponents(inner)[1]
        largest = labels == labels.flat[depth.argmax()]
        if np.median(found.contrast[largest]) < least_contrast or self.edge_width(found, largest) > _SHARP:
            return 0.0
        return 2 * float(depth.max()) * self.factor

    def edge_width(self, found: _Found, part: Bools) -> float:
        """In the view's pixels."""
        steepest = cv2.dilate(self.slope, np.ones((3, 3), np.uint8))
        steepness = float(np.median(steepest[outline_of(part, None)])) / _SOBEL_GAIN * self.scene.gain
        return float(np.median(found.contrast[part][::7])) / max(steepness, 1e-20)


_TAIL = 3  # standard deviations kept on the far side of the background; a longer tail would attract thresholds


def usual_white(image: Plane) -> Number:
    """The type's white for up to 16 bits, and 1 otherwise."""
    return max(255, image.limits[1]) if image.dtype.kind != "f" and image.dtype.itemsize <= 2 else 1


def flatten(image: Plane, dark: bool, window: int | None, white: Number) -> tuple[Plane, str]:
    """The flattened plane, and a note on what was done.

    Bright objects have the background subtracted, which puts it at 0. Dark objects are divided by it, which puts it at
    `white`. Noise passes those marks, so the type is wider: whole numbers, unless `white` is 1.
    """
    dtype = np.dtype(np.float64 if white == 1 else np.int16 if image.dtype.itemsize == 1 and white < 256 else np.int32)
    summary, limits = Summary.of(image), (0, white) if dark else image.limits
    if summary.low == summary.high:
        background = image.map(lambda strip: np.full(strip.values.shape, white if dark else 0, dtype), dtype)
        return replace(background.with_left_out_of(image), limits=limits), "flattened: it is all background"
    scaled = ScaledImage.of(image, summary, dark)
    window = window or flatten_scale(scaled)
    contrasts = scaled.contrast(scaled.plane, window).cached()
    level, spread = background_level(sample(contrasts))

    def restore(strip: Strip) -> Array:
        contrast = strip.values.astype(np.float64) if white == 1 else strip.values
        contrast = np.maximum(contrast - level, -_TAIL * spread)
        return to_type((1 - contrast) * white if dark else contrast * scaled.unit, dtype)

    how = "divided by" if dark else "less"
    note = f"threshold refers to the flattened image ({how} its background, scale {window} px)"
    return replace(contrasts.map(restore, dtype).with_left_out_of(image), limits=limits), note
