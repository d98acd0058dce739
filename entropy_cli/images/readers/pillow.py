"""JPEG, BMP, GIF, WebP and animated PNG, through imageio's Pillow plugin."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import imageio.v3 as iio
from PIL import Image, UnidentifiedImageError

from entropy_cli.images.model import (
    ORIENTATION_TAG,
    Frame,
    Layout,
    Picture,
    Source,
    check_size,
    oriented_frame,
    without_needless_colour,
)

Image.MAX_IMAGE_PIXELS = None  # --max-pixels is the limit, and it is checked before decoding


def read(source: Source) -> Picture:
    data = source.file.read()
    try:
        header = Image.open(io.BytesIO(data), formats=[source.format.upper()])
    except UnidentifiedImageError:
        raise ValueError("its header cannot be read") from None
    check_size((header.height, header.width), source.max_pixels)
    stored, dpi = header.mode, header.info.get("dpi")
    has_alpha = header.has_transparency_data
    # A camera's further JPEGs are previews. An animated PNG's still image is not part of the animation.
    count = 1 if source.format == "jpeg" else getattr(header, "n_frames", 1)
    still = int(bool(header.info.get("default_image")) and count > 1)
    layout = Layout(source.format, count - still)
    orientation = header.getexif().get(ORIENTATION_TAG)
    gray = stored in ("1", "L", "LA") and (source.format != "gif" or count == 1)
    has_alpha |= source.format == "gif" and count > 1
    mode = ("L" if gray else "RGB") + "A" * has_alpha

    def frames(first: int) -> Iterator[Frame]:
        plugin: Any
        with iio.imopen(data, "r", plugin="pillow") as plugin:
            for index in range(still + first, count):
                pixels = plugin.read(index=index, mode=mode, writeable_output=False)
                if stored == "P" and count == 1:
                    pixels = without_needless_colour(pixels)
                depth = {"limits": (0, 1)} if stored == "1" and mode == "L" else {}
                yield oriented_frame(pixels >> 7 if depth else pixels, orientation, dpi, index=index - still, **depth)

    area = header.width * header.height
    return Picture(layout, frames, area * layout.frames, area * (3 if gray else 11))
