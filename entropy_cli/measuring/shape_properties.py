"""The shape columns of `--properties`, by scikit-image's `regionprops`. One that an object does not have is NaN."""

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
from entropy_cli.measuring.properties import Columns, cutouts

_OF_THE_HULL = ("solidity", "area_convex", "feret_diameter_max")


def shape_columns(slices: Sequence[Plane], names: Sequence[str], size: PixelSize, is_volume: bool) -> Columns:
    """For the labels that have pixels, in rising order."""
    spacing = (size.z or 1, size.y, size.x) if is_volume else (size.y, size.x)
    rows = []
    for cutout in cutouts(slices):
        pixels = cutout.pixels if is_volume else cutout.pixels[0]
        (region,) = regionprops(pixels.view(np.uint8), spacing=spacing)
        rows.append([_property(name, region, spacing) for name in names])
    table = np.array(rows, np.float64).reshape(-1, len(names))
    return {name: own.astype(int) if name == "euler_number" else own for name, own in zip(names, table.T, strict=True)}


def _property(name: str, region: Any, spacing: tuple[float, ...]) -> float:
    try:
        if name == "feret_diameter_max":  # a flat object has no hull, but still a length
            return _longest(_find_hull_mask(region) | region.image, spacing)
        if name in _OF_THE_HULL and not _find_hull_mask(region).any():
            return math.nan
        if name == "feret_diameter_min":
            return _narrowest(region.image, spacing) if len(spacing) == 2 else math.nan
        return float(getattr(region, name))
    except (NotImplementedError, ValueError, QhullError):  # not in a volume, or not in oblong pixels
        return math.nan


def _find_hull_mask(region: Any) -> Bools:
    """Return the mask of a region's convex hull within its bounding box; all false if it is flat in a volume.

    scikit-image gives the same for a flat object, but with a warning, which a library cannot hide in a thread-safe way.
    """
    if region.image.ndim == 3 and _is_flat(region.image):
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


def _longest(pixels: Bools, spacing: tuple[float, ...]) -> float:
    """Between the middles of the pixels' sides, as in scikit-image, whose own way needs too much memory."""
    sides = np.concatenate([np.eye(pixels.ndim), -np.eye(pixels.ndim)]) / 2
    return float(pdist(_hull(pixels, sides) * spacing).max())


def _narrowest(pixels: Bools, spacing: tuple[float, ...]) -> float:
    """Of a caliper on the pixels' corners, as ImageJ's MinFeret. One of its jaws then lies along a side of the hull."""
    corners = _hull(pixels, np.array([[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]])) * spacing
    sides = np.roll(corners, 1, axis=0) - corners
    normals = sides[:, ::-1] * (1, -1) / np.hypot(*sides.T)[:, None]
    return float(np.ptp(corners @ normals.T, axis=0).min())


def _hull(pixels: Bools, offsets: Floats) -> Array:
    """The corners of the hull around these points of each pixel. Only the ends of the rows can be among them."""
    points = (_find_row_ends(pixels)[:, None] + offsets).reshape(-1, pixels.ndim)
    return points[ConvexHull(points).vertices]


def _find_row_ends(pixels: Bools) -> Array:
    """Return the indices, shaped (points, axes), of the first true pixel of every row, and then of the last ones."""
    rows = np.nonzero(pixels.any(axis=-1))
    ends = pixels.argmax(axis=-1)[rows], pixels.shape[-1] - 1 - pixels[..., ::-1].argmax(axis=-1)[rows]
    return np.concatenate([np.stack([*rows, end], axis=1) for end in ends])
