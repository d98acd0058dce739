"""Strokes such as a user might paint, drawn at random from a full mask."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools

SHARE = 0.01  # of the pixels, half of them on objects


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
