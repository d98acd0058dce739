"""PBM, PGM, PPM and PFM. Pillow would rescale the values to 8 or 16 bits, and cut 16-bit colour to 8."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.images.model import MAX_FRAMES, Frame, Layout, Picture, Source, check_size

_FIELD = rb"(?:\s|#[^\r\n]*+)++([-+.\deE]+)"
_HEADER = re.compile(rb"\s*P(?:([14])" + 2 * _FIELD + rb"|([2356fF])" + 3 * _FIELD + rb")\s")


@dataclass(frozen=True)
class _Image:
    kind: str
    height: int
    width: int
    top: float  # the highest value; for floats, negative if little-endian
    start: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height, self.width, 3 if self.kind in "36F" else 1

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(("<f4" if self.top < 0 else ">f4") if self.kind in "fF" else ">u2" if self.top > 255 else "u1")

    @property
    def length(self) -> int:
        row = -(-self.width // 8) if self.kind == "4" else self.width * self.shape[2] * self.dtype.itemsize
        return self.height * row


def read(source: Source) -> Picture:
    data = source.file.read()
    images: list[_Image] = []
    at = 0
    while (match := _HEADER.match(data, at)) and len(images) <= MAX_FRAMES:
        kind, width, height, *top = filter(None, match.groups())
        image = _Image(kind.decode(), int(height), int(width), float(top[0]) if top else 1, match.end())
        check_size(image.shape[:2], source.max_pixels)
        if image.kind not in "fF" and not 1 <= image.top <= 65535:
            raise ValueError(f"its highest value is given as {image.top:g}")
        images.append(image)
        at = len(data) if image.kind in "123" else image.start + image.length
    if not images or at > len(data):
        raise ValueError("it ends before its pixels do" if images else "its header cannot be read")
    if len(data[at:].strip()) > 1:
        raise ValueError("it holds more than its header says")

    def frames(first: int) -> Iterator[Frame]:
        for index, image in enumerate(images[first:], first):
            yield Frame.of(_pixels(data, image), index=index, limits=(0, 1 if image.kind in "fF" else int(image.top)))

    return Picture(
        Layout(source.format, len(images)), frames, sum(image.height * image.width for image in images), 3 * len(data)
    )


def _pixels(data: bytes, image: _Image) -> Array:
    pixels: Array
    if image.kind in "123":
        text = re.sub(rb"#[^\r\n]*", b"", data[image.start :])
        digits = np.frombuffer(b"".join(text.split()), np.uint8)
        pixels = digits.astype(np.int64) - ord("0") if image.kind == "1" else np.array(text.split(), np.int64)
    else:
        pixels = np.frombuffer(memoryview(data)[image.start : image.start + image.length], image.dtype)
    if image.kind == "4":
        pixels = np.unpackbits(pixels.view(np.uint8).reshape(image.height, -1), axis=1, count=image.width)
    pixels = pixels.reshape(image.shape)
    if image.kind in "fF":
        return pixels[::-1]
    if pixels.min() < 0 or pixels.max() > image.top:
        raise ValueError(f"it has values outside 0 to {image.top:g}")
    return (1 - pixels if image.kind in "14" else pixels).astype(image.dtype, copy=False)
