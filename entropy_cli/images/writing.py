"""Writing of output images. All writing goes through `write_image`, which refuses a format that would lose pixels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from itertools import chain

import numpy as np

from entropy_cli.core.errors import OutputError, RowWarning, UsageError
from entropy_cli.images.formats import OUTPUT_FORMATS
from entropy_cli.images.model import DEFAULT_DPI, Layout, Metadata, Page

_WRITER_MODULES = ("png", "tiff", "pdf", "zarr", "nifti")  # in writers/; `others` writes all remaining formats
# The formats that are written only for input of the same format, and are then the default; with their extensions.
_NATIVE_EXTENSIONS = {"zarr": "zarr", "nifti": "nii.gz"}
# The pixel types and numbers of samples that a format holds without loss. TIFF and NumPy hold all.
_SUPPORTED_PIXELS = {
    "png": (("uint8", "uint16"), (1, 2, 3, 4)),
    "pnm": (("uint8", "uint16"), (1, 3)),
    "jp2": (("uint8", "uint16"), (1, 2, 3, 4)),
    "bmp": (("uint8",), (1, 3)),
    "gif": (("uint8",), (1,)),
    "webp": (("uint8",), (1, 2, 3, 4)),
    "pdf": (("uint8",), (1, 3)),
}
_BILEVEL_FORMATS = ("png", "tiff", "pnm", "bmp", "pdf")  # those with a 1-bit form
# By format, the depths under 8 bits that it holds in gray.
_LOW_DEPTHS = dict.fromkeys(_BILEVEL_FORMATS, (1,)) | {"png": (1, 2, 4)}
_SAMPLE_NAMES = {1: "gray", 2: "gray and alpha", 3: "RGB", 4: "RGBA"}  # by the number of samples, for messages


def write_image(path: str, extension: str | None, layout: Layout, pages: Iterator[Page]) -> str:
    """Write an image's 2-D frames, `pages`, to `path` in the format of `extension`, and return the extension.

    With None, the format is chosen: the input's for Zarr and NIfTI, else PNG, or TIFF where PNG would not do. Raises an
    `OutputError` if the format cannot hold them.
    """
    first = next(pages)
    if extension is None:
        needs_tiff = layout.format == "tiff" or layout.flavour or _describe_unsupported("png", layout, first)
        extension = _NATIVE_EXTENSIONS.get(layout.format) or ("tif" if needs_tiff else "png")
    format_name = OUTPUT_FORMATS[extension]
    if format_name in _NATIVE_EXTENSIONS and layout.format != format_name:
        raise OutputError(f"{extension} is written only for input of that format: use tiff")
    all_pages = (_adapt_to_format(page, extension, layout) for page in chain([first], pages))
    del first  # or a stack's first frame would stay in memory throughout
    module = format_name if format_name in _WRITER_MODULES else "others"
    if format_name == "pdf" and layout.is_of_scans:
        module = "pdf_document"
    writer = import_module(f"entropy_cli.images.writers.{module}")
    if format_name == "zarr":  # a folder
        writer.write(path, layout, all_pages)
        return extension
    with open(path, "w+b") as file:
        writer.write(file, extension if format_name == "nifti" else format_name, layout, all_pages)
    return extension


def check_bilevel(extension: str | None) -> None:
    """Raise a `UsageError` if an output's format has no 1-bit form. None, a format yet to be chosen, passes."""
    if extension and OUTPUT_FORMATS[extension] not in _BILEVEL_FORMATS:
        raise UsageError(f"{extension} has no 1-bit form: use png, tiff, pdf, pbm or bmp")


def check_label_format(extension: str | None) -> None:
    """Raise a `UsageError` if an output's format cannot hold a label image. None, a format yet to be chosen, passes."""
    pixels = _SUPPORTED_PIXELS.get(OUTPUT_FORMATS[extension]) if extension else None
    if extension == "pbm" or (pixels and "uint16" not in pixels[0]):
        raise UsageError(f"{extension} cannot hold label images, which have 16 bits or more: use png or tiff")


def warn_of_metadata_loss(metadata: Metadata, extension: str, is_label_image: bool) -> Iterator[RowWarning]:
    """Yield a warning for each part of a frame's metadata that an output with this extension loses or has to assume.

    A lost pixel size is reported only if the output is a label image.
    """
    format_name = OUTPUT_FORMATS[extension]
    for description in metadata.unkept:
        yield RowWarning("metadata", f"the output does not keep {description}")
    if format_name != "tiff" and metadata.geotags:
        yield RowWarning("metadata", f"{extension} cannot keep the georeferencing")
    elif format_name not in ("tiff", *_NATIVE_EXTENSIONS) and metadata.pixel_size and is_label_image:
        yield RowWarning("metadata", f"{extension} cannot keep the pixel size")
    if format_name == "pdf" and not metadata.dpi:
        yield RowWarning(
            "metadata", f"it states no resolution, so the page's size assumes {DEFAULT_DPI} dpi; --dpi sets it"
        )


def _describe_unsupported(format_name: str, layout: Layout, page: Page) -> str:
    """Return what a format cannot hold of an image, such as "3 frames" or "float32 gray", or "" if it holds it all."""
    if format_name not in _SUPPORTED_PIXELS:
        return ""
    if layout.frames > 1 and format_name != "pdf":
        return f"{layout.frames} frames"
    types, samples = _SUPPORTED_PIXELS[format_name]
    return "" if page.dtype.name in types and page.samples in samples else f"{page.dtype} {_SAMPLE_NAMES[page.samples]}"


def _adapt_to_format(page: Page, extension: str, layout: Layout) -> Page:
    """Return an output frame with channels and a bit depth that the format of `extension` stores.

    Gray becomes RGB for PPM, and depths under 8 bits are widened if need be. Raises an `OutputError` if data would be
    lost.
    """
    format_name = OUTPUT_FORMATS[extension]
    if unsupported := _describe_unsupported(format_name, layout, page):
        raise OutputError(f"{extension} cannot hold {unsupported}: use tiff")
    if extension == "pbm" and page.bits != 1:
        raise OutputError("pbm holds 1-bit masks only: use pgm or ppm")
    if extension == "ppm" and page.samples == 1:
        return replace(page, samples=3, blocks=(block.repeat(3, axis=2) for block in page.blocks))
    keeps_depth = format_name in ("pnm", "npy") or (page.samples == 1 and page.bits in _LOW_DEPTHS.get(format_name, ()))
    keeps_depth &= not page.indexed
    return page if keeps_depth or not page.bits or page.bits >= 8 else _widen_to_8_bits(page, page.bits)


def _widen_to_8_bits(page: Page, bits: int) -> Page:
    """Return a frame of `bits` bits as 8-bit, scaled to be as bright and as opaque. Labels keep their numbers."""
    colours = page.samples - (page.samples in (2, 4))
    gains = [
        255 / (2**bits - 1) if page.meaning or bits == 1 or sample >= colours else 1 for sample in range(page.samples)
    ]
    return replace(page, bits=None, blocks=(np.rint(block * gains).astype(np.uint8) for block in page.blocks))
