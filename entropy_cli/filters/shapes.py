"""What `spots`, `lines` and the learned channel share: curvature, and telling long things from short ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.blur import float_type, gaussian, reach

_DIRECTIONS = 12
_MOST_POINTS = 25  # on a rod; the image is smooth at that scale, so more would only cost time
_ROUNDING = 64  # in units of the last place: what arithmetic alone may leave on an even image


def response(image: Plane, dark: bool, sigma: float, halo: int, of_smooth: Callable[[Strip], Array]) -> Plane:
    """0 on the background; positive on bright objects, or negative on dark ones.

    `of_smooth` gets the image blurred by `sigma` and with its objects bright, and looks at most `halo` pixels around.
    """
    kind, white = float_type(image.dtype), image.limits[1]

    def of_strip(strip: Strip) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # at the very ends of the floats' range
            smooth = -gaussian(strip, sigma) if dark else gaussian(strip, sigma)
            found = of_smooth(Strip(smooth, strip.valid))
            is_real = np.isfinite(found) & (found > _ROUNDING * np.finfo(kind).eps * np.abs(smooth))
        return np.where(is_real, -found if dark else found, 0)

    return replace(image.map(of_strip, kind, reach(sigma) + halo), limits=(-white, 0) if dark else (0, white))


def curvatures(values: Array, step: int = 1, hypot: Callable[[Array, Array], Array] = np.hypot) -> tuple[Array, Array]:
    """The Hessian's eigenvalues, from pixels `step` apart. The lower tells of ridges, the higher of valleys."""
    padded, (height, width) = np.pad(values, step, mode="reflect"), values.shape

    def at(down: int, across: int) -> Array:
        return padded[(1 + down) * step :, (1 + across) * step :][:height, :width]

    across, down = at(0, -1) + at(0, 1), at(-1, 0) + at(1, 0)
    diagonal = at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)
    mean, half = (across + down) / 2 - 2 * values, hypot((across - down) / 2, diagonal / 4)
    return mean - half, mean + half


def long_parts(strip: Strip, radius: int) -> Array:
    """What is left where a rod of twice that radius fits under the image, in any direction (Zana & Klein 2001).

    A rod may reach out of the image and over pixels that are left out. This looks twice the radius around.
    """
    values, longest = strip.filled(np.inf), np.full_like(strip.values, -np.inf)
    for direction in range(_DIRECTIONS):
        rod = _rod(radius, math.pi * direction / _DIRECTIONS)
        fitting = Strip(cv2.erode(values, rod), strip.valid).filled(-np.inf)
        np.maximum(longest, cv2.dilate(fitting, rod), out=longest)
    return longest


@cache
def _rod(radius: int, angle: float) -> Array:
    steps = np.linspace(-radius, radius, min(2 * radius + 1, _MOST_POINTS))
    rod = np.zeros((2 * radius + 1, 2 * radius + 1), np.uint8)
    rod[
        radius + np.rint(steps * math.sin(angle)).astype(int), radius + np.rint(steps * math.cos(angle)).astype(int)
    ] = 1
    return rod
