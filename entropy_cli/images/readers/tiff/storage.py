"""A TIFF page's stored samples, decoded a band of strips or tiles at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Number, limits_of, strip_rows, usual_type
from entropy_cli.core.threads import in_order
from entropy_cli.images.codestreams import is_lossy
from entropy_cli.images.model import DEFAULT_MAX_PIXELS, ORIENTATION_TAG, TRANSPOSING, check_size, upright
from entropy_cli.images.readers.tiff.codecs import LERC, decode_segment
from entropy_cli.images.readers.tiff.tags import GDAL_METADATA

KEEP_BYTES = 96 << 20  # a page up to this size is decoded once and kept; a larger one is decoded for every pass
_AHEAD_BYTES = 32 << 20  # that threads may decode before they are asked for
YCBCR, _NODATA_TAG, NEAR_EXTREME = 6, 42113, 1 - 1e-5
_JPEG, _OLD_JPEG = (7, 33003, 33005, 34892), 6
_LOSSY = (6, 7, 33007, 34892, 22610, 34934)  # JPEG and JPEG XR
_MAYBE_LOSSY = (33003, 33004, 33005, 34712, 34927, 50001, 50002, 52546)  # JPEG 2000, WebP and JPEG XL
_BOUNDED, _BEST_RATIO = (5, 8, 32946, 32773), 4096  # which LZW, deflate and PackBits cannot reach
_RGB = 2
SLIDES = ("svs", "ndpi", "scn", "qpi", "bif", "philips", "avs")  # as tifffile calls them


class Stored:
    """One page. Blocks are upright and shaped (rows, width, samples), and YCbCr in JPEG has become RGB."""

    def __init__(self, page: Any, max_pixels: int | None, shift: int = 0) -> None:
        self.page = key = page.keyframe
        self.tags, self.file = key.tags, page.parent.filehandle
        self.offsets = [offset + shift for offset in page.dataoffsets] if shift else page.dataoffsets
        self.lengths = page.databytecounts
        self._kept: dict[int, Array] = {}
        self._bands_in_use: WeakValueDictionary[tuple[int, int], Array] = WeakValueDictionary()
        self.planes, self.depth, height, width, self.interleaved = key.shaped
        self.stored_shape = height, width
        self.orientation = self.tags.valueof(ORIENTATION_TAG)
        turned = self.orientation in TRANSPOSING
        self.shape = (width, height) if turned else (height, width)
        self.raw = key.is_contiguous and key.predictor == 1 and key.fillorder == 1 and not key.is_tiled
        self.by_pillow = key.compression == _OLD_JPEG or (key.is_subsampled and key.compression not in _JPEG)
        self.is_rgb_now = key.photometric == YCBCR and (
            self.by_pillow or (key.compression in _JPEG and self.planes == 1)
        )
        self.segment = (
            (key.tilelength, key.tilewidth) if key.is_tiled else (min(key.rowsperstrip or height, height), width)
        )
        self.whole = self.by_pillow or self.orientation in range(2, 9)
        band_rows = height if self.whole else 1 if self.raw else self.segment[0]

        if key.dtype is None or isinstance(key.bitspersample, tuple):
            raise InputError(f"samples of {key.bitspersample} bits in this format are not supported")
        if max_pixels or min(self.shape) <= 0 or band_rows * width > DEFAULT_MAX_PIXELS:
            check_size(self.shape, max_pixels)
        if not self._is_complete():
            check_size(self.shape, max_pixels)  # a wild size is the likelier cause
            raise ValueError("it ends before its pixels do")
        check_size(self.segment if key.is_tiled else (1, 1), max(max_pixels or 0, DEFAULT_MAX_PIXELS))
        self.dtype = usual_type(np.empty(0, key.dtype)).dtype
        pixel_bytes = self.planes * self.interleaved * self.dtype.itemsize
        self.keep = height * width * pixel_bytes <= KEEP_BYTES or band_rows >= height
        self.memory = 2 * width * pixel_bytes * (height if self.keep else band_rows)

    @property
    def nodata(self) -> Number | None:
        """GDAL's. Writers round a float type's extreme to six digits, to either side of it."""
        text = self.tags.valueof(_NODATA_TAG)
        if text is None:
            return None
        value = float(text.replace(",", "."))
        if self.dtype.kind == "f":
            limit = float(np.finfo(self.dtype).max)
            return (
                math.copysign(limit, value)
                if NEAR_EXTREME * limit <= abs(value) < math.inf
                else self.dtype.type(value).item()
            )
        whole = (int(text) if text.strip().lstrip("-").isdigit() else int(value)) if value.is_integer() else None
        return whole if whole is not None and limits_of(self.dtype)[0] <= whole <= limits_of(self.dtype)[1] else None

    def is_lossy(self) -> bool:
        if self.page.compression in _MAYBE_LOSSY:
            offset, length = next((one for one in zip(self.offsets, self.lengths, strict=False) if one[1]), (0, 0))
            return is_lossy(self._read(offset, min(length, 1 << 12)))
        if self.page.compression == LERC:
            return re.search(r'"MAX_Z_ERROR"[^>]*>[0.]*[1-9]', str(self.tags.valueof(GDAL_METADATA))) is not None
        return self.page.compression in _LOSSY

    @property
    def has_unscanned_tiles(self) -> bool:
        """A slide scanner writes no tile where it did not scan. To GDAL and in a mask, an absent tile holds zeros."""
        page = self.page
        if not page.is_tiled or all(self.lengths) or page.is_geotiff or self.whole:
            return False
        return page.photometric in (_RGB, YCBCR) or any(getattr(page.parent, f"is_{maker}") for maker in SLIDES)

    def scanned(self, top: int, level: int = 0) -> Iterator[Array]:
        """Rows that are false in absent tiles."""
        (down, across), (height, width) = self._grid, self.stored_shape
        for row in range(top // self.segment[0], down):
            first = (level * down + row) * across
            present = np.repeat(np.greater(self.lengths[first : first + across], 0), self.segment[1])[:width]
            rows = min(height, (row + 1) * self.segment[0]) - max(top, row * self.segment[0])
            yield np.broadcast_to(present[:, None], (rows, width, 1))

    def _is_complete(self) -> bool:
        if self.raw:
            return self.offsets[0] + self.page.nbytes <= self.file.size
        if min(self.segment) <= 0:
            return False
        expected = self.planes * self.depth * math.prod(self._grid)
        if self.page.tiledepth > 1:
            raise InputError("three-dimensional tiles are not supported")
        segment_bytes = math.prod(self.segment) * self.page.bitspersample // 8
        if self.page.compression in _BOUNDED and 0 < _BEST_RATIO * max(self.lengths, default=0) < segment_bytes:
            return False
        may_be_sparse = self.page.is_tiled or self.page.is_geotiff
        return min(len(self.offsets), len(self.lengths)) >= expected and all(
            offset + length <= self.file.size and (may_be_sparse or (offset and length))
            for offset, length in zip(self.offsets[:expected], self.lengths, strict=False)
        )

    @property
    def _grid(self) -> tuple[int, int]:
        return -(-self.stored_shape[0] // self.segment[0]), -(-self.stored_shape[1] // self.segment[1])

    def blocks(self, top: int, level: int = 0) -> Iterator[Array]:
        """The rows of one level of the page's depth, which is nearly always its only one."""
        if not self.keep:
            return self._decoded(level, top)
        pixels = self._kept.get(level)
        if pixels is None:
            pixels = self._all_rows(level)
            self._kept = {level: pixels}
        return iter([pixels[top:]])

    def _all_rows(self, level: int) -> Array:
        if self.by_pillow:
            return self._from_pillow()
        blocks = list(self._decoded(level))
        return upright(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), self.orientation)

    def _decoded(self, level: int, first_row: int = 0) -> Iterator[Array]:
        height, width = self.stored_shape
        rows = self.segment[0] if not self.raw else height if self.keep else strip_rows(width)
        band = self._raw_band if self.raw else self._shared_band
        step = height if self.keep else strip_rows(width)

        def planes_at(top: int) -> list[Array]:
            own = (band(plane * self.depth + level, top, min(rows, height - top)) for plane in range(self.planes))
            return [one[max(0, first_row - top) :] for one in own]

        tops, size = range(first_row - first_row % rows, height, rows), rows * width * self.planes * self.interleaved
        for planes in in_order(planes_at, tops, size, _AHEAD_BYTES // self.dtype.itemsize):
            for start in range(0, len(planes[0]), step):
                # A stream hands out copies, so that no reader keeps one band alive while the next is decoded.
                parts = [plane[start : start + step] for plane in planes]
                yield usual_type(parts[0] if self.keep and len(parts) == 1 else np.concatenate(parts, axis=2))
            del planes, parts

    def _read(self, offset: int, length: int) -> bytes:
        with self.file.lock:
            if self.file.closed:  # one file of several that an OME series spans
                self.file.open()
            self.file.seek(offset)
            return self.file.read(length)

    def _raw_band(self, plane: int, top: int, rows: int) -> Array:
        height, width = self.stored_shape
        dtype = self.page.dtype.newbyteorder(self.page.parent.byteorder)
        row_bytes = width * self.interleaved * dtype.itemsize
        data = self._read(self.offsets[0] + (plane * height + top) * row_bytes, rows * row_bytes)
        return np.frombuffer(data, dtype).reshape(rows, width, self.interleaved)

    def _shared_band(self, plane: int, top: int, rows: int) -> Array:
        """Filters read a page at several nearby places at once, and should not each decode and hold the same band."""
        band = self._bands_in_use.get((plane, top))
        if band is None:
            band = self._bands_in_use[plane, top] = self._coded_band(plane, top, rows)
        return band

    def _coded_band(self, plane: int, top: int, rows: int) -> Array:
        (down, across), width = self._grid, self.stored_shape[1]
        first = (plane * down + top // self.segment[0]) * across
        shape = self.segment if self.page.is_tiled else (rows, width)

        def segment(column: int) -> Array:
            index, wanted = first + column, (rows, min(shape[1], width - column * shape[1]), self.interleaved)
            if not (self.offsets[index] and self.lengths[index]):
                return np.full(wanted, self.nodata or 0, self.page.dtype)  # as GDAL reads it
            data = self._read(self.offsets[index], self.lengths[index])
            part = decode_segment(self.page, data, index, shape)[:rows, : wanted[1]]
            if part.shape != wanted:
                raise ValueError(f"segment {index} has the wrong size")
            return part.astype(self.page.dtype, copy=False)

        if across == 1:
            return segment(0)
        band = np.empty((rows, width, self.interleaved), self.page.dtype)

        def fill(column: int) -> None:
            band[:, column * shape[1] : (column + 1) * shape[1]] = segment(column)

        list(in_order(fill, range(across), math.prod(shape)))
        return band

    def _from_pillow(self) -> Array:
        """Subsampled YCbCr and old-style JPEG, which tifffile cannot decode. Pillow also turns the page upright."""
        import io

        from PIL import Image

        Image.MAX_IMAGE_PIXELS = None
        with Image.open(io.BytesIO(self._read(0, self.file.size)), formats=["TIFF"]) as image:
            image.seek(self.page.index)
            pixels = np.asarray(image.convert("L" if self.planes * self.interleaved == 1 else "RGB"))
        return pixels.reshape(*self.shape, -1)
