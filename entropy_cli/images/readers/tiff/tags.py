"""Reading of a TIFF's metadata: resolution, calibration, georeferencing, significant bits and channel names.

They come from the standard tags, from the descriptions that OME, ImageJ and GDAL write, and from the private tags of
microscopes' makers. Throughout, `tiff` is a `tifffile.TiffFile`, and `tags` are the tags of a page.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from html import unescape
from typing import Any

from entropy_cli.core.calibration import PixelSize, infer_pixel_size_from_dpi, make_pixel_size
from entropy_cli.core.errors import RowWarning
from entropy_cli.images.maps import GeoTags, read_map_affine, read_map_pixel_size
from entropy_cli.images.model import Metadata

_MAX_SAMPLE_VALUE_TAG = 281
_X_RESOLUTION_TAG = 282
_Y_RESOLUTION_TAG = 283
_RESOLUTION_UNIT_TAG = 296
_XMP_TAG = 700
GDAL_METADATA_TAG = 42112
_MICRO_MANAGER_TAG = 51123
_GEOTAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)  # GeoTIFF's six tags, and the RPC camera model
_ASCII_TYPE = 2  # the type of a tag that holds text

_RESOLUTION_UNITS = {2: "inch", 3: "cm"}  # by the value of the ResolutionUnit tag, where 1 is no unit
_UNITS_PER_INCH = {"inch": 1, "cm": 2.54, "mm": 25.4, "nm": 25.4e6} | dict.fromkeys(
    ("um", "µm", "\\u00b5m", "micron", "microns"), 25400
)
_MICRONS_PER_ZEISS_UNIT = {"pm": 1e-6, "nm": 1e-3, "µm": 1, "um": 1, "mm": 1e3}  # as its electron microscopes name them

# The parts of ImageJ's and OME's descriptions that carry over to outputs.
_IMAGEJ_KEYS = ("unit", "yunit", "zunit", "tunit", "spacing", "finterval", "fps", "xorigin", "yorigin", "zorigin")
_OME_ATTRIBUTE = re.compile(r"""\s((?:PhysicalSize[XYZ]|TimeIncrement)(?:Unit)?)=["']([^"']*)["']""")

_ASSUMED_STEP_WARNING = RowWarning(
    "calibration",
    "it states no distance between slices, so 1 is assumed, as in ImageJ; give the distance with --pixel-size X,Y,Z",
)


def read_calibrations(tiff: Any) -> tuple[str, list[dict[str, Any]]]:
    """Return a TIFF's kind of metadata ("ome", "imagej" or ""), and each series' pixel size and time step in its keys.

    A pixel size from a maker's private tags is given in OME's terms. The list is never empty.
    """
    if tiff.is_ome:
        calibrations = [
            {key: unescape(text) if key.endswith("Unit") else float(text) for key, text in attributes}
            for attributes in map(_OME_ATTRIBUTE.findall, _find_ome_pixels_tags(tiff))
        ]
        return "ome", calibrations or [{}]
    if tiff.is_imagej:
        description = tiff.imagej_metadata or {}
        return "imagej", [{key: description[key] for key in _IMAGEJ_KEYS if key in description}]
    size = make_pixel_size(*((length, "um") for length in _read_maker_pixel_size(tiff)))
    return ("ome", [size.as_ome()]) if size else ("", [{}])


def read_page_metadata(tags: Any, calibration: dict[str, Any]) -> Metadata:
    """Return a page's resolution, pixel size and georeferencing, from its tags and its series' calibration."""
    geotags = tuple(
        (code, int(tag.dtype), 0 if tag.dtype == _ASCII_TYPE else tag.count, _encode_if_text(tag.value))
        for code in _GEOTAGS
        if (tag := tags.get(code)) is not None
    )
    # Each resolution is in pixels per unit, as (numerator, denominator).
    across, down = tags.valueof(_X_RESOLUTION_TAG), tags.valueof(_Y_RESOLUTION_TAG)
    unit = int(tags.valueof(_RESOLUTION_UNIT_TAG, 2))
    if not all(isinstance(value, tuple) and len(value) == 2 and min(value) > 0 for value in (across, down)) or unit > 3:
        across = down = None
    if across and unit == 1 and across[0] == across[1] and down[0] == down[1] and "unit" not in calibration:
        across = down = None  # writers put 1 without a unit when they know of no resolution
    per_inch = _UNITS_PER_INCH.get(_RESOLUTION_UNITS.get(unit) or str(calibration.get("unit")).lower())
    dpi = (across[0] / across[1] * per_inch, down[0] / down[1] * per_inch) if across and per_inch else None
    size = _read_stated_pixel_size(geotags, calibration, across, down)
    if dpi and not size:
        size = infer_pixel_size_from_dpi(dpi, is_metric=_RESOLUTION_UNITS.get(unit) == "cm")
    if size and "PhysicalSizeX" in calibration:
        dpi = size.dpi or dpi
    # ImageJ omits a spacing of 1, and so does a writer that does not know the spacing.
    is_step_assumed = size and size.z and size.x != 1 and "unit" in calibration and "spacing" not in calibration
    resolution = (across, down, max(1, unit)) if across else None
    warnings = (_ASSUMED_STEP_WARNING,) if is_step_assumed else ()
    return Metadata(dpi, resolution, geotags, size, affine=read_map_affine(geotags), step_doubts=warnings)


def _read_stated_pixel_size(geotags: GeoTags, calibration: dict[str, Any], across: Any, down: Any) -> PixelSize | None:
    """Return the pixel size that OME, ImageJ or GeoTIFF states, in that order of preference, or None.

    `across` and `down` are the resolution tags' (numerator, denominator), or None. ImageJ keeps its pixel size there.
    """
    if "PhysicalSizeX" in calibration:
        names = (f"PhysicalSize{axis}" for axis in "XYZ")
        return make_pixel_size(*((calibration.get(name), calibration.get(f"{name}Unit", "um")) for name in names))
    if "unit" in calibration and across:
        unit, x, y = str(calibration["unit"]), across[1] / across[0], down[1] / down[0]
        z = calibration.get("spacing", 1)
        return make_pixel_size(
            (x, unit), (y, str(calibration.get("yunit", unit))), (z, str(calibration.get("zunit", unit)))
        )
    return read_map_pixel_size(geotags)


def _encode_if_text(value: Any) -> Any:
    """Return a tag's value in a form that tifffile can write back: text as UTF-8 bytes, and anything else as it is."""
    return value.encode() if isinstance(value, str) else value


def _read_maker_pixel_size(tiff: Any) -> list[Any]:
    """Return [x, y] or [x, y, z] in microns from the private tags of a microscope or slide scanner.

    Each length is a number, its text, or None where it is not stated.
    """
    first = tiff.pages[0]
    if tiff.is_lsm:
        return _convert_to_microns(*(tiff.lsm_metadata.get(f"VoxelSize{axis}") for axis in "XYZ"))
    if tiff.is_fei and (scan := (tiff.fei_metadata or {}).get("Scan")):
        return _convert_to_microns(scan.get("PixelWidth"), scan.get("PixelHeight"))
    if tiff.is_sem and len(entry := (tiff.sem_metadata or {}).get("ap_image_pixel_size", ())) == 3:
        return _convert_to_microns(entry[1], entry[1], microns_per_unit=_MICRONS_PER_ZEISS_UNIT.get(entry[2], 0))
    aperio = re.search(r"\|MPP = ([\d.]+)", first.description)
    ventana = tiff.is_bif and re.search(r"""ScanRes=["']([\d.]+)""", str(first.tags.valueof(_XMP_TAG)))
    match = aperio or ventana
    return 2 * [match[1] if match else _read_micro_manager_tag(tiff).get("PixelSizeUm")]


def _convert_to_microns(*lengths: Any, microns_per_unit: float = 1e6) -> list[Any]:
    """Return lengths, by default in metres, as microns rounded to 12 digits. What is no number becomes None."""
    return [
        float(f"{length * microns_per_unit:.12g}") if isinstance(length, int | float) else None for length in lengths
    ]


def _read_micro_manager_tag(tiff: Any) -> dict[str, Any]:
    """Return Micro-Manager's metadata for the first page, or {} if there is none."""
    description = tiff.pages[0].tags.valueof(_MICRO_MANAGER_TAG) if tiff.is_micromanager else None
    return description if isinstance(description, dict) else {}


def _find_ome_pixels_tags(tiff: Any) -> list[str]:
    """Return the opening XML tag of each series' `Pixels` element, or [] if the file is not OME."""
    return re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", tiff.ome_metadata) if tiff.is_ome else []


def read_significant_bits(tiff: Any) -> list[int | None]:
    """Return each series' number of significant bits, or None where unknown. The last stands for any further series."""
    matches = [re.search(r"""SignificantBits=["'](\d+)""", pixels) for pixels in _find_ome_pixels_tags(tiff)]
    if any(matches):
        return [int(match[1]) if match else None for match in matches]
    if str(bits := _read_micro_manager_tag(tiff).get("BitDepth")).isdigit():
        return [int(str(bits))]
    highest = tiff.pages[0].tags.valueof(_MAX_SAMPLE_VALUE_TAG)  # which may also be the brightest pixel, or a stale 255
    highest = max(highest) if isinstance(highest, tuple) else highest
    return [next((bits for bits in (10, 12, 14) if highest == 2**bits - 1), None)]


class ChannelNames:
    """The names that OME, Micro-Manager, ImageJ or GDAL gives to a file's channels."""

    def __init__(self, tiff: Any) -> None:
        self.by_series: list[list[str]] = []
        if tiff.is_ome and "Name=" in tiff.ome_metadata:
            series = _find_xml_elements(tiff.ome_metadata, "Pixels")
            self.by_series = [
                [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")] for pixels in series
            ]
        elif tiff.is_mmstack:
            self.by_series = [(tiff.micromanager_metadata or {}).get("Summary", {}).get("ChNames") or []]
        elif tiff.is_imagej:
            self.by_series = [_read_imagej_channel_names(tiff.imagej_metadata or {})]

    def look_up(self, series: int, tags: Any, count: int, set_indices: list[int] | None) -> list[str]:
        """Return a name for each of a series' `count` channels, or [] if the file has no names that fit.

        `tags` are a page's, in which GDAL may name its bands. If the acquisition spans several files, `set_indices`
        says which of its channels this file holds.
        """
        names = self.by_series[min(series, len(self.by_series) - 1)] if self.by_series else []
        if not names and (bands := read_gdal_items(tags, "description")):
            names = [bands.get(band, "") for band in range(count)]
        if set_indices and max(set_indices) < len(names):
            names = [names[index] for index in set_indices]
        return [name.strip() for name in names] if len(names) == count and any(names) else []


def read_gdal_items(tags: Any, role: str) -> dict[int, str]:
    """Return, by band, the text of the items in GDAL's metadata that have a role, such as "scale" or "description"."""
    xml = tags.valueof(GDAL_METADATA_TAG)
    items = (
        (item for item in _find_xml_elements(xml, "Item") if item.get("role") == role) if isinstance(xml, str) else ()
    )
    return {int(item.get("sample", 0)): item.text or "" for item in items}


def _read_imagej_channel_names(description: dict[str, Any]) -> list[str]:
    """Return ImageJ's labels of the planes as channel names, if they are the same at every position; otherwise []."""
    labels, count = description.get("Labels", []), description.get("channels", 1)
    first_lines = [str(label).partition("\n")[0] for label in ([labels] if isinstance(labels, str) else labels)]
    names = first_lines[:count]
    return names if all(line == names[i % count] for i, line in enumerate(first_lines)) else []


def _find_xml_elements(xml: str, name: str) -> Iterator[Any]:
    """Yield the elements with that name, at any depth and in any namespace. XML that cannot be parsed yields none."""
    from xml.etree import ElementTree

    with suppress(ElementTree.ParseError):  # the pixels are still good without names
        yield from ElementTree.fromstring(xml).iterfind(f".//{{*}}{name}")
