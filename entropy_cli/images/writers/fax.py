"""CCITT Group 4."""

from __future__ import annotations

import io

import tifffile

from entropy_cli.core.planes import Array


def group_4(pixels: Array) -> bytes:
    """Only Pillow can encode CCITT Group 4, and only as a whole file: take the strip out of that."""
    from PIL import Image

    buffer = io.BytesIO()
    Image.fromarray(pixels > 0).save(buffer, "TIFF", compression="group4", strip_size=1 << 30)
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as tiff:
        (start,), (length,) = tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts
    return buffer.getvalue()[start : start + length]
