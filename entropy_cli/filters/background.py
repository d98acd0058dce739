"""Estimating an uneven background, and each pixel's contrast against it."""

from __future__ import annotations

from typing import Literal

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.filters.blur import choose_float_type
from entropy_cli.filters.resample import enlarge, shrink
from entropy_cli.stats.summary import ValueSummary

# What the middle of the background's window may lie over, besides valid pixels: nothing else, masked pixels, or those
# and what is beyond the image's borders. Shading that runs along there then counts as background, however narrow.
Overhang = Literal["nothing", "masked", "masked and borders"]

_BLOCKS_PER_WINDOW = 8  # averaging into blocks keeps noise from biasing the background, and is fast
_MIN_BACKGROUND_FRACTION = 0.6  # of the mean brightness; dividing by less would turn the noise of dark margins into ink
_HUGE_VALUE = 2.0**100  # stands in for masked pixels, so that they never win a minimum or a maximum


@record
class ScaledImage:
    """A plane scaled to float32 from 0 to 1, which keeps any depth or offset of data in the filters' range."""

    plane: Plane
    dark: bool  # the objects are darker than their background
    unit: float  # what a difference of 1 stands for in the original's units
    mean_brightness: float  # of the valid pixels, scaled
    zero: float  # what the original's 0 has become
    value_step: float  # between neighbouring values of the original, scaled; 0 for continuous data

    @staticmethod
    def from_plane(plane: Plane, summary: ValueSummary, dark: bool, ceiling: float | None = None) -> ScaledImage:
        """Scale a plane so that its highest value becomes 1. With a `ceiling`, clip the values there first.

        For bright objects the lowest value becomes 0. Dark objects absorb a fraction of the light, so their scale
        starts at 0 itself, unless there are negative values.
        """
        origin = min(0, summary.low) if dark else summary.low
        # Values are halved before they are subtracted, since the whole range may overflow a float.
        half_unit = (summary.high if ceiling is None else ceiling) / 2 - origin / 2 or 0.5
        float_dtype = choose_float_type(plane.dtype)
        has_small_integers = plane.dtype.kind != "f" and float_dtype is np.float32

        def scale_strip(strip: Strip) -> Array:
            """Return a strip's values as float32 from 0 to 1."""
            values = strip.filled(summary.low).astype(float_dtype if has_small_integers else np.float64)
            if ceiling is not None:
                np.minimum(values, ceiling, out=values)
            if has_small_integers:
                values -= origin
                values *= 0.5 / half_unit
                return values
            return ((values / 2 - origin / 2) / half_unit).astype(np.float32)

        scaled = plane.map(scale_strip, np.float32).cached()
        histogram, zero = summary.histogram, -origin / 2 / half_unit
        if histogram is None or len(histogram.levels) < 2:
            total = sum(float(strip.select(strip.values).sum()) for strip in scaled.strips())
            return ScaledImage(scaled, dark, 2 * half_unit, total / summary.total, zero, 0.0)
        levels = (histogram.levels.astype(np.float64) / 2 - origin / 2) / half_unit
        value_step = 0.5 / half_unit if summary.whole else float(np.diff(levels).min())
        mean_brightness = float(np.average(np.minimum(levels, 1), weights=histogram.whole_counts))
        return ScaledImage(scaled, dark, 2 * half_unit, mean_brightness, zero, value_step)

    @property
    def contrast_gain(self) -> float:
        """The approximate factor that turns a difference between scaled values into a contrast."""
        return 1 / max(self.mean_brightness, 1e-6) if self.dark else 1.0

    def compute_contrast(self, plane: Plane, window: int, overhang: Overhang = "nothing") -> Plane:
        """Return a lazy float32 plane of how far each pixel stands out from the background, on the objects' side.

        `plane` is this image, or a blurred, shrunk or cropped version of it, and `window` is in its pixels. For bright
        objects the contrast is the difference; for dark ones, the difference as a fraction of the background.
        """
        min_background = max(_MIN_BACKGROUND_FRACTION * self.mean_brightness, 1e-6)

        def compute_darkness(values: Array, background: Array) -> Array:
            """Return (background - values) / background, the fraction of light absorbed. The divisor has a floor."""
            difference = background - values
            difference /= background.clip(np.float32(min_background), np.float32(np.inf))
            return difference

        background = estimate_background(plane, window, self.dark, overhang)
        return plane.combine(background, compute_darkness if self.dark else np.subtract, np.float32)


def estimate_background(plane: Plane, window: int, dark: bool, overhang: Overhang = "nothing") -> Plane:
    """Return what is left of a float32 plane when all objects narrower than `window` pixels are removed.

    It is a morphological closing for `dark` objects and an opening for bright ones, on a shrunk copy. `overhang` says
    what the window may reach out over, so that shading which runs along there is background too.
    """
    window = min(window, 2 * max(plane.shape) + 1)
    block_side = max(1, window // _BLOCKS_PER_WINDOW)
    radius = max(1, window // block_side // 2)
    # Growing back by one block more keeps a step in the background, once interpolated, from leaving a rim of contrast.
    kernel, wider_kernel = (np.ones((2 * extent + 1, 2 * extent + 1), np.uint8) for extent in (radius, radius + 1))
    remove, grow_back, neutral = (cv2.dilate, cv2.erode, -_HUGE_VALUE) if dark else (cv2.erode, cv2.dilate, _HUGE_VALUE)
    margin = radius if overhang == "masked and borders" else 0

    def remove_objects(blocks: Strip) -> Array:
        """Return the background of some rows of the shrunk image: a closing for dark objects, an opening for bright.

        It is 0 where no valid pixel is near.
        """
        removed = remove(cv2.copyMakeBorder(blocks.filled(neutral), *[margin] * 4, cv2.BORDER_REPLICATE), kernel)
        if blocks.valid is not None:
            removed = Strip(removed, blocks.valid if overhang == "nothing" else removed != neutral).filled(-neutral)
        height, width = blocks.values.shape
        result = grow_back(removed, wider_kernel)[margin : margin + height, margin : margin + width]
        return result if blocks.valid is None else Strip(result, np.abs(result) < _HUGE_VALUE).filled()

    coarse = shrink(plane, block_side).map(remove_objects, np.float32, 2 * radius + 1)
    # Only a shrunk background is worth caching. At full size it would take as much memory as the image.
    return coarse if block_side == 1 else enlarge(coarse.cached(), block_side, plane.shape)
