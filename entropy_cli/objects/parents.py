"""Which larger object each object lies in: the one that holds most of its pixels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.planes import Array, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.objects.labelling import keep_labels, label_masks
from entropy_cli.objects.properties import Columns, Shapes


def relate(
    objects: Columns,
    slices: Sequence[Plane],
    given: Sequence[Plane],
    are_labels: bool,
    size: PixelSize,
    is_volume: bool,
) -> tuple[Array, Columns]:
    """Each object's parent, and a table of all the parents. `given` holds their labels, or else is their mask."""
    plain = Settings("measure", volume=is_volume)
    if are_labels:
        parents = keep_labels(given, [], plain)
    else:
        parents = label_masks([one.map(lambda strip: strip.values > 0, bool) for one in given], [], [], plain, size)
    shapes = Shapes()
    for plane in parents.planes:
        shapes.add(plane, None)
    own = shapes.columns(size, is_volume)
    numbers = np.arange(shapes.highest + 1) if parents.numbers is None else parents.numbers
    ranks = _by_overlap(slices, parents.planes, int(objects["label"].max(initial=0)))[objects["label"]]
    table = {
        "parent": numbers[own["label"]],
        "objects": np.bincount(ranks, minlength=len(numbers))[own["label"]],
        "area": np.bincount(ranks, objects["area"], len(numbers))[own["label"]].astype(objects["area"].dtype),
        "parent_area": own["area"],
    }
    return numbers[ranks], table


def _by_overlap(slices: Sequence[Plane], parent_slices: Sequence[Plane], highest: int) -> Array:
    """By label; 0 for an object that shares no pixel with any. The lower number wins a tie."""
    found = []
    for plane, parents in zip(slices, parent_slices, strict=True):
        for own, larger in zip(plane.strips(), parents.strips(), strict=True):
            labels = own.filled()
            both = (labels > 0) & (larger.values > 0)
            found.append(np.unique(labels[both].astype(np.int64) << 32 | larger.values[both], return_counts=True))
    pairs, counts = map(np.concatenate, zip(*found, strict=True))
    pairs, places = np.unique(pairs, return_inverse=True)
    pairs = pairs[np.argsort(-np.bincount(places, counts, len(pairs)), kind="stable")]
    children, firsts = np.unique(pairs >> 32, return_index=True)
    table = np.zeros(highest + 1, np.int64)
    table[children] = pairs[firsts] & (2**32 - 1)
    return table
