"""The TIFF tags that carry over to outputs: resolution, calibration and georeferencing.

The names that OME, ImageJ and GDAL give to a TIFF's channels.

What microscopes' makers state in tags of their own: the size of a pixel, and the significant bits.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from html import unescape
from typing import Any

from entropy_cli.core.calibration import PixelSize, pixel_size, pixel_size_of_resolution
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.maps import GeoTags, map_affine, map_pixel_size
from entropy_cli.images.model import Metadata

GDAL_METADATA = 42112


class ChannelNames:
    def __init__(self, tiff: Any) -> None:
        self.by_series: list[list[str]] = []
        if tiff.is_ome and "Name=" in tiff.ome_metadata:
            series = _elements(tiff.ome_metadata, "Pixels")
            self.by_series = [[one.get("Name", "") for one in pixels.iterfind("{*}Channel")] for pixels in series]
        elif tiff.is_mmstack:
            self.by_series = [(tiff.micromanager_metadata or {}).get("Summary", {}).get("ChNames") or []]
        elif tiff.is_imagej:
            self.by_series = [_repeated_labels(tiff.imagej_metadata or {})]

    def __call__(self, series: int, tags: Any, count: int, among: list[int] | None) -> list[str]:
        """One for each of `count` channels, or none. In a set of files, they are `among` more."""
        names = self.by_series[min(series, len(self.by_series) - 1)] if self.by_series else []
        if not names and (bands := gdal_items(tags, "description")):
            names = [bands.get(band, "") for band in range(count)]
        if among and max(among) < len(names):
            names = [names[at] for at in among]
        return [name.strip() for name in names] if len(names) == count and any(names) else []


def gdal_items(tags: Any, role: str) -> dict[int, str]:
    """By band."""
    text = tags.valueof(GDAL_METADATA)
    items = (one for one in _elements(text, "Item") if one.get("role") == role) if isinstance(text, str) else ()
    return {int(one.get("sample", 0)): one.text or "" for one in items}


def _repeated_labels(described: dict[str, Any]) -> list[str]:
    """ImageJ labels each plane. The labels name the channels if they are the same at every position."""
    labels, count = described.get("Labels", []), described.get("channels", 1)
    lines = [str(label).partition("\n")[0] for label in ([labels] if isinstance(labels, str) else labels)]
    names = lines[:count]
    return names if all(line == names[at % count] for at, line in enumerate(lines)) else []


def _elements(xml: str, tag: str) -> Iterator[Any]:
    from xml.etree import ElementTree

    with suppress(ElementTree.ParseError):  # the pixels are still good without names
        yield from ElementTree.fromstring(xml).iterfind(f".//{{*}}{tag}")


_MICRO_MANAGER, _HIGHEST_SAMPLE, _XMP = 51123, 281, 700
_ZEISS_UNITS = {"pm": 1e-6, "nm": 1e-3, "µm": 1, "um": 1, "mm": 1e3}


def microns_of(tiff: Any) -> list[Any]:
    """Across, down and from slice to slice; None where it is not stated."""
    first = tiff.pages[0]
    if tiff.is_lsm:
        return _microns(*(tiff.lsm_metadata.get(f"VoxelSize{axis}") for axis in "XYZ"))
    if tiff.is_fei and (scan := (tiff.fei_metadata or {}).get("Scan")):
        return _microns(scan.get("PixelWidth"), scan.get("PixelHeight"))
    if tiff.is_sem and len(stated := (tiff.sem_metadata or {}).get("ap_image_pixel_size", ())) == 3:
        return _microns(stated[1], stated[1], scale=_ZEISS_UNITS.get(stated[2], 0))
    aperio = re.search(r"\|MPP = ([\d.]+)", first.description)
    ventana = tiff.is_bif and re.search(r"""ScanRes=["']([\d.]+)""", str(first.tags.valueof(_XMP)))
    found = aperio or ventana
    return 2 * [found[1] if found else _micro_manager(tiff).get("PixelSizeUm")]


def ome_pixels(tiff: Any) -> list[str]:
    """The opening tag of each series' `Pixels` element."""
    return re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", tiff.ome_metadata) if tiff.is_ome else []


def significant_bits(tiff: Any) -> list[int | None]:
    """By series; the last stands for any further ones."""
    stated = [re.search(r"""SignificantBits=["'](\d+)""", pixels) for pixels in ome_pixels(tiff)]
    if any(stated):
        return [int(one[1]) if one else None for one in stated]
    if str(bits := _micro_manager(tiff).get("BitDepth")).isdigit():
        return [int(str(bits))]
    highest = tiff.pages[0].tags.valueof(_HIGHEST_SAMPLE)  # which may also be the brightest pixel, or a stale 255
    highest = max(highest) if isinstance(highest, tuple) else highest
    return [next((bits for bits in (10, 12, 14) if highest == 2**bits - 1), None)]


def _microns(*lengths: Any, scale: float = 1e6) -> list[Any]:
    return [float(f"{length * scale:.12g}") if isinstance(length, int | float) else None for length in lengths]


def _micro_manager(tiff: Any) -> dict[str, Any]:
    described = tiff.pages[0].tags.valueof(_MICRO_MANAGER) if tiff.is_micromanager else None
    return described if isinstance(described, dict) else {}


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
