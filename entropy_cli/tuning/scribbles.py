"""A few strokes on objects and background, as napari or a paint program saves them."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Plane
from entropy_cli.images.model import Frame
from entropy_cli.pipeline.masks.frames import MaskFrames

BACKGROUND, OBJECT = 1, 2
_VIVID = 1 / 3  # of white: how far a stroke's red or green exceeds its other colours
_ADVICE = "paint 1 on background and 2 on objects, or red and green, and leave the rest 0 or transparent"


class Scribbles(MaskFrames):
    def plane_of(self, mask: Frame, image: Frame) -> Plane:
        numbers = mask.indices() if mask.indices else None
        if numbers is None or numbers.max() > OBJECT or np.mean(numbers == 0) < 0.5:
            numbers = _numbers(mask, image)
        if not numbers.any():  # a document's pages differ in size, and one without strokes need not know its own
            return Plane.of(np.broadcast_to(False, image.shape), np.broadcast_to(False, image.shape))
        return Plane.of(numbers == OBJECT, numbers > 0)

    def doubt(self) -> str:
        return ""


def _numbers(mask: Frame, image: Frame) -> Array:
    pixels = _whole(mask)
    colours = pixels[..., : mask.colours]
    opaque = pixels[..., mask.colours] > mask.limits[1] / 2 if mask.alpha else np.ones(mask.shape, bool)
    if (colours == colours[..., :1]).all():
        numbers = np.where(opaque, colours[..., 0], 0)
        if not np.isin(numbers, (0, BACKGROUND, OBJECT)).all():
            raise InputError(f"it has values up to {numbers.max()}; {_ADVICE}")
        return numbers
    if image.rgb and image.shape == mask.shape:  # on a copy of the picture, only what was changed is a stroke
        opaque &= np.abs(colours / mask.limits[1] - _whole(image)[..., :3] / image.limits[1]).max(axis=2) > _VIVID / 4
    red, green, blue = np.moveaxis(colours.astype(np.float32) / mask.limits[1], 2, 0)
    is_red, is_green = red - np.maximum(green, blue) > _VIVID, green - np.maximum(red, blue) > _VIVID
    numbers = opaque * np.select([is_red, is_green], [BACKGROUND, OBJECT])
    if not numbers.any():
        raise InputError(f"it has no red or green stroke; {_ADVICE}")
    return numbers


def _whole(frame: Frame) -> Array:
    return np.concatenate(list(frame.blocks(0)))
