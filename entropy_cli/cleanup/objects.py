"""Filling holes, and dropping objects by their area or their place. Objects are 8-connected, and holes 4-connected."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import SEED, Components
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.settings import Settings


def fill_holes(mask: Plane) -> Plane:
    """Pixels that are left out are like background here, and stay left out."""
    background = mask.map(lambda strip: ~strip.filled(False), bool)
    return _open_to_the_edge(background).map(lambda strip: ~strip.values, bool)


def drop_objects(mask: Plane, settings: Settings, border: Plane | None) -> Plane:
    """Without the objects that are too small, too large, or have a pixel on the `border`."""
    grades = _graded(mask, border) if border else mask
    parts = Components(grades, with_areas=bool(settings.min_area or settings.max_area))
    return parts.select(lambda areas, best: is_kept(areas, best == SEED, settings))


def is_kept(areas: Array, on_border: Bools, settings: Settings) -> Bools:
    fits = (areas >= (settings.min_area or 0)) & (areas <= (settings.max_area or math.inf))
    return fits & ~on_border if settings.clear_border else fits


def border_of(image: Plane, all_valid: bool) -> Plane:
    """Where objects are cut off: at the image's edge, and beside left-out areas that reach it, as around a region."""
    if all_valid:
        return _edge(image.shape)
    left_out = image.map(lambda strip: ~Strip(np.ones(strip.values.shape, bool), strip.valid).filled(False), bool)
    square = np.ones((3, 3), np.uint8)
    beside = _open_to_the_edge(left_out).map(lambda strip: cv2.dilate(strip.values.view(np.uint8), square), np.uint8, 1)
    return _edge(image.shape).combine(beside, np.logical_or, bool)


def _open_to_the_edge(areas: Plane) -> Plane:
    parts = Components(_graded(areas, _edge(areas.shape)), diagonal=False, through_left_out=True)
    return parts.select(lambda _, best: best == SEED)


def _graded(mask: Plane, seeds: Plane) -> Plane:
    return mask.combine(seeds, lambda inside, is_seed: inside.view(np.uint8) + (inside & is_seed), np.uint8)


def _edge(shape: tuple[int, int]) -> Plane:
    blank = Plane.of(np.broadcast_to(False, shape))

    def strips() -> Iterator[Strip]:
        top = 0
        for strip in blank.strips():
            edge = strip.values.copy()
            edge[:, [0, -1]] = True
            edge[0] |= top == 0
            top += len(edge)
            edge[-1] |= top == shape[0]
            yield Strip(edge)

    return replace(blank, strips=strips)
