"""One strip or tile of a TIFF, where tifffile would misread it, or pad it in silence.

CCITT strips and tiles, through libtiff.

The decoder that tifffile uses loses its place in some valid Group 4 data, and returns a mostly blank page without an
error. libtiff reads only whole files, so each segment is wrapped in one.
"""

from __future__ import annotations

import struct
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from entropy_cli.core.planes import Array
from entropy_cli.images.codestreams import check_jpeg_ends

FAX_COMPRESSIONS = (2, 3, 4)
_LONG, _OPTIONS_TAGS = 4, {3: 292, 4: 293}


def decode_fax(data: bytes, shape: tuple[int, int], page: Any) -> Array:
    """One segment as stored, shaped (rows, width, 1)."""
    tags = {256: shape[1], 257: shape[0], 258: 1, 259: int(page.compression), 262: 0, 266: int(page.fillorder)}
    tags |= {273: 8, 278: shape[0], 279: len(data)}
    if code := _OPTIONS_TAGS.get(page.compression):
        tags[code] = int(page.tags.valueof(code, 0))
    entries = b"".join(struct.pack("<HHII", code, _LONG, 1, value) for code, value in tags.items())
    data += bytes(len(data) % 2)
    wrapped = b"II*\0" + struct.pack("<I", 8 + len(data)) + data + struct.pack("<H", len(tags)) + entries + bytes(4)
    return imagecodecs.tiff_decode(wrapped).reshape(*shape, 1)


_OF_BYTES = (1, 5, 8, 32946, 32773, 34925, 50000)  # none, LZW, deflate twice, PackBits, LZMA and Zstandard
_JPEG, LERC, _LERC_TAG = 7, 34887, 50674
_AS_STORED = {1: "GRAYSCALE", 3: "RGB", 4: "CMYK"}  # asking JPEG for the space that it is in converts nothing


def decode_segment(page: Any, data: bytes, index: int, shape: tuple[int, int]) -> Array:
    """Shaped (rows, width, samples)."""
    samples = page.shaped[-1]
    if page.compression in FAX_COMPRESSIONS:
        return decode_fax(data, shape, page)
    if page.compression == LERC:
        return _lerc(page, data, samples)
    if page.compression == _JPEG and page.jpegheader is None:  # or else the segments are parts of one JPEG
        check_jpeg_ends(data)
    has_bands = samples > 1 and page.photometric < 2
    if page.compression == _JPEG and (has_bands or page.shaped[0] > 1):
        space = _AS_STORED.get(samples)
        return np.atleast_3d(
            imagecodecs.jpeg8_decode(data, tables=page.jpegtables, colorspace=space, outcolorspace=space)
        )
    if page.compression in _OF_BYTES and (pixels := _from_bytes(page, data, index, shape, samples)) is not None:
        return pixels
    with page.parent.filehandle.lock:  # making the decoder may look into the file
        decode = page.decode
    return decode(data, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0][0]


def _from_bytes(page: Any, data: bytes, index: int, shape: tuple[int, int], samples: int) -> Array | None:
    """It checks the length. None if the samples are packed or predicted in a way that is left to tifffile."""

    def length(rows: int, width: int) -> int:
        return rows * -(-width * samples * page.bitspersample // 8)

    size = length(
        page.tilelength if page.is_tiled else max(shape[0], min(page.rowsperstrip, page.imagelength)), shape[1]
    )
    data = imagecodecs.bitorder_decode(data) if page.fillorder == 2 else data
    stored = data if page.compression == 1 else tifffile.TIFF.DECOMPRESSORS[page.compression](data, out=size)
    if len(stored) < length(*shape):
        if page.is_tiled and len(stored) in _lengths_of_cut_tiles(page, index, length):
            return None
        raise ValueError(f"segment {index} ends before its pixels do")
    is_plain = page.predictor == 1 or (page.predictor == 2 and page.dtype.kind in "iu")
    if page.bitspersample != 8 * page.dtype.itemsize or not is_plain:
        return None
    pixels = np.frombuffer(stored, page.dtype.newbyteorder(page.parent.byteorder), shape[0] * shape[1] * samples)
    pixels = pixels.reshape(*shape, samples).astype(page.dtype, copy=False)
    return pixels if page.predictor == 1 else imagecodecs.delta_decode(pixels, axis=1)


def _lengths_of_cut_tiles(page: Any, index: int, length: Any) -> tuple[int, int]:
    """Some writers do not pad the tiles at the edges."""
    across, down = -(-page.imagewidth // page.tilewidth), -(-page.imagelength // page.tilelength)
    rows = min(page.tilelength, page.imagelength - index // across % down * page.tilelength)
    width = min(page.tilewidth, page.imagewidth - index % across * page.tilewidth)
    return length(rows, width), length(rows, page.tilewidth)


def _lerc(page: Any, data: bytes, samples: int) -> Array:
    """LERC keeps a mask beside the values, which GDAL uses for NaN, and for an alpha of only 0 and 255."""
    wrapping = (*page.tags.valueof(_LERC_TAG, ()), 0, 0)[1]
    data = {1: imagecodecs.zlib_decode, 2: imagecodecs.zstd_decode}.get(wrapping, bytes)(data)
    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if values.ndim == 3 and valid is not None and valid.ndim == 3:  # a mask for each band, which then come first
        values, valid = np.moveaxis(values, 0, 2), np.moveaxis(valid, 0, 2)
    values = np.atleast_3d(values)
    valid = np.ones((*values.shape[:2], 1), bool) if valid is None else np.atleast_3d(valid)
    values = np.where(valid, values, values.dtype.type(np.nan if values.dtype.kind == "f" else 0))
    if values.shape[2] == samples - 1 and values.dtype == np.uint8:
        return np.concatenate([values, valid * np.uint8(255)], axis=2)
    return values
