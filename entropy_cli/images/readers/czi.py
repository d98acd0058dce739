"""Zeiss CZI, through pylibCZIrw. A mosaic's tiles are put together, and the gaps between them are left out."""

from __future__ import annotations

from collections import defaultdict
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from entropy_cli.core.calibration import pixel_size
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import Series, picture_of

Box = tuple[int, int, int, int]  # left, top, width, height
Tiles = dict[tuple[tuple[str, int], ...], list[Box]]  # by the plane's place

_TYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_INCOMPLETE = RowWarning("incomplete", "some of its planes were never recorded, and have no valid pixel")


def read(source: Source) -> Picture:
    if not source.path:
        raise InputError("CZI cannot be read from a pipe")
    document = source.resources.enter_context(czi.open_czi(source.path))
    scenes: dict[tuple[int, str], Tiles] = defaultdict(lambda: defaultdict(list))

    def note(_: int, block: Any) -> bool:
        box, place = block.logicalRect, block.coordinate.to_dict()
        if (box.w, box.h) == (block.physicalSize.w, block.physicalSize.h):  # the others are a pyramid's
            scene = place.pop("S", -1), block.pixelType.name
            scenes[scene][tuple(sorted(place.items()))].append((box.x, box.y, box.w, box.h))
        return True

    document.enumerate_subblocks(note)
    described = ElementTree.fromstring(document.raw_metadata or "<none/>")
    return picture_of([_series(document, described, *scene, scenes[scene]) for scene in sorted(scenes)], source)


def _series(document: Any, described: Any, scene: int, kind: str, tiles: Tiles) -> Series:
    if kind not in _TYPES:
        raise InputError(f"CZI pixels of type {kind} are not supported")
    boxes = np.array([box for own in tiles.values() for box in own], np.int64)
    left, top = boxes[:, :2].min(axis=0).tolist()
    width, height = ((boxes[:, :2] + boxes[:, 2:]).max(axis=0) - (left, top)).tolist()
    axes = sorted({axis for place in tiles for axis, _ in place}, key="TZC".find)
    indices = {axis: sorted({dict(place)[axis] for place in tiles}) for axis in axes}

    def plane(position: dict[str, int]) -> dict[str, int]:
        return {axis: indices[axis][position[axis]] for axis in axes}

    def rows(position: dict[str, int], first: int, end: int) -> Array:
        region = left, top + first, width, end - first
        pixels = document.read(region, plane(position), None if scene < 0 else scene, pixel_type=kind)
        return pixels[..., ::-1]  # colour is stored as BGR

    def coverage(position: dict[str, int], first: int, end: int) -> Array:
        covered = np.zeros((end - first, width), bool)
        for x, y, across, down in tiles.get(tuple(sorted(plane(position).items())), ()):
            covered[max(0, y - top - first) : max(0, y - top - first + down), x - left : x - left + across] = True
        return covered

    is_complete = len(tiles) == np.prod([len(own) for own in indices.values()], dtype=object)
    is_covered = is_complete and (boxes == (left, top, width, height)).all()
    names = [one.get("Name", "") for one in described.iterfind("Metadata/Information/Image/Dimensions/Channels/*")]
    metres = (described.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    return Series(
        {axis: len(own) for axis, own in indices.items()},
        (height, width),
        _TYPES[kind],
        rows,
        rgb=kind.startswith("Bgr"),
        pixel_size=pixel_size(*((float(length or 0) * 1e6, "um") for length in metres)),
        channel_names=[names[at] if 0 <= at < len(names) else "" for at in indices.get("C", [0])],
        coverage=None if is_covered else coverage,
        band_rows=int(boxes[:, 3].max()),
        warnings=() if is_complete else (_INCOMPLETE,),
    )
