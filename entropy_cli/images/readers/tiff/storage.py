"""Reading of a TIFF page's stored samples, a band at a time, so that a huge page takes little memory.

A page is stored in *segments*, which are its strips or tiles. A *band* is a row of segments across the whole width.
Samples are either interleaved, or stored separately in a *plane* each. Rarely, a page also has a *depth*: several
slices, numbered by `z`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Number, compute_strip_height, get_dtype_limits, standardise_dtype
from entropy_cli.core.threads import map_in_threads
from entropy_cli.images.codestreams import is_lossy
from entropy_cli.images.model import (
    DEFAULT_MAX_PIXELS,
    ORIENTATION_TAG,
    TRANSPOSING_ORIENTATIONS,
    check_frame_size,
    turn_upright,
)
from entropy_cli.images.readers.tiff.codecs import LERC_COMPRESSION, decode_segment
from entropy_cli.images.readers.tiff.tags import GDAL_METADATA_TAG

MAX_CACHED_PAGE_BYTES = (
    96 << 20
)  # a page up to this size is decoded once and cached; a larger page is decoded for every pass
_READ_AHEAD_BYTES = 32 << 20  # how much threads may decode before it is asked for

SLIDE_KINDS = ("svs", "ndpi", "scn", "qpi", "bif", "philips", "avs")  # slide scanners' files, as tifffile calls them

_GDAL_NODATA_TAG = 42113
# Writers round a float type's extreme to six digits, so a nodata value beyond this fraction of it stands for it.
NEAR_EXTREME_FRACTION = 1 - 1e-5

# Photometric interpretations.
RGB = 2
YCBCR = 6

# Values of the Compression tag.
_OLD_JPEG_COMPRESSION = 6
_JPEG_COMPRESSIONS = (7, 33003, 33005, 34892)  # JPEG and Aperio's JPEG 2000, whose decoders turn YCbCr into RGB
_LOSSY_COMPRESSIONS = (6, 7, 33007, 34892, 22610, 34934)  # JPEG and JPEG XR
_MAYBE_LOSSY_COMPRESSIONS = (33003, 33004, 33005, 34712, 34927, 50001, 50002, 52546)  # JPEG 2000, WebP and JPEG XL
_BOUNDED_COMPRESSIONS = (5, 8, 32946, 32773)  # LZW, deflate twice and PackBits, whose ratios have an upper bound
_MAX_COMPRESSION_RATIO = 4096  # which those cannot reach, so a page that would need it is damaged


class StoredPage:
    """A TIFF page whose samples can be decoded in upright blocks, shaped (rows, width, samples).

    The samples are as stored, except that the decoders of JPEG turn YCbCr into RGB.
    """

    def __init__(self, page: Any, max_pixels: int | None, shift_bytes: int = 0) -> None:
        """Check that a tifffile page is supported, whole and within the limit on pixels, without decoding it.

        `shift_bytes` is added to its data's offsets, to reach a plane that is stored behind it and has no page.
        """
        self.page = keyframe = page.keyframe
        self.tags, self.file = keyframe.tags, page.parent.filehandle
        # Of each segment in the file, in bytes.
        self.offsets = [offset + shift_bytes for offset in page.dataoffsets] if shift_bytes else page.dataoffsets
        self.lengths = page.databytecounts
        self._cached_slice: dict[int, Array] = {}  # by z; only the latest is kept
        self._bands_in_use: WeakValueDictionary[tuple[int, int], Array] = WeakValueDictionary()
        self.separate_samples, self.depth, height, width, self.interleaved_samples = keyframe.shaped
        self.sample_count = self.separate_samples * self.interleaved_samples
        self.stored_shape = height, width
        self.orientation = self.tags.valueof(ORIENTATION_TAG)
        is_transposed = self.orientation in TRANSPOSING_ORIENTATIONS
        self.shape = (width, height) if is_transposed else (height, width)
        # Raw rows can be read straight from the file, starting anywhere.
        self.is_raw = (
            keyframe.is_contiguous and keyframe.predictor == 1 and keyframe.fillorder == 1 and not keyframe.is_tiled
        )
        self.needs_pillow = keyframe.compression == _OLD_JPEG_COMPRESSION or (
            keyframe.is_subsampled and keyframe.compression not in _JPEG_COMPRESSIONS
        )
        self.decodes_ycbcr_to_rgb = keyframe.photometric == YCBCR and (
            self.needs_pillow or (keyframe.compression in _JPEG_COMPRESSIONS and self.separate_samples == 1)
        )
        if keyframe.is_tiled:
            self.segment_shape = keyframe.tilelength, keyframe.tilewidth
        else:
            self.segment_shape = min(keyframe.rowsperstrip or height, height), width
        self.must_decode_whole = self.needs_pillow or self.orientation in range(2, 9)
        band_rows = height if self.must_decode_whole else 1 if self.is_raw else self.segment_shape[0]

        if keyframe.dtype is None or isinstance(keyframe.bitspersample, tuple):
            raise InputError(f"samples of {keyframe.bitspersample} bits in this format are not supported")
        # A page that can be streamed is exempt from the default limit, but not from the user's.
        if max_pixels or min(self.shape) <= 0 or band_rows * width > DEFAULT_MAX_PIXELS:
            check_frame_size(self.shape, max_pixels)
        if not self._is_complete():
            check_frame_size(self.shape, max_pixels)  # an absurd size is the likelier cause
            raise ValueError("it ends before its pixels do")
        check_frame_size(self.segment_shape if keyframe.is_tiled else (1, 1), max(max_pixels or 0, DEFAULT_MAX_PIXELS))
        self.dtype = standardise_dtype(np.empty(0, keyframe.dtype)).dtype
        pixel_bytes = self.sample_count * self.dtype.itemsize
        self.is_cached = height * width * pixel_bytes <= MAX_CACHED_PAGE_BYTES or band_rows >= height
        self.peak_bytes = 2 * width * pixel_bytes * (height if self.is_cached else band_rows)

    @property
    def nodata(self) -> Number | None:
        """Return GDAL's value for missing pixels, or None if there is none or the page's type cannot hold it.

        Writers round a float type's extreme to six digits, to either side of it. That gives the extreme itself.
        """
        text = self.tags.valueof(_GDAL_NODATA_TAG)
        if text is None:
            return None
        value = float(text.replace(",", "."))
        if self.dtype.kind == "f":
            limit = float(np.finfo(self.dtype).max)
            if NEAR_EXTREME_FRACTION * limit <= abs(value) < math.inf:
                return math.copysign(limit, value)
            return self.dtype.type(value).item()
        if not value.is_integer():
            return None
        integer = int(text) if text.strip().lstrip("-").isdigit() else int(value)  # a float rounds 64-bit integers
        return integer if get_dtype_limits(self.dtype)[0] <= integer <= get_dtype_limits(self.dtype)[1] else None

    def is_lossy(self) -> bool:
        """Return whether the page's compression lost data, looking into a segment if the codec can do either."""
        if self.page.compression in _MAYBE_LOSSY_COMPRESSIONS:
            segments = zip(self.offsets, self.lengths, strict=False)
            offset, length = next((segment for segment in segments if segment[1]), (0, 0))
            return is_lossy(self._read_bytes(offset, min(length, 1 << 12)))
        if self.page.compression == LERC_COMPRESSION:
            return re.search(r'"MAX_Z_ERROR"[^>]*>[0.]*[1-9]', str(self.tags.valueof(GDAL_METADATA_TAG))) is not None
        return self.page.compression in _LOSSY_COMPRESSIONS

    @property
    def has_unscanned_tiles(self) -> bool:
        """Return whether the page is a slide that lacks tiles, as a scanner writes none where it did not scan.

        To GDAL and in a mask, an absent tile holds zeros instead.
        """
        page = self.page
        if not page.is_tiled or all(self.lengths) or page.is_geotiff or self.must_decode_whole:
            return False
        return page.photometric in (RGB, YCBCR) or any(getattr(page.parent, f"is_{kind}") for kind in SLIDE_KINDS)

    def read_tile_coverage(self, top: int, z: int = 0) -> Iterator[Array]:
        """Yield boolean blocks from the row `top` on, shaped (rows, width, 1), that are false in absent tiles."""
        (down, across), (height, width) = self._segment_counts, self.stored_shape
        tile_height, tile_width = self.segment_shape
        for tile_row in range(top // tile_height, down):
            first = (z * down + tile_row) * across
            is_present = np.repeat(np.greater(self.lengths[first : first + across], 0), tile_width)[:width]
            rows = min(height, (tile_row + 1) * tile_height) - max(top, tile_row * tile_height)
            yield np.broadcast_to(is_present[:, None], (rows, width, 1))

    def _is_complete(self) -> bool:
        """Return whether the file holds all the page's segments, as far as their offsets and lengths tell."""
        if self.is_raw:
            return self.offsets[0] + self.page.nbytes <= self.file.size
        if min(self.segment_shape) <= 0:
            return False
        expected_count = self.separate_samples * self.depth * math.prod(self._segment_counts)
        if self.page.tiledepth > 1:
            raise InputError("three-dimensional tiles are not supported")
        segment_bytes = math.prod(self.segment_shape) * self.page.bitspersample // 8
        if (
            self.page.compression in _BOUNDED_COMPRESSIONS
            and 0 < _MAX_COMPRESSION_RATIO * max(self.lengths, default=0) < segment_bytes
        ):
            return False
        may_be_sparse = self.page.is_tiled or self.page.is_geotiff
        return min(len(self.offsets), len(self.lengths)) >= expected_count and all(
            offset + length <= self.file.size and (may_be_sparse or (offset and length))
            for offset, length in zip(self.offsets[:expected_count], self.lengths, strict=False)
        )

    @property
    def _segment_counts(self) -> tuple[int, int]:
        """Return how many strips or tiles a plane has, as (down, across)."""
        return -(-self.stored_shape[0] // self.segment_shape[0]), -(-self.stored_shape[1] // self.segment_shape[1])

    def read_blocks(self, top: int, z: int = 0) -> Iterator[Array]:
        """Return an iterator over upright blocks, shaped (rows, width, samples), from the row `top` to the bottom.

        `z` is the slice of the page's depth, which is nearly always its only slice.
        """
        if not self.is_cached:
            return self._decode_blocks(z, top)
        pixels = self._cached_slice.get(z)
        if pixels is None:
            pixels = self._decode_whole_slice(z)
            self._cached_slice = {z: pixels}
        return iter([pixels[top:]])

    def _decode_whole_slice(self, z: int) -> Array:
        """Return all of slice `z`, upright and shaped (height, width, samples)."""
        if self.needs_pillow:
            return self._decode_with_pillow()
        blocks = list(self._decode_blocks(z))
        return turn_upright(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), self.orientation)

    def _decode_blocks(self, z: int, first_row: int = 0) -> Iterator[Array]:
        """Yield slice `z` in blocks of rows from `first_row` on, decoded in threads and not yet turned upright."""
        height, width = self.stored_shape
        band_rows = (
            self.segment_shape[0] if not self.is_raw else height if self.is_cached else compute_strip_height(width)
        )
        read_band = self._read_raw_band if self.is_raw else self._get_shared_band
        block_rows = height if self.is_cached else compute_strip_height(width)

        def read_planes(top: int) -> list[Array]:
            """Return the strip or row of tiles at the row `top`, as an array for each separately stored sample.

            Rows above `first_row` are cut off.
            """
            bands = (
                read_band(plane * self.depth + z, top, min(band_rows, height - top))
                for plane in range(self.separate_samples)
            )
            return [band[max(0, first_row - top) :] for band in bands]

        tops = range(first_row - first_row % band_rows, height, band_rows)
        band_size = band_rows * width * self.sample_count
        for planes in map_in_threads(read_planes, tops, band_size, _READ_AHEAD_BYTES // self.dtype.itemsize):
            for start in range(0, len(planes[0]), block_rows):
                # A streamed page hands out copies, so that no caller keeps a band alive while the next is decoded.
                parts = [plane[start : start + block_rows] for plane in planes]
                yield standardise_dtype(
                    parts[0] if self.is_cached and len(parts) == 1 else np.concatenate(parts, axis=2)
                )
            del planes, parts

    def _read_bytes(self, offset: int, length: int) -> bytes:
        """Read `length` bytes at `offset`, under the file's lock."""
        with self.file.lock:
            if self.file.closed:  # it is among several files that an OME series spans
                self.file.open()
            self.file.seek(offset)
            return self.file.read(length)

    def _read_raw_band(self, plane: int, top: int, rows: int) -> Array:
        """Read uncompressed rows of a plane, shaped (rows, width, interleaved samples), in the file's byte order."""
        height, width = self.stored_shape
        dtype = self.page.dtype.newbyteorder(self.page.parent.byteorder)
        row_bytes = width * self.interleaved_samples * dtype.itemsize
        data = self._read_bytes(self.offsets[0] + (plane * height + top) * row_bytes, rows * row_bytes)
        return np.frombuffer(data, dtype).reshape(rows, width, self.interleaved_samples)

    def _get_shared_band(self, plane: int, top: int, rows: int) -> Array:
        """Return a plane's decoded strip or row of tiles at the row `top`, reusing it if another caller still holds it.

        Filters read a page at several nearby rows at once, and should not each decode and hold the same rows.
        """
        band = self._bands_in_use.get((plane, top))
        if band is None:
            band = self._bands_in_use[plane, top] = self._decode_band(plane, top, rows)
        return band

    def _decode_band(self, plane: int, top: int, rows: int) -> Array:
        """Decode a plane's strip or row of tiles at the row `top`, to the shape (rows, width, interleaved samples)."""
        (down, across), width = self._segment_counts, self.stored_shape[1]
        first_index = (plane * down + top // self.segment_shape[0]) * across
        shape = self.segment_shape if self.page.is_tiled else (rows, width)

        def read_segment(column: int) -> Array:
            """Decode the strip, or the tile in that column, cropped to the image. If absent, it is nodata or 0."""
            index = first_index + column
            cropped_shape = (rows, min(shape[1], width - column * shape[1]), self.interleaved_samples)
            if not (self.offsets[index] and self.lengths[index]):
                return np.full(cropped_shape, self.nodata or 0, self.page.dtype)  # as GDAL reads it
            data = self._read_bytes(self.offsets[index], self.lengths[index])
            pixels = decode_segment(self.page, data, index, shape)[:rows, : cropped_shape[1]]
            if pixels.shape != cropped_shape:
                raise ValueError(f"segment {index} has the wrong size")
            return pixels.astype(self.page.dtype, copy=False)

        if across == 1:
            return read_segment(0)
        band = np.empty((rows, width, self.interleaved_samples), self.page.dtype)

        def copy_tile_into_band(column: int) -> None:
            """Decode the tile in that column into its place in `band`, the array for the whole row of tiles."""
            band[:, column * shape[1] : (column + 1) * shape[1]] = read_segment(column)

        list(map_in_threads(copy_tile_into_band, range(across), math.prod(shape)))
        return band

    def _decode_with_pillow(self) -> Array:
        """Return the whole page as upright gray or RGB, shaped (height, width, samples), as Pillow decodes it.

        This is for subsampled YCbCr and old-style JPEG, which tifffile cannot decode.
        """
        import io

        from PIL import Image

        Image.MAX_IMAGE_PIXELS = None
        with Image.open(io.BytesIO(self._read_bytes(0, self.file.size)), formats=["TIFF"]) as image:
            image.seek(self.page.index)
            pixels = np.asarray(image.convert("L" if self.sample_count == 1 else "RGB"))
        return pixels.reshape(*self.shape, -1)
