"""Groups of TIFF pages, and their making for an OME or Micro-Manager file that holds only part of what it describes.

Such a file belongs to a *set* of files that share an acquisition, or comes from an acquisition that was stopped. Each
file gives only the planes that are in it. Throughout, `tiff` is a `tifffile.TiffFile`.
"""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.records import record
from entropy_cli.images.model import check_frame_count, warn_if_incomplete
from entropy_cli.images.readers.tiff.storage import StoredPage

# From a plane's coordinates in the whole set, (scene, time, slice, channel), to the number of its page in this file.
PlaneIndex = dict[tuple[int, int, int, int], int]
# A file's planes, the letters of the whole set's axes that are longer than 1, and a warning if planes are missing.
FileContents = tuple[PlaneIndex, set[str], tuple[RowWarning, ...]]


@record
class PageGroup:
    """Pages of the same shape and type that form an array, such as a stack; or a single page."""

    open_page: Callable[[int], StoredPage]  # takes a page's number within the group
    first_page: StoredPage
    axes: str = ""  # the letters of the axes along which the pages lie
    sizes: tuple[int, ...] = ()  # the lengths of those axes
    mask: StoredPage | None = None  # a page that marks the valid pixels
    series_number: int | None = None  # in the file's description; None for a page that is not described
    # For part of a set of files: by axis letter, the indices in the whole set of the planes that are here.
    set_indices: dict[str, list[int]] = field(default_factory=dict)
    warnings: tuple[RowWarning, ...] = ()


def group_partial_file(tiff: Any, max_pixels: int | None) -> list[PageGroup]:
    """Group into stacks the pages of a Micro-Manager TIFF, or of an OME-TIFF that holds only part of what it describes.

    The list is empty for an OME file that is whole, and for a file whose description is of no use.
    """
    planes, axes, warnings = _index_micro_manager_planes(tiff) if tiff.is_mmstack else _index_ome_planes(tiff)
    # Each page that the description omits becomes a further scene, if it has the shape of the first page.
    listed, last_scene = set(planes.values()), max((coordinates[0] for coordinates in planes), default=0)
    unlisted = [number for number in range(len(tiff.pages)) if number not in listed] if planes else []
    like_the_first = (number for number in unlisted if tiff.pages[number].shape == tiff.pages[0].shape)
    planes |= {(last_scene + i, 0, 0, 0): number for i, number in enumerate(like_the_first, 1)}
    scenes: dict[int, PlaneIndex] = defaultdict(dict)
    for coordinates in sorted(planes):
        scenes[coordinates[0]][coordinates] = planes[coordinates]
    return [
        _make_group(tiff, grid, axes, max_pixels, warnings)
        for scene in scenes.values()
        for grid in _split_into_grids(scene, 1)
    ]


def _split_into_grids(planes: PlaneIndex, axis: int) -> Iterator[PlaneIndex]:
    """Split planes, keyed by (scene, time, slice, channel), into parts that each fill a grid without gaps.

    They are split along entry `axis` of the key, and then along later entries as far as is needed. After an acquisition
    that was stopped, planes are thus split by time, and then by slice.
    """
    if math.prod(len(set(indices)) for indices in zip(*planes, strict=True)) == len(planes):
        yield planes
        return
    by_index: dict[int, PlaneIndex] = defaultdict(dict)
    for coordinates, page_number in planes.items():
        by_index[coordinates[axis]][coordinates] = page_number
    for part in by_index.values():
        yield from _split_into_grids(part, axis + 1)


def _make_group(
    tiff: Any, planes: PlaneIndex, set_axes: set[str], max_pixels: int | None, warnings: tuple[RowWarning, ...]
) -> PageGroup:
    """Return TIFF pages as a stack with the axes TZC, given their numbers by (scene, time, slice, channel) in `planes`.

    The keys must be sorted, and fill a grid within a scene. `set_axes` are the letters of the axes that are longer than
    1 in the whole acquisition, which may span several files.
    """
    (scene,), *tzc_indices = (sorted(set(indices)) for indices in zip(*planes, strict=True))
    page_numbers = list(planes.values())

    def open_page(number: int) -> StoredPage:
        """Return the stack's page of that number, ready to be decoded."""
        return StoredPage(tiff.pages[page_numbers[number]], max_pixels)

    open_page(len(page_numbers) - 1)  # so that a file that was cut short fails at once
    set_indices = {
        axis: indices for axis, indices in zip("TZC", tzc_indices, strict=True) if axis in set_axes or indices != [0]
    }
    return PageGroup(open_page, open_page(0), "TZC", tuple(map(len, tzc_indices)), None, scene, set_indices, warnings)


def _index_micro_manager_planes(tiff: Any) -> FileContents:
    """Return a Micro-Manager file's page numbers by (scene, time, slice, channel), from its index map.

    With them come the letters of the acquisition's axes that are longer than 1, and a warning if planes are missing.
    """
    description = tiff.micromanager_metadata or {}
    page_numbers = {page.offset: number for number, page in enumerate(tiff.pages)}
    index_map = np.asarray(description.get("IndexMap", np.zeros((0, 5), int))).tolist()
    planes = {(scene, t, z, c): page_numbers[offset] for c, z, t, scene, offset in index_map if offset in page_numbers}
    summary, keys = description.get("Summary", {}), {"T": "Frames", "Z": "Slices", "C": "Channels"}
    sizes = {axis: max(1, int(summary.get(key, 1))) for axis, key in keys.items()}
    planned_count = math.prod(sizes.values()) * len({coordinates[0] for coordinates in planes})
    return planes, {axis for axis, size in sizes.items() if size > 1}, warn_if_incomplete(len(planes), planned_count)


def _index_ome_planes(tiff: Any) -> FileContents:
    """Return an OME-TIFF's page numbers by (scene, time, slice, channel), from its XML.

    With them come the letters of the acquisition's axes that are longer than 1, and a warning if planes are missing. No
    pages are returned if the file is whole, since tifffile then groups it well, or if the XML cannot be parsed.
    """
    try:
        root = ElementTree.fromstring(tiff.ome_metadata)
    except ElementTree.ParseError:
        return {}, set(), ()
    planes: PlaneIndex = {}
    axes: set[str] = set()
    declared_count = 0  # the planes that the Size attributes give
    described_count = 0  # the same, with the sizes enlarged to take in every plane that is listed
    elsewhere_count = 0  # the planes in other files of the set that exist
    for scene, pixels in enumerate(root.iterfind("{*}Image/{*}Pixels")):
        order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]  # slowest first
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in order}
        sizes["C"] //= next((int(channel.get("SamplesPerPixel", 1)) for channel in pixels.iterfind("{*}Channel")), 1)
        declared_count += math.prod(sizes.values())
        for data in pixels.iterfind("{*}TiffData"):  # a stopped acquisition declares only its whole time points
            sizes = {axis: max(size, int(data.get(f"First{axis}", 0)) + 1) for axis, size in sizes.items()}
        count = math.prod(sizes.values())
        described_count += count
        axes |= {axis for axis, size in sizes.items() if size > 1}
        for data in pixels.iterfind("{*}TiffData"):
            first = int(np.ravel_multi_index([int(data.get(f"First{axis}", 0)) for axis in order], [*sizes.values()]))
            length = min(int(data.get("PlaneCount", 1 if "IFD" in data.attrib else count)), count - first)
            if (other_file := _find_other_file(data, root, tiff)) is not None:
                elsewhere_count += length * os.path.isfile(os.path.join(tiff.filehandle.dirname, other_file))
                continue
            first_page = int(data.get("IFD", 0))
            for i in range(min(length, len(tiff.pages) - first_page)):
                coordinates = dict(zip(order, map(int, np.unravel_index(first + i, [*sizes.values()])), strict=True))
                planes[scene, coordinates["T"], coordinates["Z"], coordinates["C"]] = first_page + i
    if not planes:  # tifffile will make room for all that are described
        check_frame_count(described_count or 1)
    is_whole = len(planes) == described_count == declared_count and len(tiff.pages) <= described_count
    return {} if is_whole else planes, axes, warn_if_incomplete(len(planes) + elsewhere_count, described_count)


def _find_other_file(tiff_data: Any, root: Any, tiff: Any) -> str | None:
    """Return the name of the file to which an OME `TiffData` element points, or None if that is this file.

    A file that was renamed is still recognised by the UUID in its `root` element.
    """
    link = tiff_data.find("{*}UUID")
    if link is None or link.text == root.get("UUID") or link.get("FileName") == tiff.filehandle.name:
        return None
    return str(link.get("FileName", ""))
