"""DICOM's frames, in the order of their stacks, times and positions. Each is decoded when its pixels are asked for.

Where a DICOM file's frames lie, and how they make up stacks and time points.

From a DICOM frame's stored values to the modality's units, with MONOCHROME1 turned round and palettes expanded.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import pixels as dicom_pixels
from pydicom.encaps import encapsulate, generate_frames

from entropy_cli.core.calibration import pixel_size
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array, Number, limits_of, limits_of_depth
from entropy_cli.core.records import lazy
from entropy_cli.images.codestreams import check_jpeg_ends, is_lossy
from entropy_cli.images.model import (
    Frame,
    Layout,
    Metadata,
    Picture,
    SeriesStarts,
    Source,
    check_frames,
    check_size,
    place_of,
)
from entropy_cli.images.placing import affine_of, in_order_of_position

_FRAME_TIMES = (0x00181063, 0x00181065)


def group(dataset: Any, number: int, sequence: str) -> Any:
    """Where a frame's attributes are: multi-frame objects keep them in functional groups."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1]
    groups = [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]
    return next((one[sequence][0] for one in groups if one.get(sequence)), dataset)


def arranged(dataset: Any, count: int) -> tuple[Layout, list[tuple[int, Metadata]]]:
    """The layout, and in its order each frame's number in the file and its place."""
    stacks: dict[Any, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    if "PerFrameFunctionalGroupsSequence" not in dataset:
        pointer = dataset.get("FrameIncrementPointer")
        axes = ("T", (count,)) if count > 1 and pointer in _FRAME_TIMES else ()
        shared = _metadata(dataset, 0)
        shared = shared if count == 1 else replace(shared, position=None)  # which is only the first frame's
        return Layout("dicom", count, *axes), [(number, shared) for number in range(count)]
    for number in range(count):
        content = group(dataset, number, "FrameContentSequence")
        stacks[content.get("StackID")][content.get("TemporalPositionIndex") or 0].append(number)
    series: list[Layout] = []
    frames: list[tuple[int, Metadata]] = []
    for times in stacks.values():
        volumes = [times[time] for time in sorted(times)]
        frames += (frame for volume in volumes for frame in _placed(dataset, volume))
        is_even = len(set(map(len, volumes))) == 1
        series += [_layout(len(volumes), len(volumes[0]))] if is_even else (_layout(1, len(one)) for one in volumes)
    is_plain = len(series) == 1 and "T" not in series[0].axes
    return Layout("dicom", count) if is_plain else Layout.of_series(series), frames


def _layout(times: int, slices: int) -> Layout:
    sizes = {axis: size for axis, size in (("T", times), ("Z", slices)) if size > 1}
    return Layout("dicom", times * slices, "".join(sizes), tuple(sizes.values()))


def _placed(dataset: Any, numbers: list[int]) -> list[tuple[int, Metadata]]:
    slices = [_metadata(dataset, number) for number in numbers]
    order = in_order_of_position(slices)
    affine = affine_of(slices[order[0]], slices[order[-1]], len(order))
    return [(numbers[at], replace(slices[at], affine=affine)) for at in order]


def _metadata(dataset: Any, number: int) -> Metadata:
    measures = group(dataset, number, "PixelMeasuresSequence")
    down, across = _numbers(measures.get("PixelSpacing"), 2) or (0, 0)
    step = measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")
    size = pixel_size((across, "mm"), (down, "mm"), (step, "mm"))
    return Metadata(
        size and size.dpi,
        pixel_size=size,
        position=_numbers(group(dataset, number, "PlanePositionSequence").get("ImagePositionPatient"), 3),
        directions=_numbers(group(dataset, number, "PlaneOrientationSequence").get("ImageOrientationPatient"), 6),
    )


def _numbers(value: Any, count: int) -> tuple[float, ...] | None:
    try:
        return tuple(map(float, value)) if len(value) == count else None
    except (TypeError, ValueError):
        return None


_JPEG = "1.2.840.10008.1.2.4."
_DECODERS = {f"{_JPEG}{number}": imagecodecs.jpeg_decode for number in (51, 57, 70)}  # 12-bit; lossless
_DECODERS |= {f"{_JPEG}{number}": imagecodecs.jpegls_decode for number in (80, 81)}
_LOSSY, _MAYBE_LOSSY = ([f"{_JPEG}{number}" for number in own] for own in ((50, 51, 81), (91, 203)))


class Pixels:
    """Frames go by their numbers in the file."""

    def __init__(self, dataset: Any, count: int) -> None:
        self.dataset, self.count, self.syntax = dataset, count, dataset.file_meta.TransferSyntaxUID
        self.has_palette = dataset.PhotometricInterpretation == "PALETTE COLOR"
        self.is_rgb = self.has_palette or dataset.SamplesPerPixel == 3
        self.is_float = "PixelData" not in dataset
        kind = "f" if self.is_float else "i" if dataset.PixelRepresentation else "u"
        self.stored_type = np.dtype(f"{kind}{max(1, dataset.BitsAllocated // 8)}")

    @lazy
    def dtype(self) -> np.dtype[Any]:
        """One for all frames, although each may have a slope of its own."""
        return np.result_type(*{self._ends(number).dtype for number in range(self.count)})

    def limits(self, number: int) -> tuple[Number, Number]:
        if self.is_float or self.has_palette:
            return limits_of(self.dtype)
        black, white = sorted(self._ends(number).tolist())
        return black, white

    def is_lossy(self, number: int) -> bool:
        is_said = self.dataset.get("LossyImageCompression") == "01" or self.syntax in _LOSSY
        return is_said or (self.syntax in _MAYBE_LOSSY and is_lossy(self._streams[number]))

    def values(self, number: int, stored: Array) -> Array:
        if self.dataset.PhotometricInterpretation == "MONOCHROME1" and not self.is_float:
            stored = (sum(self._stored_limits) - stored.astype(np.int64)).astype(stored.dtype)
        return np.atleast_3d(self._converted(number, stored).astype(self.dtype, copy=False))

    def stored(self, number: int) -> Array:
        dataset = self.dataset
        if not self.syntax.is_encapsulated:
            return dicom_pixels.pixel_array(dataset, index=number)
        stream = self._streams[number]
        if stream.startswith(b"\xff\xd8"):
            check_jpeg_ends(stream)
        if self.syntax not in _DECODERS or dataset.SamplesPerPixel != 1:
            options = dicom_pixels.as_pixel_options(dataset, number_of_frames=1, extended_offsets=None)
            return dicom_pixels.get_decoder(self.syntax).as_array(encapsulate([stream]), **options)[0]
        pixels = _DECODERS[self.syntax](stream)  # pydicom's plugins for these are GPL or further packages
        if pixels.shape != (dataset.Rows, dataset.Columns):
            raise ValueError("its JPEG data has another size than its header says")
        spare = dataset.BitsAllocated - dataset.BitsStored
        return pixels.astype(self.stored_type) << spare >> spare  # which extends the sign

    @lazy
    def padding(self) -> list[Number]:
        """As outside a scanner's circle: the ends of a range of stored values, or nothing."""
        prefix = {"f": "Float", "d": "DoubleFloat"}.get(self.stored_type.char, "")
        ends = [self.dataset.get(f"{prefix}PixelPadding{name}") for name in ("Value", "RangeLimit")]
        ends = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends if end is not None]
        if self.stored_type.kind == "i":  # writers give the value with and without a sign
            ends = [end - 65536 if end > 32767 else end for end in ends]
        return ends * (self.dataset.SamplesPerPixel == 1)

    def is_data(self, stored: Array) -> Array:
        return ((stored < min(self.padding)) | (stored > max(self.padding)) | np.isnan(self.padding[0]))[..., None]

    @lazy
    def _streams(self) -> list[bytes]:
        """Parted once, since pydicom would search all fragments for each frame."""
        streams = list(generate_frames(self.dataset.PixelData, number_of_frames=self.count))
        if len(streams) < self.count:
            raise ValueError(f"it ends after {len(streams)} of its {self.count} frames")
        return streams

    @property
    def _stored_limits(self) -> tuple[int, int]:
        return (0, 1) if self.is_float else limits_of_depth(self.dataset.BitsStored, self.stored_type.kind == "i")

    def _ends(self, number: int) -> Array:
        return self._converted(number, np.array(self._stored_limits, self.stored_type))

    def _converted(self, number: int, stored: Array) -> Array:
        if self.has_palette:
            return dicom_pixels.apply_color_lut(stored, self.dataset)
        if self.is_rgb or self.is_float:
            return stored
        scaling = group(self.dataset, number, "PixelValueTransformationSequence")
        scaled = dicom_pixels.apply_modality_lut(stored, scaling)
        whole = all(float(scaling.get(key) or 0).is_integer() for key in ("RescaleSlope", "RescaleIntercept"))
        fits = scaled.dtype.kind == "f" and whole and np.abs(scaled).max() < 2**31
        return scaled.astype(np.int32) if fits else scaled


_TILES = RowWarning("axes", "its frames are the tiles of a slide, and are not put together; convert it to OME-TIFF")


def read(source: Source) -> Picture:
    dataset = pydicom.dcmread(source.file)
    if "Rows" not in dataset:
        raise InputError("it holds no image")
    if not any(f"{kind}PixelData" in dataset for kind in ("", "Float", "DoubleFloat")):
        raise ValueError("it ends before its pixels do")
    shape, count = (dataset.Rows, dataset.Columns), int(dataset.get("NumberOfFrames") or 1)
    check_size(shape, source.max_pixels)
    check_frames(count)
    (layout, order), pixels = arranged(dataset, count), Pixels(dataset, count)
    series = layout.series or [layout]
    starts = SeriesStarts(series)

    def frame(index: int) -> Frame:
        (number, metadata), (scene, within) = order[index], starts.locate(index)
        stored = cache(lambda: pixels.stored(number))
        values = cache(lambda: pixels.values(number, stored()))
        return Frame(
            shape,
            pixels.dtype,
            pixels.limits(number),
            lambda top: iter([values()[top:]]),
            rgb=pixels.is_rgb,
            alpha=pixels.has_palette and "AlphaPaletteColorLookupTableData" in dataset,
            index=index,
            place=place_of(next(series[scene].positions(within), {}), scene if layout.series else None),
            coverage=(lambda top: iter([pixels.is_data(stored()[top:])])) if pixels.padding else None,
            metadata=metadata,
            lossy=pixels.is_lossy(number),
            warnings=(_TILES,) * (count > 1 and "TotalPixelMatrixColumns" in dataset),
        )

    def frames(first: int) -> Iterator[Frame]:
        return map(frame, range(first, count))

    area = shape[0] * shape[1]
    return Picture(layout, frames, area * count, 2 * source.file.seek(0, 2) + 16 * area)
