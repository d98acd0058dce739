"""Parting objects from seeds, in a plane or a volume: a watershed that gives every pixel of the mask to one of them."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from entropy_cli.core.planes import Array, Bools
from entropy_cli.filters.shapes import curvatures
from entropy_cli.measuring.splitting import blurred, connected, flooded, in_order, usual_diameter

SEAM_SIGMA = 0.22  # in diameters
SEAM_SHARE = 0.5  # of the objects' usual curvature: a valley that is as sharp parts them
LEAST_SEED = 3  # in squares of that sigma


def split_at_seams(
    mask: Bools, image: Array, diameter: float | None, spacing: tuple[float, ...]
) -> tuple[Array, float]:
    """As `split`. The seams are the valleys of `image`, or its ridges if the objects are dark. NaN is left out."""
    if mask.all() or not mask.any():
        return connected(mask), diameter or 0.0
    diameter = diameter or usual_diameter(mask, spacing)
    sigmas = [max(1.0, SEAM_SIGMA * diameter) / step for step in spacing]
    smooth = _smooth(image, sigmas)
    ridges, valleys = _curvatures(smooth, spacing, round(sigmas[-1] / 2) or 1)
    if (ridges + valleys)[mask].sum() > 0:
        ridges, valleys = -valleys, -ridges
    is_seed = mask & (valleys < SEAM_SHARE * -ridges[mask].mean())
    return grow_seeds(mask, is_seed, LEAST_SEED * math.prod(max(1, sigma) for sigma in sigmas), valleys), diameter


def _smooth(image: Array, sigmas: list[float]) -> Array:
    is_valid = np.isfinite(image)
    if is_valid.all():
        return blurred(image, sigmas)
    return blurred(np.where(is_valid, image, 0), sigmas) / blurred(is_valid.astype(np.float32), sigmas).clip(1e-6)


def _curvatures(smooth: Array, spacing: tuple[float, ...], step: int) -> tuple[Array, Array]:
    """In a volume, the lowest and the highest of those within a slice and that across slices."""
    if smooth.ndim == 2:
        return curvatures(smooth, step)
    lower, higher = map(np.array, zip(*(curvatures(plane, step) for plane in smooth), strict=True))
    across = ndimage.correlate1d(smooth, [1, -2, 1], axis=0, mode="nearest") * (step / spacing[0]) ** 2
    return np.minimum(lower, across), np.maximum(higher, across)


def grow_seeds(mask: Bools, is_seed: Bools, least_seed: float, depth: Array) -> Array:
    """A clump without a seed stays one object."""
    seeds = ndimage.label(is_seed)[0]
    seeds[(np.bincount(seeds.ravel()) < least_seed)[seeds]] = 0
    pieces = flooded(mask, seeds, depth)
    return in_order(np.arange(pieces.max() + 1), pieces)
