"""Files of one channel each, read as one image. Their names differ in one piece, as A01_w1.tif and A01_w2.tif do."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from entropy_cli.core.errors import InputError
from entropy_cli.images.formats import split_extension
from entropy_cli.images.model import Frame, Picture
from entropy_cli.images.reading import naming, naming_blocks, open_picture


def around_piece(path: str, pieces: Sequence[str]) -> tuple[str, str] | None:
    """What stands before and after the last of the pieces in a file's name. _w1 is not found in _w10."""
    name = os.path.basename(path)
    patterns = (re.escape(piece) + "(?![0-9])" * piece[-1].isdigit() for piece in sorted(pieces, key=len, reverse=True))
    stem = name if any("." in piece for piece in pieces) else split_extension(name)[0]
    matches = list(re.finditer("|".join(patterns), stem))
    if not matches:
        return None
    return path[: len(path) - len(name) + matches[-1].start()], name[matches[-1].end() :]


def channel_paths(path: str, pieces: Sequence[str]) -> list[str]:
    """Of all the channels, from that of any one."""
    around = around_piece(path, pieces)
    return [piece.join(around) for piece in pieces] if around else []


@contextmanager
def open_channel_files(
    path: str, pieces: Sequence[str], max_pixels: int | None, dpi: float | None
) -> Iterator[Picture]:
    paths = channel_paths(path, pieces)
    titles = [f"the channel file {os.path.basename(one)}" for one in paths]
    with ExitStack() as resources:
        pictures: list[Picture] = []
        for own, title in zip(paths, titles, strict=True):
            with naming(title):
                pictures.append(resources.enter_context(open_picture(own, max_pixels, dpi)).decoded_once())
                layout = pictures[-1].layout
                if layout.has_channels or layout.series:
                    raise InputError("it has several channels or scenes of its own")
                if layout.leading_shape != pictures[0].layout.leading_shape:
                    raise InputError(f"its frames differ in number from those of {os.path.basename(paths[0])}")
        own_names = ["".join(one.layout.channel_names) for one in pictures]
        names = own_names if len(set(own_names) - {""}) == len(paths) else [piece.strip("_-. ") for piece in pieces]

        def frames(first: int) -> Iterator[Frame]:
            readers, shape = [one.reader() for one in pictures], None
            for ordinal in range(first, len(paths) * pictures[0].layout.frames):
                index, channel = divmod(ordinal, len(paths))
                with naming(titles[channel]):
                    frame = readers[channel](index)
                    if frame.rgb:
                        raise InputError("it is in colour, and a channel must be gray")
                    if channel and shape not in (None, frame.shape):
                        raise InputError("its size differs from that of the other channels")
                shape, blocks = frame.shape, partial(naming_blocks, titles[channel], frame.blocks)
                yield replace(frame, channel=channel, name=names[channel], blocks=blocks)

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
        yield Picture(layout, frames, sum(one.pixels for one in pictures), sum(one.memory for one in pictures))
