"""Filling holes, and dropping objects by their area or location. Objects are 8-connected, and holes 4-connected."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import SEED, ConnectedComponents
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.settings import Settings


def fill_holes(mask: Plane) -> Plane:
    """Return a lazy mask in which all background that does not reach the image's edge has become object.

    Masked pixels are like background here, and stay masked.
    """
    background = mask.map(lambda strip: ~strip.filled(False), bool)
    return _keep_reaching_edge(background).map(lambda strip: ~strip.values, bool)


def drop_objects(mask: Plane, settings: Settings, border: Plane | None) -> Plane:
    """Return a lazy mask without the objects that are too small, too large, or have a pixel on the `border`."""
    grades = _grade_with_seeds(mask, border) if border else mask
    components = ConnectedComponents(grades, with_areas=bool(settings.min_area or settings.max_area))
    return components.select(lambda areas, top_grades: is_kept(areas, top_grades == SEED, settings))


def is_kept(areas: Array, on_border: Bools, settings: Settings) -> Bools:
    """Return whether each object passes `--min-area`, `--max-area` and `--clear-border`. Areas are in pixels."""
    fits = (areas >= (settings.min_area or 0)) & (areas <= (settings.max_area or math.inf))
    return fits & ~on_border if settings.clear_border else fits


def find_image_border(image: Plane, all_valid: bool) -> Plane:
    """Return a mask of where objects are cut off: the image's edge, and the pixels beside masked areas that reach it.

    Such an area lies around a region of interest, for example. `all_valid` says that no pixel is masked.
    """
    if all_valid:
        return _make_edge_mask(image.shape)
    masked = image.map(lambda strip: ~Strip(np.ones(strip.values.shape, bool), strip.valid).filled(False), bool)
    kernel = np.ones((3, 3), np.uint8)
    beside = _keep_reaching_edge(masked).map(lambda strip: cv2.dilate(strip.values.view(np.uint8), kernel), np.uint8, 1)
    return _make_edge_mask(image.shape).combine(beside, np.logical_or, bool)


def _keep_reaching_edge(mask: Plane) -> Plane:
    """Return the 4-connected components of a mask that reach the image's edge. Masked pixels count by their values."""
    grades = _grade_with_seeds(mask, _make_edge_mask(mask.shape))
    components = ConnectedComponents(grades, diagonal=False, includes_masked=True)
    return components.select(lambda _, top_grades: top_grades == SEED)


def _grade_with_seeds(mask: Plane, seeds: Plane) -> Plane:
    """Return a uint8 plane: 0 outside the mask, `SEED` where it meets `seeds`, and `CANDIDATE` in the rest of it."""
    return mask.combine(seeds, lambda inside, is_seed: inside.view(np.uint8) + (inside & is_seed), np.uint8)


def _make_edge_mask(shape: tuple[int, int]) -> Plane:
    """Return a lazy boolean plane that is true in its first and last rows and columns."""
    blank = Plane.of(np.broadcast_to(False, shape))

    def mark_strips() -> Iterator[Strip]:
        """Yield strips of rows of a boolean image that is true only in its first and last rows and columns."""
        top = 0
        for strip in blank.strips():
            edge = strip.values.copy()
            edge[:, [0, -1]] = True
            edge[0] |= top == 0
            top += len(edge)
            edge[-1] |= top == shape[0]
            yield Strip(edge)

    return replace(blank, strips=mark_strips)
