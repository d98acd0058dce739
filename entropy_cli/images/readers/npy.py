"""NumPy arrays. The last two axes are Y and X, unless the last has length 3 or 4, which makes it RGB or RGBA."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, usual_type
from entropy_cli.images.model import Frame, Layout, Picture, check_size


def read(file: BinaryIO, name: str, max_pixels: int | None, resources: ExitStack) -> Picture:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(file)
    usual_type(np.empty(0, dtype))
    if len(shape) < 2:
        raise InputError(f"an array of shape {shape} is not an image")
    split = len(shape) - (3 if len(shape) > 2 and shape[-1] in (1, 3, 4) else 2)
    sizes, frame_shape = shape[:split], shape[split:]
    check_size((frame_shape[0], frame_shape[1]), max_pixels)
    layout = Layout(name, math.prod(sizes), "Q" * len(sizes), sizes)
    start, frame_bytes = file.tell(), math.prod(frame_shape) * dtype.itemsize
    if file.seek(0, 2) < start + frame_bytes * layout.frames:
        raise ValueError("it ends before its pixels do")

    def values(first: int, count: int) -> Array:
        file.seek(start + first * frame_bytes)
        return np.frombuffer(file.read(count * frame_bytes), dtype)

    def frames() -> Iterator[Frame]:
        whole = values(0, layout.frames).reshape(shape, order="F") if fortran_order else None
        for index, position in enumerate(np.ndindex(sizes)):
            yield Frame.of(values(index, 1).reshape(frame_shape) if whole is None else whole[position], index=index)

    memory = 2 * frame_bytes * (layout.frames if fortran_order else 1)
    return Picture(layout, frames, layout.frames * frame_shape[0] * frame_shape[1], memory)
