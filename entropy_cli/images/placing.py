"""The geometry of a volume's slices, from their locations in space: their order, their affine matrix and their tilt."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Floats
from entropy_cli.images.model import Affine, Metadata

# A scanner's x and y point to the left and the back, and NIfTI's the other way.
_SCANNER_TO_NIFTI_SIGNS = np.array([-1, -1, 1])
_MIN_TILT_DEGREES = 1  # a smaller tilt is neither allowed for nor reported


def argsort_slices_by_location(slices: Sequence[Metadata]) -> list[int]:
    """Return the indices that sort slices by their location along their normal.

    The order stays as it is if they already run in either direction, if a location repeats or is missing, or if the
    slices are not parallel.
    """
    if not _is_parallel_stack(slices) or len({metadata.position for metadata in slices}) < len(slices):
        return list(range(len(slices)))
    heights = np.array([metadata.position for metadata in slices]) @ np.cross(*_get_directions(slices[0]))
    return np.argsort(-heights if (np.diff(heights) < 0).all() else heights, kind="stable").tolist()


def compute_stack_affine(first: Metadata, last: Metadata, count: int) -> Affine | None:
    """Return the 3 x 4 matrix from voxel indices to NIfTI's space, for `count` evenly spaced slices.

    Returns None unless the first and last slices are parallel, and state their locations and a pixel size.
    """
    if not (count > 1 and _is_parallel_stack([first, last]) and first.pixel_size and first.position and last.position):
        return None
    (across, down), size = _get_directions(first), first.pixel_size
    columns = across * size.x, down * size.y, np.subtract(last.position, first.position) / (count - 1), first.position
    return tuple(map(tuple, (np.array(columns) * _SCANNER_TO_NIFTI_SIGNS).T.tolist()))


def measure_slice_tilt(across: Any, down: Any, step: Any) -> tuple[float, tuple[RowWarning, ...]]:
    """Return the cosine of the slices' tilt and a tuple with a warning about it, or (1, ()) if it is negligible.

    The arguments are 3-vectors: along a row, along a column, and from a slice to the next. The cosine is the distance
    between the slices as a fraction of that step's length.
    """
    normal = np.cross(across, down)
    lengths = float(np.linalg.norm(normal) * np.linalg.norm(step))
    cosine = min(1, abs(float(np.dot(normal, step))) / lengths) if 0 < lengths < math.inf else 1
    if (tilt := math.degrees(math.acos(cosine))) < _MIN_TILT_DEGREES:
        return 1, ()
    advice = (
        f"the slices have a tilt of {tilt:.0f} degrees: volumes are corrected for the tilt, "
        "but shapes and positions are not"
    )
    return cosine, (RowWarning("slices", advice),)


def _is_parallel_stack(slices: Sequence[Metadata]) -> bool:
    """Return whether there are several slices, which all state their locations and have the same directions."""
    if len(slices) < 2 or not all(metadata.position and metadata.directions for metadata in slices):
        return False
    return bool(np.ptp(np.array([metadata.directions for metadata in slices]), axis=0).max() < 0.01)


def _get_directions(metadata: Metadata) -> Floats:
    """Return a slice's unit vectors along a row and along a column, shaped (2, 3)."""
    return np.array(metadata.directions).reshape(2, 3)
