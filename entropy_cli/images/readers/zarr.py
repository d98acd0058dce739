"""Read OME-Zarr 0.4 and 0.5, through zarr: the finest level of an image, or of each image of a collection or a plate.

Zarr compresses an array in *chunks*, which may hold many slices. A *slab* is a run of whole slices that share their
chunks. Slabs are cached, since each chunk would otherwise be decoded again for every slice in it.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from entropy_cli.core.calibration import make_pixel_size
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.threads import map_in_threads
from entropy_cli.images.model import Picture, Source, check_frame_size, warn_if_incomplete
from entropy_cli.images.series import Series, picture_of

_MAX_SLAB_BYTES = 128 << 20  # no larger slab is read, and the cache is cut down to this before it takes another
_PIXELS_PER_TASK = 1 << 20  # about how many a thread reads at a time, in whole columns of chunks
_AXIS_LETTERS = {"time": "T", "t": "T", "channel": "C", "c": "C", "space": "Z", "z": "Z"}  # by an axis's type or name


class _SlabCache(dict[tuple[Any, ...], Array]):
    """The slabs that were last read, oldest first, by their array's path and their first slice's indices."""

    def __init__(self) -> None:
        self.lock = threading.Lock()


@record
class ZarrImage:
    """What the Zarr writer needs to know of an input image, to give its output the same path, axes and scale."""

    zarr_format: int  # 2 for OME-Zarr 0.4, and 3 for 0.5
    path: str  # within the store
    multiscale: dict[str, Any]  # the image's entry in "multiscales", with only its finest level
    letters: str  # of its axes in front of Y and X, such as "TCZ"
    shape: tuple[int, ...]  # along all its axes
    groups: dict[str, dict[str, Any]]  # the attributes of the groups that list it, by path


def read(source: Source) -> Picture:
    """Open an OME-Zarr folder as a picture, with a series for each image in it."""
    root = zarr.open(source.path, mode="r")
    slabs = _SlabCache()
    listed = list(_find_images(root, {}))
    present = [(group, parents) for group, parents in listed if group is not None]
    warnings = warn_if_incomplete(len(present), len(listed), "wells or images")
    series = [replace(_make_series(group, parents, source, slabs), warnings=warnings) for group, parents in present]
    if not series:
        raise InputError("it is Zarr, but holds no OME-Zarr image")
    return picture_of(series, source)


def _read_ome_attributes(node: Any) -> dict[str, Any]:
    """Return the OME attributes of a Zarr group. Version 0.5 keeps them under "ome", and 0.4 at the top."""
    return dict(node.attrs.get("ome", node.attrs))


def _find_images(node: Any, parents: dict[str, dict[str, Any]]) -> Iterator[tuple[Any, dict[str, dict[str, Any]]]]:
    """Yield the group of each image at or below `node`, with the attributes of the groups that lead to it, by path.

    `parents` holds those that lead to `node`. The group is None for a well or an image that is listed but missing.
    """
    attributes = {} if node is None else _read_ome_attributes(node)
    if node is None or "multiscales" in attributes:
        yield node, parents
        return
    parents, paths = parents | {node.path: dict(node.attrs)}, []
    if "plate" in attributes or "well" in attributes:
        members = attributes["plate"]["wells"] if "plate" in attributes else attributes["well"]["images"]
        paths = [member["path"] for member in members]
    elif "bioformats2raw.layout" in attributes:
        index_group = node.get("OME")
        listed = [] if index_group is None else _read_ome_attributes(index_group).get("series", [])
        paths = listed or sorted(filter(str.isdigit, node.group_keys()), key=int)
        paths = [path for path in paths if not _is_slide_photograph(node.get(path))]
        index = {"series": paths} if node.metadata.zarr_format == 2 else {"ome": {"version": "0.5", "series": paths}}
        parents |= {index_group.path: index} if listed else {}
    for path in paths:
        yield from _find_images(node.get(path), parents)


def _is_slide_photograph(node: Any) -> bool:
    """Return whether a group is a slide scanner's photograph of the label or of the whole slide, and so is not data."""
    multiscales = () if node is None else _read_ome_attributes(node).get("multiscales", ())
    return any(multiscale.get("name") in ("label image", "macro image") for multiscale in multiscales)


def _choose_axis_letter(axis: dict[str, Any]) -> str:
    """Return T, C or Z for an axis of time, channels or space; or Q for a custom type, along which lie scenes.

    An axis without a type goes by its name.
    """
    return _AXIS_LETTERS.get(axis.get("type") or axis["name"].lower(), "Q")


def _make_series(group: Any, parents: dict[str, dict[str, Any]], source: Source, slabs: _SlabCache) -> Series:
    """Return the finest level of an OME-Zarr image's group as a lazily read array of planes (a `Series`).

    `parents` are the attributes of the groups above it, and `slabs` caches runs of slices that share their chunks.
    """
    attributes = _read_ome_attributes(group)
    multiscale = attributes["multiscales"][0]
    level, axes = multiscale["datasets"][0], multiscale.get("axes")
    array = group[level["path"]]
    if not axes or not all(isinstance(axis, dict) for axis in axes) or len(axes) != array.ndim or array.ndim < 2:
        raise InputError("its axes are not described as OME-Zarr 0.4 or 0.5 requires")
    letters, plane_letters = "".join(map(_choose_axis_letter, axes[:-2])), "".join(map(_choose_axis_letter, axes[-2:]))
    if len(set(letters)) < len(letters) or set(plane_letters) & set("TC"):
        raise InputError(
            f"its axes {', '.join(axis['name'] for axis in axes)} are not in the order that OME-Zarr requires"
        )
    # A chunk is decoded whole, so its size is limited too.
    check_frame_size((math.prod(array.chunks[:-1]), array.chunks[-1]), max(source.max_pixels or 0, 1 << 30))
    slab_depth = array.chunks[-3] if letters else 1
    slab_depth = slab_depth if slab_depth * math.prod(array.shape[-2:]) * array.dtype.itemsize <= _MAX_SLAB_BYTES else 1

    def read_block(selection: tuple[int | slice, ...], shape: tuple[int, ...]) -> Array:
        """Return `array[selection]` at its whole width, read in threads. `shape` is the result's, less that width."""
        pixels = np.empty((*shape, array.shape[-1]), array.dtype)
        step = array.chunks[-1] * max(1, _PIXELS_PER_TASK // (math.prod(shape) * array.chunks[-1]))

        def fill_columns(left: int) -> None:
            """Read `step` columns of the block into `pixels`, from column `left` on."""
            pixels[..., left : left + step] = array[(*selection, slice(left, left + step))]

        list(map_in_threads(fill_columns, range(0, array.shape[-1], step), math.prod(shape) * step))
        return pixels

    def read_rows(position: dict[str, int], first: int, end: int) -> Array:
        """Return rows `first` to `end` of a plane as (rows, width). Slices that share chunks are cached together."""
        indices = tuple(position[letter] for letter in letters)
        if slab_depth == 1:
            return read_block((*indices, slice(first, end)), (end - first,))
        slab_start = indices[-1] - indices[-1] % slab_depth
        with slabs.lock:
            if (key := (array.path, *indices[:-1], slab_start)) not in slabs:
                while slabs and sum(slab.nbytes for slab in slabs.values()) > _MAX_SLAB_BYTES:
                    del slabs[next(iter(slabs))]
                shape = min(slab_depth, array.shape[-3] - slab_start), array.shape[-2]
                slabs[key] = read_block((*indices[:-1], slice(slab_start, slab_start + slab_depth), slice(None)), shape)
            return slabs[key][indices[-1] - slab_start, first:end]

    transforms = (*level.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ()))
    scales = (transform["scale"] for transform in transforms if "scale" in transform)
    scale = np.prod([np.ones(array.ndim), *scales], axis=0)
    spatial_axes = (-1, -2, letters.index("Z")) if "Z" in letters else (-1, -2)
    lengths = [(abs(float(scale[axis])), axes[axis].get("unit", "")) for axis in spatial_axes]
    finest = multiscale | {"datasets": [level]}
    return Series(
        dict(zip(letters, array.shape, strict=False)),
        array.shape[-2:],
        array.dtype,
        read_rows,
        pixel_size=make_pixel_size(*lengths),
        channel_names=[channel.get("label") or "" for channel in attributes.get("omero", {}).get("channels", ())],
        band_rows=array.chunks[-2],
        is_thread_safe=True,
        native=ZarrImage(array.metadata.zarr_format, group.path, finest, letters, array.shape, parents),
    )
