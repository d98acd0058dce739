"""Filling the holes of a 2-D or 3-D mask that is held whole in memory.

A *hole* is a patch of background, connected by its pixels' sides, that reaches no edge or face of the array. A *clump*
is a connected part of the mask, and its *lobes* are the pieces between its clear necks. A *gap* is a hole that lies
among several objects that touch, and not within an object.
"""

from __future__ import annotations

import cv2
import numpy as np
from scipy import ndimage

from entropy_cli.core.planes import Array, Bools
from entropy_cli.measuring.splitting import find_true_indices, label_connected_components, label_lobes

_MIN_LOBES_AROUND_GAP = 3  # it takes three round objects to enclose a gap
_MIN_CONVEX_SOLIDITY = 0.95  # the fraction of its convex hull that a shape must fill to count as a single object


def fill_all_holes(mask: Bools) -> Bools:
    """Return a copy of a 2-D or 3-D mask with all its holes filled."""
    background, is_hole = _label_holes(mask)
    return mask | is_hole[background]


def fill_masked_holes(mask: Bools, is_masked: Bools) -> Bools:
    """Return a copy of a mask with those holes filled that hold only masked pixels, as an object may go on there."""
    background, is_hole = _label_holes(mask)
    is_hole[background[~is_masked]] = False
    return mask | is_hole[background]


def fill_marked_holes(mask: Bools, is_marked: Bools) -> Bools:
    """Return a copy of a mask with those holes filled that hold a marked pixel, as a dark nucleus holds its seed."""
    background, is_hole = _label_holes(mask)
    has_mark = np.bincount(background[is_marked], minlength=len(is_hole)) > 0
    return mask | (is_hole & has_mark)[background]


def fill_holes_within_labels(labels: Array) -> Array:
    """Return a copy of a label image with the holes filled that a single object surrounds. Gaps among several stay."""
    background, is_hole = _label_holes(labels > 0)
    indices = find_true_indices(is_hole.take(background))
    holes, neighbours = np.tile(background[indices], 2 * labels.ndim), labels[_list_neighbours(indices)]
    label_of_hole = np.zeros(len(is_hole), labels.dtype)
    np.maximum.at(label_of_hole, holes, neighbours)
    label_of_hole[holes[(neighbours > 0) & (neighbours != label_of_hole[holes])]] = 0
    return labels + label_of_hole.take(background)


def fill_holes_within_objects(mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> Bools:
    """Return a mask with the holes within objects filled, and the gaps among touching objects left open.

    `diameter` is the objects' typical diameter in pixels, or None to estimate it. `spacing` is the step along each
    axis, in pixel widths.
    """
    background, is_hole = _label_holes(mask)
    if not is_hole.any():
        return mask
    hole_mask = is_hole.take(background)
    clumps = label_connected_components(mask)
    has_holes = np.zeros(clumps.max() + 1, bool)
    has_holes[clumps[_list_neighbours(find_true_indices(hole_mask))]] = True
    has_holes[0] = False
    clumps_with_holes = has_holes.take(clumps)
    # Few clumps have holes, so the rows and columns without any are cut out.
    crop = np.ix_(*(ndimage.binary_dilation(clumps_with_holes.any(axis=axes)) for axes in _list_other_axes(mask.ndim)))
    is_hole[_find_gaps(clumps_with_holes[crop], (background * hole_mask)[crop], diameter, spacing)] = False
    return mask | is_hole.take(background)


def _label_holes(mask: Bools) -> tuple[Array, Bools]:
    """Return a label image of the patches of background, 0 on the mask, and for each label whether it is a hole."""
    if mask.ndim == 2:
        label_count, background = cv2.connectedComponents((~mask).view(np.uint8), connectivity=4)
    else:
        background, highest_label = ndimage.label(~mask)
        label_count = highest_label + 1
    is_hole = np.arange(label_count) > 0
    for axis in range(mask.ndim):
        is_hole[background.take([0, -1], axis)] = False
    return background, is_hole


def _list_other_axes(ndim: int) -> list[tuple[int, ...]]:
    """Return, for each of `ndim` axes, all the other axes: `[(1,), (0,)]` for 2."""
    return [tuple(other for other in range(ndim) if other != axis) for axis in range(ndim)]


def _list_neighbours(indices: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the indices of the 4 (in 3-D, 6) neighbours of the pixels at `indices`, direction after direction.

    Both are tuples as from `np.nonzero`. No bounds are checked: a hole reaches no edge, so its neighbours all exist.
    """
    steps = np.concatenate([np.eye(len(indices), dtype=int), -np.eye(len(indices), dtype=int)])
    return tuple(np.concatenate([np.array(indices) + step[:, None] for step in steps], axis=1))


def _find_gaps(mask: Bools, holes: Array, diameter: float | None, spacing: tuple[float, ...]) -> list[int]:
    """Return the labels in `holes` of the holes that lie among touching objects of `mask`, and not within an object.

    The mask is cut into lobes at its narrow necks. Such a gap borders on at least three lobes, which together are not
    convex. `diameter` is the objects' typical size in pixels, or None; `spacing` is the step along each axis.
    """
    hole_indices, lobes = find_true_indices(holes > 0), label_lobes(mask, diameter, spacing)
    neighbouring_lobes = lobes[_list_neighbours(hole_indices)]
    # Each pair of a hole and a lobe beside it is packed into an integer, with the hole in the upper 32 bits.
    pairs = np.tile(holes[hole_indices], 2 * mask.ndim).astype(np.int64) << 32 | neighbouring_lobes
    pairs = np.unique(pairs[neighbouring_lobes > 0])
    hole_labels, first_pairs, lobe_counts = np.unique(pairs >> 32, return_index=True, return_counts=True)
    lobe_boxes, gaps = ndimage.find_objects(lobes), []
    for i in np.flatnonzero(lobe_counts >= _MIN_LOBES_AROUND_GAP):
        lobes_around = pairs[first_pairs[i] : first_pairs[i] + lobe_counts[i]] & (2**32 - 1)
        spans_by_axis = zip(*(lobe_boxes[lobe - 1] for lobe in lobes_around), strict=True)
        box = tuple(
            slice(min(span.start for span in spans), max(span.stop for span in spans)) for spans in spans_by_axis
        )
        if not _is_convex(fill_all_holes(np.isin(lobes[box], lobes_around))):
            gaps.append(hole_labels[i])
    return gaps


def _is_convex(mask: Bools) -> bool:
    """Return whether a mask nearly fills its convex hull. A flat mask, which has no hull, counts as convex."""
    from skimage.morphology import convex_hull_image  # slow to import, and seldom needed

    points = np.argwhere(mask)
    is_flat = np.linalg.matrix_rank(points - points[0]) < mask.ndim
    return bool(
        is_flat or len(points) >= _MIN_CONVEX_SOLIDITY * convex_hull_image(mask, offset_coordinates=False).sum()
    )
