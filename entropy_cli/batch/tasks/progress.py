"""Telling a job's progress from how far its input has been read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from entropy_cli.batch.executors.base import LINK
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Frame, Picture
from entropy_cli.pipeline.inputs import OpenInput


def watched(image: OpenInput, start: float, end: float) -> OpenInput:
    """The input, with reading it taking the job's progress from `start` to `end`."""
    picture = image.data
    if not isinstance(picture, Picture):
        return image
    step = (end - start) / picture.layout.frames

    def counting(frame: Frame, ordinal: int) -> Frame:
        rows_read = 0

        def blocks(top: int) -> Iterator[Array]:
            nonlocal rows_read
            for block in frame.blocks(top):
                rows_read += len(block)
                # Two passes are usual and filters add more, so the share only approaches 1.
                LINK.get().progress(start + step * (ordinal + math.tanh(rows_read / frame.shape[0] / 2)))
                yield block

        return replace(frame, blocks=blocks)

    def frames(first: int) -> Iterator[Frame]:
        return map(counting, picture.frames(first), count(first))

    return replace(image, data=replace(picture, frames=frames))
