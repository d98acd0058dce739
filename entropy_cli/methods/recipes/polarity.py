"""Whether an image's details are darker or brighter than what surrounds them."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.filters.estimates import square
from entropy_cli.methods.recipes.constants import TINY, TOP, WIDEST_DETAIL
from entropy_cli.methods.recipes.views import View, Views, thinned

_NEXT_TO_NOTHING = 0.25


def brightness_of_details(views: Views) -> float:
    """From -1, if all details are dark, to 1."""
    difference, total = np.sum([_balance(views.detail), _balance(views.overview)], axis=0)
    return float(difference / total) if total else 0.0


def has_only_the_other_side(view: View) -> bool:
    """Whether there are details opposite to the objects' side, and next to none on it, nor any large area.

    So dark cells with a bright halo pass, and so does dark water beside speckled land.
    """
    half, usual = _with_usual(view)
    valid = view.valid[::2, ::2]
    if not valid.any():
        return False
    details = (half.astype(np.float32) - usual)[valid] * (-1 if view.image.dark else 1)
    opposite, own = np.percentile(-details, TOP), np.percentile(details, TOP)
    steps = np.percentile(cv2.morphologyEx(usual, cv2.MORPH_GRADIENT, square(3))[valid], TOP)
    return bool(max(own, steps) < _NEXT_TO_NOTHING * opposite)


def _with_usual(view: View) -> tuple[Array, Array]:
    """The view in bytes at half its size, and its wide median, which follows steps but has no details."""
    values = view.smooth.values
    low, high = np.percentile(thinned(values[view.valid]), [0.02, 99.98])
    gray = cv2.convertScaleAbs(np.clip(values, low, high) - np.float32(low), alpha=255 / max(high - low, TINY))
    if view.pixels.valid is not None:
        gray[~view.valid] = np.median(thinned(gray[view.valid]))
    half = gray[::2, ::2].copy()
    return half, cv2.medianBlur(half, WIDEST_DETAIL)


def _balance(view: View) -> tuple[float, float]:
    """The weight of the bright details less that of the dark ones, and their sum."""
    half, usual = _with_usual(view)
    details = half.astype(np.float32) - usual
    # A median rounds corners, so a detail counts only as far as it exceeds the steps nearby.
    steps = cv2.morphologyEx(usual, cv2.MORPH_GRADIENT, square(WIDEST_DETAIL // 2))
    weights = np.square(np.maximum(np.abs(details) - steps, 0))[view.valid[::2, ::2]]
    return float(weights @ np.sign(details[view.valid[::2, ::2]])), float(weights.sum())
