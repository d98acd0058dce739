"""An image's labels, and what training and tuning measure of them."""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Plane
from entropy_cli.core.records import lazy, record


class ClassSizes(NamedTuple):
    """How many pixels are labelled as each class."""

    background: int
    objects: int


class ObjectSizes(NamedTuple):
    """For each labelled object, in pixels."""

    areas: Array
    depths: Array  # the greatest distance from its edge


@record
class Labels:
    """What the user labelled on one image."""

    plane: Plane  # valid where labelled; zero on the background; true on objects, or their numbers from 1

    @lazy
    def class_sizes(self) -> ClassSizes:
        """The numbers of pixels that are labelled as background and as objects."""
        labelled = objects = 0
        for strip in self.plane.strips():
            values = strip.select(strip.values)
            labelled, objects = labelled + values.size, objects + int(np.count_nonzero(values))
        return ClassSizes(labelled - objects, objects)

    @property
    def is_mask(self) -> bool:
        """Whether over half of the image is labelled, which strokes never do."""
        return 2 * sum(self.class_sizes) > math.prod(self.plane.shape)

    @lazy
    def object_sizes(self) -> ObjectSizes:
        """The area of each labelled object, and its greatest distance from its edge (its depth), in pixels."""
        labels = self.plane.whole()
        _, max_depths = measure_depths(labels.values)
        areas = np.bincount(labels.filled().ravel(), minlength=len(max_depths))[1:]
        return ObjectSizes(areas[areas > 0], max_depths[1:][areas > 0])


def measure_depths(numbers: Array) -> tuple[Array, Array]:
    """Return how deep each pixel of a label image lies in its object, as (y, x); and the greatest depth by label.

    Depths are in pixels, and 1 on an object's outline, be that against the background or another object.
    """
    labels, square = numbers.astype(np.float32), np.ones((3, 3), np.uint8)
    is_object = labels > 0
    is_inner = (cv2.dilate(labels, square) == cv2.erode(labels, square)) & is_object
    depths = cv2.distanceTransform(np.pad(is_inner, 1).view(np.uint8), cv2.DIST_L2, 5)[1:-1, 1:-1] + 1
    depths = np.round(depths, 2)  # OpenCV's last digits vary from run to run, and would decide which pixels tie
    max_depths = np.zeros(numbers.max() + 1, np.float32)
    np.maximum.at(max_depths, numbers[is_object], depths[is_object])
    return depths, max_depths
