"""Read JPEG, BMP, GIF, WebP, AVIF, animated PNG and the rarer raster formats, through imageio's Pillow plugin."""

from __future__ import annotations

import io
from collections.abc import Iterator
from functools import partial
from typing import Any

import imageio.v3 as iio
from PIL import Image, UnidentifiedImageError

from entropy_cli.core.errors import RowWarning
from entropy_cli.images.codestreams import is_lossy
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

Image.MAX_IMAGE_PIXELS = None  # --max-pixels is the limit, and it is checked before decoding

_X_RESOLUTION_TAG = 282  # in EXIF
# These may be stored without compression. The file's length then shows whether the size in its header can be right.
_MAYBE_RAW_FORMATS = ("bmp", "dib", "tga", "sgi", "sun", "psd")
_DEPTH_WARNING = RowWarning("depth", "only its highest 8 bits were read; convert it to TIFF to keep the rest")


def read(source: Source) -> Picture:
    """Open a file in a format that Pillow reads, as a picture with a frame for each image of an animation."""
    data = source.file.read()
    try:
        header = Image.open(io.BytesIO(data), formats=[source.format.upper()])
    except UnidentifiedImageError:
        raise ValueError("its header cannot be read") from None
    check_frame_size((header.height, header.width), source.max_pixels)
    is_raw = source.format in _MAYBE_RAW_FORMATS and any(tile[0] == "raw" for tile in header.tile)
    if is_raw and header.width * header.height > 8 * len(data):  # a pixel takes at least a bit
        raise ValueError("it ends before its pixels do")
    stored_mode, dpi = header.mode, _read_dpi(header)
    has_alpha = header.has_transparency_data
    # A camera's further JPEGs are previews, Photoshop's are layers, and an animated PNG's still image is a stand-in.
    count = 1 if source.format in ("jpeg", "psd") else getattr(header, "n_frames", 1)
    skipped = int(bool(header.info.get("default_image")) and count > 1)
    layout = Layout(source.format, count - skipped)
    orientation = header.getexif().get(ORIENTATION_TAG)
    is_gray = stored_mode in ("1", "L", "LA") and (source.format != "gif" or count == 1)
    has_alpha |= source.format == "gif" and count > 1
    mode = None if stored_mode.startswith(("I", "F")) else "L" if is_gray else "RGB"  # None keeps deep values
    if mode and has_alpha:
        mode += "A"
    details: dict[str, Any] = {
        "meaning": ValueMeaning(header.info.get("icc_profile") or b""),
        "lossy": source.format in ("jpeg", "avif") or (source.format == "webp" and is_lossy(data)),
        "warnings": (_DEPTH_WARNING,) if _is_cut_to_8_bits(source.format, data) else (),
        "indices": partial(decode_palette_indices, data) if stored_mode == "P" and count == 1 else None,
    }

    def read_frames(first: int) -> Iterator[Frame]:
        """Decode and yield the frames from number `first` on, upright. A 1-bit image has the values 0 and 1."""
        plugin: Any
        with iio.imopen(data, "r", plugin="pillow") as plugin:
            for index in range(skipped + first, count):
                pixels = plugin.read(index=index, mode=mode, writeable_output=False)
                check_frame_size(pixels.shape[:2], source.max_pixels)
                if stored_mode == "P" and count == 1:
                    pixels = reduce_to_gray_if_colourless(pixels)
                bilevel = {"limits": (0, 1)} if stored_mode == "1" and mode == "L" else {}
                yield make_upright_frame(
                    pixels >> 7 if bilevel else pixels, orientation, dpi, index=index - skipped, **bilevel, **details
                )

    area = header.width * header.height
    return Picture(layout, read_frames, area * layout.frames, area * (3 if is_gray else 11))


def _read_dpi(header: Any) -> Any:
    """Return the pixels per inch across and down that an opened Pillow image states, or None.

    Pillow makes up 72 for a JPEG whose EXIF has no resolution, and that does not count.
    """
    is_from_exif = header.format in ("JPEG", "MPO") and header.info.get("jfif_unit") not in (1, 2)
    return None if is_from_exif and _X_RESOLUTION_TAG not in header.getexif() else header.info.get("dpi")


def _is_cut_to_8_bits(format_name: str, data: bytes) -> bool:
    """Return whether the file is an AVIF or SGI image of more than 8 bits, of which Pillow keeps only 8."""
    if format_name == "avif":
        return (offset := data.find(b"av1C")) > 0 and bool(data[offset + 6] & 0x40)  # the flag high_bitdepth
    return format_name == "sgi" and data[3] == 2  # bytes per sample
