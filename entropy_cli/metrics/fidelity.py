"""How close a picture is to its original: PSNR, and Wang's SSIM with a Gaussian window."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np

from entropy_cli.core.planes import Floats, Plane
from entropy_cli.stats.summary import Summary

_SIGMA, _RADIUS = 1.5, 5
_LUMINANCE, _CONTRAST = 0.01**2, 0.03**2  # Wang's constants, for a peak of 1


def fidelity(pairs: Sequence[tuple[Plane, Plane]]) -> dict[str, float | None]:
    """Over planes of the original and the picture. SSIM counts the windows that hold only pixels that are there."""
    summary = sum((Summary.of(original) for original, _ in pairs[1:]), Summary.of(pairs[0][0]))
    (black, white), similarity, windows, error = summary.limits, 0.0, 0, 0.0
    fits = black <= summary.low and summary.high <= white
    half_peak = (white / 2 - black / 2 if fits else summary.high / 2 - summary.low / 2) or 0.5
    square = np.ones((2 * _RADIUS + 1,) * 2, np.uint8)
    for original, picture in pairs:
        for theirs, ours in zip(original.bands(_RADIUS), picture.bands(_RADIUS), strict=True):
            valid = np.ones(theirs.strip.values.shape, bool) if theirs.strip.valid is None else theirs.strip.valid
            x, y = (np.where(valid, band.strip.values, 0).astype(np.float64) / 2 / half_peak for band in (theirs, ours))
            whole = cv2.erode(valid.astype(np.uint8), square, borderType=cv2.BORDER_CONSTANT, borderValue=0)
            counted = _similarity(x, y)[theirs.core][whole[theirs.core] > 0]
            similarity, windows = similarity + float(counted.sum()), windows + len(counted)
            error += float(np.square(x - y)[theirs.core].sum())
    psnr = 10 * math.log10(summary.total / error) if error else math.inf
    return {"psnr": psnr if summary.total else None, "ssim": similarity / windows if windows else None}


def _similarity(x: Floats, y: Floats) -> Floats:
    def mean(values: Floats) -> Floats:
        return cv2.GaussianBlur(values, (2 * _RADIUS + 1,) * 2, _SIGMA)

    mean_x, mean_y = mean(x), mean(y)
    product, squares = mean_x * mean_y, mean_x * mean_x + mean_y * mean_y
    covariance, variances = mean(x * y) - product, mean(x * x + y * y) - squares
    return (
        (2 * product + _LUMINANCE) * (2 * covariance + _CONTRAST) / ((squares + _LUMINANCE) * (variances + _CONTRAST))
    )
