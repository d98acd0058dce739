"""The size, shape and brightness of labelled objects, as scikit-image's `regionprops` defines them.

`regionprops` needs the whole image and takes a step of Python for each object. These are sums over strips instead.

Each object by itself, in the smallest box that holds it. Until then the labels are held as runs, which are small.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError
from entropy_cli.core.machine import usable_memory
from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip, limits_of
from entropy_cli.core.settings import VALUE_PROPERTIES


class Cutout(NamedTuple):
    label: int
    top: int
    left: int
    pixels: Bools  # by slice, row and column


def cutouts(slices: Sequence[Plane]) -> Iterator[Cutout]:
    """In the order of their labels."""
    found = []
    for z, plane in enumerate(slices):
        top = 0
        for strip in plane.strips():
            starts, labels = runs_of(strip.filled())
            lengths, inside = np.diff(starts, append=strip.values.size), labels > 0
            rows, columns = np.divmod(starts[inside], plane.shape[1])
            found.append((labels[inside], np.full(len(rows), z), rows + top, columns, columns + lengths[inside]))
            top += len(strip)
    labels, *places = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(labels, kind="stable")
    runs = np.stack(places)[:, order]
    numbers, firsts, counts = np.unique(labels[order], return_index=True, return_counts=True)
    for label, first, count in zip(numbers.tolist(), firsts.tolist(), counts.tolist(), strict=True):
        own = runs[:, first : first + count]
        front, top, left, _ = own.min(axis=1).tolist()
        back, bottom, _, right = own.max(axis=1).tolist()
        # Runs in a row never touch, so each of their ends is a change between outside and inside.
        changes = np.zeros((back - front + 1, bottom - top + 1, right - left + 1), bool)
        changes[own[0] - front, own[1] - top, own[2:] - left] = True
        yield Cutout(label, top, left, np.logical_xor.accumulate(changes, axis=2)[..., :-1])


Columns = dict[str, Array]

_BYTES_PER_OBJECT, _FEW = 400, 1 << 20
# Benkrid and Crookes: an outline pixel's length, by how many straight and diagonal neighbours are on the outline too.
_LENGTHS = np.zeros((5, 5))
_LENGTHS[2:4, :3], _LENGTHS[0, 2], _LENGTHS[1, 3], _LENGTHS[1, 1:3] = (
    1,
    math.sqrt(2),
    math.sqrt(2),
    (1 + math.sqrt(2)) / 2,
)


class Shapes:
    """Sums by label, over one plane or the slices of a volume. Entry 0 is not used."""

    def __init__(self) -> None:
        self.sums = np.zeros((5, 1))  # pixels, their x, y and z, and the outline's length
        self.on_border = np.zeros(1, bool)
        self.highest = self.valid_pixels = 0

    @property
    def pixels(self) -> Array:
        return self.sums[0, : self.highest + 1].astype(np.int64)

    def add(self, labels: Plane, border: Plane | None, z: int = 0, outlines: bool = False) -> None:
        top, edge = 0, border.reader() if border else None
        for band in labels.bands(2 * outlines):
            context = band.strip.filled()
            own = context[band.core]
            self.valid_pixels += own.size if band.strip.valid is None else int(band.strip.valid[band.core].sum())
            starts, numbers = runs_of(own)
            lengths, in_object = np.diff(starts, append=own.size), numbers > 0
            numbers, lengths = numbers[in_object], lengths[in_object].astype(np.float64)
            rows, columns = np.divmod(starts[in_object], own.shape[1])
            self._make_room(int(numbers.max(initial=0)))
            for sums, mean in zip(self.sums, (1, columns + (lengths - 1) / 2, rows + top, z), strict=False):
                np.add.at(sums, numbers, lengths * mean)
            if outlines:
                np.add.at(self.sums[4], *_outline_lengths(context, band.core))
            if edge:
                self.on_border[own[edge(top, top + len(own)).values]] = True
            top += len(own)

    def _make_room(self, highest: int) -> None:
        self.highest = max(self.highest, highest)
        if highest >= len(self.on_border):
            if highest > _FEW and highest * _BYTES_PER_OBJECT > usable_memory():
                raise InputError(f"over {highest:,} objects do not fit in memory; --min-area drops the specks")
            more = highest + highest // 4 + 1 - len(self.on_border)
            self.sums, self.on_border = np.pad(self.sums, ((0, 0), (0, more))), np.pad(self.on_border, (0, more))

    def columns(self, size: PixelSize, is_volume: bool) -> Columns:
        """For the labels that have pixels, in rising order."""
        present = np.flatnonzero(self.pixels)
        pixels, x, y, z, outline = (sums[present] for sums in self.sums)
        depth = (size.z or 1) if is_volume else 1
        area = (pixels if size.unit != "px" else pixels.astype(np.int64)) * (size.x * size.y * depth)
        # An outline's length in oblong pixels depends on its direction, which these sums have lost.
        has_outline = not is_volume and math.isclose(size.x, size.y, rel_tol=0.01)
        outline = outline if has_outline else np.full(len(present), np.nan)
        columns = {
            "label": present,
            "area": area,
            "perimeter": outline * math.sqrt(size.x * size.y),
            "diameter": np.cbrt(6 / math.pi * area) if is_volume else np.sqrt(4 / math.pi * area),
            "circularity": 4 * math.pi * pixels / np.where(outline > 0, outline**2, np.nan),
            "x": x / pixels * size.x,
            "y": y / pixels * size.y,
            "border": self.on_border[present],
        }
        return columns | ({"z": z / pixels * depth, "volume": area} if is_volume else {})


class Intensities:
    """Of one channel, by label. Pixels that it leaves out do not count."""

    def __init__(self, highest: int, dtype: np.dtype[Any], properties: Sequence[str] = ()) -> None:
        self.properties = [name for name in properties if name in VALUE_PROPERTIES]
        self._pixels: list[tuple[Array, Array]] = []  # labels and values, which only those properties need
        kind = np.dtype(np.int64 if dtype.kind != "f" and dtype.itemsize <= 4 else np.float64)
        low, high = (-np.inf, np.inf) if kind.kind == "f" else limits_of(kind)
        self.counts, self.sums = np.zeros(highest + 1, np.int64), np.zeros(highest + 1, kind)
        self.lowest, self.highest = np.full(highest + 1, high, kind), np.full(highest + 1, low, kind)

    def add(self, labels: Plane, image: Plane) -> None:
        if image.dtype.kind == "f" and self.sums.dtype.kind != "f":  # as among PET slices, each with its own slope
            self.sums, self.lowest, self.highest = (one.astype(float) for one in (self.sums, self.lowest, self.highest))
        for numbered, strip in zip(labels.strips(), image.strips(), strict=True):
            own, values = Strip(numbered.filled(), strip.valid).filled(), strip.filled().ravel()
            if self.properties:
                inside = np.flatnonzero(own)
                self._pixels.append((own.take(inside), values.take(inside)))
            starts, numbers = runs_of(own)
            np.add.at(self.counts, numbers, np.diff(starts, append=own.size))
            np.add.at(self.sums, numbers, np.add.reduceat(values, starts, dtype=self.sums.dtype))
            for extreme, known in ((np.minimum, self.lowest), (np.maximum, self.highest)):
                extreme.at(known, numbers, extreme.reduceat(values, starts).astype(known.dtype))

    def columns(self, name: str, present: Array) -> Columns:
        counts, sums = self.counts[present], self.sums[present]
        found = {
            "mean": sums / np.maximum(counts, 1),
            "sum": sums,
            "min": self.lowest[present],
            "max": self.highest[present],
        }
        if self.properties:
            found |= self._spreads(present)
        return {f"{key}_{name}": own if counts.all() else np.where(counts, own, np.nan) for key, own in found.items()}

    def _spreads(self, present: Array) -> Columns:
        labels, values = map(np.concatenate, zip(*self._pixels, strict=True))
        counts = np.bincount(labels, minlength=len(self.counts))
        found, sizes = {}, np.maximum(counts, 1)
        if "std" in self.properties:
            deviations = values - (np.bincount(labels, values, len(counts)) / sizes)[labels]
            found["std"] = np.sqrt(np.bincount(labels, deviations**2, len(counts)) / sizes)
        if "median" in self.properties:
            ordered, starts = np.append(values[np.lexsort((values, labels))], np.nan), np.cumsum(counts) - counts
            found["median"] = ordered[starts + (sizes - 1) // 2] / 2 + ordered[starts + sizes // 2] / 2
        return {name: found[name][present].astype(np.float64) for name in self.properties}


def runs_of(labels: Array) -> tuple[Array, Array]:
    """Where each run of one label begins in the flattened rows, and its label. No run passes the end of a row."""
    begins = np.ones(labels.shape, bool)
    np.not_equal(labels[:, 1:], labels[:, :-1], out=begins[:, 1:])
    starts = np.flatnonzero(begins)
    return starts, labels.ravel()[starts]


def _outline_lengths(labels: Array, core: slice) -> tuple[Array, Floats]:
    """The label and the length of each outline pixel in the core's rows."""
    around = np.pad(labels, 1)
    inside = (around[:-2, 1:-1] == labels) & (around[2:, 1:-1] == labels)
    inside &= (around[1:-1, :-2] == labels) & (around[1:-1, 2:] == labels)
    around[1:-1, 1:-1] *= ~inside
    outline, width = around.ravel(), around.shape[1]
    places = np.flatnonzero(around[core.start + 1 : core.stop + 1] > 0) + (core.start + 1) * width
    numbers = outline[places]
    straight, diagonal = (
        sum((outline[places + step] == numbers).view(np.uint8) for step in (*steps, -steps[0], -steps[1]))
        for steps in ((1, width), (width - 1, width + 1))
    )
    return numbers, _LENGTHS[straight, diagonal]
