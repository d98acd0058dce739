"""The filters that define version 1.

Some have a twin in `entropy_cli/filters/`. These are copies on purpose: the twins may be improved, and these may not.
"""

from __future__ import annotations

import math
from functools import cache

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools

_ROD_RADIUS = 5  # pixels; a rod is twice as long, and one more
_ROD_DIRECTIONS = 12  # evenly spread over half a turn
_FILLING_SIGMAS = (2, 8, 32)  # pixels; each fills masked pixels that the one before could not reach
_MIN_VALID_FRACTION = 0.02  # of a masked pixel's neighbourhood, for its mean to be trusted


def choose_float_type(dtype: np.dtype[np.generic]) -> type[np.floating]:
    """Return float32 if it holds all values of a pixel type, and otherwise float64."""
    return np.float32 if dtype.itemsize <= 2 or dtype == np.float32 else np.float64


def blur(values: Array, sigma: float) -> Array:
    """Return a 2-D float array blurred by a Gaussian of `sigma` pixels, cut off at 3 sigma and mirrored at borders."""
    return cv2.GaussianBlur(values, (2 * math.ceil(3 * sigma) + 1,) * 2, sigma)


def blur_valid(values: Array, valid: Bools | None, sigma: float) -> Array:
    """Return the Gaussian-weighted mean of the valid pixels around each pixel. `values` is 0 where it is masked."""
    if valid is None:
        return blur(values, sigma)
    return blur(values, sigma) / blur(valid.astype(values.dtype), sigma).clip(1e-6, np.inf)


def blur_volume(values: Array, sigma: float) -> Array:
    """Return a (y, x) or (z, y, x) float array with each slice blurred by a Gaussian of `sigma` pixels."""
    if values.ndim == 2:
        return cv2.GaussianBlur(values, (0, 0), sigmaX=sigma, sigmaY=sigma)
    from scipy import ndimage

    return ndimage.gaussian_filter(values, (0, sigma, sigma))


def inpaint(values: Array, valid: Bools | None) -> Array:
    """Return a 2-D float32 array whose masked pixels have the mean of valid ones nearby, or far from any, 0.

    Filling them with any one value would make an edge, which the features would respond to.
    """
    if valid is None or valid.all():
        return values
    known, is_missing = np.where(valid, values, np.float32(0)), ~valid
    filled = known.copy()
    for sigma in _FILLING_SIGMAS:
        valid_fraction = _blur_by_boxes(valid.astype(np.float32), sigma)
        is_near = is_missing & (valid_fraction > _MIN_VALID_FRACTION)
        np.copyto(filled, _blur_by_boxes(known, sigma) / valid_fraction.clip(1e-6, np.inf), where=is_near)
        is_missing &= ~is_near
        if not is_missing.any():
            break
    return filled


def _blur_by_boxes(values: Array, sigma: float) -> Array:
    """Return a 2-D array after two running means, which spread it about as a Gaussian of `sigma` does, but faster."""
    box = (2 * round(math.sqrt(1.5) * sigma - 0.5) + 1,) * 2
    return cv2.blur(cv2.blur(values, box), box)


def compute_magnitude(x: Array, y: Array) -> Array:
    """Return the length of the vectors (x, y).

    OpenCV's last digit depends on where the arrays lie in memory, so the same examples would give different models.
    """
    squares = x * x
    squares += y * y
    return np.sqrt(squares, out=squares)


def compute_hessian_eigenvalues(values: Array) -> tuple[Array, Array]:
    """Return the lower and the higher curvature at each pixel of a 2-D array. They respond to ridges and to valleys."""
    padded, (height, width) = np.pad(values, 1, mode="reflect"), values.shape

    def shift(down: int, across: int) -> Array:
        """Return each pixel's neighbour in that direction."""
        return padded[1 + down :, 1 + across :][:height, :width]

    across, down = shift(0, -1) + shift(0, 1), shift(-1, 0) + shift(1, 0)
    diagonal = shift(1, 1) + shift(-1, -1) - shift(1, -1) - shift(-1, 1)
    mean, half_difference = (across + down) / 2 - 2 * values, compute_magnitude((across - down) / 2, diagonal / 4)
    return mean - half_difference, mean + half_difference


def open_by_rods(values: Array) -> Array:
    """Return the greatest of a 2-D array's openings by a rod in each direction (Zana & Klein 2001).

    That keeps bright lines, and removes bright spots. It looks twice the rod's radius around.
    """
    opened = np.full_like(values, -np.inf)
    for direction in range(_ROD_DIRECTIONS):
        rod = _make_rod(math.pi * direction / _ROD_DIRECTIONS)
        np.maximum(opened, cv2.dilate(cv2.erode(values, rod), rod), out=opened)
    return opened


@cache
def _make_rod(angle: float) -> Array:
    """Return a square structuring element that holds a line through its centre, at an angle in radians."""
    side = 2 * _ROD_RADIUS + 1
    steps, rod = np.linspace(-_ROD_RADIUS, _ROD_RADIUS, side), np.zeros((side, side), np.uint8)
    rows, columns = (_ROD_RADIUS + np.rint(steps * part).astype(int) for part in (math.sin(angle), math.cos(angle)))
    rod[rows, columns] = 1
    return rod
