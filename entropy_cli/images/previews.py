"""What is kept of a picture, to compare it with another later."""

from __future__ import annotations

import cv2
import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array
from entropy_cli.core.records import record

_SIDE = 600  # in pixels; a preview's longer side has up to twice as many


@record
class Preview:
    pixels: Array  # shrunk and gray, shaped (rows, columns)
    checksum: int  # of all the picture's samples

    @staticmethod
    def of(pixels: Array) -> Preview:
        """From 8-bit gray or RGB, shaped (rows, columns, samples)."""
        pixels = np.ascontiguousarray(pixels)
        gray = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) if pixels.shape[2] == 3 else pixels[..., 0]
        while max(gray.shape) >= 2 * _SIDE and min(gray.shape) > 1:  # halving is much faster than any other factor
            gray = cv2.resize(gray, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        return Preview(gray, zlib_ng.crc32(pixels.data))
