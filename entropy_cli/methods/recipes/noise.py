"""Telling an empty field from a busy one. Noise and grain are Gaussian at every scale, and objects are not."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Plane, Strip
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.recipes.views import View

_OUTLIER = 6.5  # standard deviations
_SKEW, _KURTOSIS = 0.25, 0.5  # that shading and clipping may give noise, on top of what chance does
_STRONGEST_GRAIN = 0.025  # of the brightness
_PASSED = 0.127  # of white noise, by the difference of Gaussians of 1.5 and 3 pixels
_FEWEST = 400  # pixels that can show anything


def is_only_noise(view: View) -> bool:
    pixels, factor, brightness = view.pixels, 1, abs(view.image.brightness - view.image.zero)
    while True:
        band = gaussian(pixels, 1.5) - gaussian(pixels, 3.0)
        inner = np.ones(band.shape, np.uint8) if pixels.valid is None else pixels.valid.astype(np.uint8)
        inner = cv2.erode(inner, np.ones((11, 11), np.uint8), borderType=cv2.BORDER_CONSTANT, borderValue=0)
        values = band[inner > 0].astype(np.float64)
        if len(values) < _FEWEST:
            return factor > 1
        values -= values.mean()
        spread = float(values.std())
        if np.abs(values).max() > max(view.image.step / 2, 1e-6):  # more than rounding gives a slope of light
            is_grain = spread < max(2 * _PASSED * view.noise / factor, _STRONGEST_GRAIN * brightness)
            if not (is_grain and _is_gaussian(values / spread)):
                return False
        pixels, factor = _thirds(pixels), 3 * factor


def _thirds(pixels: Strip) -> Strip:
    return shrink(Plane.of(pixels.values, pixels.valid), 3).whole()


def _is_gaussian(scores: np.ndarray) -> bool:
    chance = 3 / math.sqrt(len(scores) / 12)  # neighbours are alike, so about one pixel in twelve is independent
    squares = scores * scores
    skew, kurtosis = np.mean(squares * scores), np.mean(squares * squares) - 3
    is_shaped_so = abs(skew) < _SKEW + chance * math.sqrt(6) and abs(kurtosis) < _KURTOSIS + chance * math.sqrt(24)
    return bool(is_shaped_so and squares.max() < _OUTLIER**2)
