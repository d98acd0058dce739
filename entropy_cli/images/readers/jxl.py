"""Read JPEG XL files, through imagecodecs, which also turns them upright.

The header is parsed here, so that the image's size can be checked before it is decoded.
"""

from __future__ import annotations

from collections.abc import Iterator

import imagecodecs

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import get_bit_depth_limits
from entropy_cli.images.boxes import iterate_boxes
from entropy_cli.images.model import Frame, Layout, Picture, Source, check_frame_size

# Width to height, by the header's code. With code 0 the width is stored.
_ASPECT_RATIOS = (None, (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def read(source: Source) -> Picture:
    """Open a JPEG XL file as a picture of a single frame. Animations are refused."""
    data = source.file.read()
    header = JxlHeader(data)
    shape = header.shape
    check_frame_size(shape, source.max_pixels)
    if header.is_animated:
        raise InputError("JPEG XL of several frames is not supported: convert it to TIFF")

    def read_frames(first: int) -> Iterator[Frame]:
        """Decode and yield the only frame."""
        pixels = imagecodecs.jpegxl_decode(data)
        if pixels.shape[:2] not in (shape, shape[::-1]) or pixels[0, 0].size > 4:
            raise InputError("JPEG XL with further channels is not supported: convert it to TIFF")
        limits = (0, 1) if pixels.dtype.kind == "f" else get_bit_depth_limits(header.bit_depth)
        yield Frame.of(pixels, limits=limits, lossy=header.is_lossy)

    return Picture(Layout(source.format), read_frames, shape[0] * shape[1], 32 * shape[0] * shape[1])


class JxlHeader:
    """The `shape`, `bit_depth`, `is_animated` and `is_lossy` of a JPEG XL image, parsed from the file's bytes.

    The header's fields vary in length and run from the lowest bit up. Each method consumes the next of them, so the
    order of the calls matters.
    """

    def __init__(self, data: bytes) -> None:
        streams = (
            body[4:] if kind == b"jxlp" else body for kind, body in iterate_boxes(data) if kind in (b"jxlc", b"jxlp")
        )
        codestream = data if data.startswith(b"\xff\x0a") else next(streams, b"")
        self._unread_bits = int.from_bytes(codestream[2:40], "little")
        self.shape = self._read_shape()
        self.is_animated, self.bit_depth, self.is_lossy = False, 8, True
        if not self._read_bits(1):  # not every field has its default
            self.is_animated = self._read_animation_flag()
            self.bit_depth = self._read_bit_depth()
            self.is_lossy = self._read_xyb_flag()

    def _read_bits(self, count: int) -> int:
        """Consume the next `count` bits, and return them as an unsigned number."""
        self._unread_bits, value = divmod(self._unread_bits, 1 << count)
        return value

    def _read_shape(self) -> tuple[int, int]:
        """Consume an image size, and return it as (rows, columns)."""

        def read_side() -> int:
            """Consume a height or a width, and return it in pixels."""
            if is_small:
                return 8 * (self._read_bits(5) + 1)
            return self._read_bits((9, 13, 18, 30)[self._read_bits(2)]) + 1

        is_small = self._read_bits(1)
        height, ratio = read_side(), _ASPECT_RATIOS[self._read_bits(3)]
        return height, height * ratio[0] // ratio[1] if ratio else read_side()

    def _read_animation_flag(self) -> bool:
        """Consume the optional fields up to the flag for an animation, and return whether the image is animated."""
        if not self._read_bits(1):  # no optional fields
            return False
        self._read_bits(3)  # the orientation
        if self._read_bits(1):  # a size to show it at
            self._read_shape()
        if self._read_bits(1):  # a preview's size
            lengths = (0, 0, 5, 9) if self._read_bits(1) else (6, 8, 10, 12)
            self._read_bits(lengths[self._read_bits(2)])
            if not self._read_bits(3):
                self._read_bits(lengths[self._read_bits(2)])
        return bool(self._read_bits(1))

    def _read_bit_depth(self) -> int:
        """Consume the format of the samples, and return the bits per sample."""
        is_float, depth_code = self._read_bits(1), self._read_bits(2)
        bits = self._read_bits(6) + 1 if depth_code == 3 else (8, 10, 12)[depth_code]
        self._read_bits(4 * is_float + 1)  # the exponent's bits, and whether short buffers will do
        return bits

    def _read_xyb_flag(self) -> bool:
        """Return whether the image is coded in the colour space XYB, which is used for lossy coding only.

        The flag follows the descriptions of any extra channels. If those are more than a plain alpha, they are not
        parsed, and the answer is False.
        """
        extra_channels = self._read_bits(2)
        is_at_flag = extra_channels == 0 or (extra_channels == 1 and bool(self._read_bits(1)))
        return is_at_flag and bool(self._read_bits(1))
