"""Reading of several files, each of a single channel, as a multi-channel image.

Their names differ in a *piece* that `--channel-files` gives, as A01_w1.tif and A01_w2.tif do in _w1 and _w2. A channel
may have been exported as RGB in its display colour, its *tint*, and is then turned back into gray.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from entropy_cli.core.calibration import PixelSize, format_pixel_size
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array, compute_strip_height, regroup_rows
from entropy_cli.core.settings import Settings, derive_channel_name, normalise_channel_name
from entropy_cli.images.file_names import find_channel_files
from entropy_cli.images.model import Frame, Picture
from entropy_cli.images.reading import open_picture, prefix_input_errors, read_blocks_with_error_prefix

_PIXEL_SIZE_TOLERANCE = 0.01  # the fraction by which programs may round a pixel's size
_ROUNDING_TOLERANCE = 0.01  # how far rounding may move a pixel off its tint, as a fraction of white
_JPEG_TOLERANCE = 0.25  # how much further lossy compression may move it, as a fraction of the strongest colour
_MAX_OFF_TINT_FRACTION = 0.001  # of a frame's pixels; with more, it counts as being in several colours


@contextmanager
def open_channel_files(path: str, settings: Settings, max_pixels: int | None) -> Iterator[Picture]:
    """Open the files that each hold a channel of an image, such as A01_w1.tif and A01_w2.tif, as a single image.

    `path` is any of them, and the channels become the last axis, C. Raises an `InputError` if a file is missing or does
    not match the others.
    """
    paths = find_channel_files(path, settings.channel_pieces)
    prefixes = [f"the channel file {os.path.basename(channel_path)}" for channel_path in paths]
    with ExitStack() as resources:
        pictures: list[Picture] = []
        pixel_sizes = []
        for channel_path, prefix in zip(paths, prefixes, strict=True):
            with prefix_input_errors(prefix):
                picture = resources.enter_context(open_picture(channel_path, max_pixels, settings.dpi)).decoded_once()
                pictures.append(picture)
                if picture.layout.has_channels or picture.layout.series:
                    raise InputError("it has several channels or scenes of its own")
                if picture.layout.leading_shape != pictures[0].layout.leading_shape:
                    raise InputError(f"its number of frames differs from that of {os.path.basename(paths[0])}")
                pixel_sizes.append(next(picture.frames(0)).metadata.pixel_size)
        names = _name_channels(pictures, settings)
        warnings = () if settings.pixel_size else _warn_if_pixel_sizes_differ(pixel_sizes)

        def read_frames(first: int) -> Iterator[Frame]:
            """Yield gray frames from number `first` on, taking them from each channel's file in turn."""
            readers, shape = [picture.reader() for picture in pictures], None
            for ordinal in range(first, len(paths) * pictures[0].layout.frames):
                index, channel = divmod(ordinal, len(paths))
                with prefix_input_errors(prefixes[channel]):
                    frame = readers[channel](index)
                    frame = _remove_tint(frame) if frame.rgb else frame
                    if channel and shape not in (None, frame.shape):
                        raise InputError("its size differs from that of the other channels")
                shape, blocks = frame.shape, partial(read_blocks_with_error_prefix, prefixes[channel], frame.blocks)
                yield replace(
                    frame, channel=channel, name=names[channel], blocks=blocks, warnings=frame.warnings + warnings
                )

        layout = pictures[0].layout
        layout = replace(
            layout,
            format="tiff" if layout.native else layout.format,
            frames=layout.frames * len(paths),
            axes=(layout.axes or "Q" * len(layout.leading_shape)) + "C",
            sizes=(*layout.leading_shape, len(paths)),
            has_channels=True,
            channel_names=tuple(names),
        )
        pixels, memory = sum(picture.pixels for picture in pictures), sum(picture.memory for picture in pictures)
        yield Picture(layout, read_frames, pixels, memory)


def _name_channels(pictures: Sequence[Picture], settings: Settings) -> list[str]:
    """Return a name for each channel's file: that stored in it, or else the part of its name that differs, as "w1".

    Those parts are used if the stored names are missing or repeat, or if `--channel` matches only such a part.
    """
    stored_names = ["".join(picture.layout.channel_names) for picture in pictures]
    piece_names, wanted = list(map(derive_channel_name, settings.channel_pieces)), (settings.channel or "").casefold()
    wants_piece, wants_stored = (
        wanted in (normalise_channel_name(name).casefold() for name in names if name[:1].isalnum() or name[:1] == "_")
        for names in (piece_names, stored_names)
    )
    are_distinct = len(set(stored_names) - {""}) == len(pictures)
    return stored_names if are_distinct and (wants_stored or not wants_piece) else piece_names


def _warn_if_pixel_sizes_differ(sizes: Sequence[PixelSize | None]) -> tuple[RowWarning, ...]:
    """Return a tuple with a warning if the files state different pixel sizes, and otherwise ()."""
    for first, second in pairwise(filter(None, sizes)):
        pairs = [(first.x, second.x), (first.y, second.y), *([(first.z, second.z)] if first.z and second.z else [])]
        if not all(
            math.isclose(length, first.converted(other_length, second.unit) or 0, rel_tol=_PIXEL_SIZE_TOLERANCE)
            for length, other_length in pairs
        ):
            stated = f"{format_pixel_size(first)} and {format_pixel_size(second)}"
            advice = f"its channel files state different pixel sizes, {stated}; --pixel-size gives the right one"
            return (RowWarning("calibration", advice),)
    return ()


def _remove_tint(frame: Frame) -> Frame:
    """Return the strongest of R, G and B as a gray frame, for a channel that was exported in its display colour.

    Raises an `InputError` if the frame is in several colours. Only hues are compared, so that a white scale bar and its
    soft edge do not count as another colour.
    """
    rounding = _ROUNDING_TOLERANCE * frame.limits[1]

    def split_coloured_pixels() -> Iterator[tuple[Array, Array]]:
        """Yield, for each block of rows, the pixels that are not gray, split into a gray part and a coloured part.

        The first is min(R, G, B), shaped (pixels,), and the second the excess of R, G and B over it, shaped (3,
        pixels).
        """
        for block in regroup_rows(frame.blocks(0), compute_strip_height(frame.shape[1])):
            colours = np.moveaxis(block[..., :3], 2, 0).astype(np.float32, order="C")
            gray = colours.min(axis=0)
            is_coloured = colours.max(axis=0) - gray > rounding
            yield gray[is_coloured], (colours - gray)[:, is_coloured]

    gray_sum, excess_sums, max_excess = 0.0, np.zeros(3), 0.0
    for gray, excess in split_coloured_pixels():
        gray_sum = gray_sum + gray.sum()
        excess_sums = excess_sums + excess.sum(axis=1)
        max_excess = excess.max(initial=max_excess)
    strongest = int(excess_sums.argmax())
    if excess_sums.any():
        tint = excess_sums[:, None] / excess_sums[strongest]
        tolerance = rounding + frame.lossy * _JPEG_TOLERANCE * max_excess
        off_tint = (
            abs(excess - tint * excess[strongest]).max(axis=0) > tolerance for _, excess in split_coloured_pixels()
        )
        is_pale = gray_sum > excess_sums[strongest]  # as a stain on white is
        if is_pale or sum(map(np.count_nonzero, off_tint)) > _MAX_OFF_TINT_FRACTION * math.prod(frame.shape):
            raise InputError("it is in several colours, and a channel must be gray or of one tint")
    samples = [strongest, *([3] if frame.alpha else [])]
    return replace(
        frame, rgb=False, extras=0, indices=None, blocks=lambda top: (rows[..., samples] for rows in frame.blocks(top))
    )
