"""Checks of compressed image data that need no decoding: whether it is lossy, and whether it is cut short.

These formats occur as files, and also embedded in TIFF, DICOM and PDF.
"""

from __future__ import annotations

import re

_CODING_STYLE_MARKER = b"\xff\x52"  # JPEG 2000's COD segment, which names the wavelet


def is_lossy(stream: bytes) -> bool:
    """Return whether JPEG 2000, WebP or JPEG XL data were compressed lossily. The first bytes are enough."""
    if stream.startswith(b"RIFF"):
        return re.search(rb"VP8 .{7}\x9d\x01\x2a", stream, re.DOTALL) is not None  # the start of a lossy frame
    if stream.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL ")):
        from entropy_cli.images.readers.jxl import JxlHeader

        return JxlHeader(stream).is_lossy
    return (start := stream.find(b"\xff\x4f\xff\x51")) >= 0 and _has_irreversible_wavelet(stream, start + 2)


def _has_irreversible_wavelet(stream: bytes, offset: int) -> bool:
    """Return whether a JPEG 2000 stream, whose marker segments begin at `offset`, uses the lossy wavelet.

    A reversible stream that was cut short is lossy too, but does not say so.
    """
    while stream[offset : offset + 2] not in (_CODING_STYLE_MARKER, b""):
        offset += 2 + int.from_bytes(stream[offset + 2 : offset + 4])
    return stream[offset + 13 : offset + 14] == b"\0"


def is_missing_end_marker(stream: bytes) -> bool:
    """Return whether JPEG or JPEG 2000 data lack their end marker. That of a thumbnail in the header does not count."""
    pixels_marker = b"\xff\x90" if stream.startswith((b"\xff\x4f", b"\0\0\0\x0cjP")) else b"\xff\xda"
    end = stream.rfind(b"\xff\xd9")
    return end < 0 or stream.find(pixels_marker, end) >= 0


def check_jpeg_is_complete(stream: bytes) -> None:
    """Raise a `ValueError` if JPEG data are cut short, since the decoder would silently fill the rest with gray."""
    if is_missing_end_marker(stream):
        raise ValueError("its JPEG data end before its pixels do")
