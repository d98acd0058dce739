"""The boxes into which the classes of red, green and blue together cut the colours: `--values cells`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Floats, Number, Plane, Strip, classifier

_MOST_BOXES = 128**3


def box_means(colours: Sequence[Plane], thresholds: Sequence[tuple[Number, ...]]) -> tuple[Plane, Floats]:
    """Each pixel's box, or -1 where any colour is left out; and for each colour, its mean in every box."""
    counts = [len(own) + 1 for own in thresholds]
    if (size := math.prod(counts)) > _MOST_BOXES:
        raise InputError("with over 128 classes a colour, --values cells would gain nothing: leave it out")
    steps = [math.prod(counts[at + 1 :]) * np.arange(count, dtype=np.int32) for at, count in enumerate(counts)]
    look_ups = [
        classifier(own, plane.dtype, table) for own, plane, table in zip(thresholds, colours, steps, strict=True)
    ]

    def strips() -> Iterator[Strip]:
        for parts in zip(*(plane.strips() for plane in colours), strict=True):
            red, *others = (look_up(part.values) for look_up, part in zip(look_ups, parts, strict=True))
            boxes = sum(others, red)
            for part in parts:
                boxes = Strip(boxes, part.valid).filled(-1)
            yield Strip(boxes)

    boxes, sums = replace(colours[0], dtype=np.dtype(np.int32), strips=strips).cached(), np.zeros((4, size))
    for own, *parts in zip(boxes.strips(), *(plane.strips() for plane in colours), strict=True):
        present = own.values >= 0
        sums += [
            np.bincount(own.values[present], weights, size)
            for weights in (None, *(one.values[present] for one in parts))
        ]
    return boxes, sums[1:] / np.maximum(sums[0], 1)
