"""The boxes of which JPEG 2000 and JPEG XL files are made."""

from __future__ import annotations

import struct
from collections.abc import Iterator


def boxes(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Each one's kind and content. The last may be cut short, which its decoder will tell."""
    view, at = memoryview(data), 0
    while at + 8 <= len(view):
        (length, kind), head = struct.unpack_from(">I4s", view, at), 8
        if length == 1:
            (length,), head = struct.unpack_from(">Q", view, at + 8), 16
        if 0 < length < head:
            raise ValueError("a box is shorter than its own header")
        end = at + length if length else len(view)
        yield kind, view[at + head : end]
        at = end
