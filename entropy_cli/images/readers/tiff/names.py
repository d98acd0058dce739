"""The names that OME, ImageJ and GDAL give to a TIFF's channels."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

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
