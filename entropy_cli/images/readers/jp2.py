"""JPEG 2000, through imagecodecs: Pillow rescales depths other than 8 and 16, and cuts deep colour to 8 bits."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import imagecodecs

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import limits_of_depth
from entropy_cli.images.model import Frame, Layout, Picture, Source, check_size, oriented_frame


def read(source: Source) -> Picture:
    data = source.file.read()
    start = data.index(b"\xff\x4f\xff\x51", max(0, data.find(b"jp2c")))
    right, bottom, left, top, *_, samples, precision = struct.unpack_from(">8IHB", data, start + 8)
    check_size((bottom - top, right - left), source.max_pixels)
    if samples > 4:
        raise InputError(f"JPEG 2000 with {samples} components is not supported")

    def frames(first: int) -> Iterator[Frame]:
        pixels = imagecodecs.jpeg2k_decode(data, planar=False)
        depth = {} if b"pclr" in data[:start] else {"limits": limits_of_depth(precision % 128 + 1, precision >= 128)}
        yield oriented_frame(pixels, None, _dpi(data[:start]), **depth)

    area = (bottom - top) * (right - left)
    return Picture(Layout(source.format), frames, area, 6 * area * samples)


def _dpi(boxes: bytes) -> tuple[float, float] | None:
    at = max(boxes.find(b"resc"), boxes.find(b"resd"))
    if at < 0:
        return None
    down, down_per, across, across_per, down_power, across_power = struct.unpack_from(">4H2b", boxes, at + 4)
    if not (down_per and across_per):
        return None
    return across / across_per * 10.0**across_power * 0.0254, down / down_per * 10.0**down_power * 0.0254
