"""The TIFF tags that carry over to outputs: resolution, calibration and georeferencing."""

from __future__ import annotations

import re
from html import unescape
from typing import Any

from entropy_cli.core.calibration import PixelSize, pixel_size, pixel_size_of_resolution
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.maps import GeoTags, map_affine, map_pixel_size
from entropy_cli.images.model import Metadata
from entropy_cli.images.readers.tiff.makers import microns_of, ome_pixels

_GEOTAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_ASCII = 2
_IMAGEJ_KEYS = ("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps", "xorigin", "yorigin", "zorigin")
_OME_ATTRIBUTE = re.compile(r"""\s((?:PhysicalSize[XYZ]|TimeIncrement)(?:Unit)?)=["']([^"']*)["']""")
_PER_INCH = {"inch": 1, "cm": 2.54, "mm": 25.4, "nm": 25.4e6} | dict.fromkeys(
    ("um", "µm", "\\u00b5m", "micron", "microns"), 25400
)
_ASSUMED_STEP = RowWarning(
    "calibration", "it states no distance between slices, so 1 is assumed, as in ImageJ; --pixel-size X,Y,Z gives it"
)
_TIFF_UNITS = {2: "inch", 3: "cm"}


def calibrations(tiff: Any) -> tuple[str, list[dict[str, Any]]]:
    """The file's flavour, and each series' pixel size and spacing in that flavour's terms."""
    if tiff.is_ome:
        series = map(_OME_ATTRIBUTE.findall, ome_pixels(tiff))
        found = [{key: unescape(text) if key.endswith("Unit") else float(text) for key, text in one} for one in series]
        return "ome", found or [{}]
    if tiff.is_imagej:
        described = tiff.imagej_metadata or {}
        return "imagej", [{key: described[key] for key in _IMAGEJ_KEYS if key in described}]
    size = pixel_size(*((length, "um") for length in microns_of(tiff)))
    return ("ome", [size.as_ome()]) if size else ("", [{}])


def metadata(tags: Any, calibrated: dict[str, Any]) -> Metadata:
    geotags = tuple(
        (code, int(tag.dtype), 0 if tag.dtype == _ASCII else tag.count, _writable(tag.value))
        for code in _GEOTAGS
        if (tag := tags.get(code)) is not None
    )
    across, down, unit = tags.valueof(282), tags.valueof(283), int(tags.valueof(296, 2))
    if not all(isinstance(value, tuple) and len(value) == 2 and min(value) > 0 for value in (across, down)) or unit > 3:
        across = down = None
    if across and unit == 1 and across[0] == across[1] and down[0] == down[1] and "unit" not in calibrated:
        across = down = None  # what writers put when they know of none
    per_inch = _PER_INCH.get(_TIFF_UNITS.get(unit) or str(calibrated.get("unit")).lower())
    dpi = (across[0] / across[1] * per_inch, down[0] / down[1] * per_inch) if across and per_inch else None
    size = _pixel_size(geotags, calibrated, across, down)
    if dpi and not size:
        size = pixel_size_of_resolution(dpi, is_metric=_TIFF_UNITS.get(unit) == "cm")
    if size and "PhysicalSizeX" in calibrated:
        dpi = size.dpi or dpi
    # ImageJ leaves out a spacing of 1, and so does ignorance.
    is_assumed = size and size.z and size.x != 1 and "unit" in calibrated and "spacing" not in calibrated
    stored, doubts = (across, down, max(1, unit)) if across else None, (_ASSUMED_STEP,) if is_assumed else ()
    return Metadata(dpi, stored, geotags, size, affine=map_affine(geotags), step_doubts=doubts)


def _pixel_size(geotags: GeoTags, calibrated: dict[str, Any], across: Any, down: Any) -> PixelSize | None:
    """As OME, ImageJ or GeoTIFF state it."""
    if "PhysicalSizeX" in calibrated:
        names = (f"PhysicalSize{axis}" for axis in "XYZ")
        return pixel_size(*((calibrated.get(name), calibrated.get(f"{name}Unit", "um")) for name in names))
    if "unit" in calibrated and across:
        unit, x, y = str(calibrated["unit"]), across[1] / across[0], down[1] / down[0]
        z = calibrated.get("spacing", 1)
        return pixel_size((x, unit), (y, str(calibrated.get("yunit", unit))), (z, str(calibrated.get("zunit", unit))))
    return map_pixel_size(geotags)


def _writable(value: Any) -> Any:
    return value.encode() if isinstance(value, str) else value
