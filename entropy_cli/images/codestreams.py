"""What a compressed picture tells of itself, in the formats that TIFF and DICOM also wrap."""

from __future__ import annotations

import re

_CODING_STYLE = b"\xff\x52"


def is_lossy(stream: bytes) -> bool:
    """Of JPEG 2000, WebP or JPEG XL, by its first bytes."""
    if stream.startswith(b"RIFF"):
        return re.search(rb"VP8 .{7}\x9d\x01\x2a", stream, re.DOTALL) is not None  # the start of a lossy frame
    if stream.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL ")):
        from entropy_cli.images.readers.jxl import Header

        return Header(stream).is_lossy
    return (start := stream.find(b"\xff\x4f\xff\x51")) >= 0 and _is_irreversible(stream, start + 2)


def _is_irreversible(stream: bytes, at: int) -> bool:
    """By the wavelet in its coding style. A reversible stream that was cut short is lossy too, but does not say so."""
    while stream[at : at + 2] not in (_CODING_STYLE, b""):
        at += 2 + int.from_bytes(stream[at + 2 : at + 4])
    return stream[at + 13 : at + 14] == b"\0"


def lacks_its_end(stream: bytes) -> bool:
    """Of JPEG or JPEG 2000. The end mark of a thumbnail in the header does not count."""
    start_of_pixels = b"\xff\x90" if stream.startswith((b"\xff\x4f", b"\0\0\0\x0cjP")) else b"\xff\xda"
    end = stream.rfind(b"\xff\xd9")
    return end < 0 or stream.find(start_of_pixels, end) >= 0


def check_jpeg_ends(stream: bytes) -> None:
    """The decoder would fill the rest with gray."""
    if lacks_its_end(stream):
        raise ValueError("its JPEG data end before its pixels do")
