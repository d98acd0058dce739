"""The less used output formats."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from entropy_cli.core.errors import OutputError
from entropy_cli.images.model import Layout, Page


def write(file: BinaryIO, name: str, layout: Layout, pages: Iterator[Page]) -> None:
    if name == "npy":
        _npy(file, layout, pages)
    elif name == "pnm":
        _pnm(file, next(pages))
    else:
        file.write(_encoded(name, next(pages)))


def _npy(file: BinaryIO, layout: Layout, pages: Iterator[Page]) -> None:
    first = next(pages)
    shape = (*layout.leading_shape, *first.shape, *((first.samples,) if first.samples > 1 else ()))
    npy.write_array_header_1_0(file, {"descr": npy.dtype_to_descr(first.dtype), "fortran_order": False, "shape": shape})
    for page in chain([first], pages):
        if (page.shape, page.samples, page.dtype) != (first.shape, first.samples, first.dtype):
            raise OutputError("npy cannot hold pages that differ in size or type: use tiff")
        for block in page.blocks:
            file.write(block.tobytes())


def _pnm(file: BinaryIO, page: Page) -> None:
    bilevel = page.bits == 1 and page.samples == 1
    kind = 4 if bilevel else 5 if page.samples == 1 else 6
    top = 2 ** (page.bits or 8 * page.dtype.itemsize) - 1
    file.write(f"P{kind}\n{page.shape[1]} {page.shape[0]}\n".encode() + (b"" if bilevel else f"{top}\n".encode()))
    for block in page.blocks:
        rows = np.packbits(block[..., 0] == 0, axis=1) if bilevel else block.astype(">u2" if top > 255 else "u1")
        file.write(rows.tobytes())


def _encoded(name: str, page: Page) -> bytes:
    pixels = np.concatenate(list(page.blocks))
    pixels = pixels[..., 0] if page.samples == 1 else pixels
    if name == "jp2":
        import imagecodecs

        return imagecodecs.jpeg2k_encode(pixels, reversible=True, planar=False)
    import imageio.v3 as iio

    options: dict[str, Any] = {"lossless": True, "exact": True} if name == "webp" else {}
    if page.metadata.dpi:
        options["dpi"] = page.metadata.dpi
    if page.profile and name == "webp":
        options["icc_profile"] = page.profile
    pixels = pixels > 0 if page.bits == 1 else pixels
    return iio.imwrite("<bytes>", pixels, plugin="pillow", extension=f".{name}", is_batch=False, **options)
