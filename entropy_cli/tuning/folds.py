"""What is left out in turn, so that a score tells of what the search has not seen."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from entropy_cli.core.planes import Bools, Plane
from entropy_cli.core.records import record
from entropy_cli.tuning.examples import Example

_MOST_FOLDS, _PARTS = 5, 3
_GAP = 4  # pixels on each side of a cut, which belong to neither region


@record
class Folds:
    examples: Sequence[Example]  # the parts of a lone image stand in for it
    left_out: list[list[Example]]  # none, if there is too little
    unit: str = "image"

    def others(self, fold: Sequence[Example]) -> list[Example]:
        return [example for example in self.examples if example not in fold]


def folds_of(examples: Sequence[Example], strokes: bool) -> Folds:
    """The frames of one file are alike, so they are left out together if there are other files."""
    if len(examples) == 1:
        regions = _groups_of_strokes(examples[0]) if strokes else _regions(examples[0])
        parts = [examples[0].within(Plane.of(region)) for region in regions]
        if len(parts) < 2 or not all(all(part.class_sizes) for part in parts):
            return Folds(examples, [])
        return Folds(parts, [[part] for part in parts], "group of strokes" if strokes else "region")
    names = list(dict.fromkeys(example.name for example in examples))
    units = [[one for one in examples if one.name == name] for name in names]
    units = units if len(names) > 1 else [[example] for example in examples]
    count = min(len(units), _MOST_FOLDS)
    return Folds(examples, [[one for unit in units[first::count] for one in unit] for first in range(count)])


def _regions(example: Example) -> list[Bools]:
    """Bands across the longer side, each with as much of the objects."""
    objects = example.labels().whole().filled() != 0
    axis = int(objects.shape[1] >= objects.shape[0])
    totals = np.cumsum(objects.sum(axis=1 - axis))
    cuts = np.searchsorted(totals, totals[-1] * np.arange(1, _PARTS) / _PARTS)
    places = np.expand_dims(np.arange(len(totals)), 1 - axis)
    bounds = zip([0, *(cuts + _GAP)], [*(cuts - _GAP), len(totals)], strict=True)
    return [np.broadcast_to((start <= places) & (places < end), objects.shape) for start, end in bounds]


def _groups_of_strokes(example: Example) -> list[Bools]:
    """Whole strokes, dealt out in turn so that each group has both kinds."""
    labels = example.labels().whole()
    kinds = [cv2.connectedComponents(kind.view(np.uint8)) for kind in (labels.filled(False), ~labels.filled(True))]
    count = min(_PARTS, *(strokes - 1 for strokes, _ in kinds))
    numbers = kinds[0][1] + kinds[1][1]
    return [(numbers > 0) & (numbers % count == group) for group in range(count)]
