"""Each object by itself, in the smallest box that holds it. Until then the labels are held as runs, which are small."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from entropy_cli.core.planes import Bools, Plane
from entropy_cli.objects.properties import runs_of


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
