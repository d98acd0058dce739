"""OME and Micro-Manager files that hold only a part of what they describe. Each file gives its own planes.

Pages of a TIFF that belong together.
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
from entropy_cli.images.model import check_frames, incomplete
from entropy_cli.images.readers.tiff.storage import Stored


@record
class Run:
    """Pages of one kind, in an array of `sizes`."""

    page: Callable[[int], Stored]
    first: Stored
    axes: str = ""
    sizes: tuple[int, ...] = ()
    mask: Stored | None = None
    series: int | None = None  # its number in the file's description
    numbers: dict[str, list[int]] = field(default_factory=dict)  # by axis, its planes' places in a set of files
    warnings: tuple[RowWarning, ...] = ()


Planes = dict[tuple[int, int, int, int], int]  # from scene, time, slice and channel to a page's number
Found = tuple[Planes, set[str], tuple[RowWarning, ...]]  # with the axes that the whole set has


def own_runs(tiff: Any, max_pixels: int | None) -> list[Run]:
    """Nothing for a file that is whole, or whose description is of no use."""
    planes, axes, warnings = _micro_manager(tiff) if tiff.is_mmstack else _ome(tiff)
    taken, last = set(planes.values()), max((place[0] for place in planes), default=0)
    unlisted = [number for number in range(len(tiff.pages)) if number not in taken] if planes else []
    like_the_first = (number for number in unlisted if tiff.pages[number].shape == tiff.pages[0].shape)
    planes |= {(last + at, 0, 0, 0): number for at, number in enumerate(like_the_first, 1)}
    scenes: dict[int, Planes] = defaultdict(dict)
    for place in sorted(planes):
        scenes[place[0]][place] = planes[place]
    return [_run(tiff, part, axes, max_pixels, warnings) for scene in scenes.values() for part in _grids(scene, 1)]


def _grids(planes: Planes, axis: int) -> Iterator[Planes]:
    """Planes that fill no grid, as after a run that was stopped, are parted by time and then by slice."""
    if math.prod(len(set(places)) for places in zip(*planes, strict=True)) == len(planes):
        yield planes
        return
    by_place: dict[int, Planes] = defaultdict(dict)
    for place, page in planes.items():
        by_place[place[axis]][place] = page
    for part in by_place.values():
        yield from _grids(part, axis + 1)


def _run(tiff: Any, planes: Planes, axes: set[str], max_pixels: int | None, warnings: tuple[RowWarning, ...]) -> Run:
    (scene,), *numbers = (sorted(set(places)) for places in zip(*planes, strict=True))
    pages = list(planes.values())

    def page(number: int) -> Stored:
        return Stored(tiff.pages[pages[number]], max_pixels)

    page(len(pages) - 1)
    by_axis = {axis: own for axis, own in zip("TZC", numbers, strict=True) if axis in axes or own != [0]}
    return Run(page, page(0), "TZC", tuple(map(len, numbers)), None, scene, by_axis, warnings)


def _micro_manager(tiff: Any) -> Found:
    described = tiff.micromanager_metadata or {}
    numbers = {page.offset: number for number, page in enumerate(tiff.pages)}
    listed = np.asarray(described.get("IndexMap", np.zeros((0, 5), int))).tolist()
    planes = {(scene, t, z, c): numbers[offset] for c, z, t, scene, offset in listed if offset in numbers}
    summary, keys = described.get("Summary", {}), {"T": "Frames", "Z": "Slices", "C": "Channels"}
    sizes = {axis: max(1, int(summary.get(key, 1))) for axis, key in keys.items()}
    planned = math.prod(sizes.values()) * len({place[0] for place in planes})
    return planes, {axis for axis, size in sizes.items() if size > 1}, incomplete(len(planes), planned)


def _ome(tiff: Any) -> Found:
    try:
        root = ElementTree.fromstring(tiff.ome_metadata)
    except ElementTree.ParseError:
        return {}, set(), ()
    planes: Planes = {}
    described, declared, elsewhere, axes = 0, 0, 0, set()
    for scene, pixels in enumerate(root.iterfind("{*}Image/{*}Pixels")):
        order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]  # slowest first
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in order}
        sizes["C"] //= next((int(one.get("SamplesPerPixel", 1)) for one in pixels.iterfind("{*}Channel")), 1)
        declared += math.prod(sizes.values())
        for data in pixels.iterfind("{*}TiffData"):  # a run that was stopped counts only its whole time points
            sizes = {axis: max(size, int(data.get(f"First{axis}", 0)) + 1) for axis, size in sizes.items()}
        count, described = math.prod(sizes.values()), described + math.prod(sizes.values())
        axes |= {axis for axis, size in sizes.items() if size > 1}
        for data in pixels.iterfind("{*}TiffData"):
            first = int(np.ravel_multi_index([int(data.get(f"First{axis}", 0)) for axis in order], [*sizes.values()]))
            length = min(int(data.get("PlaneCount", 1 if "IFD" in data.attrib else count)), count - first)
            if (other := _other_file(data, root, tiff)) is not None:
                elsewhere += length * os.path.isfile(os.path.join(tiff.filehandle.dirname, other))
                continue
            start = int(data.get("IFD", 0))
            for at in range(min(length, len(tiff.pages) - start)):
                place = dict(zip(order, map(int, np.unravel_index(first + at, [*sizes.values()])), strict=True))
                planes[scene, place["T"], place["Z"], place["C"]] = start + at
    if not planes:  # tifffile will make room for all that are described
        check_frames(described or 1)
    is_whole = len(planes) == described == declared and len(tiff.pages) <= described
    return {} if is_whole else planes, axes, incomplete(len(planes) + elsewhere, described)


def _other_file(data: Any, root: Any, tiff: Any) -> str | None:
    """A file that was renamed still knows its own UUID."""
    link = data.find("{*}UUID")
    if link is None or link.text == root.get("UUID") or link.get("FileName") == tiff.filehandle.name:
        return None
    return str(link.get("FileName", ""))
