"""CCITT strips and tiles, through libtiff.

The decoder that tifffile uses loses its place in some valid Group 4 data, and returns a mostly blank page without an
error. libtiff reads only whole files, so each segment is wrapped in one.
"""

from __future__ import annotations

import struct
from typing import Any

import imagecodecs

from entropy_cli.core.planes import Array

FAX_COMPRESSIONS = (2, 3, 4)
_LONG, _OPTIONS_TAGS = 4, {3: 292, 4: 293}


def decode_fax(data: bytes, shape: tuple[int, int], page: Any) -> Array:
    """One segment as stored, shaped (rows, width, 1)."""
    tags = {256: shape[1], 257: shape[0], 258: 1, 259: int(page.compression), 262: 0, 266: int(page.fillorder)}
    tags |= {273: 8, 278: shape[0], 279: len(data)}
    if code := _OPTIONS_TAGS.get(page.compression):
        tags[code] = int(page.tags.valueof(code, 0))
    entries = b"".join(struct.pack("<HHII", code, _LONG, 1, value) for code, value in tags.items())
    data += bytes(len(data) % 2)
    wrapped = b"II*\0" + struct.pack("<I", 8 + len(data)) + data + struct.pack("<H", len(tags)) + entries + bytes(4)
    return imagecodecs.tiff_decode(wrapped).reshape(*shape, 1)
