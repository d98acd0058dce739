"""Strokes such as a user might paint, from a full mask: at random, or to correct what the page shows."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools

SHARE = 0.01  # of the pixels, half of them on objects
_PLAINLY = 4  # pixels deep, from which all errors catch the eye alike


def strokes_on(truth: Bools, rng: np.random.Generator) -> Array:
    """1 on the background and 2 on objects. Straight strokes, 3 pixels wide, that keep a pixel clear of outlines."""
    strokes = np.zeros(truth.shape, np.uint8)
    for value, region in ((1, ~truth), (2, truth)):
        inner = cv2.erode(region.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
        inner = inner if inner.sum() > region.sum() / 4 else region  # thin objects have no inside
        starts, wanted = np.argwhere(inner), min(SHARE / 2 * truth.size, inner.sum() / 2)
        while np.count_nonzero(strokes == value) < wanted:
            (y, x), angle, length = rng.choice(starts), rng.uniform(0, 2 * np.pi), min(truth.shape) / 10
            end = round(x + length * np.cos(angle)), round(y + length * np.sin(angle))
            strokes[(cv2.line(np.zeros_like(strokes), (int(x), int(y)), end, 1, 2) > 0) & inner] = value
    return strokes


def correction_on(truth: Bools, mask: Bools | None, is_object: bool, rng: np.random.Generator) -> Bools:
    """One stroke of a user who watches the outlines: it starts where the mask is plainly wrong, if it is anywhere."""
    region = truth == is_object
    depths = _depths(region)
    inner = depths > min(1.5, float(np.median(depths[region])) - 0.01) if region.any() else region
    errors = inner * (1 if mask is None else np.minimum(_depths(region & (mask != is_object)), _PLAINLY) ** 2)
    chances = (errors if errors.any() else inner).ravel().astype(float)
    if not chances.any():
        return inner
    y, x = np.unravel_index(rng.choice(truth.size, p=chances / chances.sum()), truth.shape)
    strokes = []
    for angle in rng.uniform(0, np.pi) + np.arange(4) * np.pi / 4:
        reach = min(truth.shape) / 20 * np.array([np.cos(angle), np.sin(angle)])
        start, end = (np.rint((x, y) + side * reach).astype(int).tolist() for side in (-1, 1))
        _, parts = cv2.connectedComponents(cv2.line(np.zeros(truth.shape, np.uint8), start, end, 1, 2) & inner)
        strokes.append((parts > 0) & (parts == parts[y, x]))
    return max(strokes, key=np.count_nonzero)


def _depths(region: Bools) -> Array:
    return cv2.distanceTransform(np.pad(region, 1).view(np.uint8), cv2.DIST_L2, 3)[1:-1, 1:-1]
