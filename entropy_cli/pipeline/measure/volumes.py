"""Which frames make up a volume, and the size of its voxels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.images.calibration import PixelSize
from entropy_cli.images.model import Layout, Metadata

IN_PIXELS = PixelSize(1, 1, "px", 1)
_NO_DEPTH = RowWarning("calibration", "the distance between slices is not known, so sizes are in voxels")
_UNEVEN = RowWarning("slices", "the slices are unevenly spaced or out of order; sizes are in voxels")


class Stacking:
    """Slices run along Z, or else along the last axis that is no channel. Each place on the other axes is a volume."""

    def __init__(self, layout: Layout, is_volume: bool) -> None:
        axes = [(axis, size) for axis, size in zip(layout.axes, layout.sizes, strict=True) if axis != "C"]
        self.depth, self.stride, self.warnings = 1, 1, tuple[RowWarning, ...]()
        if not is_volume:
            return
        if not layout.sizes and layout.frames > 1 and (layout.flavour == "ome" or layout.has_channels):
            raise InputError("it holds several series, which make no one volume")
        letters, sizes = [axis for axis, _ in axes], [size for _, size in axes] or [layout.frames // layout.channels]
        along = letters.index("Z") if "Z" in letters else len(sizes) - 1
        self.depth, self.stride = sizes[along], math.prod(sizes[along + 1 :])
        if self.depth == 1:
            self.warnings = (RowWarning("axes", "it has only one slice"),)
        elif letters[along : along + 1] == ["T"]:
            self.warnings = (RowWarning("axes", "its frames are called time points, and were taken for slices"),)

    def place(self, index: int) -> tuple[int, int]:
        """A position's volume, and its slice there."""
        outer, inner = divmod(index, self.stride)
        return outer // self.depth * self.stride + inner, outer % self.depth


def voxel_size(slices: Sequence[Metadata]) -> tuple[PixelSize, tuple[RowWarning, ...]]:
    """The slices' own positions come first, since a slice's thickness need not be the step between two."""
    size = slices[0].pixel_size
    if size is None:
        return IN_PIXELS, ()
    if any(one.pixel_size is None or one.pixel_size[:3] != size[:3] for one in slices):
        raise InputError("its slices differ in their pixel size")
    positions = [one.position for one in slices if one.position]
    if len(positions) == len(slices) > 1:
        steps = np.array([np.subtract(after, before) for before, after in pairwise(positions)])
        step = float(np.linalg.norm(steps.mean(axis=0)))
        return (size._replace(z=step), ()) if np.ptp(steps, axis=0).max() < 0.05 * step else (IN_PIXELS, (_UNEVEN,))
    return (size, ()) if size.z else (IN_PIXELS, (_NO_DEPTH,))
