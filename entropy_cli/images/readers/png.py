"""Read PNG files, through imagecodecs. Pillow would cut 16-bit colour to 8 bits, and is slower.

A file is a series of *chunks* with four-letter types. The IDAT chunks hold the compressed *scanlines*: each row of
pixels after a byte that names its filter, which is the way that the row is predicted from its neighbours.

libdeflate inflates so much faster than libpng that a detour pays. The scanlines are inflated first. Simple filters are
then undone in NumPy, and for any others libpng is given an uncompressed copy of the file.
"""

from __future__ import annotations

import io
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.images.model import (
    ORIENTATION_TAG,
    Frame,
    Layout,
    Picture,
    Source,
    ValueMeaning,
    check_frame_size,
    decode_palette_indices,
    make_upright_frame,
    reduce_to_gray_if_colourless,
)

_GRAY = 0  # the colour type of gray without alpha
_PALETTE = 3  # the colour type of indices into a palette
_SAMPLES_BY_COLOUR_TYPE = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # gray, RGB, palette, gray and alpha, RGBA
_SUB_FILTER = 1  # the row holds differences from the pixel to the left
_UP_FILTER = 2  # the row holds differences from the pixel above
_MAX_DEFLATE_RATIO = 1032  # deflate compresses no better, so a file that would need more is cut short
_INCHES_PER_METRE = 1 / 0.0254  # PNG states its resolution per metre
_MIN_INFLATED_BYTES = 1 << 16  # smaller scanlines do not take the detour through libdeflate
_MAX_INFLATED_BYTES = 1 << 24  # nor do larger, since it needs three more copies of them; also the limit for a profile


def read(source: Source) -> Picture:
    """Open a PNG file as a picture. An animation of less than 16 bits is passed on to Pillow's reader."""
    width, height, bits, colour_type, interlaced = struct.unpack(">IIBB2xB", source.file.read(29)[16:])
    check_frame_size((height, width), source.max_pixels)
    length = source.file.seek(0, io.SEEK_END)
    source.file.seek(0)
    data = source.file.read(length)  # with the length known, nothing is copied twice
    chunks = _parse_chunks(data)
    samples = _SAMPLES_BY_COLOUR_TYPE[colour_type]
    if height * width * samples * bits // 8 > _MAX_DEFLATE_RATIO * length:
        raise ValueError("it ends before its pixels do")
    if chunks[b"acTL"] and bits < 16:
        from entropy_cli.images.readers import pillow

        return pillow.read(replace(source, file=io.BytesIO(data)))
    layout = Layout(source.format, len(chunks[b"fcTL"]) if chunks[b"acTL"] else 1)

    meaning = ValueMeaning(_read_icc_profile(chunks))

    def decode_frames() -> Array:
        """Decode the whole file to an array of shape (frames, rows, columns) or (frames, rows, columns, samples)."""
        if layout.frames > 1:
            return imagecodecs.apng_decode(data)
        size = height * (1 + -(-width * samples * bits // 8))  # of the scanlines, in bytes
        takes_detour = not interlaced and _MIN_INFLATED_BYTES <= size <= _MAX_INFLATED_BYTES
        scanlines = _inflate_scanlines(chunks, size) if takes_detour else None
        is_plain = bits >= 8 and colour_type != _PALETTE and not chunks[b"tRNS"]
        if scanlines and is_plain and max(scanlines[:: size // height]) <= _UP_FILTER:
            return _undo_simple_filters(scanlines, (height, width, samples), bits)[None]
        return imagecodecs.png_decode(_build_uncompressed_png(data, chunks, scanlines) if scanlines else data)[None]

    def read_frames(first: int) -> Iterator[Frame]:
        """Decode the file, and yield its frames from number `first` on: upright, and at the file's bit depth."""
        for index, pixels in enumerate(decode_frames()[first:], first):
            depth = {}
            if colour_type == _PALETTE:
                pixels = reduce_to_gray_if_colourless(pixels)
            elif colour_type == _GRAY and bits < 8:  # the decoder stretches these to 8 bits
                pixels, depth = pixels >> (8 - bits), {"limits": (0, 2**bits - 1)}
            orientation, dpi = _read_orientation(chunks), _read_dpi(chunks)
            frame = make_upright_frame(pixels, orientation, dpi, index=index, meaning=meaning, **depth)
            yield replace(frame, indices=partial(decode_palette_indices, data)) if colour_type == _PALETTE else frame

    pixel_count = width * height * layout.frames
    decoded_samples = 4 if colour_type == _PALETTE else samples
    return Picture(layout, read_frames, pixel_count, len(data) + 2 * pixel_count * decoded_samples * max(1, bits // 8))


def _inflate_scanlines(chunks: dict[bytes, list[memoryview]], size: int) -> bytes | None:
    """Decompress the scanlines with libdeflate. Return None if that fails, or does not give exactly `size` bytes."""
    try:
        scanlines = imagecodecs.deflate_decode(b"".join(chunks[b"IDAT"]), out=size)
    except imagecodecs.DeflateError:  # libpng will say what is wrong, or overlook harmless excess
        return None
    return scanlines if len(scanlines) == size else None


def _undo_simple_filters(scanlines: bytes, shape: tuple[int, int, int], bits: int) -> Array:
    """Return the pixels of 8-bit or 16-bit scanlines, in this `shape` of (rows, columns, samples).

    Each row must be stored as it is, or as differences from the left or from above.
    """
    stored = np.frombuffer(scanlines, np.uint8).reshape(shape[0], -1)
    filters, rows = stored[:, 0], stored[:, 1:].reshape(*shape[:2], -1).copy()
    if (from_left := filters == _SUB_FILTER).any():
        rows[from_left] = imagecodecs.delta_decode(rows[from_left], axis=1)
    for row in np.flatnonzero(filters[1:] == _UP_FILTER).tolist():
        rows[row + 1] += rows[row]
    return rows.view(">u2") if bits == 16 else rows


def _build_uncompressed_png(data: bytes, chunks: dict[bytes, list[memoryview]], scanlines: bytes) -> bytes:
    """Return a PNG file of the same image as `data`, in which the inflated scanlines are stored without compression."""

    def pack_chunk(kind: bytes, body: Any) -> list[Any]:
        """Return the bytes of a chunk in three parts: its length and type, its body, and its checksum."""
        checksum = imagecodecs.deflate_crc32(body, zlib.crc32(kind))
        return [struct.pack(">I4s", len(body), kind), body, struct.pack(">I", checksum)]

    bodies: list[tuple[bytes, Any]] = [(kind, body) for kind in (b"IHDR", b"PLTE", b"tRNS") for body in chunks[kind]]
    bodies += (b"IDAT", imagecodecs.deflate_encode(scanlines, level=0)), (b"IEND", b"")
    return b"".join([data[:8], *(part for kind, body in bodies for part in pack_chunk(kind, body))])


def _parse_chunks(data: bytes) -> dict[bytes, list[memoryview]]:
    """Return the bodies of a file's chunks, by their type; a type that is absent gives an empty list.

    A chunk that fails its checksum is skipped, unless the result depends on it. IDAT is left to the decoder to check.
    """
    chunks: dict[bytes, list[memoryview]] = defaultdict(list)
    view, start = memoryview(data), 8
    while start + 12 <= len(data) and not chunks[b"IEND"]:
        length, kind = struct.unpack_from(">I4s", data, start)
        end = start + 8 + length
        if end + 4 > len(data):
            raise ValueError("it ends inside a chunk")
        if kind != b"IDAT" and zlib.crc32(view[start + 4 : end]) != int.from_bytes(view[end : end + 4]):
            if kind in (b"tRNS", b"eXIf", b"acTL", b"fcTL"):  # losing any of these would change the result
                raise ValueError(f"its {kind.decode()} chunk fails its checksum")
        else:
            chunks[kind].append(view[start + 8 : end])
        start = end + 4
    return chunks


def _read_dpi(chunks: dict[bytes, list[memoryview]]) -> tuple[float, float] | None:
    """Return the pixels per inch across and down, or None if the file states no resolution with a unit."""
    for chunk in chunks[b"pHYs"]:
        across, down, is_per_metre = struct.unpack(">IIB", chunk)
        if is_per_metre:
            return _convert_to_dpi(across), _convert_to_dpi(down)
    return None


def _convert_to_dpi(pixels_per_metre: int) -> float:
    """Convert pixels per metre to pixels per inch, as a whole number if that would be stored the same way.

    PNG stores whole pixels per metre, so 300 dpi would otherwise read as 299.9994.
    """
    dpi = pixels_per_metre / _INCHES_PER_METRE
    return round(dpi) if round(round(dpi) * _INCHES_PER_METRE) == pixels_per_metre else dpi


def _read_orientation(chunks: dict[bytes, list[memoryview]]) -> Any:
    """Return the file's EXIF code of orientation, or None if it has none."""
    for chunk in chunks[b"eXIf"]:
        from PIL import Image

        exif = Image.Exif()
        exif.load(bytes(chunk))
        return exif.get(ORIENTATION_TAG)
    return None


def _read_icc_profile(chunks: dict[bytes, list[memoryview]]) -> bytes:
    """Return the file's colour profile, decompressed; no bytes if it is missing or damaged."""
    for chunk in chunks[b"iCCP"]:
        with suppress(zlib.error):
            compressed = bytes(chunk).partition(b"\0")[2][1:]  # after the profile's name, and a byte for the method
            return zlib.decompressobj().decompress(compressed, _MAX_INFLATED_BYTES)
    return b""
