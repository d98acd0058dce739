"""Outlines as other programs take them: GeoJSON features for QuPath and GIS, and ROIs for Fiji.

Outlines along the pixels' edges, so that drawing one gives back exactly its object.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.images.maps import epsg_code
from entropy_cli.images.model import Frame, Layout, Metadata
from entropy_cli.measuring.properties import cutouts

Polygon = list[Array]  # its outer ring and then its holes, each of corners as x and y, from the first pixel's top left


def outlines(labels: Plane) -> Iterator[tuple[int, list[Polygon]]]:
    """Each label with its polygons. Pixels that meet only at a corner are in different ones, so that all are valid."""
    for label, top, left, pixels in cutouts([labels]):
        _, parts, boxes, _ = cv2.connectedComponentsWithStats(pixels[0].astype(np.uint8), connectivity=4)
        polygons = []
        for part, (x, y, width, height, _) in enumerate(boxes[1:].tolist(), 1):
            rings = _rings(parts[y : y + height, x : x + width] == part)
            polygons.append([ring + np.array([left + x, top + y]) for ring in rings])
        yield label, polygons


def _rings(part: Bools) -> Polygon:
    """Of pixels that hang together by their sides.

    An outline turns where one or three of four pixels are inside, and twice where two opposite ones are. Along each row
    and each column, an edge runs from the first turn to the second, from the third to the fourth, and so on.
    """
    around = np.zeros((part.shape[0] + 2, part.shape[1] + 2), bool)
    around[1:-1, 1:-1] = part
    first, second, third, fourth = around[:-1, :-1], around[:-1, 1:], around[1:, :-1], around[1:, 1:]
    is_crossing = (first == fourth) & (second == third) & (first != second)
    rows, columns = np.nonzero((first ^ second ^ third ^ fourth) | is_crossing)
    turns = 1 + is_crossing[rows, columns]
    rows, columns = rows.repeat(turns), columns.repeat(turns)
    # At a crossing, each turn goes round a pixel that is outside. Then no ring touches itself.
    along_rows = np.arange(len(rows))
    by_column = np.lexsort((np.where(first[rows, columns], -along_rows, along_rows), rows, columns))
    above_or_below = np.empty_like(by_column)
    above_or_below[by_column] = by_column[along_rows ^ 1]
    following, seen, rings = above_or_below.tolist(), [False] * len(rows), []
    corners = np.stack([columns, rows], axis=1)
    for at in range(len(rows)):
        ring: list[int] = []
        while not seen[at]:
            seen[at] = seen[at ^ 1] = True
            ring += at, at ^ 1
            at = following[at ^ 1]
        if ring:
            rings.append(corners[ring])
    return rings


_MOVE_TO, _LINE_TO, _CLOSE = 0, 1, 4  # the steps of ImageJ's composite shapes
_LARGEST_SHORT = 2**15 - 1  # a plain polygon's coordinates have 16 bits
_WGS_84 = 4326  # GeoJSON's own system


def collection_for(frame: Frame) -> dict[str, Any]:
    """All of a feature collection but its features."""
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    code = epsg_code(frame.metadata.geotags) if frame.metadata.affine else None
    if code and code != _WGS_84:
        collection["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
    return collection


def doubt_outlines(metadata: Metadata, kind: str) -> Iterator[RowWarning]:
    """Why another program may show them in the wrong place."""
    is_map = kind == "geojson" and metadata.geotags and metadata.affine
    if is_map and not epsg_code(metadata.geotags):
        advice = "its map has no EPSG code, so a GIS takes its outlines for degrees: assign them the image's own CRS"
        yield RowWarning("projection", advice)
    if metadata.orientation != 1 and not is_map:
        advice = f"its EXIF orientation {metadata.orientation} turns it, and Fiji ignores that"
        yield RowWarning("orientation", f"{advice}: the outlines fit only the upright image")


def features(
    labels: Plane, frame: Frame, layout: Layout, row_frame: int, channel: str, of_each_channel: bool = False
) -> Iterator[dict[str, Any]]:
    """In pixels, as QuPath needs them; or in a map's coordinates. `row_frame` is the `frame` of the objects' rows."""
    # QuPath keeps only a feature's name, slice and time.
    ending = f"_s{frame.place['scene']}" if "scene" in frame.place else ""
    ending += f"_c{frame.channel or 0}" if of_each_channel else ""
    affine = frame.metadata.affine if frame.metadata.geotags else None
    z, t = _slice_and_time(frame, layout)
    plane = {"plane": {"c": -1, "z": z or 0, "t": t or 0}} if z or t else {}

    def closed(ring: Array, is_hole: bool) -> list[list[float]]:
        x, y = (ring - ring[0]).T
        runs_anticlockwise = np.sum(x * np.roll(y, -1) - np.roll(x, -1) * y) > 0
        if affine:
            steps, start = np.array(affine)[:2, :2], np.array(affine)[:2, 3]
            ring, runs_anticlockwise = (ring - 0.5) @ steps.T + start, runs_anticlockwise == (np.linalg.det(steps) > 0)
        corners = ring.tolist()[:: -1 if runs_anticlockwise == is_hole else 1]  # as GeoJSON prescribes
        return [*corners, corners[0]]

    for label, polygons in outlines(labels):
        parts = [[closed(ring, at > 0) for at, ring in enumerate(polygon)] for polygon in polygons]
        kind, coordinates = ("Polygon", parts[0]) if len(parts) == 1 else ("MultiPolygon", parts)
        named = {"objectType": "annotation", "name": f"{label}{ending}", "label": label}
        named |= {"frame": row_frame, "channel": channel}
        yield {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates, **plane}, "properties": named}


def rois(labels: Plane, frame: Frame, layout: Layout, on_its_channel: bool) -> Iterator[Any]:
    """Each is placed on its slice of the input, whose `layout` this is; and on every channel, unless told."""
    from roifile import ROI_TYPE, ImagejRoi

    z, t = _slice_and_time(frame, layout)
    channel = frame.channel + 1 if on_its_channel and frame.channel is not None else 0
    if (z is not None) + (t is not None) + layout.has_channels > 1:
        place = {"c_position": channel, "z_position": (z or 0) + 1, "t_position": (t or 0) + 1}
    else:
        place = {"position": channel if z is None and t is None else (z or t or 0) + 1}
    for label, polygons in outlines(labels):
        rings = [ring for polygon in polygons for ring in polygon]
        corners = np.concatenate(rings)
        (left, top), (right, bottom) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
        roi = ImagejRoi(name=str(label), left=left, top=top, right=right, bottom=bottom, **place)  # type: ignore[arg-type]
        if len(rings) == 1 and max(right, bottom, len(corners)) <= _LARGEST_SHORT:
            roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(corners)
            roi.integer_coordinates = (corners - (left, top)).astype(np.int32)
        else:
            path = np.concatenate(list(map(_path, rings)), dtype=np.float32)
            roi.roitype, roi.multi_coordinates, roi.shape_roi_size = ROI_TYPE.RECT, path, len(path)
        yield roi


def _path(ring: Array) -> Array:
    steps = np.column_stack([np.full(len(ring), _LINE_TO), ring])
    steps[0, 0] = _MOVE_TO
    return np.append(steps, _CLOSE)


def _slice_and_time(frame: Frame, layout: Layout) -> tuple[int | None, int | None]:
    """Pages without a named axis are slices, as Fiji opens them."""
    z, t = frame.place.get("slice"), frame.place.get("time")
    is_plain_stack = z is None and t is None and layout.position_count > 1 and "scene" not in frame.place
    return (frame.index, None) if is_plain_stack else (z, t)
