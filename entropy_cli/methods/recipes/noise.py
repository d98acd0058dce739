"""Telling an empty field from a busy one. Noise and grain are Gaussian at every scale, and objects are not."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Floats, Plane
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.estimates import square
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.recipes.views import View

_OUTLIER = 6.5  # standard deviations
_SKEW, _KURTOSIS = 0.35, 0.5  # that shading and clipping may give noise, on top of what chance does
_STRONGEST_GRAIN, _STRONGEST_SHADING = 0.025, 0.01  # of the brightness
_PASSED = 0.127  # of white noise, by the difference of Gaussians of 1.5 and 3 pixels
_FEWEST = 400  # pixels that can show anything


def is_only_noise(view: View) -> bool:
    pixels, brightness = view.pixels, abs(view.image.brightness - view.image.zero)
    for factor in (1, 3, 9):
        inner = np.ones(pixels.values.shape, np.uint8) if pixels.valid is None else pixels.valid.astype(np.uint8)
        inner = cv2.erode(inner, square(9), borderType=cv2.BORDER_CONSTANT, borderValue=0).view(bool)
        if np.count_nonzero(inner) < _FEWEST:
            return factor > 1
        band = (gaussian(pixels, 1.5) - gaussian(pixels, 3.0))[inner].astype(np.float64)
        band -= band.mean()
        # A slope of light leaves the steps of its rounding, and at the widest scale its curve.
        shading = _STRONGEST_SHADING * brightness if factor == 9 else 0
        if np.abs(band).max() > max(view.image.step / 2, 1e-6, shading):
            is_weak = band.std() < max(2 * _PASSED * view.noise / factor, _STRONGEST_GRAIN * brightness)
            if not (is_weak and _is_gaussian(band / band.std())):
                return False
        pixels = shrink(Plane.of(pixels.values, pixels.valid), 3).whole()
    return True


def _is_gaussian(scores: Floats) -> bool:
    chance = 3 / math.sqrt(len(scores) / 12)  # neighbours are alike, so about one pixel in twelve is independent
    squares = scores * scores
    skew, kurtosis = np.mean(squares * scores), np.mean(squares * squares) - 3
    is_shaped_so = abs(skew) < _SKEW + chance * math.sqrt(6) and abs(kurtosis) < _KURTOSIS + chance * math.sqrt(24)
    return bool(is_shaped_so and squares.max() < _OUTLIER**2)
