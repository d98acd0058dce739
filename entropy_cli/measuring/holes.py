"""Holes in a plane or a volume that is held whole. What reaches any edge or face is no hole."""

from __future__ import annotations

import cv2
import numpy as np
from scipy import ndimage

from entropy_cli.core.planes import Array, Bools
from entropy_cli.measuring.splitting import connected, lobes, places_of

_FEWEST_AROUND_A_GAP = 3
_CONVEX = 0.95  # the share of its hull that one object fills


def holes_in(mask: Bools) -> tuple[Array, Bools]:
    """Labels for all the background, and by label whether it is a hole."""
    if mask.ndim == 2:
        count, background = cv2.connectedComponents((~mask).view(np.uint8), connectivity=4)
    else:
        background, highest = ndimage.label(~mask)
        count = highest + 1
    is_hole = np.arange(count) > 0
    for axis in range(mask.ndim):
        is_hole[background.take([0, -1], axis)] = False
    return background, is_hole


def filled(mask: Bools) -> Bools:
    background, is_hole = holes_in(mask)
    return mask | is_hole[background]


def bridged(mask: Bools, left_out: Bools) -> Bools:
    """With those holes filled that are nothing but left-out pixels, since an object may well go on there."""
    background, is_hole = holes_in(mask)
    is_hole[background[~left_out]] = False
    return mask | is_hole[background]


def filled_within_objects(mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> Bools:
    """A gap among objects that touch stays open. It lies among several lobes, which together are not convex."""
    background, is_hole = holes_in(mask)
    if not is_hole.any():
        return mask
    in_holes = is_hole.take(background)
    clumps = connected(mask)
    has_holes = np.zeros(clumps.max() + 1, bool)
    has_holes[clumps[_beside(places_of(in_holes))]] = True
    has_holes[0] = False
    part = has_holes.take(clumps)
    # Few clumps have holes, so the rows and columns without any are cut out.
    near = np.ix_(*(ndimage.binary_dilation(part.any(axis=others)) for others in _other_axes(mask.ndim)))
    is_hole[_gaps(part[near], (background * in_holes)[near], diameter, spacing)] = False
    return mask | is_hole.take(background)


def _other_axes(count: int) -> list[tuple[int, ...]]:
    return [tuple(other for other in range(count) if other != axis) for axis in range(count)]


def _beside(places: tuple[Array, ...]) -> tuple[Array, ...]:
    """For each direction in turn. A hole's neighbours lie inside the array, since it reaches no edge."""
    steps = np.concatenate([np.eye(len(places), dtype=int), -np.eye(len(places), dtype=int)])
    return tuple(np.concatenate([np.array(places) + step[:, None] for step in steps], axis=1))


def _gaps(mask: Bools, holes: Array, diameter: float | None, spacing: tuple[float, ...]) -> list[int]:
    """Their labels among the holes'."""
    places, pieces = places_of(holes > 0), lobes(mask, diameter, spacing)
    around = pieces[_beside(places)]
    pairs = np.unique((np.tile(holes[places], 2 * mask.ndim).astype(np.int64) << 32 | around)[around > 0])
    labels, firsts, counts = np.unique(pairs >> 32, return_index=True, return_counts=True)
    boxes, gaps = ndimage.find_objects(pieces), []
    for at in np.flatnonzero(counts >= _FEWEST_AROUND_A_GAP):
        own = pairs[firsts[at] : firsts[at] + counts[at]] & (2**32 - 1)
        axes = zip(*(boxes[piece - 1] for piece in own), strict=True)
        box = tuple(slice(min(one.start for one in axis), max(one.stop for one in axis)) for axis in axes)
        if not _is_convex(filled(np.isin(pieces[box], own))):
            gaps.append(labels[at])
    return gaps


def _is_convex(pixels: Bools) -> bool:
    from skimage.morphology import convex_hull_image  # which takes a while, and is seldom needed

    points = np.argwhere(pixels)
    is_flat = np.linalg.matrix_rank(points - points[0]) < pixels.ndim  # and so has no hull
    return bool(is_flat or len(points) >= _CONVEX * convex_hull_image(pixels, offset_coordinates=False).sum())
