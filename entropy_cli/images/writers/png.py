"""PNG, written strip by strip. Classes make runs, so unfiltered rows compress both faster and smaller."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.writers.deflate import deflater

_COLOUR_TYPES, _PALETTE = {1: 0, 2: 4, 3: 2, 4: 6}, 3


def write(file: BinaryIO, name: str, layout: Layout, pages: Iterator[Page]) -> None:
    def chunk(kind: bytes, data: bytes) -> None:
        file.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(data, zlib.crc32(kind))))

    page = next(pages)
    profile = b"" if page.indexed and page.samples < 3 else page.profile  # a palette counts as colour
    palette = None
    if page.indexed:
        from entropy_cli.images.writers.palette import with_palette

        page, palette = with_palette(page)
    bits = page.bits if page.bits in (1, 2, 4) and page.samples == 1 else 8 * page.dtype.itemsize
    colour_type = _COLOUR_TYPES[page.samples] if palette is None else _PALETTE
    file.write(b"\x89PNG\r\n\x1a\n")
    chunk(b"IHDR", struct.pack(">IIBBBBB", page.shape[1], page.shape[0], bits, colour_type, 0, 0, 0))
    if page.metadata.dpi:
        per_metre = [round(dpi / 0.0254) for dpi in page.metadata.dpi]
        if all(0 < value < 2**31 for value in per_metre):
            chunk(b"pHYs", struct.pack(">IIB", *per_metre, 1))
    if profile:
        chunk(b"iCCP", b"profile\0\0" + zlib.compress(profile))
    if palette is not None:
        chunk(b"PLTE", palette[:, :3].tobytes())
    if palette is not None and palette[:, 3].min() < 255:
        chunk(b"tRNS", palette[:, 3].tobytes())
    compressor = deflater(page.samples * bits) if palette is None else zlib.compressobj(9)  # size is what was asked for
    for block in page.blocks:
        rows = _row_bytes(block, bits)
        lines = np.empty((len(rows), rows.shape[1] + 1), np.uint8)
        lines[:, 0], lines[:, 1:] = 0, rows
        if data := compressor.compress(lines.data):
            chunk(b"IDAT", data)
    chunk(b"IDAT", compressor.flush())
    chunk(b"IEND", b"")


def _row_bytes(block: Array, bits: int) -> Array:
    rows = block.reshape(len(block), -1)
    if bits == 16:
        return rows.astype(">u2").view(np.uint8)
    if bits == 8:
        return rows
    separate = rows if bits == 1 else np.unpackbits(block, axis=2)[..., -bits:].reshape(len(block), -1)
    return np.packbits(separate, axis=1)
