"""Telling an empty field from a busy one. Noise and grain are Gaussian at every scale, and objects are not."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Floats, Plane
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.estimates import square
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.recipes.constants import CLEAR_SIGMAS, ROUNDING
from entropy_cli.methods.recipes.views import View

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
