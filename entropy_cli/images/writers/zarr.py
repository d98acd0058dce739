"""Writing of OME-Zarr that lies exactly on the input: with its version, and its finest level's axes and scale."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain, count, groupby
from typing import Any

import zarr

from entropy_cli.core.planes import Array, regroup_rows
from entropy_cli.core.threads import map_in_threads
from entropy_cli.images.model import Layout, Page

_CHUNK_SIDE_PIXELS = 1024  # the height and width of the chunks in which a plane is stored and written


def write(path: str, layout: Layout, pages: Iterator[Page]) -> None:
    """Write gray 2-D planes, `pages`, as an OME-Zarr folder at `path` that mirrors the input's.

    Each of the input's images, such as those in a plate's wells, gets an array under the same group, with the axes and
    scale of its finest level.
    """
    root = zarr.create_group(path, zarr_format=layout.native.zarr_format, overwrite=True)
    for source, scenes in groupby(layout.series or [layout], lambda series: series.native):
        first, series = next(pages), next(scenes)
        for name, attributes in source.groups.items():
            (root.require_group(name) if name else root).attrs.update(attributes)
        group = root.require_group(source.path) if source.path else root
        group.attrs.update(_make_ome_attributes(series))
        sizes = [
            series.channels if letter == "C" else size
            for letter, size in zip(source.letters, source.shape, strict=False)
        ]
        is_zarr_2 = source.zarr_format == 2
        array = group.create_array(
            "0",
            shape=(*sizes, *first.shape),
            dtype=first.dtype,
            chunks=(*[1] * len(sizes), *(min(_CHUNK_SIDE_PIXELS, side) for side in first.shape)),
            chunk_key_encoding={"name": "v2" if is_zarr_2 else "default", "separator": "/"},
            dimension_names=None if is_zarr_2 else [axis["name"] for axis in source.multiscale["axes"]],
            fill_value=0,
        )
        # The scenes of an image lie along its custom axis.
        positions = (
            position | {"Q": scene}
            for scene, scene_layout in enumerate([series, *scenes])
            for position in scene_layout.positions()
        )
        chunks = chain.from_iterable(
            _cut_into_chunks(tuple(position.get(letter, 0) for letter in source.letters), page)
            for position, page in zip(positions, chain([first], pages), strict=False)
        )
        list(map_in_threads(partial(_store_chunk, array), chunks, math.prod(array.chunks)))


def _cut_into_chunks(plane_index: tuple[int, ...], page: Page) -> Iterator[tuple[tuple[int | slice, ...], Array]]:
    """Yield each square chunk of a 2-D plane as (its index into the Zarr array, its pixels).

    `plane_index` is the plane's index on the axes in front of Y and X.
    """
    for top, block in zip(count(0, _CHUNK_SIDE_PIXELS), regroup_rows(page.blocks, _CHUNK_SIDE_PIXELS)):
        for left in range(0, page.shape[1], _CHUNK_SIDE_PIXELS):
            columns = slice(left, left + _CHUNK_SIDE_PIXELS)
            yield (*plane_index, slice(top, top + _CHUNK_SIDE_PIXELS), columns), block[:, columns, 0]


def _store_chunk(array: Any, chunk: tuple[tuple[int | slice, ...], Array]) -> None:
    """Write a chunk, given as (index, pixels), into a Zarr array."""
    array[chunk[0]] = chunk[1]


def _make_ome_attributes(series: Layout) -> dict[str, Any]:
    """Return the attributes of an image's group: the input's finest level as the only level, and the channel names."""
    source_multiscale = series.native.multiscale
    multiscale = {
        key: source_multiscale[key]
        for key in ("version", "name", "axes", "coordinateTransformations")
        if key in source_multiscale
    }
    attributes: dict[str, Any] = {
        "multiscales": [multiscale | {"datasets": [source_multiscale["datasets"][0] | {"path": "0"}]}]
    }
    if any(series.channel_names):
        display = {"active": True, "color": "FFFFFF", "window": {"min": 0, "max": 255, "start": 0, "end": 255}}
        attributes["omero"] = {"channels": [display | {"label": name} for name in series.channel_names]}
    return attributes if series.native.zarr_format == 2 else {"ome": attributes | {"version": "0.5"}}
