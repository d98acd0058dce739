"""An array in memory, as one more format. `.npy` files are read by the same rules."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from entropy_cli.core.errors import RowWarning, UsageError
from entropy_cli.core.planes import Array, usual_type
from entropy_cli.images.model import Frame, Layout, Picture

ChannelAxis = int | Literal["auto"] | None

_MOST_SAMPLES = 4
_DOUBTFUL_ALPHA = RowWarning("axes", "the second of its two samples was taken for alpha, but is nowhere opaque")


def ends_in_samples(shape: tuple[int, ...]) -> bool:
    """Whether the last axis is taken for gray, gray and alpha, RGB or RGBA."""
    return len(shape) > 2 and 1 <= shape[-1] <= _MOST_SAMPLES


def frame_of(pixels: Array, index: int) -> Frame:
    """A frame over (rows, columns) or (rows, columns, samples). A masked array's masked entries are left out."""
    frame = Frame.of(np.ma.getdata(pixels) if type(pixels) is not np.ndarray else pixels, index=index)
    if frame.alpha and not frame.rgb and not (pixels[..., 1] >= frame.limits[1]).any():
        frame = replace(frame, warnings=(_DOUBTFUL_ALPHA,))
    if type(pixels) is np.ndarray:
        return frame
    unmasked = ~np.atleast_3d(np.ma.getmaskarray(pixels)).max(axis=2, keepdims=True)
    return replace(frame, coverage=lambda top: iter([unmasked[top:]]))


def read_given_array(array: Array, channel_axis: ChannelAxis, picks_by_index: bool) -> tuple[Picture, tuple[int, ...]]:
    """As `read_array`, for the library's images. Those often have their channels on a short axis in front."""
    may_be_in_front = channel_axis == "auto" and not ends_in_samples(array.shape)
    short = [axis for axis, size in enumerate(array.shape[:-2]) if may_be_in_front and 1 < size <= _MOST_SAMPLES]
    if short and picks_by_index:
        if len(short) > 1:
            raise UsageError(f"in shape {array.shape}, several axes may be the channels: name one with channel_axis")
        return read_array(array, short[0], as_colour=False)
    picture, shape = read_array(array, channel_axis, as_colour=not picks_by_index)
    if not short:
        return picture, shape
    cure = "if they are channels, choose one with channel=; channel_axis=None says that they are not"
    doubt = RowWarning(
        "axes", f"the {array.shape[short[0]]} planes along axis {short[0]} were taken for frames; {cure}"
    )
    return replace(
        picture, frames=lambda first: (replace(one, warnings=(doubt,)) for one in picture.frames(first))
    ), shape


def read_array(
    array: Array, channel_axis: ChannelAxis = "auto", as_colour: bool = True
) -> tuple[Picture, tuple[int, ...]]:
    """The picture, and the shape of a result with one value per pixel.

    Along a given `channel_axis` lie separate channels, unless they may be read `as_colour` and are at most four.
    """
    usual_type(np.empty(0, array.dtype))
    if channel_axis == "auto":
        pixels = array if ends_in_samples(array.shape) else array[..., None]
        shape = array.shape if pixels.shape[-1] == 1 else array.shape[:-1]
    elif channel_axis is None:
        pixels, shape = array[..., None], array.shape
    elif isinstance(channel_axis, int | np.integer) and -array.ndim <= channel_axis < array.ndim:
        pixels = np.moveaxis(array, channel_axis, -1)
        shape = pixels.shape[:-1]
    else:
        raise UsageError(f"channel_axis must be 'auto', None or an axis of shape {array.shape}, not {channel_axis!r}")
    pixels = pixels[(None,) * (3 - pixels.ndim)] if pixels.size else np.zeros((0, 1, 1), array.dtype)
    sizes, samples = pixels.shape[:-3], pixels.shape[-1]
    channels = 1 if channel_axis == "auto" or (as_colour and samples <= _MOST_SAMPLES) else samples

    def frames(first: int) -> Iterator[Frame]:
        for ordinal in range(first, math.prod(sizes) * channels):
            index, channel = divmod(ordinal, channels)
            own = pixels[np.unravel_index(index, sizes)]
            yield (
                frame_of(own, index) if channels == 1 else replace(frame_of(own[..., channel], index), channel=channel)
            )

    axes = "Q" * len(sizes) + "C"
    layout = Layout("array", math.prod(sizes) * channels, axes, (*sizes, channels), has_channels=channels > 1)
    return Picture(layout, frames, pixels.size // samples * channels, 0), shape
