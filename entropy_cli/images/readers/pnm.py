"""Read PBM, PGM, PPM and PFM files. Pillow would rescale the values to 8 or 16 bits, and cut 16-bit colour to 8.

The character after the P that starts a file gives its *kind*:

    bits    gray    RGB
    1       2       3       numbers as text
    4       5       6       binary integers
            f       F       binary floats
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.images.model import MAX_FRAMES, Frame, Layout, Picture, Source, check_frame_size

_FIELD_PATTERN = rb"(?:\s|#[^\r\n]*+)++([-+.\deE]+)"  # a number, after white space and comments
# The kind, the width and the height; and then the highest value, except for bits.
_HEADER_PATTERN = re.compile(rb"\s*P(?:([14])" + 2 * _FIELD_PATTERN + rb"|([2356fF])" + 3 * _FIELD_PATTERN + rb")\s")


@dataclass(frozen=True)
class _ImageHeader:
    """The header of an image. A binary file may hold several images, one after another."""

    kind: str
    height: int
    width: int
    max_value: float  # for floats it only gives the byte order: negative if little-endian
    start: int  # the offset of the pixels in the file

    @property
    def shape(self) -> tuple[int, int, int]:
        """The image's rows, columns and samples."""
        return self.height, self.width, 3 if self.kind in "36F" else 1

    @property
    def dtype(self) -> np.dtype[np.generic]:
        """The type of a sample, in the file's byte order."""
        if self.kind in "fF":
            return np.dtype("<f4" if self.max_value < 0 else ">f4")
        return np.dtype(">u2" if self.max_value > 255 else "u1")

    @property
    def byte_count(self) -> int:
        """The length of a binary image's pixels in the file."""
        row_bytes = -(-self.width // 8) if self.kind == "4" else self.width * self.shape[2] * self.dtype.itemsize
        return self.height * row_bytes


def read(source: Source) -> Picture:
    """Open a PBM, PGM, PPM or PFM file as a picture, with a frame for each image in it."""
    data = source.file.read()
    headers: list[_ImageHeader] = []
    offset = 0
    while (match := _HEADER_PATTERN.match(data, offset)) and len(headers) <= MAX_FRAMES:
        kind, width, height, *maximum = filter(None, match.groups())
        header = _ImageHeader(kind.decode(), int(height), int(width), float(maximum[0]) if maximum else 1, match.end())
        check_frame_size(header.shape[:2], source.max_pixels)
        if header.kind not in "fF" and not 1 <= header.max_value <= 65535:
            raise ValueError(f"its highest value is given as {header.max_value:g}")
        headers.append(header)
        offset = len(data) if header.kind in "123" else header.start + header.byte_count
    if not headers or offset > len(data):
        raise ValueError("it ends before its pixels do" if headers else "its header cannot be read")
    if len(data[offset:].strip()) > 1:
        raise ValueError("it holds more than its header says")

    def read_frames(first: int) -> Iterator[Frame]:
        """Decode and yield the frames from number `first` on. White is the highest value that the header states."""
        for index, header in enumerate(headers[first:], first):
            white = 1 if header.kind in "fF" else int(header.max_value)
            yield Frame.of(_decode_pixels(data, header), index=index, limits=(0, white))

    pixel_count = sum(header.height * header.width for header in headers)
    return Picture(Layout(source.format, len(headers)), read_frames, pixel_count, 3 * len(data))


def _decode_pixels(data: bytes, header: _ImageHeader) -> Array:
    """Return an image's pixels from the file's bytes, as (rows, columns, samples), upright and with 0 for black."""
    pixels: Array
    if header.kind in "123":
        text = re.sub(rb"#[^\r\n]*", b"", data[header.start :])
        digits = np.frombuffer(b"".join(text.split()), np.uint8)  # bits need no spaces between them
        pixels = digits.astype(np.int64) - ord("0") if header.kind == "1" else np.array(text.split(), np.int64)
    else:
        pixels = np.frombuffer(memoryview(data)[header.start : header.start + header.byte_count], header.dtype)
    if header.kind == "4":
        pixels = np.unpackbits(pixels.view(np.uint8).reshape(header.height, -1), axis=1, count=header.width)
    pixels = pixels.reshape(header.shape)
    if header.kind in "fF":
        return pixels[::-1]  # PFM stores the bottom row first
    if pixels.min() < 0 or pixels.max() > header.max_value:
        raise ValueError(f"it has values outside 0 to {header.max_value:g}")
    return (1 - pixels if header.kind in "14" else pixels).astype(header.dtype, copy=False)  # in PBM, 1 is black
