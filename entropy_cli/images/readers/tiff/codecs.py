"""Decoding of a TIFF's segments, its strips or tiles, including those that tifffile would misread or silently pad.

Throughout, `page` is a `tifffile.TiffPage`, `data` is a segment as stored, and `index` is its number in the page.
"""

from __future__ import annotations

import struct
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from entropy_cli.core.planes import Array
from entropy_cli.images.codestreams import check_jpeg_is_complete

# Values of the Compression tag.
_FAX_COMPRESSIONS = (2, 3, 4)  # CCITT run lengths, Group 3 and Group 4
_BYTE_COMPRESSIONS = (1, 5, 8, 32946, 32773, 34925, 50000)  # none, LZW, deflate twice, PackBits, LZMA and Zstandard
_JPEG_COMPRESSION = 7
LERC_COMPRESSION = 34887

_FAX_OPTIONS_TAGS = {3: 292, 4: 293}  # by compression: T4Options and T6Options
_LERC_PARAMETERS_TAG = 50674  # its second number tells which further compression is wrapped around LERC
_LONG_TYPE = 4  # the type of a tag that holds 32-bit unsigned numbers
# By the number of samples. Asking JPEG for the colour space that it is said to be in converts nothing.
_JPEG_COLOUR_SPACES = {1: "GRAYSCALE", 3: "RGB", 4: "CMYK"}


def decode_segment(page: Any, data: bytes, index: int, shape: tuple[int, int]) -> Array:
    """Decode a strip or tile whose nominal `shape` is (rows, width) into an array shaped (rows, width, samples)."""
    samples = page.shaped[-1]
    if page.compression in _FAX_COMPRESSIONS:
        return _decode_fax(data, shape, page)
    if page.compression == LERC_COMPRESSION:
        return _decode_lerc(page, data, samples)
    if page.compression == _JPEG_COMPRESSION and page.jpegheader is None:  # else the segments are parts of a JPEG
        check_jpeg_is_complete(data)
    has_gray_bands = samples > 1 and page.photometric < 2
    if page.compression == _JPEG_COMPRESSION and (has_gray_bands or page.shaped[0] > 1):
        space = _JPEG_COLOUR_SPACES.get(samples)
        return np.atleast_3d(
            imagecodecs.jpeg8_decode(data, tables=page.jpegtables, colorspace=space, outcolorspace=space)
        )
    if (
        page.compression in _BYTE_COMPRESSIONS
        and (pixels := _decode_byte_stream(page, data, index, shape, samples)) is not None
    ):
        return pixels
    with page.parent.filehandle.lock:  # making the decoder may read from the file
        decode = page.decode
    return decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0][0]


def _decode_fax(data: bytes, shape: tuple[int, int], page: Any) -> Array:
    """Decode a CCITT segment with libtiff, and return its bits as stored, shaped (rows, width, 1).

    The decoder that tifffile uses loses its place in some valid Group 4 data, and returns a mostly blank page without
    an error. libtiff reads only whole files, so the segment is wrapped in a minimal TIFF.
    """
    # Width, height, bits per sample, compression, photometric interpretation and fill order.
    tags = {256: shape[1], 257: shape[0], 258: 1, 259: int(page.compression), 262: 0, 266: int(page.fillorder)}
    tags |= {273: 8, 278: shape[0], 279: len(data)}  # the strip's offset, rows and bytes
    if options_tag := _FAX_OPTIONS_TAGS.get(page.compression):
        tags[options_tag] = int(page.tags.valueof(options_tag, 0))
    entries = b"".join(struct.pack("<HHII", code, _LONG_TYPE, 1, value) for code, value in tags.items())
    data += bytes(len(data) % 2)
    wrapped = b"II*\0" + struct.pack("<I", 8 + len(data)) + data + struct.pack("<H", len(tags)) + entries + bytes(4)
    return imagecodecs.tiff_decode(wrapped).reshape(*shape, 1)


def _decode_byte_stream(page: Any, data: bytes, index: int, shape: tuple[int, int], samples: int) -> Array | None:
    """Decode a strip or tile in a general-purpose compression such as LZW, or raise a `ValueError` if it is too short.

    Returns (rows, width, samples), or None to leave it to tifffile: for packed bits, a predictor on floats, or an
    unpadded tile at the edge.
    """

    def count_bytes(rows: int, width: int) -> int:
        """Return the bytes in `rows` decompressed rows of `width` pixels, with each row padded to whole bytes."""
        return rows * -(-width * samples * page.bitspersample // 8)

    max_rows = page.tilelength if page.is_tiled else max(shape[0], min(page.rowsperstrip, page.imagelength))
    max_bytes = count_bytes(max_rows, shape[1])
    data = imagecodecs.bitorder_decode(data) if page.fillorder == 2 else data
    raw = data if page.compression == 1 else tifffile.TIFF.DECOMPRESSORS[page.compression](data, out=max_bytes)
    if len(raw) < count_bytes(*shape):
        if page.is_tiled and len(raw) in _count_unpadded_tile_bytes(page, index, count_bytes):
            return None
        raise ValueError(f"segment {index} ends before its pixels do")
    has_simple_predictor = page.predictor == 1 or (page.predictor == 2 and page.dtype.kind in "iu")
    if page.bitspersample != 8 * page.dtype.itemsize or not has_simple_predictor:
        return None
    pixels = np.frombuffer(raw, page.dtype.newbyteorder(page.parent.byteorder), shape[0] * shape[1] * samples)
    pixels = pixels.reshape(*shape, samples).astype(page.dtype, copy=False)
    return pixels if page.predictor == 1 else imagecodecs.delta_decode(pixels, axis=1)


def _count_unpadded_tile_bytes(page: Any, index: int, count_bytes: Any) -> tuple[int, int]:
    """Return a tile's size in bytes if it is cut off at the image's right and bottom edges, and if only at the bottom.

    Some writers do not pad the tiles at the edges. `count_bytes(rows, width)` gives the size of a rectangle.
    """
    across, down = -(-page.imagewidth // page.tilewidth), -(-page.imagelength // page.tilelength)
    rows = min(page.tilelength, page.imagelength - index // across % down * page.tilelength)
    width = min(page.tilewidth, page.imagewidth - index % across * page.tilewidth)
    return count_bytes(rows, width), count_bytes(rows, page.tilewidth)


def _decode_lerc(page: Any, data: bytes, samples: int) -> Array:
    """Decode a LERC segment to (rows, width, samples), applying the mask that LERC keeps beside the values.

    GDAL uses that mask for NaN, and for an alpha of only 0 and 255.
    """
    outer_compression = (*page.tags.valueof(_LERC_PARAMETERS_TAG, ()), 0, 0)[1]
    data = {1: imagecodecs.zlib_decode, 2: imagecodecs.zstd_decode}.get(outer_compression, bytes)(data)
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if values.ndim == 3 and valid is not None and valid.ndim == 3:  # a mask for each band, which then come first
        values, valid = np.moveaxis(values, 0, 2), np.moveaxis(valid, 0, 2)
    values = np.atleast_3d(values)
    valid = np.ones((*values.shape[:2], 1), bool) if valid is None else np.atleast_3d(valid)
    values = np.where(valid, values, values.dtype.type(np.nan if values.dtype.kind == "f" else 0))
    if values.shape[2] == samples - 1 and values.dtype == np.uint8:
        return np.concatenate([values, valid * np.uint8(255)], axis=2)
    return values
