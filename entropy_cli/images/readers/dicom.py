"""DICOM, through pydicom: values in the modality's units, with MONOCHROME1 turned round and palettes expanded."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import pixels as dicom_pixels
from pydicom.encaps import get_frame

from entropy_cli.core.calibration import pixel_size
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, limits_of_depth
from entropy_cli.images.model import Blocks, Frame, Layout, Picture, Source, check_size, oriented_frame

_DECODERS = {f"1.2.840.10008.1.2.4.{number}": imagecodecs.jpeg_decode for number in (51, 57, 70)}  # 12-bit; lossless
_DECODERS |= {f"1.2.840.10008.1.2.4.{number}": imagecodecs.jpegls_decode for number in (80, 81)}


def read(source: Source) -> Picture:
    dataset = pydicom.dcmread(source.file)
    if "Rows" not in dataset:
        raise InputError("it holds no image")
    check_size((dataset.Rows, dataset.Columns), source.max_pixels)
    layout = Layout(source.format, int(dataset.get("NumberOfFrames") or 1))

    def frames(first: int) -> Iterator[Frame]:
        for index in range(first, layout.frames):
            pixels, depth = _stored(dataset, index), {}
            coverage = _coverage(dataset, pixels)
            if dataset.PhotometricInterpretation == "PALETTE COLOR":
                pixels = dicom_pixels.apply_color_lut(pixels, dataset)
            elif pixels.ndim == 2 and pixels.dtype.kind != "f":
                limits = limits_of_depth(dataset.BitsStored, bool(dataset.PixelRepresentation))
                if dataset.PhotometricInterpretation == "MONOCHROME1":
                    pixels = (sum(limits) - pixels.astype(np.int64)).astype(pixels.dtype)
                scaling = _group(dataset, index, "PixelValueTransformationSequence")
                ends = _rescaled(np.array(limits, pixels.dtype), scaling)
                pixels, depth = _rescaled(pixels, scaling), {"limits": tuple(sorted(ends.tolist()))}
            measures = _group(dataset, index, "PixelMeasuresSequence")
            spacing, depth_mm = (
                measures.get("PixelSpacing"),
                measures.get("SpacingBetweenSlices") or measures.get("SliceThickness"),
            )
            dpi = (25.4 / spacing[1], 25.4 / spacing[0]) if spacing and all(spacing) else None
            size = pixel_size((spacing[1], "mm"), (spacing[0], "mm"), (depth_mm, "mm")) if dpi else None
            frame = oriented_frame(pixels, None, dpi, index=index, coverage=coverage, **depth)
            position = _group(dataset, index, "PlanePositionSequence").get("ImagePositionPatient")
            place = tuple(map(float, position)) if position else None
            yield replace(frame, metadata=replace(frame.metadata, pixel_size=size, position=place))

    area = dataset.Rows * dataset.Columns
    return Picture(layout, frames, area * layout.frames, source.file.seek(0, 2) + 16 * area)


def _stored(dataset: Any, index: int) -> Array:
    """pydicom's plugins for these kinds of JPEG are GPL or further packages, and imagecodecs is at hand."""
    decode = _DECODERS.get(dataset.file_meta.get("TransferSyntaxUID"))
    if decode is None or dataset.SamplesPerPixel != 1:
        return dicom_pixels.pixel_array(dataset, index=index)
    frames = int(dataset.get("NumberOfFrames") or 1)
    pixels = decode(get_frame(dataset.PixelData, index, number_of_frames=frames))
    if pixels.shape != (dataset.Rows, dataset.Columns):
        raise ValueError("its JPEG data has another size than its header says")
    kind, spare = "i" if dataset.PixelRepresentation else "u", dataset.BitsAllocated - dataset.BitsStored
    return pixels.astype(f"{kind}{dataset.BitsAllocated // 8}") << spare >> spare  # which extends the sign


def _coverage(dataset: Any, stored: Array) -> Blocks | None:
    """Padding, as outside a scanner's circle, is a range of the stored values."""
    prefix = {"f": "Float", "d": "DoubleFloat"}.get(stored.dtype.char, "")
    ends = [dataset.get(f"{prefix}PixelPadding{name}") for name in ("Value", "RangeLimit")]
    ends = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends if end is not None]
    if not ends or stored.ndim != 2:
        return None
    if stored.dtype.kind == "i":  # writers give the value with and without a sign
        ends = [end - 65536 if end > 32767 else end for end in ends]
    is_data = ((stored < min(ends)) | (stored > max(ends)) | np.isnan(ends[0]))[..., None]
    return lambda top: iter([is_data[top:]])


def _group(dataset: Any, index: int, sequence: str) -> Any:
    """Where a frame's attributes are: multi-frame objects keep them in functional groups."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    groups = [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]
    return next((group[sequence][0] for group in groups if group.get(sequence)), dataset)


def _rescaled(pixels: Any, scaling: Any) -> Any:
    scaled = dicom_pixels.apply_modality_lut(pixels, scaling)
    whole = all(float(scaling.get(key) or 0).is_integer() for key in ("RescaleSlope", "RescaleIntercept"))
    return scaled.astype(np.int32) if scaled.dtype.kind == "f" and whole and np.abs(scaled).max() < 2**31 else scaled
