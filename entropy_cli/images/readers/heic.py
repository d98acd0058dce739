"""Read HEIC files, through pi-heif, which also turns them upright."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pi_heif

from entropy_cli.core.planes import get_bit_depth_limits
from entropy_cli.images.model import Frame, Layout, Picture, Source, ValueMeaning, check_frame_size


def read(source: Source) -> Picture:
    """Open a HEIC file as a picture, with a frame for each image in it."""
    images = list(pi_heif.open_heif(source.file.read(), convert_hdr_to_8bit=False, hdr_to_16bit=False))
    for image in images:
        check_frame_size(image.size[::-1], source.max_pixels)

    def read_frames(first: int) -> Iterator[Frame]:
        """Decode and yield the frames from number `first` on, at the bit depth of the file."""
        for index, image in enumerate(images[first:], first):
            limits, meaning = (
                get_bit_depth_limits(image.info["bit_depth"]),
                ValueMeaning(image.info.get("icc_profile") or b""),
            )
            yield Frame.of(np.array(image), index=index, limits=limits, meaning=meaning, lossy=True)

    pixel_count = sum(image.size[0] * image.size[1] for image in images)
    return Picture(Layout(source.format, len(images)), read_frames, pixel_count, 12 * pixel_count)
