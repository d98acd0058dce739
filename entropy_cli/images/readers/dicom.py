"""Read DICOM files, through pydicom.

The frames come in the order of their stacks, their times and their locations in the patient, which need not be the
file's. A frame's *number* is its index in the file. Each is decoded when its pixels are asked for, and its *stored*
values are then converted to the modality's units (such as Hounsfield's), with MONOCHROME1 inverted and palettes
expanded.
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

from entropy_cli.core.calibration import make_pixel_size
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array, Number, get_bit_depth_limits, get_dtype_limits
from entropy_cli.core.records import lazy
from entropy_cli.images.codestreams import check_jpeg_is_complete, is_lossy
from entropy_cli.images.model import (
    Frame,
    Layout,
    Metadata,
    Picture,
    SeriesStarts,
    Source,
    check_frame_count,
    check_frame_size,
    make_frame_position,
)
from entropy_cli.images.placing import argsort_slices_by_location, compute_stack_affine

_FRAME_TIME_TAGS = (0x00181063, 0x00181065)  # Frame Time and Frame Time Vector, which mark the frames as times

# A transfer syntax says how the pixels are compressed. Those of the JPEG family differ only in their last number.
_JPEG_PREFIX = "1.2.840.10008.1.2.4."
# What imagecodecs decodes, since pydicom's plugins for it are GPL or further packages: 12-bit and lossless JPEG,
_DECODERS = {f"{_JPEG_PREFIX}{number}": imagecodecs.jpeg_decode for number in (51, 57, 70)}
_DECODERS |= {f"{_JPEG_PREFIX}{number}": imagecodecs.jpegls_decode for number in (80, 81)}  # and JPEG-LS
_LOSSY_SYNTAXES = [f"{_JPEG_PREFIX}{number}" for number in (50, 51, 81)]  # JPEG, and near-lossless JPEG-LS
_MAYBE_LOSSY_SYNTAXES = [f"{_JPEG_PREFIX}{number}" for number in (91, 203)]  # JPEG 2000, whose codestream tells

_TILES_WARNING = RowWarning(
    "axes", "its frames are the tiles of a slide, and are not put together; convert it to OME-TIFF"
)


def read(source: Source) -> Picture:
    """Open a DICOM file as a picture. Pixels with the file's padding value are masked."""
    dataset = pydicom.dcmread(source.file)
    if "Rows" not in dataset:
        raise InputError("it holds no image")
    if not any(f"{prefix}PixelData" in dataset for prefix in ("", "Float", "DoubleFloat")):
        raise ValueError("it ends before its pixels do")
    shape, count = (dataset.Rows, dataset.Columns), int(dataset.get("NumberOfFrames") or 1)
    check_frame_size(shape, source.max_pixels)
    check_frame_count(count)
    layout, sorted_frames = _arrange_frames(dataset, count)
    decoder = _FrameDecoder(dataset, count)
    series = layout.series or [layout]
    starts = SeriesStarts(series)

    def make_frame(index: int) -> Frame:
        """Return the frame at this index in the sorted order. It decodes its pixels once, when they are first read."""
        number, metadata = sorted_frames[index]
        scene, index_in_scene = starts.locate(index)
        decode = cache(lambda: decoder.decode(number))
        read_values = cache(lambda: decoder.convert_to_values(number, decode()))
        return Frame(
            shape,
            decoder.dtype,
            decoder.find_limits(number),
            lambda top: iter([read_values()[top:]]),
            rgb=decoder.is_rgb,
            alpha=decoder.has_palette and "AlphaPaletteColorLookupTableData" in dataset,
            index=index,
            place=make_frame_position(
                next(series[scene].positions(index_in_scene), {}), scene if layout.series else None
            ),
            coverage=(lambda top: iter([decoder.find_valid(decode()[top:])])) if decoder.padding_range else None,
            metadata=metadata,
            lossy=decoder.is_lossy(number),
            warnings=(_TILES_WARNING,) * (count > 1 and "TotalPixelMatrixColumns" in dataset),
        )

    def read_frames(first: int) -> Iterator[Frame]:
        """Return an iterator over the frames, from index `first` on."""
        return map(make_frame, range(first, count))

    area = shape[0] * shape[1]
    return Picture(layout, read_frames, area * count, 2 * source.file.seek(0, 2) + 16 * area)


def _arrange_frames(dataset: Any, count: int) -> tuple[Layout, list[tuple[int, Metadata]]]:
    """Sort the file's `count` frames into stacks, times and slices.

    Return their axes as a `Layout`, and in that order each frame's number in the file and its metadata. Each stack is a
    separate series; but if its times differ in their number of slices, each time is.
    """
    if "PerFrameFunctionalGroupsSequence" not in dataset:
        increment_tag = dataset.get("FrameIncrementPointer")
        axes = ("T", (count,)) if count > 1 and increment_tag in _FRAME_TIME_TAGS else ()
        shared = _read_metadata(dataset, 0)
        shared = shared if count == 1 else replace(shared, position=None)  # which is only the first frame's
        return Layout("dicom", count, *axes), [(number, shared) for number in range(count)]
    stacks: dict[Any, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))  # numbers, by stack and time
    for number in range(count):
        content = _find_functional_group(dataset, number, "FrameContentSequence")
        stacks[content.get("StackID")][content.get("TemporalPositionIndex") or 0].append(number)
    series: list[Layout] = []
    frames: list[tuple[int, Metadata]] = []
    for numbers_by_time in stacks.values():
        volumes = [numbers_by_time[time] for time in sorted(numbers_by_time)]
        frames += (frame for volume in volumes for frame in _sort_slices(dataset, volume))
        if len(set(map(len, volumes))) == 1:
            series.append(_make_layout(len(volumes), len(volumes[0])))
        else:
            series += (_make_layout(1, len(volume)) for volume in volumes)
    is_plain = len(series) == 1 and "T" not in series[0].axes
    return Layout("dicom", count) if is_plain else Layout.of_series(series), frames


def _find_functional_group(dataset: Any, number: int, sequence: str) -> Any:
    """Return the dataset that holds a frame's attributes of some kind, such as "PixelMeasuresSequence".

    A multi-frame file keeps them in functional groups, for each frame or shared by all. Otherwise they are in
    `dataset` itself.
    """
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1]
    groups = [*per_frame, *dataset.get("SharedFunctionalGroupsSequence", [])]
    return next((group[sequence][0] for group in groups if group.get(sequence)), dataset)


def _make_layout(times: int, slices: int) -> Layout:
    """Return the layout of a series with these numbers of times and slices, without axes of size 1."""
    sizes = {axis: size for axis, size in (("T", times), ("Z", slices)) if size > 1}
    return Layout("dicom", times * slices, "".join(sizes), tuple(sizes.values()))


def _sort_slices(dataset: Any, numbers: list[int]) -> list[tuple[int, Metadata]]:
    """Sort the frames of a volume by location. Return each frame's number, and metadata with the volume's affine."""
    slices = [_read_metadata(dataset, number) for number in numbers]
    order = argsort_slices_by_location(slices)
    affine = compute_stack_affine(slices[order[0]], slices[order[-1]], len(order))
    return [(numbers[index], replace(slices[index], affine=affine)) for index in order]


def _read_metadata(dataset: Any, number: int) -> Metadata:
    """Return a frame's voxel size and its location in the patient, in millimetres, and the directions of its axes."""
    measures = _find_functional_group(dataset, number, "PixelMeasuresSequence")
    down, across = _parse_floats(measures.get("PixelSpacing"), 2) or (0, 0)
    step = measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")
    size = make_pixel_size((across, "mm"), (down, "mm"), (step, "mm"))
    location = _find_functional_group(dataset, number, "PlanePositionSequence").get("ImagePositionPatient")
    directions = _find_functional_group(dataset, number, "PlaneOrientationSequence").get("ImageOrientationPatient")
    return Metadata(
        size and size.dpi,
        pixel_size=size,
        position=_parse_floats(location, 3),
        directions=_parse_floats(directions, 6),
    )


def _parse_floats(value: Any, count: int) -> tuple[float, ...] | None:
    """Return an attribute's value as `count` floats, or None if it is missing or is anything else."""
    try:
        return tuple(map(float, value)) if len(value) == count else None
    except (TypeError, ValueError):
        return None


class _FrameDecoder:
    """Decodes the `count` frames of a file, and converts their values. Frames go by their numbers in the file."""

    def __init__(self, dataset: Any, count: int) -> None:
        self.dataset, self.count, self.syntax = dataset, count, dataset.file_meta.TransferSyntaxUID
        self.has_palette = dataset.PhotometricInterpretation == "PALETTE COLOR"
        self.is_rgb = self.has_palette or dataset.SamplesPerPixel == 3
        self.is_float = "PixelData" not in dataset
        kind = "f" if self.is_float else "i" if dataset.PixelRepresentation else "u"
        self.stored_type = np.dtype(f"{kind}{max(1, dataset.BitsAllocated // 8)}")

    @lazy
    def dtype(self) -> np.dtype[Any]:
        """The type of the converted values. It fits all frames, although each may have a different slope."""
        return np.result_type(*{self._convert_stored_limits(number).dtype for number in range(self.count)})

    def find_limits(self, number: int) -> tuple[Number, Number]:
        """Return the values of black and white in a frame, after conversion to the modality's units."""
        if self.is_float or self.has_palette:
            return get_dtype_limits(self.dtype)
        black, white = sorted(self._convert_stored_limits(number).tolist())
        return black, white

    def is_lossy(self, number: int) -> bool:
        """Return whether a frame was compressed with loss, by the file's header or else by the frame's codestream."""
        is_declared = self.dataset.get("LossyImageCompression") == "01" or self.syntax in _LOSSY_SYNTAXES
        return is_declared or (self.syntax in _MAYBE_LOSSY_SYNTAXES and is_lossy(self._codestreams[number]))

    def decode(self, number: int) -> Array:
        """Return a frame's stored values, of shape (rows, columns) or (rows, columns, 3)."""
        dataset = self.dataset
        if not self.syntax.is_encapsulated:
            return dicom_pixels.pixel_array(dataset, index=number)
        stream = self._codestreams[number]
        if stream.startswith(b"\xff\xd8"):  # JPEG
            check_jpeg_is_complete(stream)
        if self.syntax not in _DECODERS or dataset.SamplesPerPixel != 1:
            options = dicom_pixels.as_pixel_options(dataset, number_of_frames=1, extended_offsets=None)
            return dicom_pixels.get_decoder(self.syntax).as_array(encapsulate([stream]), **options)[0]
        pixels = _DECODERS[self.syntax](stream)
        if pixels.shape != (dataset.Rows, dataset.Columns):
            raise ValueError("its JPEG data has another size than its header says")
        spare_bits = dataset.BitsAllocated - dataset.BitsStored
        return pixels.astype(self.stored_type) << spare_bits >> spare_bits  # which extends the sign

    def convert_to_values(self, number: int, stored: Array) -> Array:
        """Convert a frame's stored values to the modality's units or to colours, as (rows, columns, samples).

        MONOCHROME1, in which the lowest value is white, is first inverted.
        """
        if self.dataset.PhotometricInterpretation == "MONOCHROME1" and not self.is_float:
            stored = (sum(self._stored_limits) - stored.astype(np.int64)).astype(stored.dtype)
        return np.atleast_3d(self._apply_lookup_table(number, stored).astype(self.dtype, copy=False))

    @lazy
    def padding_range(self) -> list[Number]:
        """The stored values that mark pixels without data, as outside a scanner's circle.

        The list holds a single value, or the two ends of a range; it is empty if there is no padding.
        """
        prefix = {"f": "Float", "d": "DoubleFloat"}.get(self.stored_type.char, "")
        ends = [self.dataset.get(f"{prefix}PixelPadding{name}") for name in ("Value", "RangeLimit")]
        ends = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends if end is not None]
        if self.stored_type.kind == "i":  # writers give the value with and without a sign
            ends = [end - 65536 if end > 32767 else end for end in ends]
        return ends * (self.dataset.SamplesPerPixel == 1)

    def find_valid(self, stored: Array) -> Array:
        """Return booleans of shape (rows, columns, 1) that are false where the stored values are padding."""
        padding = self.padding_range
        return ((stored < min(padding)) | (stored > max(padding)) | np.isnan(padding[0]))[..., None]

    @lazy
    def _codestreams(self) -> list[bytes]:
        """The compressed bytes of each frame. They are split once, since pydicom would search all for each frame."""
        streams = list(generate_frames(self.dataset.PixelData, number_of_frames=self.count))
        if len(streams) < self.count:
            raise ValueError(f"it ends after {len(streams)} of its {self.count} frames")
        return streams

    @property
    def _stored_limits(self) -> tuple[int, int]:
        """The lowest and highest value that the stored bits can hold; 0 and 1 for floats."""
        return (0, 1) if self.is_float else get_bit_depth_limits(self.dataset.BitsStored, self.stored_type.kind == "i")

    def _convert_stored_limits(self, number: int) -> Array:
        """Return what the lowest and the highest stored value become in a frame, in that order."""
        return self._apply_lookup_table(number, np.array(self._stored_limits, self.stored_type))

    def _apply_lookup_table(self, number: int, stored: Array) -> Array:
        """Pass stored values through the palette, or through the frame's modality table or its slope and intercept.

        RGB and floats stay as they are. A whole slope and intercept give int32 rather than floats, if the values fit.
        """
        if self.has_palette:
            return dicom_pixels.apply_color_lut(stored, self.dataset)
        if self.is_rgb or self.is_float:
            return stored
        scaling = _find_functional_group(self.dataset, number, "PixelValueTransformationSequence")
        scaled = dicom_pixels.apply_modality_lut(stored, scaling)
        is_whole = all(float(scaling.get(key) or 0).is_integer() for key in ("RescaleSlope", "RescaleIntercept"))
        fits_int32 = scaled.dtype.kind == "f" and is_whole and np.abs(scaled).max() < 2**31
        return scaled.astype(np.int32) if fits_int32 else scaled
