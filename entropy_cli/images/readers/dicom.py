"""DICOM, through pydicom: values in the modality's units, with MONOCHROME1 turned round and palettes expanded."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pydicom
from pydicom import pixels as dicom_pixels

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import limits_of_depth
from entropy_cli.images.calibration import pixel_size
from entropy_cli.images.model import Frame, Layout, Picture, Source, check_size, oriented_frame


def read(source: Source) -> Picture:
    dataset = pydicom.dcmread(source.file)
    if "Rows" not in dataset:
        raise InputError("it holds no image")
    check_size((dataset.Rows, dataset.Columns), source.max_pixels)
    layout = Layout(source.format, int(dataset.get("NumberOfFrames") or 1))

    def frames(first: int) -> Iterator[Frame]:
        for index in range(first, layout.frames):
            pixels, depth = dicom_pixels.pixel_array(dataset, index=index), {}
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
            frame = oriented_frame(pixels, None, dpi, index=index, **depth)
            position = _group(dataset, index, "PlanePositionSequence").get("ImagePositionPatient")
            place = tuple(map(float, position)) if position else None
            yield replace(frame, metadata=replace(frame.metadata, pixel_size=size, position=place))

    area = dataset.Rows * dataset.Columns
    return Picture(layout, frames, area * layout.frames, source.file.seek(0, 2) + 16 * area)


def _group(dataset: Any, index: int, sequence: str) -> Any:
    """Where a frame's attributes are: multi-frame objects keep them in functional groups."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    groups = [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]
    return next((group[sequence][0] for group in groups if group.get(sequence)), dataset)


def _rescaled(pixels: Any, scaling: Any) -> Any:
    scaled = dicom_pixels.apply_modality_lut(pixels, scaling)
    whole = all(float(scaling.get(key) or 0).is_integer() for key in ("RescaleSlope", "RescaleIntercept"))
    return scaled.astype(np.int32) if scaled.dtype.kind == "f" and whole and np.abs(scaled).max() < 2**31 else scaled
