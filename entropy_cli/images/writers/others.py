"""Writing of the less used output formats: NumPy, PNM, JPEG 2000, BMP, GIF and WebP."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from entropy_cli.core.errors import OutputError
from entropy_cli.images.model import Layout, Page


def write(file: BinaryIO, format_name: str, layout: Layout, pages: Iterator[Page]) -> None:
    """Write pages in any of the formats that have no module to themselves. Only "npy" holds several pages."""
    if format_name == "npy":
        _write_npy(file, layout, pages)
    elif format_name == "pnm":
        _write_pnm(file, next(pages))
    else:
        file.write(_encode_with_library(format_name, next(pages)))


def _write_npy(file: BinaryIO, layout: Layout, pages: Iterator[Page]) -> None:
    """Write all pages, as they come, as a NumPy array with the layout's axes in front."""
    first = next(pages)
    shape = (*layout.leading_shape, *first.shape, *((first.samples,) if first.samples > 1 else ()))
    npy.write_array_header_1_0(file, {"descr": npy.dtype_to_descr(first.dtype), "fortran_order": False, "shape": shape})
    for page in chain([first], pages):
        if (page.shape, page.samples, page.dtype) != (first.shape, first.samples, first.dtype):
            raise OutputError("npy cannot hold pages that differ in size or type: use tiff")
        for block in page.blocks:
            file.write(block.tobytes())


def _write_pnm(file: BinaryIO, page: Page) -> None:
    """Write a page as binary PBM if it is 1-bit gray, as PGM if it is other gray, and otherwise as PPM."""
    is_bilevel = page.bits == 1 and page.samples == 1
    magic_number = 4 if is_bilevel else 5 if page.samples == 1 else 6
    max_value = 2 ** (page.bits or 8 * page.dtype.itemsize) - 1
    file.write(
        f"P{magic_number}\n{page.shape[1]} {page.shape[0]}\n".encode()
        + (b"" if is_bilevel else f"{max_value}\n".encode())
    )
    for block in page.blocks:
        rows = (
            np.packbits(block[..., 0] == 0, axis=1) if is_bilevel else block.astype(">u2" if max_value > 255 else "u1")
        )
        file.write(rows.tobytes())


def _encode_with_library(format_name: str, page: Page) -> bytes:
    """Return a page as a lossless file: JPEG 2000 by imagecodecs, or BMP, GIF or WebP by Pillow."""
    pixels = np.concatenate(list(page.blocks))
    pixels = pixels[..., 0] if page.samples == 1 else pixels
    if format_name == "jp2":
        import imagecodecs

        return imagecodecs.jpeg2k_encode(pixels, reversible=True, planar=False)
    import imageio.v3 as iio

    options: dict[str, Any] = {"lossless": True, "exact": True} if format_name == "webp" else {}
    if page.metadata.dpi:
        options["dpi"] = page.metadata.dpi
    if page.profile and format_name == "webp":
        options["icc_profile"] = page.profile
    pixels = pixels > 0 if page.bits == 1 else pixels
    return iio.imwrite("<bytes>", pixels, plugin="pillow", extension=f".{format_name}", is_batch=False, **options)
