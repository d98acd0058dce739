"""CCITT Group 4 compression of 1-bit images, for TIFF and PDF."""

from __future__ import annotations

import io

import imagecodecs
import tifffile

from entropy_cli.core.planes import Array


def encode_group_4(pixels: Array) -> bytes:
    """Return the Group 4 data of a (rows, width) array, in which every pixel that is not 0 is a set bit.

    libtiff encodes only whole files, so this makes a TIFF with a single strip and takes that out.
    """
    tiff_bytes = imagecodecs.tiff_encode(
        pixels.astype(bool, copy=False), compression="ccittfax4", rowsperstrip=len(pixels)
    )
    with tifffile.TiffFile(io.BytesIO(tiff_bytes)) as tiff:
        (start,), (length,) = tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts
    return bytes(tiff_bytes[start : start + length])
