"""Whether an image's details are darker or brighter than what surrounds them."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.filters.estimates import square
from entropy_cli.methods.recipes.views import View, Views, thinned

_WINDOW = 31


def brightness_of_details(views: Views) -> float:
    """From -1, if all details are dark, to 1."""
    difference, total = np.sum([_balance(views.detail), _balance(views.overview)], axis=0)
    return float(difference / total) if total else 0.0


def _balance(view: View) -> tuple[float, float]:
    """The weight of the bright details less that of the dark ones, and their sum."""
    # A median follows steps, so borders and large areas leave nothing behind.
    values = view.smooth.values
    low, high = np.percentile(thinned(values[view.valid]), [0.02, 99.98])
    gray = cv2.convertScaleAbs(np.clip(values, low, high) - np.float32(low), alpha=255 / max(high - low, 1e-9))
    if view.pixels.valid is not None:
        gray[~view.valid] = np.median(thinned(gray[view.valid]))
    half = gray[::2, ::2].copy()
    usual = cv2.medianBlur(half, _WINDOW)
    details = half.astype(np.float32) - usual
    # It does round their corners, so a detail counts only as far as it exceeds the steps nearby.
    steps = cv2.morphologyEx(usual, cv2.MORPH_GRADIENT, square(_WINDOW // 2))
    weights = np.square(np.maximum(np.abs(details) - steps, 0))[view.valid[::2, ::2]]
    return float(weights @ np.sign(details[view.valid[::2, ::2]])), float(weights.sum())
