"""Writing of PNG, a block of rows at a time.

Rows are not filtered: an image of a few classes has long runs, which compress both faster and smaller without it.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.writers.deflate import make_deflate_compressor

_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}  # PNG's codes for gray, gray and alpha, RGB and RGBA, by the number of samples
_PALETTE_COLOUR_TYPE = 3  # its code for indices into a palette


def write(file: BinaryIO, format_name: str, layout: Layout, pages: Iterator[Page]) -> None:
    """Write the only page as a PNG, with its resolution and colour profile, and with a palette if it asks for that."""

    def write_chunk(kind: bytes, data: bytes) -> None:
        """Write a PNG chunk: its length, its four-letter kind, its data and its checksum."""
        file.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(data, zlib.crc32(kind))))

    page = next(pages)
    profile = b"" if page.indexed and page.samples < 3 else page.profile  # a palette counts as colour
    palette = None
    if page.indexed:
        from entropy_cli.images.writers.palette import convert_to_palette

        page, palette = convert_to_palette(page)
    bits = page.bits if page.bits in (1, 2, 4) and page.samples == 1 else 8 * page.dtype.itemsize
    colour_type = _COLOUR_TYPES[page.samples] if palette is None else _PALETTE_COLOUR_TYPE
    file.write(b"\x89PNG\r\n\x1a\n")
    write_chunk(b"IHDR", struct.pack(">IIBBBBB", page.shape[1], page.shape[0], bits, colour_type, 0, 0, 0))
    if page.metadata.dpi:
        per_metre = [round(dpi / 0.0254) for dpi in page.metadata.dpi]
        if all(0 < value < 2**31 for value in per_metre):
            write_chunk(b"pHYs", struct.pack(">IIB", *per_metre, 1))
    if profile:
        write_chunk(b"iCCP", b"profile\0\0" + zlib.compress(profile))
    if palette is not None:
        write_chunk(b"PLTE", palette[:, :3].tobytes())
    if palette is not None and palette[:, 3].min() < 255:
        write_chunk(b"tRNS", palette[:, 3].tobytes())
    # Whoever asks for a palette wants a small file, more than speed.
    compressor = make_deflate_compressor(page.samples * bits) if palette is None else zlib.compressobj(9)
    for block in page.blocks:
        rows = _pack_rows(block, bits)
        scanlines = np.empty((len(rows), rows.shape[1] + 1), np.uint8)
        scanlines[:, 0], scanlines[:, 1:] = 0, rows  # each row starts with its filter, and 0 is none
        if data := compressor.compress(scanlines.data):
            write_chunk(b"IDAT", data)
    write_chunk(b"IDAT", compressor.flush())
    write_chunk(b"IEND", b"")


def _pack_rows(block: Array, bits: int) -> Array:
    """Return a (rows, width, samples) block as PNG stores it at that depth: uint8, shaped (rows, bytes in a row)."""
    rows = block.reshape(len(block), -1)
    if bits == 16:
        return rows.astype(">u2").view(np.uint8)
    if bits == 8:
        return rows
    row_bits = rows if bits == 1 else np.unpackbits(block, axis=2)[..., -bits:].reshape(len(block), -1)
    return np.packbits(row_bits, axis=1)
