"""Objects' outlines on their picture."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip, regroup, strip_rows
from entropy_cli.images.model import Page
from entropy_cli.pipeline.channels import Channel
from entropy_cli.report.preview import display_range, thumbnail, to_gray

OUTLINE = (255, 230, 0)
_RANGE_SIDE, _LARGE_SIDE, _MOST_PIXELS = 512, 2048, 1 << 26


def small_overlay(channel: Channel, objects: Plane, side: int) -> Array:
    """In RGB. `objects` is a mask or a plane of labels."""
    small = thumbnail(_picture(channel), side)
    return _painted(small.filled(), _shown_range(small), _outline(thumbnail(objects, side)))


def overlay_page(channel: Channel, objects: Plane) -> Page:
    """At full size, unless that is more than a viewer opens at a glance."""
    if math.prod(objects.shape) > _MOST_PIXELS:
        small = small_overlay(channel, objects, _LARGE_SIDE)
        return Page((small.shape[0], small.shape[1]), 3, small.dtype, [small])
    picture = _picture(channel)
    shown, outlines = _shown_range(thumbnail(picture, _RANGE_SIDE)), objects.map(_outline, bool, halo=1)
    pairs = zip(picture.strips(), outlines.strips(), strict=True)
    return Page(
        objects.shape, 3, np.dtype(np.uint8), (_painted(one.filled(), shown, line.values) for one, line in pairs)
    )


def _picture(channel: Channel) -> Plane:
    """Colour is shown as it is, whatever was thresholded; this plane's strips then have a third axis."""
    frame, plane = channel.frame, channel.original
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
