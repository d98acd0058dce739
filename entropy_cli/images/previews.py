"""A small record of an image, kept so that a PDF's scan can later be compared with its replacement."""

from __future__ import annotations

import cv2
import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array
from entropy_cli.core.records import record

_MIN_SIDE_PIXELS = 600  # shrinking stops when the longer side lies between this and twice this


@record
class ScanPreview:
    """A shrunken gray copy of an image, with a checksum of the full image."""

    pixels: Array  # uint8, shaped (rows, columns)
    checksum: int  # CRC-32 of all the full image's samples

    @staticmethod
    def from_pixels(pixels: Array) -> ScanPreview:
        """Return the preview of 8-bit gray or RGB pixels, shaped (rows, columns, samples)."""
        pixels = np.ascontiguousarray(pixels)
        gray = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) if pixels.shape[2] == 3 else pixels[..., 0]
        # Halving is much faster than any other factor.
        while max(gray.shape) >= 2 * _MIN_SIDE_PIXELS and min(gray.shape) > 1:
            gray = cv2.resize(gray, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        return ScanPreview(gray, zlib_ng.crc32(pixels.data))
