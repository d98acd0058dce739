"""The outlines of labelled objects, as GeoJSON features for QuPath and GIS, and as ROIs for Fiji.

An outline follows the edges of the pixels, so filling it gives back exactly its object. A *ring* is a closed path: an
integer array of shape (corners, 2) that holds x and y, counted from the top left corner of the first pixel.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.images.maps import read_epsg_code
from entropy_cli.images.model import Frame, Layout, Metadata
from entropy_cli.measuring.properties import crop_objects

Polygon = list[Array]  # its outer ring, and then a ring for each hole

# The codes of the segments in ImageJ's composite shapes.
_MOVE_TO = 0  # begins a ring
_LINE_TO = 1  # goes on to the next corner
_CLOSE = 4  # returns to the ring's first corner

_MAX_INT16 = 2**15 - 1  # ImageJ stores a plain polygon's coordinates, and their number, in 16 bits
_WGS_84_EPSG_CODE = 4326  # GeoJSON's default coordinate system, which a file need not name


def trace_outlines(labels: Plane) -> Iterator[tuple[int, list[Polygon]]]:
    """Yield (label, polygons) for each object of a label image, in the order of the labels.

    Pixels that meet only at a corner go into different polygons, so that every polygon is valid in a GIS.
    """
    for label, top, left, mask in crop_objects([labels]):
        _, parts, boxes, _ = cv2.connectedComponentsWithStats(mask[0].astype(np.uint8), connectivity=4)
        polygons = []
        for part, (x, y, width, height, _) in enumerate(boxes[1:].tolist(), 1):
            rings = _trace_rings(parts[y : y + height, x : x + width] == part)
            polygons.append([ring + np.array([left + x, top + y]) for ring in rings])
        yield label, polygons


def _trace_rings(mask: Bools) -> Polygon:
    """Return the closed outlines of a 4-connected 2-D mask as arrays of (x, y) corners: the outer, then the holes'.

    Four pixels meet at each corner. The outline turns there once if an odd number of them are inside, and twice if two
    opposite ones are: a *crossing*. Along each row of corners, and each column, an edge runs from the first turn to the
    second, from the third to the fourth, and so on.
    """
    padded = np.zeros((mask.shape[0] + 2, mask.shape[1] + 2), bool)
    padded[1:-1, 1:-1] = mask
    top_left, top_right, bottom_left, bottom_right = padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]
    is_crossing = (top_left == bottom_right) & (top_right == bottom_left) & (top_left != top_right)
    rows, columns = np.nonzero((top_left ^ top_right ^ bottom_left ^ bottom_right) | is_crossing)
    turn_counts = 1 + is_crossing[rows, columns]
    rows, columns = rows.repeat(turn_counts), columns.repeat(turn_counts)
    # The turns are numbered along the rows, so a horizontal edge joins `turn` to `turn ^ 1`.
    turns = np.arange(len(rows))
    # At a crossing, each turn goes round a pixel that is outside. Then no ring touches itself.
    by_column = np.lexsort((np.where(top_left[rows, columns], -turns, turns), rows, columns))
    vertical_partners = np.empty_like(by_column)
    vertical_partners[by_column] = by_column[turns ^ 1]
    next_turns, is_visited, rings = vertical_partners.tolist(), [False] * len(rows), []
    corners = np.stack([columns, rows], axis=1)
    for turn in range(len(rows)):
        ring: list[int] = []
        while not is_visited[turn]:
            is_visited[turn] = is_visited[turn ^ 1] = True
            ring += turn, turn ^ 1
            turn = next_turns[turn ^ 1]
        if ring:
            rings.append(corners[ring])
    return rings


def find_outline_warnings(metadata: Metadata, outline_format: str) -> Iterator[RowWarning]:
    """Yield a warning for each reason why another program may misplace the outlines. The format is geojson or roi."""
    is_map = outline_format == "geojson" and metadata.geotags and metadata.affine
    if is_map and not read_epsg_code(metadata.geotags):
        advice = (
            "its map has no EPSG code, so a GIS will read the outlines' coordinates as degrees: "
            "assign the image's CRS to the outlines"
        )
        yield RowWarning("projection", advice)
    if metadata.orientation != 1 and not is_map:
        advice = f"its EXIF orientation {metadata.orientation} rotates or mirrors it, but Fiji ignores that tag"
        yield RowWarning("orientation", f"{advice}: the outlines fit only the upright image")


def make_geojson_header(frame: Frame) -> dict[str, Any]:
    """Return a GeoJSON feature collection without its "features" key. For a map, it names the coordinate system."""
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    code = read_epsg_code(frame.metadata.geotags) if frame.metadata.affine else None
    if code and code != _WGS_84_EPSG_CODE:
        collection["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
    return collection


def make_geojson_features(
    labels: Plane, frame: Frame, layout: Layout, frame_index: int, channel_name: str, has_several_channels: bool = False
) -> Iterator[dict[str, Any]]:
    """Yield a GeoJSON feature for each object of a frame: in pixels, as QuPath needs, or in a map's coordinates.

    `frame_index` and `channel_name` are the `frame` and `channel` of the objects' rows in objects.csv. With
    `has_several_channels`, each feature's name ends in the number of its channel.
    """
    # QuPath keeps only a feature's name, slice and time, so the scene and the channel go into the name.
    name_suffix = f"_s{frame.place['scene']}" if "scene" in frame.place else ""
    name_suffix += f"_c{frame.channel or 0}" if has_several_channels else ""
    affine = frame.metadata.affine if frame.metadata.geotags else None
    z, t = _get_slice_and_time(frame, layout)
    plane = {"plane": {"c": -1, "z": z or 0, "t": t or 0}} if z or t else {}

    def format_ring(ring: Array, is_hole: bool) -> list[list[float]]:
        """Return an outline's (x, y) corners as GeoJSON prescribes: closed, and anticlockwise unless it is a hole's.

        For a georeferenced image they are converted to the map's coordinates.
        """
        x, y = (ring - ring[0]).T
        is_anticlockwise = np.sum(x * np.roll(y, -1) - np.roll(x, -1) * y) > 0  # by the shoelace formula
        if affine:
            matrix, origin = np.array(affine)[:2, :2], np.array(affine)[:2, 3]
            ring = (ring - 0.5) @ matrix.T + origin  # the affine counts from the first pixel's centre
            is_anticlockwise = is_anticlockwise == (np.linalg.det(matrix) > 0)
        corners = ring.tolist()[:: -1 if is_anticlockwise == is_hole else 1]
        return [*corners, corners[0]]

    for label, polygons in trace_outlines(labels):
        parts = [[format_ring(ring, i > 0) for i, ring in enumerate(polygon)] for polygon in polygons]
        kind, coordinates = ("Polygon", parts[0]) if len(parts) == 1 else ("MultiPolygon", parts)
        properties = {"objectType": "annotation", "name": f"{label}{name_suffix}", "label": label}
        properties |= {"frame": frame_index, "channel": channel_name}
        geometry = {"type": kind, "coordinates": coordinates, **plane}
        yield {"type": "Feature", "geometry": geometry, "properties": properties}


def make_imagej_rois(labels: Plane, frame: Frame, layout: Layout, tie_to_channel: bool) -> Iterator[Any]:
    """Yield a `roifile.ImagejRoi` for each object of a frame, named by its label.

    Each is placed on the frame's slice and time in the input, whose `layout` this is. It shows on every channel, or
    with `tie_to_channel` only on the frame's.
    """
    from roifile import ROI_TYPE, ImagejRoi

    z, t = _get_slice_and_time(frame, layout)
    channel = frame.channel + 1 if tie_to_channel and frame.channel is not None else 0  # ImageJ counts from 1; 0 is all
    if (z is not None) + (t is not None) + layout.has_channels > 1:  # a hyperstack
        position = {"c_position": channel, "z_position": (z or 0) + 1, "t_position": (t or 0) + 1}
    else:
        position = {"position": channel if z is None and t is None else (z or t or 0) + 1}
    for label, polygons in trace_outlines(labels):
        rings = [ring for polygon in polygons for ring in polygon]
        corners = np.concatenate(rings)
        (left, top), (right, bottom) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
        box = {"left": left, "top": top, "right": right, "bottom": bottom}
        roi = ImagejRoi(name=str(label), **box, **position)  # type: ignore[arg-type]
        if len(rings) == 1 and max(right, bottom, len(corners)) <= _MAX_INT16:
            roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(corners)
            roi.integer_coordinates = (corners - (left, top)).astype(np.int32)
        else:
            path = np.concatenate(list(map(_encode_imagej_path, rings)), dtype=np.float32)
            roi.roitype, roi.multi_coordinates, roi.shape_roi_size = ROI_TYPE.RECT, path, len(path)
        yield roi


def _encode_imagej_path(ring: Array) -> Array:
    """Return an outline as a flat path for an ImageJ composite ROI: (code, x, y) per corner, and a closing code."""
    segments = np.column_stack([np.full(len(ring), _LINE_TO), ring])
    segments[0, 0] = _MOVE_TO
    return np.append(segments, _CLOSE)


def _get_slice_and_time(frame: Frame, layout: Layout) -> tuple[int | None, int | None]:
    """Return a frame's slice and time point, from 0, with None for an axis that the file does not have.

    Pages without a named axis count as slices, since Fiji opens them so.
    """
    z, t = frame.place.get("slice"), frame.place.get("time")
    is_plain_stack = z is None and t is None and layout.position_count > 1 and "scene" not in frame.place
    return (frame.index, None) if is_plain_stack else (z, t)
