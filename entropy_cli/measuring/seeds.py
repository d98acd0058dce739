"""Split touching objects by a watershed from seeds, in a plane or a volume.

A *seed* is a patch within an object, from which the watershed grows that object. Seeds come from a model, or are what
remains of the mask without its *seams*, the dim lines between bright objects.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from entropy_cli.core.planes import Array, Bools
from entropy_cli.filters.shapes import compute_hessian_eigenvalues
from entropy_cli.measuring.splitting import (
    blur_with_gaussian,
    estimate_typical_diameter,
    label_connected_components,
    renumber_by_first_pixel,
    split_by_watershed,
)

_SEAM_SIGMA_DIAMETERS = 0.22  # the sigma of the blur before seams are sought, in typical diameters of the objects
_SEAM_CURVATURE_FRACTION = 0.5  # a valley is a seam if it has this fraction of the objects' mean curvature
_MIN_SEED_SIGMAS = 3  # the size of the smallest seed, in squares (in a volume, cubes) whose side is that sigma


def split_at_seams(
    mask: Bools, image: Array, diameter: float | None, spacing: tuple[float, ...]
) -> tuple[Array, float]:
    """Split touching objects along the dim lines (seams) in `image`, and return their labels and typical diameter.

    The seams are the valleys of `image`, or its ridges if the objects are dark. Both arrays are (y, x) or (z, y, x),
    and `image` has NaN for masked pixels. `diameter` is in pixels, or None to estimate it; an empty or full mask then
    gives 0. `spacing` is the step along each axis, in pixel widths.
    """
    if mask.all() or not mask.any():
        return label_connected_components(mask), diameter or 0.0
    diameter = diameter or estimate_typical_diameter(mask, spacing)
    sigmas = [max(1.0, _SEAM_SIGMA_DIAMETERS * diameter) / step for step in spacing]
    smooth = _blur_ignoring_nan(image, sigmas)
    ridges, valleys = _compute_extreme_curvatures(smooth, spacing, round(sigmas[-1] / 2) or 1)
    if (ridges + valleys)[mask].sum() > 0:  # the objects are dark, so the seams are bright
        ridges, valleys = -valleys, -ridges
    is_seed = mask & (valleys < _SEAM_CURVATURE_FRACTION * -ridges[mask].mean())
    min_seed_pixels = _MIN_SEED_SIGMAS * math.prod(max(1, sigma) for sigma in sigmas)
    return grow_seeds(mask, is_seed, min_seed_pixels, valleys), diameter


def _blur_ignoring_nan(image: Array, sigmas: list[float]) -> Array:
    """Return an image after a Gaussian blur, with a sigma for each axis, in which NaN pixels have no weight."""
    is_valid = np.isfinite(image)
    if is_valid.all():
        return blur_with_gaussian(image, sigmas)
    return blur_with_gaussian(np.where(is_valid, image, 0), sigmas) / blur_with_gaussian(
        is_valid.astype(np.float32), sigmas
    ).clip(1e-6)


def _compute_extreme_curvatures(smooth: Array, spacing: tuple[float, ...], step: int) -> tuple[Array, Array]:
    """Return the lowest and the highest curvature at each pixel, from pixels `step` apart.

    In a plane, they are the eigenvalues of the Hessian. In a volume, the curvature across the slices is a third
    candidate beside the two within a slice.
    """
    if smooth.ndim == 2:
        return compute_hessian_eigenvalues(smooth, step)
    lower, higher = map(np.array, zip(*(compute_hessian_eigenvalues(plane, step) for plane in smooth), strict=True))
    across_slices = ndimage.correlate1d(smooth, [1, -2, 1], axis=0, mode="nearest") * (step / spacing[0]) ** 2
    return np.minimum(lower, across_slices), np.maximum(higher, across_slices)


def grow_seeds(mask: Bools, is_seed: Bools, min_seed_pixels: float, elevation: Array) -> Array:
    """Divide a mask among its seeds by a watershed of `elevation`, and return the objects as an int32 label image.

    Each connected patch of `is_seed` with at least `min_seed_pixels` is a seed. Every pixel of the mask gets a label,
    and a clump without a seed stays a single object.
    """
    seeds = ndimage.label(is_seed)[0]
    seeds[(np.bincount(seeds.ravel()) < min_seed_pixels)[seeds]] = 0
    pieces = split_by_watershed(mask, seeds, elevation)
    return renumber_by_first_pixel(np.arange(pieces.max() + 1), pieces)
