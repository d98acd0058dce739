"""JPEG, BMP, GIF, WebP and animated PNG, through imageio's Pillow plugin."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, BinaryIO

import imageio.v3 as iio
from PIL import Image, UnidentifiedImageError

from entropy_cli.images.model import (
    ORIENTATION_TAG,
    Frame,
    Layout,
    Picture,
    check_size,
    oriented_frame,
    without_needless_colour,
)

Image.MAX_IMAGE_PIXELS = None  # --max-pixels is the limit, and it is checked before decoding


def read(file: BinaryIO, name: str, max_pixels: int | None, resources: ExitStack) -> Picture:
    data = file.read()
    try:
        header = Image.open(io.BytesIO(data), formats=[name.upper()])
    except UnidentifiedImageError:
        raise ValueError("its header cannot be read") from None
    check_size((header.height, header.width), max_pixels)
    stored, dpi = header.mode, header.info.get("dpi")
    has_alpha = header.has_transparency_data
    # A camera's further JPEGs are previews. An animated PNG's still image is not part of the animation.
    count = 1 if name == "jpeg" else getattr(header, "n_frames", 1)
    first = int(bool(header.info.get("default_image")) and count > 1)
    layout = Layout(name, count - first)
    orientation = header.getexif().get(ORIENTATION_TAG)
    gray = stored in ("1", "L", "LA") and (name != "gif" or count == 1)
    mode = ("LA" if has_alpha else "L") if gray else "RGBA" if has_alpha or (name == "gif" and count > 1) else "RGB"

    def frames() -> Iterator[Frame]:
        plugin: Any
        with iio.imopen(data, "r", plugin="pillow") as plugin:
            for index in range(first, count):
                pixels = plugin.read(index=index, mode=mode, writeable_output=False)
                if stored == "P" and count == 1:
                    pixels = without_needless_colour(pixels)
                depth = {"limits": (0, 1)} if stored == "1" and mode == "L" else {}
                yield oriented_frame(pixels >> 7 if depth else pixels, orientation, dpi, index=index - first, **depth)

    area = header.width * header.height
    return Picture(layout, frames, area * layout.frames, area * (3 if gray else 11))
