"""Estimating uneven background, and each pixel's contrast against it."""

from __future__ import annotations

from typing import Literal

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.filters.blur import float_type
from entropy_cli.filters.resample import enlarge, shrink
from entropy_cli.stats.summary import Summary

OpenAt = Literal["nothing", "left-out pixels", "borders too"]

_BLOCKS = 8  # across the window; averaging into blocks keeps noise from biasing the background, and is fast
_DIMMEST = 0.6  # of the mean brightness; dividing by less would turn the noise of dark margins into ink
_FAR = 2.0**100


@record
class ScaledImage:
    """A plane scaled to float32 from 0 to 1, which keeps any depth or offset of data in the filters' range."""

    plane: Plane
    dark: bool  # the objects are darker than their background
    unit: float  # what 1 stands for in the image's units
    brightness: float  # the mean
    zero: float  # what the image's own 0 has become
    step: float  # between neighbouring values of the original; 0 for continuous data

    @staticmethod
    def of(plane: Plane, summary: Summary, dark: bool, ceiling: float | None = None) -> ScaledImage:
        # Dark objects absorb a share of the light, so their scale must start at zero.
        origin = min(0, summary.low) if dark else summary.low
        half_unit, kind = (
            (summary.high if ceiling is None else ceiling) / 2 - origin / 2 or 0.5,
            float_type(plane.dtype),
        )
        small_integers = plane.dtype.kind != "f" and kind is np.float32

        def scale(strip: Strip) -> Array:
            values = strip.filled(summary.low).astype(kind if small_integers else np.float64)
            if ceiling is not None:
                np.minimum(values, ceiling, out=values)
            if small_integers:
                values -= origin
                values *= 0.5 / half_unit
                return values
            return ((values / 2 - origin / 2) / half_unit).astype(np.float32)

        scaled = plane.map(scale, np.float32).cached()
        histogram, zero = summary.histogram, -origin / 2 / half_unit
        if histogram is None or len(histogram.levels) < 2:
            total = sum(float(strip.select(strip.values).sum()) for strip in scaled.strips())
            return ScaledImage(scaled, dark, 2 * half_unit, total / summary.total, zero, 0.0)
        levels = (histogram.levels.astype(np.float64) / 2 - origin / 2) / half_unit
        step = 0.5 / half_unit if summary.whole else float(np.diff(levels).min())
        return ScaledImage(
            scaled,
            dark,
            2 * half_unit,
            float(np.average(np.minimum(levels, 1), weights=histogram.whole_counts)),
            zero,
            step,
        )

    @property
    def gain(self) -> float:
        """About how much contrast a difference of 1 in the plane makes."""
        return 1 / max(self.brightness, 1e-6) if self.dark else 1.0

    def contrast(self, plane: Plane, window: int, open_at: OpenAt = "nothing") -> Plane:
        """How far each pixel of a version of this image stands out from the background, on the objects' side.

        For bright objects that is the difference; for dark ones, the difference as a share of the background.
        """
        dimmest = max(_DIMMEST * self.brightness, 1e-6)

        def darkness(values: Array, background: Array) -> Array:
            difference = background - values
            difference /= background.clip(np.float32(dimmest), np.float32(np.inf))
            return difference

        return plane.combine(
            background(plane, window, self.dark, open_at), darkness if self.dark else np.subtract, np.float32
        )


def background(plane: Plane, window: int, dark: bool, open_at: OpenAt = "nothing") -> Plane:
    """What is left when all objects narrower than the window are removed: a closing if dark, else an opening.

    The window may reach out into what it is `open_at`, so that shading which runs along there is background too.
    """
    window = min(window, 2 * max(plane.shape) + 1)
    factor = max(1, window // _BLOCKS)
    radius = max(1, window // factor // 2)
    # Growing back by one block more keeps a step in the background, once interpolated, from leaving a rim of contrast.
    square, wider = (np.ones((2 * reach + 1, 2 * reach + 1), np.uint8) for reach in (radius, radius + 1))
    first, second, neutral = (cv2.dilate, cv2.erode, -_FAR) if dark else (cv2.erode, cv2.dilate, _FAR)
    margin = radius if open_at == "borders too" else 0

    def remove_objects(blocks: Strip) -> Array:
        spread = first(cv2.copyMakeBorder(blocks.filled(neutral), *[margin] * 4, cv2.BORDER_REPLICATE), square)
        if blocks.valid is not None:
            spread = Strip(spread, blocks.valid if open_at == "nothing" else spread != neutral).filled(-neutral)
        result = second(spread, wider)[margin : margin + len(blocks), margin : margin + blocks.values.shape[1]]
        return result if blocks.valid is None else Strip(result, np.abs(result) < _FAR).filled()

    return enlarge(shrink(plane, factor).map(remove_objects, np.float32, 2 * radius + 1).cached(), factor, plane.shape)
