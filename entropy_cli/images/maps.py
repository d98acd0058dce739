"""The georeferencing of a GeoTIFF: where its pixels lie, their size, and whether its projection preserves areas.

*Geotags* are the TIFF tags that hold this. Among them is a directory of *geokeys*, which name the projection and unit.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

from entropy_cli.core.calibration import PixelSize, make_pixel_size
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Affine

GeoTags = tuple[tuple[int, int, int, Any], ...]  # each as (code, type, count, value)

# Tags, from the GeoTIFF standard.
_PIXEL_SCALE_TAG = 33550
_TIE_POINTS_TAG = 33922
_TRANSFORMATION_TAG = 34264
_KEY_DIRECTORY_TAG = 34735

# Geokeys, and values that they take.
_RASTER_TYPE_KEY = 1025
_GEOGRAPHIC_SYSTEM_KEY = 2048
_PROJECTED_SYSTEM_KEY = 3072
_PROJECTION_METHOD_KEY = 3075
_LINEAR_UNIT_KEY = 3076
_PIXEL_IS_POINT = 2  # the raster type in which coordinates refer to a pixel's centre, and not to its corner
_USER_DEFINED = 32767  # in place of an EPSG code
_METRES_PER_UNIT = {9001: 1, 9002: 0.3048, 9003: 1200 / 3937}  # the metre, the foot and the US survey foot
_AREA_PRESERVING_METHODS = (1, 10, 11, 24, 28)  # transverse Mercator, within its zone, and the equal-area methods

_AREA_TOLERANCE = 0.01  # the fraction by which areas on the map may be off without a warning
_ADVICE = "reproject it to UTM or an equal-area projection, or give the size on the ground with --pixel-size"


def read_map_affine(geotags: GeoTags) -> Affine | None:
    """Return the 3 x 4 matrix from (column, row, slice, 1) to the map coordinates of that pixel's centre.

    Returns None for a raster that has only control points, or no georeferencing.
    """
    tags = {code: value for code, _, _, value in geotags}
    if len(matrix := _get_numbers(tags.get(_TRANSFORMATION_TAG))) == 16:
        rows = [(matrix[0], matrix[1], matrix[3]), (matrix[4], matrix[5], matrix[7])]
    elif (
        len(scale := _get_numbers(tags.get(_PIXEL_SCALE_TAG))) > 1
        and len(tie := _get_numbers(tags.get(_TIE_POINTS_TAG))) == 6
    ):
        rows = [(scale[0], 0, tie[3] - tie[0] * scale[0]), (0, -scale[1], tie[4] + tie[1] * scale[1])]
    else:
        return None
    centre = 0 if _read_geokeys(geotags).get(_RASTER_TYPE_KEY) == _PIXEL_IS_POINT else 0.5
    return (*((across, down, 0, start + centre * (across + down)) for across, down, start in rows), (0, 0, 1, 0))


def read_map_pixel_size(geotags: GeoTags) -> PixelSize | None:
    """Return a pixel's size in metres, however the raster is rotated, or None if the map's unit is no known length."""
    metres_per_unit = _find_metres_per_unit(geotags) if geotags else None
    if not metres_per_unit:
        return None
    if affine := read_map_affine(geotags):
        (east_by_column, east_by_row, *_), (north_by_column, north_by_row, *_), _ = affine
        across = math.hypot(east_by_column, north_by_column)
        # At right angles to the rows, so that a sheared pixel keeps its area.
        down = abs(east_by_column * north_by_row - east_by_row * north_by_column) / (across or 1)
    else:
        across, down, *_ = (*_get_numbers(next((tag[3] for tag in geotags if tag[0] == _PIXEL_SCALE_TAG), None)), 0, 0)
    return make_pixel_size(*((float(f"{abs(side) * metres_per_unit:.14g}"), "m") for side in (across, down)))


@lru_cache(maxsize=1)
def _find_metres_per_unit(geotags: GeoTags) -> float | None:
    """Return the length of the map's unit in metres, or None if it is unknown or the map is in degrees.

    Since GeoTIFF 1.1, a file may leave the unit to its EPSG code, which is then looked up.
    """
    keys = _read_geokeys(geotags)
    if _LINEAR_UNIT_KEY in keys:
        return _METRES_PER_UNIT.get(keys[_LINEAR_UNIT_KEY])
    if keys.get(_PROJECTED_SYSTEM_KEY, _USER_DEFINED) == _USER_DEFINED:
        return None
    import pyproj

    try:
        system = pyproj.CRS.from_epsg(keys[_PROJECTED_SYSTEM_KEY])
    except pyproj.exceptions.ProjError:
        return None
    return system.axis_info[0].unit_conversion_factor if system.is_projected else None


def read_epsg_code(geotags: GeoTags) -> int | None:
    """Return the EPSG code of the map's coordinate system, or None if that is missing or user-defined."""
    keys = _read_geokeys(geotags)
    code = keys.get(_PROJECTED_SYSTEM_KEY) or (
        None if _PROJECTION_METHOD_KEY in keys else keys.get(_GEOGRAPHIC_SYSTEM_KEY)
    )
    return None if code == _USER_DEFINED else code


@lru_cache(maxsize=1)
def warn_of_area_distortion(geotags: GeoTags, shape: tuple[int, int]) -> tuple[RowWarning, ...]:
    """Return a tuple with a warning if areas on the map differ, or may differ, from those on the ground; otherwise ().

    They are compared at the middle and the corners of a raster of that shape.
    """
    affine, code = read_map_affine(geotags), read_epsg_code(geotags)
    method = _read_geokeys(geotags).get(_PROJECTION_METHOD_KEY)
    may_distort = (RowWarning("projection", f"its projection may distort areas; if so, {_ADVICE}"),)
    if not (affine and code):
        return () if method is None or method in _AREA_PRESERVING_METHODS else may_distort
    import pyproj

    try:
        system = pyproj.CRS.from_epsg(code)
        to_degrees = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        return may_distort
    earth, height, width = pyproj.Geod(ellps="WGS84"), *shape

    def measure_area_ratio(column: float, row: float) -> float:
        """Return the area on the map divided by the area on the ground, for a small square at that pixel."""
        x, y = (across * column + down * row + start for across, down, _, start in affine[:2])
        side = 100  # in the map's units
        corners = to_degrees.transform([x, x + side, x + side, x], [y, y, y + side, y + side])
        map_area = (side * (_find_metres_per_unit(geotags) or 1)) ** 2
        ground_area = abs(earth.polygon_area_perimeter(*corners)[0])
        return map_area / (ground_area or math.nan)

    points = ((width / 2, height / 2), (0, 0), (width, 0), (0, height), (width, height))
    ratios = [ratio for point in points if math.isfinite(ratio := measure_area_ratio(*point))]
    worst = max(ratios, key=lambda ratio: abs(ratio - 1), default=1)
    if abs(worst - 1) <= _AREA_TOLERANCE:
        return ()
    return (
        RowWarning("projection", f"in {system.name}, its areas are {worst:.3g} times those on the ground; {_ADVICE}"),
    )


def _read_geokeys(geotags: GeoTags) -> dict[int, int]:
    """Return the codes in a GeoTIFF's key directory, such as its projection and unit, by the number of their key.

    Keys whose values lie in other tags are omitted.
    """
    # After a header of four numbers, each entry is: key, the tag that holds the value or 0, count, value.
    directory = next((_get_numbers(value) for code, _, _, value in geotags if code == _KEY_DIRECTORY_TAG), ())
    return {directory[i]: directory[i + 3] for i in range(4, len(directory) - 3, 4) if directory[i + 1] == 0}


def _get_numbers(value: Any) -> tuple[Any, ...]:
    """Return a tag's value if it is a tuple, and () for a missing or malformed tag."""
    return value if isinstance(value, tuple) else ()
