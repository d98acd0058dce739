"""How close a picture is to its original: PSNR, and Wang's SSIM with a Gaussian window."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from entropy_cli.core.planes import Floats, Plane
from entropy_cli.stats.summary import ValueSummary

_SIGMA_PIXELS = 1.5  # of Wang's Gaussian window
_RADIUS_PIXELS = 5  # his window is 11 x 11
_LUMINANCE_CONSTANT = 0.01**2  # his constant that steadies the luminance term in dark windows, for a peak of 1
_CONTRAST_CONSTANT = 0.03**2  # his constant that steadies the contrast term in even windows


def measure_fidelity(pairs: Sequence[tuple[Plane, Plane]]) -> dict[str, float | None]:
    """Return `psnr`, in decibels, and `ssim` over all the (original, picture) pairs of planes together.

    The peak is the range of the pixel type, or of the originals' values if they exceed it. SSIM counts only the windows
    that lie within the image and hold no masked pixel. A score is None if there is nothing to count.
    """
    summary = sum(
        (ValueSummary.from_plane(original) for original, _ in pairs[1:]), ValueSummary.from_plane(pairs[0][0])
    )
    black, white = summary.limits
    ssim_sum, window_count, squared_error = 0.0, 0, 0.0
    is_within_limits = black <= summary.low and summary.high <= white
    # Halved, since the range itself may overflow.
    half_peak = (white / 2 - black / 2 if is_within_limits else summary.high / 2 - summary.low / 2) or 0.5
    square = np.ones((2 * _RADIUS_PIXELS + 1,) * 2, np.uint8)
    for original, picture in pairs:
        for original_band, picture_band in zip(
            original.bands(_RADIUS_PIXELS), picture.bands(_RADIUS_PIXELS), strict=True
        ):
            strip, core = original_band.strip, original_band.core
            valid = np.ones(strip.values.shape, bool) if strip.valid is None else strip.valid
            x, y = (
                np.where(valid, band.strip.values, 0).astype(np.float64) / 2 / half_peak
                for band in (original_band, picture_band)
            )
            complete_windows = cv2.erode(valid.astype(np.uint8), square, borderType=cv2.BORDER_CONSTANT, borderValue=0)
            ssim_values = _compute_ssim_map(x, y)[core][complete_windows[core] > 0]
            ssim_sum, window_count = ssim_sum + float(ssim_values.sum()), window_count + len(ssim_values)
            squared_error += float(np.square(x - y)[core].sum())
    psnr = 10 * math.log10(summary.total / squared_error) if squared_error else math.inf
    return {"psnr": psnr if summary.total else None, "ssim": ssim_sum / window_count if window_count else None}


def _compute_ssim_map(x: Floats, y: Floats) -> Floats:
    """Return the SSIM of the Gaussian window around each pixel of two images that are scaled to a peak of 1."""

    def average_windows(values: Floats) -> Floats:
        """Return the Gaussian-weighted mean of the window around each pixel."""
        return cv2.GaussianBlur(values, (2 * _RADIUS_PIXELS + 1,) * 2, _SIGMA_PIXELS)

    mean_x, mean_y = average_windows(x), average_windows(y)
    product, squares = mean_x * mean_y, mean_x * mean_x + mean_y * mean_y
    covariance, variances = average_windows(x * y) - product, average_windows(x * x + y * y) - squares
    return (
        (2 * product + _LUMINANCE_CONSTANT)
        * (2 * covariance + _CONTRAST_CONSTANT)
        / ((squares + _LUMINANCE_CONSTANT) * (variances + _CONTRAST_CONSTANT))
    )
