"""What readers give and writers take, whatever the format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from entropy_cli.planes import Array, Bools, Number

DEFAULT_MAX_PIXELS = 1 << 30


@dataclass(frozen=True)
class Metadata:
    """What carries over from a frame to its output."""

    dpi: tuple[float, float] | None = None


@dataclass(frozen=True)
class Frame:
    """One upright gray or RGB picture. Each channel of a multi-channel image is a gray frame of its own.

    `blocks()` yields the rows from top to bottom, in blocks of any height, shaped (rows, width, samples) and in native
    byte order. The samples are gray or R, G, B, then straight alpha if there is one. It may be called repeatedly, and
    several of its iterators may be open at once.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]  # an integer type, float32 or float64; 1-bit data is uint8 with limits (0, 1)
    limits: tuple[Number, Number]  # black and white at the file's own depth: (0, 4095) for 12 bits, (0, 1) for floats
    blocks: Callable[[], Iterator[Array]]
    rgb: bool = False
    alpha: bool = False
    index: int = 0  # the position among the file's frames; channels of one position share it
    channel: int | None = None  # the position among the channels of a multi-channel image
    nodata: Number | None = None  # a pixel whose colour samples all equal this is left out
    coverage: Callable[[], Iterator[Bools]] | None = None  # a separate validity mask, in (rows, width) blocks
    metadata: Metadata = field(default_factory=Metadata)
    memory: int = 0  # about how many bytes reading needs at its peak

    @property
    def samples(self) -> int:
        return (3 if self.rgb else 1) + self.alpha


@dataclass(frozen=True)
class Layout:
    """How a file's frames are arranged, so that an output can have the same axes."""

    format: str  # "png", "tiff", "jpeg", ...
    frames: int = 1  # how many `Frame`s there are, channels included
    channels: int = 1

    def of_one_channel(self) -> Layout:
        """The layout that is left when one channel of a multi-channel image is chosen."""
        return Layout(self.format, self.frames // self.channels)


@dataclass(frozen=True)
class Picture:
    """An open image file. `frames()` is lazy and repeatable, and keeps no frame's pixels after that frame is dropped."""

    layout: Layout
    frames: Callable[[], Iterator[Frame]]
