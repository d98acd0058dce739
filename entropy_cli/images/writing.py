"""The one door for writing images. No format is used that would lose anything."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from itertools import chain

import numpy as np

from entropy_cli.core.errors import OutputError, RowWarning, UsageError
from entropy_cli.images.formats import OUTPUT_FORMATS
from entropy_cli.images.model import DEFAULT_DPI, Layout, Metadata, Page

_OWN_WRITERS = ("png", "tiff", "pdf", "zarr", "nifti")
_NATIVE = {"zarr": "zarr", "nifti": "nii.gz"}  # inputs whose outputs are of their own format
# The pixel types and numbers of samples that a format holds without loss. TIFF and NumPy hold all.
_HOLDS = {
    "png": (("uint8", "uint16"), (1, 2, 3, 4)),
    "pnm": (("uint8", "uint16"), (1, 3)),
    "jp2": (("uint8", "uint16"), (1, 2, 3, 4)),
    "bmp": (("uint8",), (1, 3)),
    "gif": (("uint8",), (1,)),
    "webp": (("uint8",), (1, 2, 3, 4)),
    "pdf": (("uint8",), (1, 3)),
}
_BILEVEL = ("png", "tiff", "pnm", "bmp", "pdf")
_SHALLOW = dict.fromkeys(_BILEVEL, (1,)) | {"png": (1, 2, 4)}  # the depths under 8 bits that they hold, in gray
_SAMPLE_NAMES = {1: "gray", 2: "gray and alpha", 3: "RGB", 4: "RGBA"}


def check_bilevel(extension: str | None) -> None:
    if extension and OUTPUT_FORMATS[extension] not in _BILEVEL:
        raise UsageError(f"{extension} has no 1-bit form: use png, tiff, pdf, pbm or bmp")


def _loss(name: str, layout: Layout, page: Page) -> str:
    if name not in _HOLDS:
        return ""
    if layout.frames > 1 and name != "pdf":
        return f"{layout.frames} frames"
    types, samples = _HOLDS[name]
    return "" if page.dtype.name in types and page.samples in samples else f"{page.dtype} {_SAMPLE_NAMES[page.samples]}"


def losses(metadata: Metadata, extension: str, of_labels: bool) -> Iterator[RowWarning]:
    name = OUTPUT_FORMATS[extension]
    for what in metadata.unkept:
        yield RowWarning("metadata", f"the output does not keep {what}")
    if name != "tiff" and metadata.geotags:
        yield RowWarning("metadata", f"{extension} cannot keep the georeferencing")
    elif name not in ("tiff", *_NATIVE) and metadata.pixel_size and of_labels:
        yield RowWarning("metadata", f"{extension} cannot keep the pixel size")
    if name == "pdf" and not metadata.dpi:
        yield RowWarning(
            "metadata", f"it states no resolution, so the page's size assumes {DEFAULT_DPI} dpi; --dpi sets it"
        )


def write_image(path: str, extension: str | None, layout: Layout, pages: Iterator[Page]) -> str:
    """Write pages as they come, and return the extension: the one given, or else the one that suits them."""
    first = next(pages)
    if extension is None:
        needs_tiff = layout.format == "tiff" or layout.flavour or _loss("png", layout, first)
        extension = _NATIVE.get(layout.format) or ("tif" if needs_tiff else "png")
    name = OUTPUT_FORMATS[extension]
    if name in _NATIVE and layout.format != name:
        raise OutputError(f"{extension} is written only for input of that format: use tiff")
    all_pages = (_fitted(page, extension, layout) for page in chain([first], pages))
    del first  # or a stack's first frame would stay in memory throughout
    module = name if name in _OWN_WRITERS else "others"
    if name == "pdf" and layout.is_of_scans:
        module = "pdf_document"
    writer = import_module(f"entropy_cli.images.writers.{module}")
    if name == "zarr":  # a folder
        writer.write(path, layout, all_pages)
        return extension
    with open(path, "w+b") as file:
        writer.write(file, extension if name == "nifti" else name, layout, all_pages)
    return extension


def _fitted(page: Page, extension: str, layout: Layout) -> Page:
    name = OUTPUT_FORMATS[extension]
    if loss := _loss(name, layout, page):
        raise OutputError(f"{extension} cannot hold {loss}: use tiff")
    if extension == "pbm" and page.bits != 1:
        raise OutputError("pbm holds 1-bit masks only: use pgm or ppm")
    if extension == "ppm" and page.samples == 1:
        return replace(page, samples=3, blocks=(block.repeat(3, axis=2) for block in page.blocks))
    keeps_depth = name in ("pnm", "npy") or (page.samples == 1 and page.bits in _SHALLOW.get(name, ()))
    keeps_depth &= not page.indexed
    return page if keeps_depth or not page.bits or page.bits >= 8 else _in_bytes(page, page.bits)


def _in_bytes(page: Page, bits: int) -> Page:
    """As bright and as opaque as at its own depth. Labels keep their numbers."""
    colours = page.samples - (page.samples in (2, 4))
    gains = [255 / (2**bits - 1) if page.meaning or bits == 1 or at >= colours else 1 for at in range(page.samples)]
    return replace(page, bits=None, blocks=(np.rint(block * gains).astype(np.uint8) for block in page.blocks))
