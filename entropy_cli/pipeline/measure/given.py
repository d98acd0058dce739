"""Masks and label images that the user already has."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Plane, Strip, regroup, strip_rows
from entropy_cli.images.model import Frame
from entropy_cli.pipeline.inputs import MaskFrames, nonzero

_WHITES, _COLOURED = (1, 255, 65535), 1 << 16


class LabelFrames(MaskFrames):
    """Its planes hold whole numbers: 0 for the background, and else a label or a colour."""

    def plane_of(self, mask: Frame, image: Frame) -> Plane:
        if mask.lossy:
            raise InputError("JPEG and other lossy formats smear labels: save them as PNG or TIFF")
        if mask.limits == (0, 1) and mask.dtype.kind != "f":
            return nonzero(mask).map(lambda strip: strip.values.view(np.uint8), np.uint8)
        numbers = self.palette_numbers(mask)
        if numbers is not None and numbers.max() > 1:  # two entries are black and white, in either order
            return Plane.of(numbers)
        kind = np.dtype(f"u{mask.dtype.itemsize}" if mask.dtype.kind != "f" and not mask.rgb else np.uint64)

        def strips() -> Iterator[Strip]:
            return (
                Strip(_numbers(block, mask).astype(kind))
                for block in regroup(mask.blocks(0), strip_rows(mask.shape[1]))
            )

        return Plane(mask.shape, kind, (0, 1), strips).cached()


def _numbers(block: Array, mask: Frame) -> Array:
    samples = block[..., : mask.colours]
    if block.dtype.kind == "f":
        samples = np.nan_to_num(samples, nan=0, posinf=-1)
    if block.dtype.kind != "u" and ((samples < 0) | (samples % 1 != 0)).any():
        raise InputError("the labels must be whole numbers from 0 up; threshold a probability map first")
    numbers = samples[..., 0]
    if mask.rgb:  # gray keeps its number, and any other colour gets one of its own
        code = _COLOURED + samples.astype(np.uint64) @ np.uint64(mask.limits[1] + 1) ** np.arange(3, dtype=np.uint64)
        numbers = np.where((samples == samples[..., :1]).all(axis=2), numbers.astype(np.uint64), code)
    return numbers * (block[..., mask.colours] != 0) if mask.alpha else numbers


def numbers_in(planes: Sequence[Plane]) -> Array:
    """In rising order, beginning with 0."""
    found = [np.zeros(1, planes[0].dtype)]
    for strip in (strip for plane in planes for strip in plane.strips()):
        values = strip.values.ravel()
        found.append(np.unique(np.append(values[1:][values[1:] != values[:-1]], values[:1])))
    return np.unique(np.concatenate(found))


def are_of_a_mask(numbers: Array) -> bool:
    """One white, or one colour, marks all objects. A lone label such as 7 is one object, and keeps its number."""
    return len(numbers) == 1 or (len(numbers) == 2 and (numbers[1] in _WHITES or numbers[1] > _COLOURED))
