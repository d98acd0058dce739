"""The insides of labelled objects."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.core.records import record

_CORE = 0.4  # of an object's greatest depth: what lies deeper is its core


@record
class TrueObjects:
    cores: Bools
    contacts: Bools  # where two objects nearly touch
    sizes: tuple[Array, Array]  # each object's area, and its greatest depth

    @staticmethod
    def of(truth: Plane) -> TrueObjects:
        strip = truth.whole()
        labels, square = strip.values.astype(np.float32), np.ones((3, 3), np.uint8)
        is_inner = (cv2.dilate(labels, square) == cv2.erode(labels, square)) & (labels > 0)
        depth = cv2.distanceTransform(np.pad(is_inner, 1).view(np.uint8), cv2.DIST_L2, 5)[1:-1, 1:-1] + 1
        inside = labels > 0
        deepest = np.zeros(strip.values.max() + 1, np.float32)
        np.maximum.at(deepest, strip.values[inside], depth[inside])
        own = deepest[strip.values]
        cores = inside & ((depth > np.maximum(1, _CORE * own)) | (depth == own))
        wide = np.ones((7, 7), np.uint8)
        contacts = cv2.dilate(labels, wide) > cv2.erode(np.where(inside, labels, np.float32(np.inf)), wide)
        areas = np.bincount(strip.filled().ravel(), minlength=len(deepest))[1:]
        return TrueObjects(cores, contacts, (areas[areas > 0], deepest[1:][areas > 0]))
