"""The size, shape and brightness of labelled objects, as scikit-image's `regionprops` defines them.

`regionprops` needs the whole image in memory, and takes a step of Python for each object. This module reads a label
image strip by strip instead, as *runs*: stretches of a row that have the same label. It sums the runs up by label, or,
for whatever needs an object's actual shape, rebuilds each object from its runs within its bounding box.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError
from entropy_cli.core.machine import measure_usable_memory
from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip, get_dtype_limits
from entropy_cli.core.settings import VALUE_PROPERTIES

Columns = dict[str, Array]  # a table: for each column's name, a 1-D array with an entry for each object

HULL_PROPERTIES = ("area_convex", "solidity", "feret_diameter_max")  # scikit-image takes these from the convex hull
_BYTES_PER_OBJECT = 400  # the memory allowed for measuring an object, in deciding whether all of them fit
_MAX_UNCHECKED_OBJECTS = 1 << 20  # up to this many are taken to fit, without asking how much memory is free

# Benkrid and Crookes's length of an outline pixel, in pixel widths. The indices are how many of its four straight
# neighbours, and how many of its four diagonal ones, are on the outline too.
_OUTLINE_PIXEL_LENGTHS = np.zeros((5, 5))
_OUTLINE_PIXEL_LENGTHS[2:4, :3] = 1
_OUTLINE_PIXEL_LENGTHS[0, 2] = math.sqrt(2)
_OUTLINE_PIXEL_LENGTHS[1, 3] = math.sqrt(2)
_OUTLINE_PIXEL_LENGTHS[1, 1:3] = (1 + math.sqrt(2)) / 2


class ShapeSums:
    """Running sums that give each object's area, centroid and perimeter, over a plane or the slices of a volume.

    The arrays are indexed by label. Entry 0 is not used, and there may be spare entries beyond the highest label.
    """

    def __init__(self) -> None:
        self.sums = np.zeros((5, 1))  # the rows: the number of pixels; the sums of their x, y and z; the perimeter
        self.on_border = np.zeros(1, bool)  # whether the object has a pixel on the border
        self.highest_label = 0  # the highest label so far
        self.valid_pixel_count = 0  # in all planes so far, the background's included

    @property
    def pixel_counts(self) -> Array:
        """The number of pixels of each label from 0 to the highest, as int64. Entry 0 is always 0."""
        return self.sums[0, : self.highest_label + 1].astype(np.int64)

    def add(self, labels: Plane, border: Plane | None, z: int = 0, with_perimeters: bool = False) -> None:
        """Add the objects of a label image, which is slice `z` of its volume, to the sums.

        `border` is true where an object counts as touching the border; None skips that test. Perimeters are summed
        only on request, since they take longer.
        """
        top, read_border = 0, border.reader() if border else None
        for band in labels.bands(2 * with_perimeters):  # a perimeter needs two rows of context
            with_context = band.strip.filled()
            core = with_context[band.core]
            self.valid_pixel_count += core.size if band.strip.valid is None else int(band.strip.valid[band.core].sum())
            starts, run_labels = _find_runs(core)
            lengths, in_object = np.diff(starts, append=core.size), run_labels > 0
            run_labels, lengths = run_labels[in_object], lengths[in_object].astype(np.float64)
            rows, columns = np.divmod(starts[in_object], core.shape[1])
            self._make_room(int(run_labels.max(initial=0)))
            # A run adds its length to the number of pixels, and its length times its centre to the sums of x, y and z.
            for sums, run_mean in zip(self.sums, (1, columns + (lengths - 1) / 2, rows + top, z), strict=False):
                np.add.at(sums, run_labels, lengths * run_mean)
            if with_perimeters:
                np.add.at(self.sums[4], *_measure_outline_pixels(with_context, band.core))
            if read_border:
                self.on_border[core[read_border(top, top + len(core)).values]] = True
            top += len(core)

    def _make_room(self, highest_label: int) -> None:
        """Grow the arrays to hold `highest_label`, with a quarter to spare. Raise `InputError` if memory is short."""
        self.highest_label = max(self.highest_label, highest_label)
        if highest_label >= len(self.on_border):
            if highest_label > _MAX_UNCHECKED_OBJECTS and highest_label * _BYTES_PER_OBJECT > measure_usable_memory():
                raise InputError(f"over {highest_label:,} objects do not fit in memory; --min-area drops the specks")
            growth = highest_label + highest_label // 4 + 1 - len(self.on_border)
            self.sums, self.on_border = np.pad(self.sums, ((0, 0), (0, growth))), np.pad(self.on_border, (0, growth))

    def compute_columns(self, size: PixelSize, is_volume: bool) -> Columns:
        """Return the objects' columns of size, shape and location, in `size.unit`, by rising label.

        Labels without pixels get no row. Perimeter and circularity are NaN in a volume, and if pixels are not square.
        """
        labels = np.flatnonzero(self.pixel_counts)
        pixel_counts, x_sums, y_sums, z_sums, perimeters = (sums[labels] for sums in self.sums)
        z_step = (size.z or 1) if is_volume else 1
        area = convert_to_area(pixel_counts, size, is_volume)
        # An outline's length in oblong pixels depends on its direction, which these sums have lost.
        has_perimeter = not is_volume and math.isclose(size.x, size.y, rel_tol=0.01)
        perimeters = perimeters if has_perimeter else np.full(len(labels), np.nan)
        columns = {
            "label": labels,
            "area": area,
            "perimeter": perimeters * math.sqrt(size.x * size.y),
            "diameter": np.cbrt(6 / math.pi * area) if is_volume else np.sqrt(4 / math.pi * area),
            "circularity": 4 * math.pi * pixel_counts / np.where(perimeters > 0, perimeters**2, np.nan),
            "x": x_sums / pixel_counts * size.x,
            "y": y_sums / pixel_counts * size.y,
            "border": self.on_border[labels],
        }
        return columns | ({"z": z_sums / pixel_counts * z_step, "volume": area} if is_volume else {})


def convert_to_area(pixel_counts: Array, size: PixelSize, is_volume: bool) -> Array:
    """Return numbers of pixels as areas in `size.unit` squared, or as volumes; whole numbers if the unit is pixels."""
    z_step = (size.z or 1) if is_volume else 1
    return pixel_counts.astype(np.int64 if size.unit == "px" else np.float64) * (size.x * size.y * z_step)


class IntensityStatistics:
    """Running statistics of a channel's values within each object, indexed by label. Masked pixels do not count.

    Count, sum, minimum and maximum are always kept. If `properties` has "std" or "median", so is every object pixel.
    """

    def __init__(self, highest_label: int, dtype: np.dtype[Any], properties: Sequence[str] = ()) -> None:
        self.properties = [name for name in properties if name in VALUE_PROPERTIES]
        self._object_pixels: list[tuple[Array, Array]] = []  # each strip's labels and values, for those properties
        sum_type = np.dtype(np.int64 if dtype.kind != "f" and dtype.itemsize <= 4 else np.float64)
        low, high = (-np.inf, np.inf) if sum_type.kind == "f" else get_dtype_limits(sum_type)
        self.counts = np.zeros(highest_label + 1, np.int64)
        self.sums = np.zeros(highest_label + 1, sum_type)
        self.minima = np.full(highest_label + 1, high, sum_type)
        self.maxima = np.full(highest_label + 1, low, sum_type)

    def add(self, labels: Plane, image: Plane) -> None:
        """Add the values of `image` to the statistics of the objects in `labels`, a label image of the same shape."""
        if image.dtype.kind == "f" and self.sums.dtype.kind != "f":  # as among PET slices, whose slopes differ
            self.sums, self.minima, self.maxima = (
                array.astype(float) for array in (self.sums, self.minima, self.maxima)
            )
        for label_strip, strip in zip(labels.strips(), image.strips(), strict=True):
            valid_labels, values = Strip(label_strip.filled(), strip.valid).filled(), strip.filled().ravel()
            if self.properties:
                in_objects = np.flatnonzero(valid_labels)
                self._object_pixels.append((valid_labels.take(in_objects), values.take(in_objects)))
            starts, run_labels = _find_runs(valid_labels)
            np.add.at(self.counts, run_labels, np.diff(starts, append=valid_labels.size))
            np.add.at(self.sums, run_labels, np.add.reduceat(values, starts, dtype=self.sums.dtype))
            for ufunc, extremes in ((np.minimum, self.minima), (np.maximum, self.maxima)):
                ufunc.at(extremes, run_labels, ufunc.reduceat(values, starts).astype(extremes.dtype))

    def compute_columns(self, suffix: str, labels: Array) -> Columns:
        """Return the columns `mean_SUFFIX`, `sum_SUFFIX` and so on for `labels`; NaN where all pixels are masked."""
        counts, sums = self.counts[labels], self.sums[labels]
        columns = {
            "mean": sums / np.maximum(counts, 1),
            "sum": sums,
            "min": self.minima[labels],
            "max": self.maxima[labels],
        }
        if self.properties:
            columns |= self._compute_std_and_median(labels)
        return {
            f"{name}_{suffix}": column if counts.all() else np.where(counts, column, np.nan)
            for name, column in columns.items()
        }

    def _compute_std_and_median(self, labels: Array) -> Columns:
        """Return whichever of the columns "std" (which divides by n) and "median" were asked for, for `labels`."""
        pixel_labels, values = map(np.concatenate, zip(*self._object_pixels, strict=True))
        counts = np.bincount(pixel_labels, minlength=len(self.counts))
        columns, sizes = {}, np.maximum(counts, 1)
        if "std" in self.properties:
            deviations = values - (np.bincount(pixel_labels, values, len(counts)) / sizes)[pixel_labels]
            columns["std"] = np.sqrt(np.bincount(pixel_labels, deviations**2, len(counts)) / sizes)
        if "median" in self.properties:
            # The NaN at the end is there to be read by the last labels, if they have no pixels.
            ordered, starts = np.append(values[np.lexsort((values, pixel_labels))], np.nan), np.cumsum(counts) - counts
            columns["median"] = ordered[starts + (sizes - 1) // 2] / 2 + ordered[starts + sizes // 2] / 2
        return {name: columns[name][labels].astype(np.float64) for name in self.properties}


class CroppedObject(NamedTuple):
    """An object by itself, in its bounding box."""

    label: int
    top: int  # the box's first row in the image
    left: int  # and its first column
    mask: Bools  # (slices, rows, columns), with a single slice for a plane


def list_object_runs(slices: Sequence[Plane]) -> tuple[Array, Array, Array]:
    """Return the labels in the slices of a label image, each label's number of runs, and the runs by rising label.

    The runs have the shape (4, runs): the slice, the row, the first column, and the column after the last.
    """
    runs_by_strip = []
    for z, plane in enumerate(slices):
        top = 0
        for strip in plane.strips():
            starts, labels = _find_runs(strip.filled())
            lengths, in_object = np.diff(starts, append=strip.values.size), labels > 0
            rows, columns = np.divmod(starts[in_object], plane.shape[1])
            runs_by_strip.append(
                (labels[in_object], np.full(len(rows), z), rows + top, columns, columns + lengths[in_object])
            )
            top += len(strip)
    labels, *coordinates = map(np.concatenate, zip(*runs_by_strip, strict=True))
    object_labels, run_counts = np.unique(labels, return_counts=True)
    return object_labels, run_counts, np.stack(coordinates)[:, np.argsort(labels, kind="stable")]


def crop_objects(slices: Sequence[Plane]) -> Iterator[CroppedObject]:
    """Yield each object's mask within its bounding box, by rising label. `slices` is a label image, slice by slice.

    Until an object's turn comes it is held as runs, which take little memory.
    """
    object_labels, run_counts, runs = list_object_runs(slices)
    first_runs = np.cumsum(run_counts) - run_counts
    for label, first, count in zip(object_labels.tolist(), first_runs.tolist(), run_counts.tolist(), strict=True):
        object_runs = runs[:, first : first + count]
        front, top, left, _ = object_runs.min(axis=1).tolist()
        back, bottom, _, right = object_runs.max(axis=1).tolist()
        # An object's runs in a row never touch, so each of their ends is a change between outside and inside.
        changes = np.zeros((back - front + 1, bottom - top + 1, right - left + 1), bool)
        changes[object_runs[0] - front, object_runs[1] - top, object_runs[2:] - left] = True
        yield CroppedObject(label, top, left, np.logical_xor.accumulate(changes, axis=2)[..., :-1])


def _find_runs(labels: Array) -> tuple[Array, Array]:
    """Return the flat index at which each run of equal labels begins in a 2-D array, and each run's label.

    The background has runs too, and no run passes the end of a row.
    """
    is_start = np.ones(labels.shape, bool)
    np.not_equal(labels[:, 1:], labels[:, :-1], out=is_start[:, 1:])
    starts = np.flatnonzero(is_start)
    return starts, labels.ravel()[starts]


def _measure_outline_pixels(labels: Array, core: slice) -> tuple[Array, Floats]:
    """Return the label of each outline pixel in the rows `core`, and the length that it adds to the perimeter.

    An object's pixel is on its outline if any of its four straight neighbours has another label.
    """
    padded = np.pad(labels, 1)
    is_interior = (padded[:-2, 1:-1] == labels) & (padded[2:, 1:-1] == labels)
    is_interior &= (padded[1:-1, :-2] == labels) & (padded[1:-1, 2:] == labels)
    padded[1:-1, 1:-1] *= ~is_interior
    outlines, width = padded.ravel(), padded.shape[1]
    indices = np.flatnonzero(padded[core.start + 1 : core.stop + 1] > 0) + (core.start + 1) * width
    outline_labels = outlines[indices]
    straight_counts, diagonal_counts = (
        sum((outlines[indices + step] == outline_labels).view(np.uint8) for step in (*steps, -steps[0], -steps[1]))
        for steps in ((1, width), (width - 1, width + 1))
    )
    return outline_labels, _OUTLINE_PIXEL_LENGTHS[straight_counts, diagonal_counts]
