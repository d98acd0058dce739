"""The TIFF tags that carry over to outputs: resolution, calibration and georeferencing."""

from __future__ import annotations

import re
from typing import Any

from entropy_cli.images.model import Metadata

_GEOTAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_ASCII = 2
_IMAGEJ_KEYS = ("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps", "xorigin", "yorigin", "zorigin")
_OME_ATTRIBUTE = re.compile(r"""\s((?:PhysicalSize[XYZ]|TimeIncrement)(?:Unit)?)=["']([^"']*)["']""")
_PER_INCH = {"inch": 1, "cm": 2.54, "mm": 25.4, "nm": 25.4e6} | dict.fromkeys(
    ("um", "µm", "\\u00b5m", "micron", "microns"), 25400
)
_TIFF_UNITS = {2: "inch", 3: "cm"}


def calibration(tiff: Any) -> tuple[str, dict[str, Any]]:
    """The file's flavour, and its pixel size and spacing in that flavour's terms."""
    if tiff.is_ome:
        pixels = re.search(r"<(?:\w+:)?Pixels\s[^>]*>", tiff.ome_metadata)
        found = _OME_ATTRIBUTE.findall(pixels[0]) if pixels else []
        return "ome", {key: value if key.endswith("Unit") else float(value) for key, value in found}
    if tiff.is_imagej:
        described = tiff.imagej_metadata or {}
        return "imagej", {key: described[key] for key in _IMAGEJ_KEYS if key in described}
    return "", {}


def metadata(tags: Any, calibrated: dict[str, Any]) -> Metadata:
    geotags = tuple(
        (code, int(tag.dtype), 0 if tag.dtype == _ASCII else tag.count, _writable(tag.value))
        for code in _GEOTAGS
        if (tag := tags.get(code)) is not None
    )
    across, down, unit = tags.valueof(282), tags.valueof(283), int(tags.valueof(296, 2))
    if not all(isinstance(value, tuple) and len(value) == 2 and min(value) > 0 for value in (across, down)) or unit > 3:
        across = down = None
    per_inch = _PER_INCH.get(_TIFF_UNITS.get(unit) or str(calibrated.get("unit")).lower())
    dpi = (across[0] / across[1] * per_inch, down[0] / down[1] * per_inch) if across and per_inch else None
    sizes: list[tuple[Any, str]] = [
        (calibrated.get(f"PhysicalSize{axis}"), calibrated.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "XY"
    ]
    if all(size and name in _PER_INCH for size, name in sizes):
        dpi = _PER_INCH[sizes[0][1]] / sizes[0][0], _PER_INCH[sizes[1][1]] / sizes[1][0]
    return Metadata(dpi, (across, down, max(1, unit)) if across else None, geotags)


def _writable(value: Any) -> Any:
    return value.encode() if isinstance(value, str) else value
