"""The one door for writing images. No format is used that would lose anything."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from itertools import chain
from typing import BinaryIO

from entropy_cli.core.errors import OutputError, UsageError
from entropy_cli.images.formats import OUTPUT_FORMATS
from entropy_cli.images.model import Layout, Page

_WRITERS = {"png": "png", "tiff": "tiff"}
# The pixel types and numbers of samples that a format holds without loss. TIFF and NumPy hold all.
_HOLDS = {
    "png": (("uint8", "uint16"), (1, 2, 3, 4)),
    "pnm": (("uint8", "uint16"), (1, 3)),
    "jp2": (("uint8", "uint16"), (1, 2, 3, 4)),
    "bmp": (("uint8",), (1, 3)),
    "gif": (("uint8",), (1,)),
    "webp": (("uint8",), (1, 2, 3, 4)),
}
_BILEVEL = ("png", "tiff", "pnm", "bmp")
_SAMPLE_NAMES = {1: "gray", 2: "gray and alpha", 3: "RGB", 4: "RGBA"}


def check_bilevel(extension: str | None) -> None:
    if extension and OUTPUT_FORMATS[extension] not in _BILEVEL:
        raise UsageError(f"{extension} has no 1-bit form: use png, tiff, pbm or bmp")


def _loss(name: str, layout: Layout, page: Page) -> str:
    if name not in _HOLDS:
        return ""
    if layout.frames > 1:
        return f"{layout.frames} frames"
    types, samples = _HOLDS[name]
    return "" if page.dtype.name in types and page.samples in samples else f"{page.dtype} {_SAMPLE_NAMES[page.samples]}"


def write_image(file: BinaryIO, extension: str | None, layout: Layout, pages: Iterator[Page]) -> str:
    """Write pages as they come, and return the extension: the one given, or else that of PNG or TIFF."""
    first = next(pages)
    if extension is None:
        extension = "tif" if layout.format == "tiff" or _loss("png", layout, first) else "png"
    name = OUTPUT_FORMATS[extension]
    if loss := _loss(name, layout, first):
        raise OutputError(f"{extension} cannot hold {loss}: use tiff")
    if extension == "pbm":
        if first.bits != 1:
            raise OutputError("pbm holds 1-bit masks only: use pgm or ppm")
    elif extension == "ppm" and first.samples == 1:
        first = replace(first, samples=3, blocks=(block.repeat(3, axis=2) for block in first.blocks))
    writer = import_module(f"entropy_cli.images.writers.{_WRITERS.get(name, 'others')}")
    all_pages = chain([first], pages)
    del first  # or a stack's first frame would stay in memory throughout
    writer.write(file, name, layout, all_pages)
    return extension
