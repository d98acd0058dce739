"""Deflate compression, tuned for images of a few classes."""

from __future__ import annotations

from typing import Any

from zlib_ng import zlib_ng


def make_deflate_compressor(bits_per_pixel: int) -> Any:
    """Return a fast zlib compressor, with `compress` and `flush`, for pixels of that many bits.

    Up to 8 bits, it looks only for runs of single bytes. They are all that masks need, and zlib-ng finds them several
    times faster than zlib.
    """
    return zlib_ng.compressobj(2, strategy=zlib_ng.Z_RLE if bits_per_pixel <= 8 else zlib_ng.Z_DEFAULT_STRATEGY)
