"""Writing of TIFF, with the input's axes, calibration and georeferencing.

The *segments* of a page, its strips or tiles, are compressed as their rows arrive, and handed to tifffile ready-made.
The *flavour* is the dialect in which the file describes its axes: "imagej", "ome", or "" for neither.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from html import escape
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
import tifffile

from entropy_cli.core.planes import Array, compute_strip_height, regroup_rows
from entropy_cli.core.threads import map_in_threads
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.tiff_directories import TiffDirectories
from entropy_cli.images.writers.deflate import make_deflate_compressor
from entropy_cli.images.writers.fax import encode_group_4

_MIN_TILED_PIXELS = 1 << 26  # a page this large gets tiles; smaller pages get strips, which older programs need
_TILE_SHAPE = (256, 256)  # in pixels
_BIGTIFF_BYTES = 1 << 31  # from this many bytes of uncompressed pixels on, the file is a BigTIFF
# The same for ImageJ, which opens neither tiles nor BigTIFF. Classes compress to a small part of this.
_IMAGEJ_BIGTIFF_BYTES = 1 << 34
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")  # the pixel types that its flavour can describe

_COMPRESSION_TAG = 259
_RESOLUTION_TAGS = (282, 283, 296)  # x, y and the unit
_ICC_PROFILE_TAG = 34675
_GDAL_METADATA_TAG = 42112
_GDAL_NODATA_TAG = 42113
_GROUP_4_COMPRESSION = 4
_NO_RESOLUTION_UNIT = 1


def write(file: BinaryIO, format_name: str, layout: Layout, pages: Iterator[Page]) -> None:
    """Write pages as they come to a TIFF with the layout's series and axes. `file` must be open for reading too."""
    first = next(pages)
    area, flavour = math.prod(first.shape), _choose_flavour(layout, first)
    total_bytes = area * layout.frames * first.samples * first.dtype.itemsize
    if flavour == "imagej":
        is_bigtiff = total_bytes >= _IMAGEJ_BIGTIFF_BYTES
    else:
        is_bigtiff = area >= _MIN_TILED_PIXELS or total_bytes >= _BIGTIFF_BYTES
    pages = chain([first], pages)
    del first
    with tifffile.TiffWriter(file, bigtiff=is_bigtiff, imagej=flavour == "imagej", ome=flavour == "ome") as tiff:
        writer = _SeriesWriter(tiff, flavour)
        for series in layout.series or [layout]:
            # The description goes with the first page, so the pages of an array, which are all alike, go at once.
            is_array = math.prod(series.sizes) == series.frames
            for _ in range(1 if is_array else series.frames):
                writer.write(series, is_array, islice(pages, series.frames if is_array else 1))
    # tifffile stores ready-made segments of any kind, but will not call them Group 4, and always writes a resolution.
    directories = TiffDirectories(file)
    for offset, (is_fax, has_resolution) in zip(list(directories), writer.directory_notes, strict=True):
        if is_fax or not has_resolution:
            dropped_tags = () if has_resolution else _RESOLUTION_TAGS
            directories.rewrite(offset, dropped_tags, {_COMPRESSION_TAG: _GROUP_4_COMPRESSION} if is_fax else {})


class _SeriesWriter:
    """A wrapper of `tifffile.TiffWriter` that writes series, and notes what to correct in their directories."""

    def __init__(self, tiff: Any, flavour: str) -> None:
        self.tiff, self.flavour = tiff, flavour
        # For each directory written so far: whether its page is in Group 4, and whether it has a resolution.
        self.directory_notes: list[tuple[bool, bool]] = []

    def write(self, layout: Layout, is_array: bool, pages: Iterator[Page]) -> None:
        """Write `pages` as a TIFF series with the layout's axes if `is_array`, and otherwise write a single page.

        1-bit pages are compressed with Group 4, and others with deflate. A GeoTIFF's channels become the bands of a
        single page, which is followed by a page that marks its valid pixels, if those are given.
        """
        first = next(pages)
        sizes = layout.sizes if is_array else ()
        samples = (first.samples,) if first.samples > 1 else ()
        is_map = bool(first.metadata.geotags) and not self.flavour
        as_bands = is_map and layout.axes == "C" and is_array and first.samples == 1  # GDAL takes pages for other maps
        is_tiled = math.prod(first.shape) >= _MIN_TILED_PIXELS and self.flavour != "imagej"
        is_bilevel = first.bits == 1 and first.samples == 1
        is_fax = is_bilevel and not as_bands
        rows = (
            first.shape[0] if is_fax else compute_strip_height(first.shape[1])
        )  # PDF converters want Group 4 in a single strip
        encode = (
            (lambda pixels: encode_group_4(pixels[..., 0])) if is_fax else _deflate_bits if is_bilevel else _deflate
        )
        storage = {"compression": "zlib"} | ({"tile": _TILE_SHAPE} if is_tiled else {"rowsperstrip": rows})
        # The tags need every band's meaning, and a map's bands are few.
        bands = [first, *pages] if as_bands else [first]
        self.tiff.write(
            _encode_segments(
                (page.blocks for page in chain(bands, pages)), encode, first.shape, None if is_tiled else rows
            ),
            shape=(*sizes, *first.shape, *samples),
            dtype=bool if is_bilevel else first.dtype,
            photometric="rgb" if first.samples >= 3 else "minisblack",
            planarconfig="separate" if as_bands else "contig" if first.samples > 1 else None,
            extrasamples=["unassalpha"] if first.samples in (2, 4) else None,
            metadata=self._describe_series(layout, sizes, first)
            if (sizes or layout.flavour) and not as_bands
            else None,
            software="entthresh",
            extratags=list(_make_extra_tags(bands, layout.channel_names if as_bands else ())),
            **storage,
            **(resolution := _choose_resolution(first, self.flavour)),
        )
        self.directory_notes += [(is_fax, bool(resolution))] * (1 if as_bands else math.prod(sizes))
        if is_map and (as_bands or not sizes) and all(page.coverage for page in bands):
            # GDAL has a single mask for all bands.
            by_band = zip(*(regroup_rows(page.coverage(), rows) for page in bands if page.coverage), strict=True)
            blocks = (np.logical_or.reduce(parts)[..., None] for parts in by_band)
            segments = _encode_segments([blocks], _deflate_bits, first.shape, None if is_tiled else rows)
            mask_options = {"subfiletype": 4, "photometric": "mask", "metadata": None}
            self.tiff.write(segments, shape=first.shape, dtype=bool, **mask_options, **storage)
            self.directory_notes.append((False, False))

    def _describe_series(self, layout: Layout, sizes: tuple[int, ...], page: Page) -> dict[str, Any]:
        """Return tifffile's `metadata` argument: axes, calibration and channel names, in OME's or ImageJ's terms."""
        outer_axes, inner_axes = layout.axes if sizes else "", "YXS" if page.samples > 1 else "YX"
        description = {"axes": outer_axes + inner_axes, **layout.calibration}
        names = list(layout.channel_names) if len(layout.channel_names) == layout.channels and page.samples == 1 else []
        if any(names) and self.flavour == "ome":
            description["Channel"] = {"Name": names}
        if self.flavour == "ome" and page.meaning and page.bits and page.bits >= 8:
            description["SignificantBits"] = page.bits
        if any(names) and self.flavour == "imagej":
            description["Labels"] = names * (layout.frames // layout.channels)
        return description | dict(page.meaning.imagej if page.meaning and self.flavour == "imagej" else ())


def _choose_flavour(layout: Layout, page: Page) -> str:
    """Return which metadata an output TIFF gets: the input's kind, "ome" or "imagej", or else "".

    It is "" if the input had neither, or if its kind cannot describe the output's axes and pixels.
    """
    if not layout.flavour or any(set(series.axes) - set("TZC") for series in (layout, *layout.series)):
        return ""
    if layout.flavour != "imagej":
        return "ome"
    has_imagej_axes = layout.axes == "".join(letter for letter in "TZC" if letter in layout.axes)
    is_gray_or_rgb = page.samples == 1 or (page.samples == 3 and page.dtype == np.uint8)
    suits_imagej = has_imagej_axes and is_gray_or_rgb and page.bits != 1 and page.dtype.name in _IMAGEJ_TYPES
    return "imagej" if suits_imagej else ""


def _make_extra_tags(bands: list[Page], band_names: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
    """Yield tifffile's `extratags` for the georeferencing, nodata, the ICC profile and GDAL's metadata on the bands.

    Each is (code, type, count, value, True), where True writes it for the first page only.
    """
    page = bands[0]
    yield from ((*tag, True) for tag in page.metadata.geotags)
    if page.nodata is not None:
        yield _GDAL_NODATA_TAG, 2, 0, repr(page.nodata), True
    if page.profile:
        yield _ICC_PROFILE_TAG, 7, len(page.profile), page.profile, True
    items = [(number, "description", name) for number, name in enumerate(band_names) if name]
    items += ((number, *item) for number, band in enumerate(bands) if band.meaning for item in band.meaning.gdal)
    if items:
        xml = (
            f'<Item name="{role.upper()}" sample="{number}" role="{role}">{escape(text)}</Item>'
            for number, role, text in items
        )
        yield _GDAL_METADATA_TAG, 2, 0, f"<GDALMetadata>{''.join(xml)}</GDALMetadata>".encode(), True


def _choose_resolution(page: Page, flavour: str) -> dict[str, Any]:
    """Return tifffile's `resolution` and `resolutionunit` arguments, as in the input if possible, or {} for none."""
    stored, dpi = page.metadata.tiff_resolution, page.metadata.dpi
    if dpi and stored and stored[2] == _NO_RESOLUTION_UNIT and flavour != "imagej":
        # The unit was in ImageJ's description, which this output lacks.
        return {"resolution": (dpi[0] / 2.54, dpi[1] / 2.54), "resolutionunit": "centimeter"}
    if stored:
        return {"resolution": stored[:2], "resolutionunit": stored[2]}
    return {"resolution": dpi, "resolutionunit": "inch"} if dpi else {}


def _encode_segments(
    pages: Iterable[Iterable[Array]], encode: Callable[[Array], bytes], shape: tuple[int, int], rows: int | None
) -> Iterator[bytes]:
    """Cut pages, each given as blocks of rows, into strips of `rows` rows or for None into tiles, and compress each.

    `encode` compresses a strip or tile, and runs in threads. `shape` is a page's height and width.
    """
    segments = chain.from_iterable(regroup_rows(blocks, rows) if rows else _cut_into_tiles(blocks) for blocks in pages)
    return map_in_threads(encode, segments, min(rows, shape[0]) * shape[1] if rows else math.prod(_TILE_SHAPE))


def _cut_into_tiles(blocks: Iterable[Array]) -> Iterator[Array]:
    """Yield the tiles of a page's blocks, row by row. Those at the edges are padded with zeros."""
    for band in regroup_rows(blocks, _TILE_SHAPE[0]):
        for left in range(0, band.shape[1], _TILE_SHAPE[1]):
            tile = band[:, left : left + _TILE_SHAPE[1]]
            padding = (0, _TILE_SHAPE[0] - tile.shape[0]), (0, _TILE_SHAPE[1] - tile.shape[1]), (0, 0)
            yield tile if tile.shape[:2] == _TILE_SHAPE else np.pad(tile, padding)


def _deflate(pixels: Array) -> bytes:
    """Return a (rows, width, samples) segment, compressed with deflate."""
    compressor = make_deflate_compressor(8 * pixels.itemsize * pixels.shape[2])
    return compressor.compress(pixels.tobytes()) + compressor.flush()


def _deflate_bits(pixels: Array) -> bytes:
    """Return a (rows, width, 1) segment of 1-bit pixels, packed eight to a byte and compressed with deflate."""
    return _deflate(np.packbits(pixels, axis=1))
