"""Cross-validation: what is held out in turn, so that a score tells of images that a search has not seen."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from entropy_cli.core.planes import Bools, Plane
from entropy_cli.core.records import record
from entropy_cli.tuning.examples import Example

_MAX_FOLDS = 5  # each costs a search, and a model
_PARTS_OF_LONE_IMAGE = 3
_GAP_PIXELS = 4  # on each side of a cut through a lone image; they belong to neither part, since neighbours are alike


@record
class Folds:
    """The examples, and the groups of them that are held out in turn."""

    examples: Sequence[Example]  # the parts of a lone image stand in for it
    held_out: list[list[Example]]  # empty if there is too little to hold any out
    unit: str = "image"  # what is held out, for a user

    def list_splits(self) -> list[tuple[list[Example], list[Example]]]:
        """Return the training and the test examples of each fold. If none can be held out, both are all of them."""
        if not self.held_out:
            return [(list(self.examples), list(self.examples))]
        return [([example for example in self.examples if example not in test], test) for test in self.held_out]


def make_folds(examples: Sequence[Example], from_strokes: bool) -> Folds:
    """Divide the labelled examples into the folds of a cross-validation.

    A file's frames are alike, so they stay together if there are other files. A lone example is divided into bands, or
    with `from_strokes` (its labels are brush strokes) into groups of strokes.
    """
    if len(examples) == 1:
        regions = _group_strokes(examples[0]) if from_strokes else _cut_into_bands(examples[0])
        parts = [examples[0].restrict_labels(Plane.of(region)) for region in regions]
        if len(parts) < 2 or not all(all(part.labels.class_sizes) for part in parts):
            return Folds(examples, [])
        return Folds(parts, [[part] for part in parts], "group of strokes" if from_strokes else "region")
    names = list(dict.fromkeys(example.name for example in examples))
    if len(names) > 1:
        groups = [[example for example in examples if example.name == name] for name in names]
    else:
        groups = [[example] for example in examples]
    groups.sort(key=lambda group: all(example.is_negative for example in group))  # so that objects are dealt out evenly
    count = min(len(groups), _MAX_FOLDS)
    held_out = [[example for group in groups[first::count] for example in group] for first in range(count)]
    folds_with_objects = sum(not all(example.is_negative for example in test) for test in held_out)
    return Folds(examples, held_out if folds_with_objects > 1 else [])  # nothing is learned from negatives alone


def _cut_into_bands(example: Example) -> list[Bools]:
    """Return masks (y, x) that cut a lone labelled image into bands, to be held out in turn in cross-validation.

    The cuts cross the longer side, and give each band about as many of the labelled objects' pixels.
    """
    objects = example.get_labels().whole().filled() != 0
    axis = int(objects.shape[1] >= objects.shape[0])
    totals = np.cumsum(objects.sum(axis=1 - axis))
    cuts = np.searchsorted(totals, totals[-1] * np.arange(1, _PARTS_OF_LONE_IMAGE) / _PARTS_OF_LONE_IMAGE)
    coordinates = np.expand_dims(np.arange(len(totals)), 1 - axis)
    bounds = zip([0, *(cuts + _GAP_PIXELS)], [*(cuts - _GAP_PIXELS), len(totals)], strict=True)
    return [np.broadcast_to((start <= coordinates) & (coordinates < end), objects.shape) for start, end in bounds]


def _group_strokes(example: Example) -> list[Bools]:
    """Return masks (y, x) that divide an image's brush strokes into up to three groups, for cross-validation.

    Whole strokes are dealt out in turn, so that each group has both object and background.
    """
    labels = example.get_labels().whole()
    classes = [cv2.connectedComponents(mask.view(np.uint8)) for mask in (labels.filled(False), ~labels.filled(True))]
    count = min(_PARTS_OF_LONE_IMAGE, *(components - 1 for components, _ in classes))
    numbers = classes[0][1] + classes[1][1]
    return [(numbers > 0) & (numbers % count == group) for group in range(count)]
