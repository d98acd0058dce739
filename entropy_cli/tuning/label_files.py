"""Reading the three kinds of labels: masks, numbered objects, and strokes as napari or a paint program saves them."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Plane
from entropy_cli.images.model import Frame
from entropy_cli.pipeline.masks.frames import MaskFrames

# The values in an image of strokes. Where nothing is painted, it is 0.
BACKGROUND = 1
OBJECT = 2

_MIN_VIVIDNESS = 1 / 3  # as a fraction of white: how far a stroke's red or green exceeds its other colours
# Of the red and green pixels. Fewer of a third colour may be only where a brush's soft edge mixes with the picture.
_MIN_THIRD_COLOUR_FRACTION = 0.05
_TWO_CLASSES = "tune distinguishes only two classes, objects and background"
_ADVICE = "paint 1 on background and 2 on objects, or red and green, and leave the rest 0 or transparent"


def choose_label_reader(are_strokes: bool, are_objects: bool) -> type[MaskFrames]:
    """Return the class that reads a file of labels: as brush strokes, as numbered objects, or else as masks."""
    return StrokeFrames if are_strokes else ObjectFrames if are_objects else TruthFrames


class TruthFrames(MaskFrames):
    """Labels whose planes are true on the objects, whatever values those have."""

    def describe_value_warning(self) -> str:
        """Return a warning if the file holds more than two classes, or else any warning about it as a mask."""
        meaning = self.meaning
        if not (meaning.has_several_classes and 0 in meaning.distinct_values):
            return super().describe_value_warning()
        merged = (
            f"all but 0{' and 255' if meaning.has_void else ''} count as {'background' if self.invert else 'object'}"
        )
        return f"has {meaning.values_text}, but {_TWO_CLASSES}, so {merged}; for one class, give a mask of it alone"


class ObjectFrames(MaskFrames):
    """Labels whose planes number the objects from 1. In a plain mask, the objects are its connected parts."""

    def make_plane(self, mask: Frame, image: Frame) -> Plane:
        """Return `mask`, the label file's frame for `image`, as int32 objects numbered from 1, valid where labelled."""
        from entropy_cli.measuring.labelling import find_distinct_labels
        from entropy_cli.measuring.splitting import label_connected_components

        meaning = self.meaning
        is_mask_with_void = meaning.has_void and len(meaning.distinct_values) == 3
        if self.invert or is_mask_with_void or not meaning.has_labels:
            objects = super().make_plane(mask, image).whole()
            return Plane.of(label_connected_components(objects.filled(False)), objects.valid)
        meaning.check_whole_numbers()
        labels = meaning.mask_void_pixels(meaning.make_labels(mask)).whole()
        numbers = find_distinct_labels([Plane.of(labels.filled())])
        return Plane.of(numbers.searchsorted(labels.filled()).astype("i4"), labels.valid)

    def describe_value_warning(self) -> str:
        """Return a warning if the label file's pixel values may not mean what they are taken for, or else ""."""
        meaning = self.meaning
        text = meaning.describe_mask_warning() if meaning.has_void else meaning.describe_labels_warning()
        return f"{text}; {_TWO_CLASSES}" if meaning.has_several_classes else text


class StrokeFrames(MaskFrames):
    """Labels whose planes are valid only on the strokes, and true on those of objects."""

    _has_third_colour = False  # in any of the planes that have been read

    def make_plane(self, mask: Frame, image: Frame) -> Plane:
        """Return `mask`, the strokes painted for `image`, as booleans: valid on strokes, and true on an object's."""
        strokes = mask.indices() if mask.indices else None
        if strokes is None or strokes.max() > OBJECT or np.mean(strokes == 0) < 0.5:
            strokes, has_third_colour = _decode_strokes(mask, image)
            self._has_third_colour |= has_third_colour
        if not strokes.any():  # a document's pages differ in size, and one without strokes need not know its own
            return Plane.of(np.broadcast_to(False, image.shape), np.broadcast_to(False, image.shape))
        return make_stroke_labels(strokes)

    def describe_value_warning(self) -> str:
        """Return a warning if some strokes are neither red nor green, or else "". Wrong gray values are an error."""
        if not self._has_third_colour:
            return ""
        return f"has a third colour, but {_TWO_CLASSES}, so only green and red were used, and the rest is unlabelled"


def make_stroke_labels(strokes: Array) -> Plane:
    """Return boolean labels, true on objects and valid where painted, for a (y, x) array of brush strokes.

    The array holds `BACKGROUND`, `OBJECT`, and 0 where nothing is painted.
    """
    return Plane.of(strokes == OBJECT, strokes > 0)


def _decode_strokes(painted: Frame, image: Frame) -> tuple[Array, bool]:
    """Return a frame's gray values, or its red and green strokes, as a (y, x) array of 0, `BACKGROUND` and `OBJECT`.

    The second member says whether it has strokes of another colour too, which become 0. If it was painted on a copy of
    the colour `image`, only what was changed is a stroke.
    """
    pixels, white = _read_samples(painted), painted.limits[1]
    colours = pixels[..., : painted.colours]
    is_painted = pixels[..., painted.colours] > white / 2 if painted.alpha else np.ones(painted.shape, bool)
    if (colours == colours[..., :1]).all():
        strokes = np.where(is_painted, colours[..., 0], 0)
        if not np.isin(strokes, (0, BACKGROUND, OBJECT)).all():
            raise InputError(f"it has values up to {strokes.max()}, but {_TWO_CLASSES}; {_ADVICE}")
        return strokes, False
    if image.rgb and image.shape == painted.shape:
        changes = np.abs(colours / white - _read_samples(image)[..., :3] / image.limits[1])
        is_painted &= changes.max(axis=2) > _MIN_VIVIDNESS / 4
    red, green, blue = np.moveaxis(colours.astype(np.float32) / white, 2, 0)
    is_red, is_green = red - np.maximum(green, blue) > _MIN_VIVIDNESS, green - np.maximum(red, blue) > _MIN_VIVIDNESS
    strokes = is_painted * np.select([is_red, is_green], [BACKGROUND, OBJECT])
    if not strokes.any():
        raise InputError(f"it has no red or green stroke; {_ADVICE}")
    is_vivid = np.maximum(np.maximum(red, green), blue) - np.minimum(np.minimum(red, green), blue) > _MIN_VIVIDNESS
    third_colour_pixels = np.count_nonzero(is_painted & is_vivid & (strokes == 0))
    return strokes, bool(third_colour_pixels > _MIN_THIRD_COLOUR_FRACTION * np.count_nonzero(strokes))


def _read_samples(frame: Frame) -> Array:
    """Return all of a frame's pixels as one array (y, x, component), the components being colours and any alpha."""
    return np.concatenate(list(frame.blocks(0)))
