"""Where a GeoTIFF's pixels lie, and whether its projection keeps their areas."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

from entropy_cli.core.calibration import PixelSize, pixel_size
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.model import Affine

GeoTags = tuple[tuple[int, int, int, Any], ...]

_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS = 33550, 33922, 34264, 34735
_RASTER_TYPE, _GEOGRAPHIC, _PROJECTED, _PROJECTION_METHOD = 1025, 2048, 3072, 3075
_LINEAR_UNIT, _METRES = 3076, {9001: 1, 9002: 0.3048, 9003: 1200 / 3937}  # the metre, the foot and the US survey foot
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767
_KEEP_AREAS = (1, 10, 11, 24, 28)  # transverse Mercator, within its zone, and the equal-area methods
_TOLERANCE = 0.01
_CURE = "reproject it to UTM or an equal-area projection, or give the size on the ground with --pixel-size"


def map_affine(geotags: GeoTags) -> Affine | None:
    """As in `Metadata`. None for a raster that has only control points."""
    tags = {code: value for code, _, _, value in geotags}
    if len(matrix := _numbers(tags.get(_TRANSFORMATION))) == 16:
        rows = [(matrix[0], matrix[1], matrix[3]), (matrix[4], matrix[5], matrix[7])]
    elif len(scale := _numbers(tags.get(_SCALE))) > 1 and len(tie := _numbers(tags.get(_TIE_POINTS))) == 6:
        rows = [(scale[0], 0, tie[3] - tie[0] * scale[0]), (0, -scale[1], tie[4] + tie[1] * scale[1])]
    else:
        return None
    centre = 0 if _keys(geotags).get(_RASTER_TYPE) == _PIXEL_IS_POINT else 0.5
    return (*((across, down, 0, start + centre * (across + down)) for across, down, start in rows), (0, 0, 1, 0))


def map_pixel_size(geotags: GeoTags) -> PixelSize | None:
    """In metres, however the raster is turned. None for a map in degrees."""
    metres = _metres_per_unit(geotags) if geotags else None
    if not metres:
        return None
    if affine := map_affine(geotags):
        (east_by_column, east_by_row, *_), (north_by_column, north_by_row, *_), _ = affine
        across = math.hypot(east_by_column, north_by_column)
        # At right angles to the rows, so that a sheared pixel keeps its area.
        down = abs(east_by_column * north_by_row - east_by_row * north_by_column) / (across or 1)
    else:
        across, down, *_ = (*_numbers(next((tag[3] for tag in geotags if tag[0] == _SCALE), None)), 0, 0)
    return pixel_size(*((float(f"{abs(side) * metres:.14g}"), "m") for side in (across, down)))


@lru_cache(maxsize=1)
def _metres_per_unit(geotags: GeoTags) -> float | None:
    """Since GeoTIFF 1.1, a file may leave the unit to its EPSG code."""
    keys = _keys(geotags)
    if _LINEAR_UNIT in keys:
        return _METRES.get(keys[_LINEAR_UNIT])
    if keys.get(_PROJECTED, _USER_DEFINED) == _USER_DEFINED:
        return None
    import pyproj

    try:
        system = pyproj.CRS.from_epsg(keys[_PROJECTED])
    except pyproj.exceptions.ProjError:
        return None
    return system.axis_info[0].unit_conversion_factor if system.is_projected else None


def epsg_code(geotags: GeoTags) -> int | None:
    keys = _keys(geotags)
    code = keys.get(_PROJECTED) or (None if _PROJECTION_METHOD in keys else keys.get(_GEOGRAPHIC))
    return None if code == _USER_DEFINED else code


@lru_cache(maxsize=1)
def distortion(geotags: GeoTags, shape: tuple[int, int]) -> tuple[RowWarning, ...]:
    """A warning if a pixel's area on the map is not its area on the ground, at the middle or at a corner."""
    affine, code, method = map_affine(geotags), epsg_code(geotags), _keys(geotags).get(_PROJECTION_METHOD)
    unknown = (RowWarning("projection", f"its projection may distort areas; if so, {_CURE}"),)
    if not (affine and code):
        return () if method is None or method in _KEEP_AREAS else unknown
    import pyproj

    try:
        system = pyproj.CRS.from_epsg(code)
        to_degrees = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        return unknown
    earth, height, width = pyproj.Geod(ellps="WGS84"), *shape

    def enlargement(column: float, row: float) -> float:
        x, y = (across * column + down * row + start for across, down, _, start in affine[:2])
        side = 100  # in the map's units
        corners = to_degrees.transform([x, x + side, x + side, x], [y, y, y + side, y + side])
        return (side * (_metres_per_unit(geotags) or 1)) ** 2 / (
            abs(earth.polygon_area_perimeter(*corners)[0]) or math.nan
        )

    places = ((width / 2, height / 2), (0, 0), (width, 0), (0, height), (width, height))
    factors = [factor for place in places if math.isfinite(factor := enlargement(*place))]
    worst = max(factors, key=lambda factor: abs(factor - 1), default=1)
    if abs(worst - 1) <= _TOLERANCE:
        return ()
    return (
        RowWarning("projection", f"in {system.name}, its areas are {worst:.3g} times those on the ground; {_CURE}"),
    )


def _keys(geotags: GeoTags) -> dict[int, int]:
    """Those whose values are codes."""
    listed = next((_numbers(value) for code, _, _, value in geotags if code == _KEYS), ())
    return {listed[at]: listed[at + 3] for at in range(4, len(listed) - 3, 4) if listed[at + 1] == 0}


def _numbers(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else ()
