"""Files of one channel each, read as one image. Their names differ in one piece, as A01_w1.tif and A01_w2.tif do."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from entropy_cli.core.calibration import PixelSize, size_as_text
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array, regroup, strip_rows
from entropy_cli.core.settings import Settings, channel_name, name_of_piece
from entropy_cli.images.file_names import find_channel_files
from entropy_cli.images.model import Frame, Picture
from entropy_cli.images.reading import naming, naming_blocks, open_picture

_SAME_SIZE = 0.01  # the share by which programs may round a pixel's size
_ROUNDING, _SMEAR = 0.01, 0.25  # how far a pixel may lie off its tint: of white, and after JPEG of the brightest
_MOST_OFF_TINT = 0.001  # the share of the pixels


@contextmanager
def open_channel_files(path: str, settings: Settings, max_pixels: int | None) -> Iterator[Picture]:
    """From the path of any one of the files."""
    paths = find_channel_files(path, settings.channel_pieces)
    titles = [f"the channel file {os.path.basename(own)}" for own in paths]
    with ExitStack() as resources:
        pictures: list[Picture] = []
        sizes = []
        for own, title in zip(paths, titles, strict=True):
            with naming(title):
                pictures.append(resources.enter_context(open_picture(own, max_pixels, settings.dpi)).decoded_once())
                layout = pictures[-1].layout
                if layout.has_channels or layout.series:
                    raise InputError("it has several channels or scenes of its own")
                if layout.leading_shape != pictures[0].layout.leading_shape:
                    raise InputError(f"its frames differ in number from those of {os.path.basename(paths[0])}")
                sizes.append(next(pictures[-1].frames(0)).metadata.pixel_size)
        names, doubts = _name_channels(pictures, settings), () if settings.pixel_size else _doubt_sizes(sizes)

        def frames(first: int) -> Iterator[Frame]:
            readers, shape = [picture.reader() for picture in pictures], None
            for ordinal in range(first, len(paths) * pictures[0].layout.frames):
                index, channel = divmod(ordinal, len(paths))
                with naming(titles[channel]):
                    frame = readers[channel](index)
                    frame = _remove_tint(frame) if frame.rgb else frame
                    if channel and shape not in (None, frame.shape):
                        raise InputError("its size differs from that of the other channels")
                shape, blocks = frame.shape, partial(naming_blocks, titles[channel], frame.blocks)
                yield replace(
                    frame, channel=channel, name=names[channel], blocks=blocks, warnings=frame.warnings + doubts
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
        yield Picture(layout, frames, pixels, memory)


def _name_channels(pictures: Sequence[Picture], settings: Settings) -> list[str]:
    """By the files' own names for them; or by their pieces, if those are lacking or `--channel` names a piece."""
    own = ["".join(picture.layout.channel_names) for picture in pictures]
    of_pieces, wanted = list(map(name_of_piece, settings.channel_pieces)), (settings.channel or "").casefold()
    is_piece, is_own = (
        wanted in (channel_name(name).casefold() for name in names if name[:1].isalnum() or name[:1] == "_")
        for names in (of_pieces, own)
    )
    return own if len(set(own) - {""}) == len(pictures) and (is_own or not is_piece) else of_pieces


def _doubt_sizes(sizes: Sequence[PixelSize | None]) -> tuple[RowWarning, ...]:
    """A warning if the files state pixel sizes that differ."""
    for first, other in pairwise(filter(None, sizes)):
        lengths = [(first.x, other.x), (first.y, other.y), *([(first.z, other.z)] if first.z and other.z else [])]
        if not all(
            math.isclose(ours, first.converted(theirs, other.unit) or 0, rel_tol=_SAME_SIZE) for ours, theirs in lengths
        ):
            stated = f"{size_as_text(first)} and {size_as_text(other)}"
            advice = f"its channel files state different pixel sizes, {stated}; --pixel-size gives the right one"
            return (RowWarning("calibration", advice),)
    return ()


def _remove_tint(frame: Frame) -> Frame:
    """A gray frame from one that was exported in its display colour: the strongest of red, green and blue.

    Only hues are compared, so that a white scale bar and its soft edge do not count as another colour.
    """
    rounding = _ROUNDING * frame.limits[1]

    def coloured_pixels() -> Iterator[tuple[Array, Array]]:
        """Their gray part, shaped (pixels,), and what each colour has above that, shaped (3, pixels)."""
        for block in regroup(frame.blocks(0), strip_rows(frame.shape[1])):
            colours = np.moveaxis(block[..., :3], 2, 0).astype(np.float32, order="C")
            gray = colours.min(axis=0)
            is_coloured = colours.max(axis=0) - gray > rounding
            yield gray[is_coloured], (colours - gray)[:, is_coloured]

    grays, sums, brightest = 0.0, np.zeros(3), 0.0
    for gray, excess in coloured_pixels():
        grays, sums, brightest = grays + gray.sum(), sums + excess.sum(axis=1), excess.max(initial=brightest)
    strongest = int(sums.argmax())
    if sums.any():
        tint, tolerance = sums[:, None] / sums[strongest], rounding + frame.lossy * _SMEAR * brightest
        strays = (abs(excess - tint * excess[strongest]).max(axis=0) > tolerance for _, excess in coloured_pixels())
        is_pale = grays > sums[strongest]  # as a stain on white is
        if is_pale or sum(map(np.count_nonzero, strays)) > _MOST_OFF_TINT * math.prod(frame.shape):
            raise InputError("it is in several colours, and a channel must be gray or of one tint")
    samples = [strongest, *([3] if frame.alpha else [])]
    return replace(
        frame, rgb=False, extras=0, indices=None, blocks=lambda top: (rows[..., samples] for rows in frame.blocks(top))
    )
