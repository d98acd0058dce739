"""The shape columns that `--properties` adds, computed object by object with scikit-image's `regionprops`.

Those of the convex hull come from here only in a volume; `hulls.py` is faster for a plane.

A property that an object does not have is NaN. `spacing` is the size of a pixel along each axis, in the table's unit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import pdist
from skimage.measure import regionprops

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.planes import Array, Bools, Floats, Plane
from entropy_cli.measuring.properties import HULL_PROPERTIES, Columns, crop_objects


def measure_shape_properties(
    slices: Sequence[Plane], names: Sequence[str], size: PixelSize, is_volume: bool
) -> Columns:
    """Return a column for each property in `names`, in `size.unit`, with a row for each object by rising label.

    `slices` is a label image: a single plane, or the slices of a volume.
    """
    spacing = (size.z or 1, size.y, size.x) if is_volume else (size.y, size.x)
    rows = []
    for cropped in crop_objects(slices):
        mask = cropped.mask if is_volume else cropped.mask[0]
        (region,) = regionprops(mask.view(np.uint8), spacing=spacing)
        by_skeleton = _measure_length_and_width(mask, spacing) if {"length", "width"} & set(names) else {}
        rows.append(
            [by_skeleton[name] if name in by_skeleton else _measure_property(name, region, spacing) for name in names]
        )
    table = np.array(rows, np.float64).reshape(-1, len(names))
    return {
        name: column.astype(int) if name == "euler_number" else column
        for name, column in zip(names, table.T, strict=True)
    }


def _measure_length_and_width(mask: Bools, spacing: tuple[float, ...]) -> dict[str, float]:
    """Return an object's "length" along its skeleton, and its mean "width", which is its area over that length.

    Both are NaN in a volume, where scikit-image's thinning can erase a whole rod.
    """
    from entropy_cli.measuring.skeletons import measure_length

    length = measure_length(mask, spacing) if mask.ndim == 2 else math.nan
    return {"length": length, "width": np.count_nonzero(mask) * math.prod(spacing) / length}


def _measure_property(name: str, region: Any, spacing: tuple[float, ...]) -> float:
    """Return the named property of a region from `regionprops`, or NaN if it is not defined for that region."""
    try:
        if name == "feret_diameter_max":  # a flat object has no hull, but still a length
            return _measure_max_feret(_find_hull_mask(region) | region.image, spacing)
        if name in HULL_PROPERTIES and not _find_hull_mask(region).any():
            return math.nan
        if name == "feret_diameter_min":
            return _measure_min_feret(region.image, spacing) if len(spacing) == 2 else math.nan
        return float(getattr(region, name))
    except (NotImplementedError, ValueError, QhullError):  # some are not defined in a volume, or for oblong pixels
        return math.nan


def _find_hull_mask(region: Any) -> Bools:
    """Return the mask of a 3-D region's convex hull within its bounding box; all false if the region is flat.

    scikit-image gives the same for a flat object, but with a warning, which a library cannot hide in a thread-safe way.
    """
    if _is_flat(region.image):
        return np.zeros_like(region.image)
    return region.image_convex


def _is_flat(voxels: Bools) -> bool:
    """Return whether the centres of a 3-D mask's voxels lie in a plane, at any slant. Integers keep the test exact."""
    points = _find_row_ends(voxels)
    offsets = points - points[0]
    # Each is perpendicular to the line from the first voxel to the last, and is zero for a point on that line.
    normals = np.cross(offsets, offsets[-1])
    normal = normals[normals.any(axis=1).argmax()]
    return not (offsets @ normal).any()


def _measure_max_feret(mask: Bools, spacing: tuple[float, ...]) -> float:
    """Return the greatest distance across a 2-D or 3-D mask, between the midpoints of its pixels' sides.

    That is scikit-image's definition, but its way of computing it needs too much memory.
    """
    side_midpoints = np.concatenate([np.eye(mask.ndim), -np.eye(mask.ndim)]) / 2
    return float(pdist(_find_hull_vertices(mask, side_midpoints) * spacing).max())


def _measure_min_feret(mask: Bools, spacing: tuple[float, ...]) -> float:
    """Return the narrowest width that a caliper measures on a 2-D mask's pixel corners, as ImageJ's MinFeret does.

    At its narrowest, a jaw of the caliper lies along a side of the convex hull, so only those directions are tried.
    """
    vertices = _find_hull_vertices(mask, np.array([[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]])) * spacing
    sides = np.roll(vertices, 1, axis=0) - vertices
    normals = sides[:, ::-1] * (1, -1) / np.hypot(*sides.T)[:, None]
    return float(np.ptp(vertices @ normals.T, axis=0).min())


def _find_hull_vertices(mask: Bools, offsets: Floats) -> Array:
    """Return the vertices of the convex hull around the points at `offsets` from the centre of each true pixel.

    Both `offsets` and the result are shaped (points, axes), in pixels. Only the ends of the rows can give vertices.
    """
    points = (_find_row_ends(mask)[:, None] + offsets).reshape(-1, mask.ndim)
    return points[ConvexHull(points).vertices]


def _find_row_ends(mask: Bools) -> Array:
    """Return the indices, shaped (points, axes), of the first true pixel of every row, and then of the last ones."""
    rows = np.nonzero(mask.any(axis=-1))
    ends = mask.argmax(axis=-1)[rows], mask.shape[-1] - 1 - mask[..., ::-1].argmax(axis=-1)[rows]
    return np.concatenate([np.stack([*rows, end], axis=1) for end in ends])
