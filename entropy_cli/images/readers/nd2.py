"""Read Nikon ND2 files, through nd2. Each stage position is a scene.

An experiment is a set of nested *loops*, over times, stage positions and slices. The file stores a numbered frame for
each of their steps, with all its channels together.
"""

from __future__ import annotations

import io
import math
import re
from collections.abc import Collection
from typing import Any

import nd2
import numpy as np

from entropy_cli.core.calibration import make_pixel_size
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source, warn_if_incomplete
from entropy_cli.images.series import Series, picture_of

_FRAME_HEADER_BYTES = 4096  # in a frame's chunk of the file, before its pixels


def read(source: Source) -> Picture:
    """Open an ND2 file as a picture. Frames that were never recorded are dropped at the end, and masked elsewhere."""
    file_bytes = source.file.seek(0, io.SEEK_END)
    source.file.seek(0)
    file = source.resources.enter_context(nd2.ND2File(source.path or source.file))
    if file.attributes.compressionType == "lossy":  # the library would take the compressed bytes for pixels
        raise InputError("ND2 with lossy compression is not read: export it as TIFF")
    sizes, recorded = dict(file.sizes), _find_recorded_frames(file, file_bytes)
    shape, colours = (sizes.pop("Y", 1), sizes.pop("X", 1)), sizes.pop("S", 1)
    loops = {axis: size for axis, size in sizes.items() if axis != "C"}
    planned_count = math.prod(loops.values())
    present = [number for number in recorded if number < planned_count]
    if not present:
        raise ValueError("none of its frames is there")
    if loops:  # the slowest loop ends with the step that holds the last recorded frame
        slowest = next(iter(loops))
        sizes[slowest] = max(present) // (planned_count // loops[slowest]) + 1

    def find_frame_number(position: dict[str, int]) -> int:
        """Return the file's number for the frame at these indices of time, stage position and slice."""
        return int(np.ravel_multi_index([position[axis] for axis in loops], tuple(loops.values()))) if loops else 0

    def read_plane(position: dict[str, int], first: int, end: int) -> Array:
        """Return the whole plane at a position as (rows, columns, 1 or 3); zeros if it was not recorded.

        The series sets no `band_rows`, so `first` and `end` always span all rows.
        """
        if find_frame_number(position) not in recorded:
            return np.zeros((*shape, colours), file.dtype)
        channels = file.read_frame(find_frame_number(position)).reshape(sizes.get("C", 1), *shape, colours)
        return channels[position.get("C", 0), ..., ::-1].copy()  # colour is stored as BGR, and the file is mapped

    channels = getattr(file.metadata, "channels", None) or []
    calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
    microns = (length if is_known else 0 for length, is_known in zip(file.voxel_size(), calibrated, strict=True))
    warnings = warn_if_incomplete(len(present), planned_count, "frames")
    series = Series(
        sizes,
        shape,
        file.dtype,
        read_plane,
        rgb=colours == 3,
        pixel_size=make_pixel_size(*((length, "um") for length in microns)),
        channel_names=[entry.channel.name for entry in channels],
        coverage=(lambda position, *_: np.full(shape, find_frame_number(position) in recorded)) if warnings else None,
        warnings=warnings,
        bits=[file.attributes.bitsPerComponentSignificant if file.dtype.kind == "u" else None],
    )
    return picture_of([series], source)


def _find_recorded_frames(file: Any, file_bytes: int) -> Collection[int]:
    """Return the numbers of the frames that are in the file, and raise an error if any is cut short.

    The library gives zeros for a missing frame, and only its private map of the file's chunks tells which those are.
    """
    attributes = file.attributes
    if file.is_legacy:
        return range(attributes.sequenceCount)
    # The length of a compressed frame is not known, and so is not checked.
    frame_bytes = 0 if attributes.compressionType == "lossless" else attributes.heightPx * attributes.widthBytes
    numbers = set()
    for name, (offset, size) in file._rdr.chunkmap.items():
        if match := re.fullmatch(rb"ImageDataSeq\|(\d+)!", name):
            if frame_bytes and (0 <= size < frame_bytes or offset + _FRAME_HEADER_BYTES + frame_bytes > file_bytes):
                raise ValueError(f"frame {int(match[1])} ends before its pixels do")
            numbers.add(int(match[1]))
    return {number for number in numbers if number < attributes.sequenceCount}
