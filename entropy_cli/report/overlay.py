"""Objects' outlines on their picture."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip, regroup, strip_rows
from entropy_cli.pipeline.channels import Channel
from entropy_cli.report.preview import display_range, thumbnail, to_gray

OUTLINE = (255, 230, 0)
_RANGE_SIDE = 512


def small_overlay(channel: Channel, objects: Plane, side: int) -> Array:
    """In RGB. `objects` is a mask or a plane of labels."""
    small = thumbnail(_picture(channel), side)
    return _painted(small.filled(), _shown_range(small), _outline(thumbnail(objects, side)))


def _picture(channel: Channel) -> Plane:
    """Colour is shown as it is, whatever was thresholded; this plane's strips then have a third axis."""
    frame, plane = channel.frame, channel.sample.plane
    assert frame and plane
    if not frame.rgb or channel.name == "alpha":
        return plane

    def strips() -> Iterator[Strip]:
        return (Strip(block[..., :3]) for block in regroup(frame.blocks(0), strip_rows(frame.shape[1])))

    return Plane(frame.shape, frame.dtype, frame.limits, strips)


def _shown_range(small: Strip) -> tuple[Number, Number]:
    if small.values.ndim == 3 and small.values.dtype == np.uint8:
        return 0, 255
    return display_range(Strip(small.values, np.isfinite(small.values)) if small.values.ndim == 3 else small)


def _outline(objects: Strip) -> Bools:
    """The objects' own outermost pixels."""
    labels = objects.filled()
    around = np.pad(labels, 1, mode="edge")
    neighbours = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
    return (labels != 0) & np.logical_or.reduce([neighbour != labels for neighbour in neighbours])


def _painted(pixels: Array, shown: tuple[Number, Number], outline: Bools) -> Array:
    picture = to_gray(pixels, shown)
    picture = picture if picture.ndim == 3 else np.repeat(picture[..., None], 3, axis=2)
    picture[outline] = OUTLINE
    return picture
