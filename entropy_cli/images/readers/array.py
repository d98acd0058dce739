"""Read an array in memory as if it were an image file. The reader of `.npy` files follows the same rules.

*Samples* are the values of a pixel that belong together: gray, gray and alpha, RGB or RGBA. *Channels* are separate
gray images of the same scene, and each becomes a frame. Any other axes in front of Y and X hold further frames.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from entropy_cli.core.errors import RowWarning, UsageError
from entropy_cli.core.planes import Array, standardise_dtype
from entropy_cli.images.model import Frame, Layout, Picture

ChannelAxis = int | Literal["auto"] | None  # an axis; "auto" guesses from the shape; None: the array is all gray

_MAX_SAMPLES = 4  # as in RGBA
_ALPHA_WARNING = RowWarning(
    "axes", "the second of its two values per pixel was taken for alpha (opacity), although no pixel is fully opaque"
)


def has_sample_axis(shape: tuple[int, ...]) -> bool:
    """Return whether the last axis of this shape is taken for gray, gray and alpha, RGB or RGBA."""
    return len(shape) > 2 and 1 <= shape[-1] <= _MAX_SAMPLES


def make_array_frame(pixels: Array, index: int) -> Frame:
    """Wrap an array of shape (rows, columns) or (rows, columns, samples) as the `Frame` with the number `index`.

    In a NumPy masked array, a pixel is masked if any of its samples is.
    """
    frame = Frame.of(np.ma.getdata(pixels) if type(pixels) is not np.ndarray else pixels, index=index)
    if frame.alpha and not frame.rgb and not (pixels[..., 1] >= frame.limits[1]).any():
        frame = replace(frame, warnings=(_ALPHA_WARNING,))
    if type(pixels) is np.ndarray:
        return frame
    valid = ~np.atleast_3d(np.ma.getmaskarray(pixels)).max(axis=2, keepdims=True)
    return replace(frame, coverage=lambda top: iter([valid[top:]]))


def read_image_argument(
    array: Array, channel_axis: ChannelAxis, wants_channels: bool
) -> tuple[Picture, tuple[int, ...]]:
    """Wrap a user's array as a `Picture`, a sequence of 2-D frames. Return that, and the shape of a mask for it.

    Unlike `read_array`, this allows for channels on a short axis in front of Y and X, as such images often have. If the
    caller `wants_channels`, rather than colour and alpha, that axis is taken for them. Otherwise its planes are taken
    for frames, with a warning.
    """
    may_be_in_front = channel_axis == "auto" and not has_sample_axis(array.shape)
    short_axes = [axis for axis, size in enumerate(array.shape[:-2]) if may_be_in_front and 1 < size <= _MAX_SAMPLES]
    if short_axes and wants_channels:
        if len(short_axes) > 1:
            raise UsageError(f"in shape {array.shape}, several axes may be the channels: name one with channel_axis")
        return read_array(array, short_axes[0], as_colour=False)
    picture, result_shape = read_array(array, channel_axis, as_colour=not wants_channels)
    if not short_axes:
        return picture, result_shape
    advice = "if they are channels, choose one with channel=; channel_axis=None says that they are not"
    warning = RowWarning(
        "axes", f"the {array.shape[short_axes[0]]} planes along axis {short_axes[0]} were taken for frames; {advice}"
    )

    def read_frames_with_warning(first: int) -> Iterator[Frame]:
        """Return the frames from number `first` on, each with the warning that they may be channels."""
        return (replace(frame, warnings=(warning,)) for frame in picture.frames(first))

    return replace(picture, frames=read_frames_with_warning), result_shape


def read_array(
    array: Array, channel_axis: ChannelAxis = "auto", as_colour: bool = True
) -> tuple[Picture, tuple[int, ...]]:
    """Wrap an array as a `Picture`, a sequence of 2-D frames. Return that, and the shape of a mask for it.

    With "auto", a last axis of up to four entries is gray or RGB, with any alpha. An explicit `channel_axis` holds
    separate channels, unless `as_colour` is true and there are at most four: then it too is read as colour and alpha.
    """
    standardise_dtype(np.empty(0, array.dtype))  # raises for a type that cannot be thresholded
    if channel_axis == "auto":
        pixels = array if has_sample_axis(array.shape) else array[..., None]
        result_shape = array.shape if pixels.shape[-1] == 1 else array.shape[:-1]
    elif channel_axis is None:
        pixels, result_shape = array[..., None], array.shape
    elif isinstance(channel_axis, int | np.integer) and -array.ndim <= channel_axis < array.ndim:
        pixels = np.moveaxis(array, channel_axis, -1)
        result_shape = pixels.shape[:-1]
    else:
        raise UsageError(f"channel_axis must be 'auto', None or an axis of shape {array.shape}, not {channel_axis!r}")
    # From here on, the shape is (..., rows, columns, samples).
    pixels = pixels[(None,) * (3 - pixels.ndim)] if pixels.size else np.zeros((0, 1, 1), array.dtype)
    sizes, samples = pixels.shape[:-3], pixels.shape[-1]
    channels = 1 if channel_axis == "auto" or (as_colour and samples <= _MAX_SAMPLES) else samples

    def read_frames(first: int) -> Iterator[Frame]:
        """Yield the frames from number `first` on, with the channels of a position one after another."""
        for ordinal in range(first, math.prod(sizes) * channels):
            index, channel = divmod(ordinal, channels)
            image = pixels[np.unravel_index(index, sizes)]
            if channels == 1:
                yield make_array_frame(image, index)
            else:
                yield replace(make_array_frame(image[..., channel], index), channel=channel)

    axes = "Q" * len(sizes) + "C"  # Q is tifffile's letter for an axis of unknown meaning
    layout = Layout("array", math.prod(sizes) * channels, axes, (*sizes, channels), has_channels=channels > 1)
    return Picture(layout, read_frames, pixels.size // samples * channels, 0), result_shape
