"""Read Zeiss CZI files, through pylibCZIrw.

A file stores its pixels in *subblocks*: tiles, each with a rectangle and a position on axes such as T, Z and C. The
tiles of a mosaic are put together, and the gaps between them are masked.
"""

from __future__ import annotations

import math
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from entropy_cli.core.calibration import make_pixel_size
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import COLOUR_CHANNELS_WARNING, Series, picture_of, read_exact_bytes

# The NumPy type of a sample, by the name of the pixel type.
_DTYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_BYTES_PER_PIXEL = {0: 1, 1: 2, 2: 4, 3: 3, 4: 6, 8: 12}  # of the same pixel types, by their codes in the file
_UNCOMPRESSED = 0  # the compression code of raw pixels
_LOSSY_COMPRESSIONS = (1, 4)  # the codes of JPEG and JPEG XR
_IMAGE_PATH = "Metadata/Information/Image"  # where the file's XML describes the image
_INCOMPLETE_WARNING = RowWarning("incomplete", "some of its planes were never recorded")


class _Tile(NamedTuple):
    """A subblock, as the file's directory describes it."""

    scene: int  # -1 if the file has none
    position: dict[str, int]  # on its other axes, in the file's numbering
    box: tuple[int, int, int, int]  # left, top, width, height
    pixel_type: str  # such as "Gray16"
    is_lossy: bool

    @property
    def channel(self) -> int:
        """The number of the tile's channel, which is 0 if the file has no such axis."""
        return self.position.get("C", 0)


def read(source: Source) -> Picture:
    """Open a CZI file as a picture, with a series for each scene; or two, if it has both gray and colour channels."""
    if not source.path:
        raise InputError("CZI cannot be read from a pipe")
    options = czi.ReaderOptions(enable_mask_awareness=True)
    document = source.resources.enter_context(czi.open_czi(source.path, reader_options=options))
    tiles, has_masks = _list_tiles(document), _check_subblocks(source.file)
    xml = ElementTree.fromstring(document.raw_metadata or "<none/>")
    file_pixel_types = {tile.channel: tile.pixel_type for tile in tiles}
    scenes: dict[tuple[int, bool], list[_Tile]] = defaultdict(list)  # by the scene, and whether the tiles are gray
    for tile in tiles:
        scenes[tile.scene, "Gray" in tile.pixel_type].append(tile)
    warnings: tuple[RowWarning, ...] = (COLOUR_CHANNELS_WARNING,) * (len({is_gray for _, is_gray in scenes}) > 1)
    for axis in "TZ":
        if int(xml.findtext(f"{_IMAGE_PATH}/Size{axis}") or 0) > len({tile.position.get(axis) for tile in tiles}):
            warnings += (_INCOMPLETE_WARNING,)
    all_series = []
    for (_, is_gray), scene_tiles in sorted(scenes.items()):
        # A channel has the same number in all scenes, even if some of them lack it.
        scene_pixel_types = file_pixel_types | {tile.channel: tile.pixel_type for tile in scene_tiles}
        pixel_types = {
            channel: pixel_type
            for channel, pixel_type in sorted(scene_pixel_types.items())
            if ("Gray" in pixel_type) == is_gray
        }
        series = _make_series(document, xml, scene_tiles, pixel_types, has_masks)
        all_series.append(replace(series, warnings=tuple(dict.fromkeys(series.warnings + warnings))))
    return picture_of(all_series, source)


def _list_tiles(document: Any) -> list[_Tile]:
    """Return the file's tiles at full resolution, without the reduced copies that make up a pyramid."""
    tiles: list[_Tile] = []
    resampled: list[_Tile] = []

    def add_tile(_: int, subblock: Any) -> bool:
        """Add a subblock to the full-size or the resampled tiles. Return True, so that the library goes on."""
        box, position = subblock.logicalRect, subblock.coordinate.to_dict()
        is_lossy = subblock.compressionModeRaw in _LOSSY_COMPRESSIONS
        tile = _Tile(position.pop("S", -1), position, (box.x, box.y, box.w, box.h), subblock.pixelType.name, is_lossy)
        is_full_size = (box.w, box.h) == (subblock.physicalSize.w, subblock.physicalSize.h)
        (tiles if is_full_size else resampled).append(tile)
        return True

    document.enumerate_subblocks(add_tile)
    originals = {(scene, tile.channel) for tile in tiles for scene in (tile.scene, -1)}
    if any((tile.scene, tile.channel) not in originals for tile in resampled):
        cause = "it has an image that is stored only at another resolution, as PALM and unprocessed Fast Airyscan are"
        raise InputError(f"{cause}: export it as TIFF")
    if unknown := {tile.pixel_type for tile in tiles} - set(_DTYPES):
        raise InputError(f"CZI pixels of type {min(unknown)} are not supported")
    return tiles


def _check_subblocks(file: BinaryIO) -> bool:
    """Raise an error if an uncompressed subblock is too short, since the library would pad it with zeros.

    Return whether any subblock has an attachment, which may be a mask of its valid pixels.
    """
    has_attachments = False
    for offset, pixel_type, compression, area in _read_directory(file):
        _, attachment_bytes, data_bytes = struct.unpack("<iiq", read_exact_bytes(file, offset + 32, 16))
        pixel_bytes = _BYTES_PER_PIXEL.get(pixel_type, 1)
        if compression == _UNCOMPRESSED and data_bytes < area * pixel_bytes:
            raise ValueError("a subblock ends before its pixels do")
        has_attachments |= attachment_bytes > 0
    return has_attachments


def _read_directory(file: BinaryIO) -> Iterator[tuple[int, int, int, int]]:
    """Yield each subblock's offset in the file, its codes of pixel type and compression, and its number of pixels."""
    start = int.from_bytes(read_exact_bytes(file, 84, 8), "little")  # the file's header says where the directory is
    allocated_bytes, used_bytes, count = struct.unpack("<qqi", read_exact_bytes(file, start + 16, 20))
    entries, entry_start = read_exact_bytes(file, start + 160, (used_bytes or allocated_bytes) - 128), 0
    for _ in range(count):
        # An entry has 32 bytes, and 20 more for each axis.
        pixel_type, offset, compression, axis_count = struct.unpack_from("<2xiq4xi6xi", entries, entry_start)
        entry_end = entry_start + 32 + 20 * axis_count
        stored_sizes = dict(struct.iter_unpack("<c15xi", entries[entry_start + 32 : entry_end]))
        yield offset, pixel_type, compression, stored_sizes[b"X"] * stored_sizes[b"Y"]
        entry_start = entry_end


def _make_series(document: Any, xml: Any, tiles: list[_Tile], pixel_types: dict[int, str], has_masks: bool) -> Series:
    """Return a lazily read array of planes (a `Series`) that joins the tiles of a CZI scene within their bounding box.

    `pixel_types` is by channel number, and lists all the series' channels. `has_masks` says that tiles may carry masks.
    """
    boxes = np.array([tile.box for tile in tiles], np.int64)
    left, top = boxes[:, :2].min(axis=0).tolist()
    width, height = ((boxes[:, :2] + boxes[:, 2:]).max(axis=0) - (left, top)).tolist()
    axes = sorted({axis for tile in tiles for axis in tile.position}, key="TZC".find)
    # The file's numbers along each axis. Times, slices and channels that were not recorded are counted too.
    indices: dict[str, Sequence[int]] = {axis: sorted({tile.position[axis] for tile in tiles}) for axis in axes}
    indices |= {axis: range(numbers[0], numbers[-1] + 1) for axis, numbers in indices.items() if axis in "TZ"}
    indices |= {"C": list(pixel_types)} if "C" in axes else {}
    tiles_by_plane: dict[tuple[int, ...], list[_Tile]] = defaultdict(list)
    for tile in tiles:
        tiles_by_plane[tuple(tile.position[axis] for axis in axes)].append(tile)
    dtype, scene = np.result_type(*map(_DTYPES.__getitem__, pixel_types.values())), tiles[0].scene

    def locate_plane(position: dict[str, int]) -> dict[str, int]:
        """Convert a position in the series, which counts from 0 on each axis, to the file's numbering."""
        return {axis: indices[axis][position[axis]] for axis in axes}

    def read_rows(position: dict[str, int], first: int, end: int, background: int = 0) -> Array:
        """Return rows `first` to `end` of a plane as (rows, width, 1 or 3), with `background` where no tile lies."""
        region, plane = (left, top + first, width, end - first), locate_plane(position)
        pixel_type, colour = pixel_types[plane.get("C", 0)], (background,) * 3
        pixels = document.read(
            region, plane, None if scene < 0 else scene, pixel_type=pixel_type, background_pixel=colour
        )
        return pixels[..., ::-1].astype(dtype, copy=False)  # colour is stored as BGR

    def read_coverage(position: dict[str, int], first: int, end: int) -> Array:
        """Return booleans of shape (rows, width) for rows `first` to `end` of a plane: true where it was recorded."""
        if has_masks:
            # The library tells what a mask excludes only by letting the background through. So a zero was recorded if
            # it stays zero on another background.
            is_nonzero = np.asarray(read_rows(position, first, end).any(axis=2))
            return is_nonzero if is_nonzero.all() else is_nonzero | ~read_rows(position, first, end, 1).any(axis=2)
        covered = np.zeros((end - first, width), bool)
        plane_tiles = tiles_by_plane.get(tuple(locate_plane(position).values()), ())
        for x, y, tile_width, tile_height in (tile.box for tile in plane_tiles):
            row, column = y - top - first, x - left
            covered[max(0, row) : max(0, row + tile_height), column : column + tile_width] = True
        return covered

    is_complete = len(tiles_by_plane) == math.prod(map(len, indices.values()))
    is_covered = is_complete and not has_masks and (boxes == (left, top, width, height)).all()
    all_channels = dict(enumerate(xml.iterfind(f"{_IMAGE_PATH}/Dimensions/Channels/*")))
    channels = [all_channels.get(channel, ElementTree.Element("none")) for channel in pixel_types]
    metres = (xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    return Series(
        {axis: len(numbers) for axis, numbers in indices.items()},
        (height, width),
        dtype,
        read_rows,
        rgb=tiles[0].pixel_type.startswith("Bgr"),
        pixel_size=make_pixel_size(*((float(length or 0) * 1e6, "um") for length in metres)),
        channel_names=[channel.get("Name", "") for channel in channels],
        coverage=None if is_covered else read_coverage,
        band_rows=int(boxes[:, 3].max()),
        warnings=() if is_complete else (_INCOMPLETE_WARNING,),
        bits=[
            _read_bit_depth(channel, pixel_type, xml)
            for channel, pixel_type in zip(channels, pixel_types.values(), strict=True)
        ],
        lossy=any(tile.is_lossy for tile in tiles),
    )


def _read_bit_depth(channel: Any, pixel_type: str, xml: Any) -> int | None:
    """Return the significant bits of a channel, from its XML element; None for floats.

    A channel that states none has those of the whole image, if that has the same pixel type.
    """
    dtype, image_pixel_type = np.dtype(_DTYPES[pixel_type]), xml.findtext(f"{_IMAGE_PATH}/PixelType") or pixel_type
    image_bits = xml.findtext(f"{_IMAGE_PATH}/ComponentBitCount") if image_pixel_type == pixel_type else None
    stated_bits = int(channel.findtext("ComponentBitCount") or image_bits or 0)
    return None if dtype.kind == "f" else min(stated_bits or 16, 8 * dtype.itemsize)
