"""`--ring`: the brightness around each object, such as a nucleus's cytoplasm, and that of the background.

An object's *ring* is the pixels up to a given distance from it that are nearer to it than to any other object, as in
scikit-image's `expand_labels`. The *background* is all that lies in no object and no ring. Masked pixels are neither.

An object that `--clear-border` or `--max-area` has dropped is still in the image. So it keeps its pixels and its ring,
and its neighbours' figures do not depend on those options.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
from skimage.segmentation import expand_labels

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.planes import CACHE_BYTES, Array, Plane, Strip
from entropy_cli.core.spool import Spool
from entropy_cli.measuring.labelling import Labelling
from entropy_cli.measuring.properties import Columns, IntensityStatistics, ShapeSums, convert_to_area


class Rings:
    """The rings around the objects of a frame or a volume, and running statistics of each channel in and beyond them.

    `distance` is the rings' width, and `spacing` the step along each axis, both in pixel widths.
    """

    def __init__(self, labelling: Labelling, highest_label: int, distance: float, spacing: tuple[float, ...]) -> None:
        self._other_label = highest_label + 1  # marks what is neither background nor the ring of a measured object
        self._zones = self._find_zones(labelling, distance, spacing)
        self._intensities: dict[str, IntensityStatistics] = {}  # these two by the suffix of the channel's columns
        self._backgrounds: dict[str, _RunningMedian] = defaultdict(_RunningMedian)

    def _find_zones(self, labelling: Labelling, distance: float, spacing: tuple[float, ...]) -> list[Plane]:
        """Return a plane for each slice that has an object's label in its ring, and 0 in the background.

        A single plane is worked on piece by piece, so that a slide need not fit in memory.
        """
        planes, other_label = labelling.planes, np.int32(self._other_label)
        if labelling.dropped:
            planes = [
                plane.combine(dropped, lambda labels, is_dropped: np.where(is_dropped, other_label, labels), np.int32)
                for plane, dropped in zip(planes, labelling.dropped, strict=True)
            ]

        def mark_zones(labels: Array) -> Array:
            """Return the zones for a label image of 2 or 3 dimensions."""
            if not labels.any():  # which also saves the time for bare glass
                return labels
            return np.where(labels > 0, other_label, expand_labels(labels, distance, spacing))

        if len(planes) == 1:
            halo = math.ceil(distance / min(spacing))
            zones = [planes[0].map(lambda strip: mark_zones(strip.filled()), np.int32, halo)]
        else:
            volume = mark_zones(np.stack([plane.whole().filled() for plane in planes]))
            zones = [
                plane.combine(Plane.of(slice_zones), lambda _, values: values, np.int32)
                for plane, slice_zones in zip(planes, volume, strict=True)
            ]
        is_small = len(zones) == 1 and math.prod(zones[0].shape) * zones[0].dtype.itemsize <= CACHE_BYTES
        return [zones[0].cached()] if is_small else list(map(Spool().store_plane, zones))

    def add(self, suffix: str, z: int, image: Plane) -> None:
        """Add the values of slice `z` of a channel to the statistics. `suffix` ends that channel's columns."""
        if suffix not in self._intensities:
            self._intensities[suffix] = IntensityStatistics(self._other_label, image.dtype)
        self._intensities[suffix].add(self._zones[z], image)
        for zones, strip in zip(self._zones[z].strips(), image.strips(), strict=True):
            is_background = Strip(zones.filled(self._other_label) == 0, strip.valid).filled(False)
            self._backgrounds[suffix].add(strip.values[is_background])

    def compute_columns(self, labels: Array, size: PixelSize, is_volume: bool) -> Columns:
        """Return `ring_area` in `size.unit`, and each channel's `ring_mean_C` and `background_C`, for `labels`.

        The mean of a ring without pixels is NaN, and so is the background if there is none.
        """
        shapes = ShapeSums()
        for plane in self._zones:
            shapes.add(plane, None)
        pixel_counts = np.pad(shapes.pixel_counts, (0, self._other_label - shapes.highest_label))
        columns = {"ring_area": convert_to_area(pixel_counts[labels], size, is_volume)}
        for suffix, intensities in self._intensities.items():
            columns[f"ring_mean_{suffix}"] = intensities.compute_columns(suffix, labels)[f"mean_{suffix}"]
            columns[f"background_{suffix}"] = np.full(len(labels), self._backgrounds[suffix].compute_median())
        return columns


class _RunningMedian:
    """The exact median of values that come a strip at a time.

    Whole numbers of up to 16 bits are only counted, so that they take no memory. Others are kept.
    """

    _LOWEST_COUNTED = -(1 << 15)  # the value that the first count stands for

    def __init__(self) -> None:
        self._counts = np.zeros((1 << 16) - self._LOWEST_COUNTED, np.int64)
        self._kept: list[Array] = []

    def add(self, values: Array) -> None:
        """Take in a 1-D array of values."""
        if values.dtype.kind == "f" or values.dtype.itemsize > 2:
            self._kept.append(values)
        else:
            counts = np.bincount(values.astype(np.intp) - self._LOWEST_COUNTED)
            self._counts[: len(counts)] += counts

    def compute_median(self) -> float:
        """Return the median of all values so far, or NaN if there are none."""
        levels = np.arange(len(self._counts), dtype=np.float32) + self._LOWEST_COUNTED
        total = int(self._counts.sum()) + sum(map(len, self._kept))
        if not total:
            return math.nan
        middle_ranks = [(total - 1) // 2, total // 2]
        if self._kept:  # the slices of a volume may be of both kinds
            values = np.concatenate([*self._kept, *([np.repeat(levels, self._counts)] if self._counts.any() else [])])
            values.partition(middle_ranks)
            middle = values[middle_ranks]
        else:
            middle = levels[np.searchsorted(np.cumsum(self._counts), middle_ranks, "right")]
        return float(middle[0]) / 2 + float(middle[1]) / 2
