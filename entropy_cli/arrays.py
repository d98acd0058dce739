"""The arrays that library users pass, as planes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Plane, usual_type
from entropy_cli.filters.colour import luma


def is_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] in (3, 4)


def planes_of(array: ArrayLike, mask: ArrayLike | None = None) -> tuple[list[Plane], tuple[int, ...]]:
    """The planes of an array, and the shape of a result with one value per pixel."""
    values = usual_type(np.asarray(array))
    keep: list[Array] = [~np.ma.getmaskarray(array)] if isinstance(array, np.ma.MaskedArray) else []
    if is_colour(values.shape):
        keep = [part.all(axis=2) for part in keep] + ([values[..., 3] != 0] if values.shape[2] == 4 else [])
        values = luma(values)
    if values.dtype.kind == "f":
        keep.append(np.isfinite(values))
    if mask is not None:
        region = np.asarray(mask) != 0
        if region.shape not in (values.shape, values.shape[-2:]):
            raise InputError(f"the mask has shape {region.shape} but the image has {values.shape}")
        keep.append(np.broadcast_to(region, values.shape))
    if not values.size:
        return [Plane.of(np.zeros((0, 1), values.dtype))], values.shape
    stacked = (-1, *np.atleast_2d(values).shape[-2:])
    frames = np.ascontiguousarray(values).reshape(stacked)
    valid = np.logical_and.reduce(keep).reshape(stacked) if keep else None
    planes = [Plane.of(frame, None if valid is None or valid[i].all() else valid[i]) for i, frame in enumerate(frames)]
    if np.asarray(array).dtype == bool:
        planes = [Plane(plane.shape, plane.dtype, (0, 1), plane.strips) for plane in planes]
    return planes, values.shape
