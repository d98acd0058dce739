"""Read JPEG 2000 files, through imagecodecs.

Pillow would rescale depths other than 8 and 16 bits, and cut deep colour to 8 bits. A file is a bare codestream, or a
tree of *boxes* with four-letter types, among which the codestream is "jp2c" and the header "jp2h".
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from dataclasses import replace

import imagecodecs
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import get_bit_depth_limits, get_dtype_limits
from entropy_cli.images.boxes import iterate_boxes
from entropy_cli.images.codestreams import is_lossy
from entropy_cli.images.model import (
    Frame,
    Layout,
    Metadata,
    Picture,
    Source,
    ValueMeaning,
    check_frame_size,
    convert_cmyk_to_rgb,
)

# How many samples of a pixel are colours.
_COLOURS_BY_SPACE = {12: 4, 16: 3, 17: 1, 18: 3}  # by the colour space's number: CMYK, sRGB, gray and sYCC
_COLOURS_BY_PROFILE = {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4}  # by the colour space that an ICC profile names

_GEO_JP2_UUID = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")  # starts a box that holds a tiny GeoTIFF
_COMPONENTS_WARNING = RowWarning(
    "axes", "it does not say what its components are, so the first three were taken for RGB"
)


def read(source: Source) -> Picture:
    """Open a JPEG 2000 file as a picture.

    Samples that are neither colour nor alpha become further channels of a gray image, and extra samples of any other.
    """
    data = source.file.read()
    top_boxes = [(b"jp2c", memoryview(data))] if data.startswith(b"\xff\x4f") else list(iterate_boxes(data))
    header_boxes = dict(reversed(list(iterate_boxes(dict(top_boxes).get(b"jp2h", b"")))))  # the first of each type
    stream = next((body for kind, body in top_boxes if kind == b"jp2c"), b"")
    right, bottom, left, top, *_, samples, precision = struct.unpack_from(">8IHB", stream, 8)
    check_frame_size((bottom - top, right - left), source.max_pixels)
    samples = header_boxes[b"pclr"][2] if b"pclr" in header_boxes else samples  # the decoder expands a palette
    stated_colours, profile = _parse_colour_space(header_boxes.get(b"colr", b""))
    colours = stated_colours if stated_colours and stated_colours <= samples else 3 if samples in (3, 4) else 1
    alpha = _find_alpha_sample(header_boxes.get(b"cdef", b""), colours)
    other_samples = [sample for sample in range(colours, samples) if sample != alpha]
    frame_starts = [0, *other_samples] if colours == 1 else [0]  # the first sample of each frame
    axes, sizes = ("C", (len(frame_starts),)) if len(frame_starts) > 1 else ("", ())
    metadata = replace(_read_georeferencing(top_boxes), dpi=_parse_dpi(header_boxes.get(b"res ", b"")))

    def read_frames(first: int) -> Iterator[Frame]:
        """Decode the image, and yield its channels from number `first` on; a colour image is a single frame."""
        pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(data, planar=False))
        # The highest bit of `precision` is the sign, and the rest is the depth less 1.
        bits, is_signed = precision % 128 + 1, precision >= 128
        limits = get_dtype_limits(pixels.dtype) if b"pclr" in header_boxes else get_bit_depth_limits(bits, is_signed)
        extras = other_samples if colours > 1 else []
        appended = pixels[..., extras if alpha is None else [alpha, *extras]]
        for number, start in enumerate(frame_starts[first:], first):
            gray_or_rgb = (
                convert_cmyk_to_rgb(pixels, limits[1]) if colours == 4 else pixels[..., start : start + colours]
            )
            block = np.concatenate([gray_or_rgb, appended], axis=2) if appended.size else gray_or_rgb
            yield replace(
                Frame.of(block, limits=limits, metadata=metadata, meaning=ValueMeaning(profile)),
                rgb=colours > 1,
                alpha=alpha is not None,
                extras=len(extras),
                lossy=is_lossy(bytes(stream[: 1 << 16])),
                channel=number if axes else None,
                warnings=(_COMPONENTS_WARNING,) if not stated_colours and samples == 4 and alpha is None else (),
            )

    area = (bottom - top) * (right - left)
    layout = Layout(source.format, len(frame_starts), axes, sizes, has_channels=bool(axes))
    return Picture(layout, read_frames, area * len(frame_starts), 6 * area * samples)


def _parse_colour_space(box: bytes | memoryview) -> tuple[int | None, bytes]:
    """Return, from a "colr" box, how many samples are colours (None if unknown), and the ICC profile (or no bytes)."""
    if len(box) < 7:
        return None, b""
    if box[0] == 1:  # the colour space is given by its number
        return _COLOURS_BY_SPACE.get(int.from_bytes(box[3:7])), b""
    return _COLOURS_BY_PROFILE.get(bytes(box[19:23])), bytes(box[3:])


def _find_alpha_sample(box: bytes | memoryview, colours: int) -> int | None:
    """Return the index of alpha among the decoded samples, from a "cdef" box; None if there is no alpha.

    The decoder puts the `colours` colour samples first, so an alpha that was stored among them comes right after.
    """
    alphas = (sample for sample, kind, _ in struct.iter_unpack(">3H", box[2:]) if kind in (1, 2))
    return next((max(sample, colours) for sample in alphas), None)


def _read_georeferencing(top_boxes: list[tuple[bytes, memoryview]]) -> Metadata:
    """Return metadata with the map coordinates of a GeoJP2 box. Coordinates in GML are only noted as not kept."""
    for kind, body in top_boxes:
        if kind == b"uuid" and body[:16] == _GEO_JP2_UUID:
            import tifffile

            from entropy_cli.images.readers.tiff import tags

            with tifffile.TiffFile(io.BytesIO(body[16:])) as tiff:
                return replace(tags.read_page_metadata(tiff.pages[0].tags, {}), tiff_resolution=None)
    has_gml = any(kind == b"asoc" and b"gml.data" in bytes(body[:32]) for kind, body in top_boxes)
    return Metadata(unkept=("the coordinates in its GML",) if has_gml else ())


def _parse_dpi(box: bytes | memoryview) -> tuple[float, float] | None:
    """Return the pixels per inch across and down, from the last usable entry of a "res " box; None if there is none."""
    for _, body in reversed(list(iterate_boxes(box))):
        # Each resolution is in pixels per metre, as a fraction times a power of ten.
        down, down_divisor, across, across_divisor, down_power, across_power = struct.unpack_from(">4H2b", body)
        if down and across and down_divisor and across_divisor:
            return (
                across / across_divisor * 10.0**across_power * 0.0254,
                down / down_divisor * 10.0**down_power * 0.0254,
            )
    return None
