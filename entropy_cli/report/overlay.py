"""Drawing the objects' outlines on their picture, for `--overlay`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip, compute_strip_height, regroup_rows
from entropy_cli.images.model import Page
from entropy_cli.pipeline.channels import Channel
from entropy_cli.report.preview import (
    choose_shown_channel,
    find_display_range,
    make_thumbnail,
    name_channel,
    scale_to_uint8,
)

OUTLINE_COLOUR = (255, 230, 0)  # the outlines' colour: yellow, in RGB
_RANGE_SIDE = 512  # pixels: the side of the thumbnail from which a full-size overlay's black and white are chosen
_MAX_FULL_SIZE_PIXELS = 1 << 26  # a larger overlay is more than a viewer opens at a glance, and is shrunk
_SHRUNK_SIDE = 2048  # pixels: the limit to its longer side then


def draw_overlay_page(channel: Channel, objects: Plane) -> tuple[Page, str]:
    """Return the channel's picture with the outlines of a mask or labels, as an RGB image: full-sized, unless huge.

    If a model had several channels to draw on, the name of the chosen one comes second; otherwise "".
    """
    shown = choose_shown_channel(channel)
    return _draw_page(read_background(shown), objects), name_channel(shown) if len(channel.sources) > 1 else ""


def describe_backgrounds(names: Iterable[str]) -> str:
    """Return a remark on the channels that `draw_overlay_page` has named, or "" if it has named none."""
    distinct = sorted(set(names) - {""})
    return f"the overlay shows {' or '.join(distinct)}" if distinct else ""


def _draw_page(background: Plane, objects: Plane) -> Page:
    """Return a gray or RGB picture with the objects' outlines, as an RGB image to write."""
    if math.prod(objects.shape) > _MAX_FULL_SIZE_PIXELS:
        shrunk, outlines = make_thumbnail(background, _SHRUNK_SIDE), make_thumbnail(objects, _SHRUNK_SIDE)
        small = _draw_outlines(shrunk.filled(), _choose_display_range(shrunk), _find_outlines(outlines))
        return Page((small.shape[0], small.shape[1]), 3, small.dtype, [small])
    value_range = _choose_display_range(make_thumbnail(background, _RANGE_SIDE))
    pairs = zip(background.strips(), objects.map(_find_outlines, bool, halo=1).strips(), strict=True)
    blocks = (_draw_outlines(strip.filled(), value_range, outline.values) for strip, outline in pairs)
    return Page(objects.shape, 3, np.dtype(np.uint8), blocks)


def read_background(channel: Channel) -> Plane:
    """Return the picture that the outlines are drawn on: the unfiltered channel, or a colour frame as it is.

    For colour, the plane's strips have a third axis, of R, G and B.
    """
    frame, plane = channel.frame, channel.values.plane
    assert frame and plane
    if not frame.rgb or channel.name == "alpha":
        return plane

    def read_rgb_strips() -> Iterator[Strip]:
        """Return an iterator over the frame's strips of rows, as (y, x, 3) without any alpha."""
        return (Strip(block[..., :3]) for block in regroup_rows(frame.blocks(0), compute_strip_height(frame.shape[1])))

    return Plane(frame.shape, frame.dtype, frame.limits, read_rgb_strips)


def _choose_display_range(small: Strip) -> tuple[Number, Number]:
    """Return the values to show as black and white, from a gray or RGB thumbnail. 8-bit colour is not stretched."""
    if small.values.ndim == 3 and small.values.dtype == np.uint8:
        return 0, 255
    return find_display_range(Strip(small.values, np.isfinite(small.values)) if small.values.ndim == 3 else small)


def _find_outlines(objects: Strip) -> Bools:
    """Return which pixels of a mask or of labels lie in an object, with one of their four neighbours outside it."""
    labels = objects.filled()
    padded = np.pad(labels, 1, mode="edge")
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return (labels != 0) & np.logical_or.reduce([neighbour != labels for neighbour in neighbours])


def _draw_outlines(pixels: Array, value_range: tuple[Number, Number], outlines: Bools) -> Array:
    """Return gray or RGB pixels as uint8 RGB, with `value_range` stretched to 0-255 and the `outlines` in yellow."""
    picture = scale_to_uint8(pixels, value_range)
    picture = picture if picture.ndim == 3 else np.repeat(picture[..., None], 3, axis=2)
    picture[outlines] = OUTLINE_COLOUR
    return picture
