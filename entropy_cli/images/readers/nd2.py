"""Nikon ND2, through nd2. Each stage position is a scene."""

from __future__ import annotations

import math

import nd2
import numpy as np

from entropy_cli.core.calibration import pixel_size
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import Series, picture_of

_INCOMPLETE = RowWarning("incomplete", "the experiment was stopped early, so its last planes have no valid pixel")


def read(source: Source) -> Picture:
    file = source.resources.enter_context(nd2.ND2File(source.path or source.file))
    sizes = dict(file.sizes)
    shape, colours = (sizes.pop("Y", 1), sizes.pop("X", 1)), sizes.pop("S", 1)
    loops, recorded = {axis: size for axis, size in sizes.items() if axis != "C"}, file.attributes.sequenceCount

    def number(position: dict[str, int]) -> int:
        return int(np.ravel_multi_index([position[axis] for axis in loops], tuple(loops.values()))) if loops else 0

    def rows(position: dict[str, int], first: int, end: int) -> Array:
        if number(position) >= recorded:
            return np.zeros((*shape, colours), file.dtype)
        channels = file.read_frame(number(position)).reshape(sizes.get("C", 1), *shape, colours)
        return channels[position.get("C", 0), ..., ::-1].copy()  # colour is stored as BGR, and the file is mapped

    channels = getattr(file.metadata, "channels", None) or []
    calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
    lengths = (length if is_known else 0 for length, is_known in zip(file.voxel_size(), calibrated, strict=True))
    is_complete = recorded >= math.prod(loops.values())
    series = Series(
        sizes,
        shape,
        file.dtype,
        rows,
        rgb=colours == 3,
        pixel_size=pixel_size(*((length, "um") for length in lengths)),
        channel_names=[one.channel.name for one in channels],
        coverage=None if is_complete else lambda position, *_: np.full(shape, number(position) < recorded),
        warnings=() if is_complete else (_INCOMPLETE,),
    )
    return picture_of([series], source)
