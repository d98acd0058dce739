"""Parsing of the boxes of which JPEG 2000 and JPEG XL files are made: each is a length, a type and some content."""

from __future__ import annotations

import struct
from collections.abc import Iterator


def iterate_boxes(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the four-letter type and the content of each top-level box.

    The last may be cut short, which is left to its decoder to report.
    """
    view, start = memoryview(data), 0
    while start + 8 <= len(view):
        (length, box_type), header_bytes = struct.unpack_from(">I4s", view, start), 8
        if length == 1:  # the real length follows, in 64 bits
            (length,), header_bytes = struct.unpack_from(">Q", view, start + 8), 16
        if 0 < length < header_bytes:
            raise ValueError("a box is shorter than its own header")
        end = start + length if length else len(view)
        yield box_type, view[start + header_bytes : end]
        start = end
