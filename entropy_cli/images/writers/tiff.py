"""TIFF, with the input's axes, calibration and georeferencing. Segments are compressed as their rows arrive."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import tifffile

from entropy_cli.core.planes import Array, regroup, strip_rows
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.writers.deflate import deflater

_TILED_PIXELS = 1 << 26  # smaller pages get strips, which ImageJ and older programs need
_TILE = (256, 256)
_CLASSIC_BYTES = 1 << 31
_GROUP_4 = 4
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def write(file: BinaryIO, name: str, layout: Layout, pages: Iterator[Page]) -> None:
    first = next(pages)
    area = math.prod(first.shape)
    big = area >= _TILED_PIXELS or area * layout.frames * first.samples * first.dtype.itemsize >= _CLASSIC_BYTES
    flavour = _flavour(layout, first)
    any_bilevel = False
    # The description goes with the first page, so the pages of an array, which are all alike, are written at once.
    sizes = layout.sizes if math.prod(layout.sizes) == layout.frames else None
    with tifffile.TiffWriter(file, bigtiff=big, imagej=flavour == "imagej", ome=flavour == "ome") as writer:
        for page in chain([first], pages):
            any_bilevel |= _is_bilevel(page)
            run = chain([page], pages) if sizes is not None else [page]
            samples = ((page.samples,), "S") if page.samples > 1 else ((), "")
            axes = (layout.axes if sizes else "") + "YX" + samples[1]
            described = {"axes": axes, **layout.calibration}
            writer.write(
                chain.from_iterable(map(_segments, run)),
                shape=(*(sizes or ()), *page.shape, *samples[0]),
                metadata=described if sizes or layout.flavour else None,
                **_options(page),
            )
    if any_bilevel:
        _mark_group_4(file)


def _is_bilevel(page: Page) -> bool:
    return page.bits == 1 and page.samples == 1


def _flavour(layout: Layout, page: Page) -> str:
    """The input's flavour, if that can describe the output."""
    letters = "".join(letter for letter in "TZC" if letter in layout.axes)
    if not layout.flavour or set(layout.axes) - set("TZC"):
        return ""
    simple = page.samples == 1 or (page.samples == 3 and page.dtype == np.uint8)
    if layout.flavour == "imagej":
        return (
            "imagej"
            if letters == layout.axes and simple and page.bits != 1 and page.dtype.name in _IMAGEJ_TYPES
            else ""
        )
    return "ome"


def _options(page: Page) -> dict[str, Any]:
    metadata = page.metadata
    tags = [(*tag, True) for tag in metadata.geotags]
    if page.nodata is not None:
        tags.append((42113, 2, 0, repr(page.nodata), True))
    options: dict[str, Any] = {
        "dtype": bool if _is_bilevel(page) else page.dtype,
        "photometric": "rgb" if page.samples >= 3 else "minisblack",
        "planarconfig": "contig" if page.samples > 1 else None,
        "extrasamples": ["unassalpha"] if page.samples in (2, 4) else None,
        "compression": "zlib",
        "software": "entthresh",
        "extratags": tags,
    }
    if metadata.tiff_resolution:
        options |= {"resolution": metadata.tiff_resolution[:2], "resolutionunit": metadata.tiff_resolution[2]}
    elif metadata.dpi:
        options |= {"resolution": metadata.dpi, "resolutionunit": "inch"}
    return options | (
        {"tile": _TILE} if math.prod(page.shape) >= _TILED_PIXELS else {"rowsperstrip": _strip_rows(page)}
    )


def _strip_rows(page: Page) -> int:
    return page.shape[0] if _is_bilevel(page) else strip_rows(page.shape[1])  # PDF converters want G4 in one strip


def _segments(page: Page) -> Iterator[bytes]:
    encode = _group_4 if _is_bilevel(page) else _deflate
    if math.prod(page.shape) < _TILED_PIXELS:
        yield from map(encode, regroup(page.blocks, _strip_rows(page)))
        return
    for band in regroup(page.blocks, _TILE[0]):
        for left in range(0, page.shape[1], _TILE[1]):
            part = band[:, left : left + _TILE[1]]
            missing = (0, _TILE[0] - part.shape[0]), (0, _TILE[1] - part.shape[1]), (0, 0)
            yield encode(part if part.shape[:2] == _TILE else np.pad(part, missing))


def _deflate(pixels: Array) -> bytes:
    compressor = deflater(8 * pixels.itemsize * pixels.shape[2])
    return compressor.compress(pixels.tobytes()) + compressor.flush()


def _group_4(pixels: Array) -> bytes:
    """Only Pillow can encode CCITT Group 4, and only as a whole file: take the strip out of that."""
    from PIL import Image

    buffer = io.BytesIO()
    Image.fromarray(pixels[..., 0] > 0).save(buffer, "TIFF", compression="group4", strip_size=1 << 30)
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as tiff:
        (start,), (length,) = tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts
    return buffer.getvalue()[start : start + length]


def _mark_group_4(file: BinaryIO) -> None:
    """tifffile stores ready-made segments of any kind, but will not call them Group 4."""
    file.seek(0)
    with tifffile.TiffFile(file, name="mask", is_ome=False) as tiff:
        for page in tiff.pages:
            if page.bitspersample == 1:
                page.tags["Compression"].overwrite(_GROUP_4)
