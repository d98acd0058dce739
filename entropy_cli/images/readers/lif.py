"""Read Leica LIF files. Each image, and each tile of a mosaic, is a scene.

liffile finds the XML description and the blocks of pixels. The pixels are then read here, by the strides that the
description gives, since liffile shears padded rows, reads past a short block, and keeps only one of two images of the
same name.
"""

from __future__ import annotations

import math
from typing import Any, BinaryIO, NamedTuple

import liffile
import numpy as np

from entropy_cli.core.calibration import make_pixel_size
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source, check_frame_count, warn_if_incomplete
from entropy_cli.images.series import Series, picture_of, read_exact_bytes

# Our axis for each DimID. X, Y and Z (1 to 3) all count as Z, since the two that are stored fastest make the plane:
# an XZ scan is stacked along Y. Sweeps of wavelengths (5 and 9) are channels.
_AXES_BY_ID = {1: "Z", 2: "Z", 3: "Z", 4: "T", 5: "C", 9: "C"}
_RGB_TAGS = [1, 2, 3]  # the ChannelTag of red, green and blue


class _Dimension(NamedTuple):
    """An axis of a stored image. Dimensions sort by their stride, the fastest first."""

    stride: int  # in bytes
    size: int
    axis: str  # "Z" for any in space, "T" or "C"; for any other, such as a mosaic's tiles, its DimID
    step: float  # in microns or seconds; 0 if it is not known


class _Channel(NamedTuple):
    """A stored channel, or one colour of an RGB image."""

    offset: int  # in bytes, of its first sample within the image's block
    colour: int  # its ChannelTag
    dtype: np.dtype[Any]
    bits: int | None  # the significant bits of an integer; None for floats
    name: str


def read(source: Source) -> Picture:
    """Open a LIF file as a picture, with a series for each image in it."""
    file = source.resources.enter_context(liffile.LifFile(source.file))
    series = []
    for element in file.xml_element.iter("Element"):
        if element.find("Data/SingleMoleculeDetection[@IsImage='true']") is not None:
            raise InputError(f"its part {element.get('Name')} is FLIM data, which is not read")
        if element.find("Data/Image") is not None:
            block = file.memory_blocks.get(element.find("Memory").get("MemoryBlockID"))
            if block is None:
                raise ValueError(f"it ends before the pixels of {element.get('Name')}")
            series.append(_make_series(element, block, source.file))
    return picture_of(series, source)


def _make_series(element: Any, block: Any, file: BinaryIO) -> Series:
    """Return a lazily read array of planes (a `Series`) for the image that a LIF file's XML element describes.

    `block` says where its pixels are in the file.
    """
    name, description = element.get("Name"), element.find("Data/Image/ImageDescription")
    all_dimensions = map(_parse_dimension, description.iterfind("Dimensions/*"))
    dimensions = sorted(dimension for dimension in all_dimensions if dimension.size != 1)
    channels = sorted(map(_parse_channel, description.iterfind("Channels/*")), key=lambda channel: channel.offset)
    if len(dimensions) < 2:
        raise InputError(f"its part {name} is a single line, which is not read")
    if any(dimension.stride <= 0 or dimension.size <= 0 for dimension in dimensions):
        raise ValueError(f"the dimensions of {name} make no sense")
    across, down, *outer = dimensions
    is_rgb = sorted(channel.colour for channel in channels) == _RGB_TAGS and channels[-1].offset < across.stride

    # The stored channels and any sweeps of wavelengths make up a single axis of channels.
    sweeps = [dimension for dimension in outer if dimension.axis == "C"]
    channel_count = 1 if is_rgb else len(channels) * math.prod(sweep.size for sweep in sweeps)
    channel_stride = max((sweep.stride for sweep in sweeps), default=channels[-1].offset)
    leading = [dimension for dimension in outer if dimension.axis != "C"]
    leading.append(_Dimension(channel_stride, channel_count, "C", 0))
    axes = {dimension.axis: dimension for dimension in sorted(leading, reverse=True) if dimension.size > 1}
    planned_frames = math.prod(dimension.size for dimension in leading)
    check_frame_count(planned_frames)
    if len({dimension.axis for dimension in leading}) < len(leading):
        raise InputError(f"its part {name} is not stored plane by plane, and is not read")

    # An acquisition that was stopped leaves a block with only the first steps along its slowest axis.
    sizes = {axis: dimension.size for axis, dimension in axes.items()}
    needed_bytes = max(channel.offset + channel.dtype.itemsize for channel in channels)
    needed_bytes += sum((dimension.size - 1) * dimension.stride for dimension in dimensions)
    if needed_bytes > block.size:
        slowest = next(iter(axes.values()), None)
        missing_steps = slowest and slowest.axis != "C" and -((block.size - needed_bytes) // slowest.stride)
        if not (slowest and missing_steps and missing_steps < slowest.size):
            raise ValueError(f"the block of {name} ends before its pixels do")
        sizes[slowest.axis] -= missing_steps
    dtype = np.result_type(*(channel.dtype for channel in channels))

    def read_channel(channel: _Channel, start: int, row_count: int) -> Array:
        """Return a stored channel's values as (row_count, width), from the row that begins at byte `start`."""
        length = (row_count - 1) * down.stride + (across.size - 1) * across.stride + channel.dtype.itemsize
        data = read_exact_bytes(file, start + channel.offset, length)
        return np.ndarray((row_count, across.size), channel.dtype, data, strides=(down.stride, across.stride))

    def read_rows(position: dict[str, int], first: int, end: int) -> Array:
        """Return rows `first` to `end` of the plane at a position, as (rows, width) or for RGB (rows, width, 3)."""
        start = block.offset + first * down.stride
        sweep_index, channel_index = divmod(position.get("C", 0), len(channels))
        for dimension in outer:
            if dimension.axis == "C":
                sweep_index, index = divmod(sweep_index, dimension.size)
            else:
                index = position.get(dimension.axis, 0)
            start += index * dimension.stride
        if is_rgb:
            red_green_blue = sorted(channels, key=lambda channel: channel.colour)
            return np.dstack([read_channel(channel, start, end - first) for channel in red_green_blue])
        return read_channel(channels[channel_index], start, end - first).astype(dtype)

    microns = (
        dimension.step if dimension and dimension.axis == "Z" else 0 for dimension in (across, down, axes.get("Z"))
    )
    return Series(
        sizes,
        (down.size, across.size),
        dtype,
        read_rows,
        rgb=is_rgb,
        pixel_size=make_pixel_size(*((length, "um") for length in microns)),
        channel_names=[channel.name for channel in channels],
        band_rows=1,
        warnings=warn_if_incomplete(math.prod(sizes.values()), planned_frames),
        time_step=axes["T"].step if "T" in axes else None,
        bits=[channel.bits for channel in channels],
    )


def _parse_dimension(element: Any) -> _Dimension:
    """Return the dimension that an XML element describes."""
    size, dimension_id = int(element.get("NumberOfElements")), int(element.get("DimID"))
    step = abs(float(element.get("Length", 0))) / max(1, size - 1) * {"m": 1e6, "s": 1}.get(element.get("Unit"), 0)
    return _Dimension(int(element.get("BytesInc")), size, _AXES_BY_ID.get(dimension_id, str(dimension_id)), step)


def _parse_channel(element: Any) -> _Channel:
    """Return the channel that an XML element describes, with the smallest type that holds its bits."""
    bits, is_float = int(element.get("Resolution")), element.get("DataType") == "1"
    itemsize = next(size for size in (1, 2, 4, 8) if bits <= 8 * size)
    dtype = np.dtype(f"<{'f' if is_float else 'u'}{itemsize}")
    offset, colour = int(element.get("BytesInc")), int(element.get("ChannelTag"))
    return _Channel(offset, colour, dtype, None if is_float else bits, element.get("LUTName", ""))
