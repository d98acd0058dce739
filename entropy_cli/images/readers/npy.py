"""Read NumPy's `.npy` files. The last two axes are Y and X, unless the last is short enough to hold samples."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.lib import format as npy

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, standardise_dtype
from entropy_cli.images.model import Frame, Layout, Picture, Source, check_frame_size
from entropy_cli.images.readers.array import has_sample_axis, make_array_frame


def read(source: Source) -> Picture:
    """Open a `.npy` file as a picture, with a frame for each position on the axes in front of Y and X."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(source.file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(source.file)
    standardise_dtype(np.empty(0, dtype))  # raises for a type that cannot be thresholded
    if len(shape) < 2:
        raise InputError(f"an array of shape {shape} is not an image")
    leading_axes = len(shape) - (3 if has_sample_axis(shape) else 2)
    sizes, frame_shape = shape[:leading_axes], shape[leading_axes:]
    check_frame_size((frame_shape[0], frame_shape[1]), source.max_pixels)
    layout = Layout(source.format, math.prod(sizes), "Q" * len(sizes), sizes)
    start, frame_bytes = source.file.tell(), math.prod(frame_shape) * dtype.itemsize
    if source.file.seek(0, 2) < start + frame_bytes * layout.frames:
        raise ValueError("it ends before its pixels do")
    lock = threading.Lock()

    def read_values(first: int, count: int) -> Array:
        """Return the stored values of `count` frames from number `first` on, as a flat array."""
        with lock:
            source.file.seek(start + first * frame_bytes)
            return np.frombuffer(source.file.read(count * frame_bytes), dtype)

    def read_frames(first: int) -> Iterator[Frame]:
        """Yield the frames from number `first` on. Fortran order interleaves them, so then all are read at once."""
        stack = read_values(0, layout.frames).reshape(shape, order="F") if fortran_order else None
        for index, position in enumerate(islice(np.ndindex(sizes), first, None), first):
            yield make_array_frame(
                read_values(index, 1).reshape(frame_shape) if stack is None else stack[position], index
            )

    memory = 2 * frame_bytes * (layout.frames if fortran_order else 1)
    return Picture(layout, read_frames, layout.frames * frame_shape[0] * frame_shape[1], memory)
