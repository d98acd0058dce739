"""Read NIfTI files, through nibabel. A frame is a slice along the third axis, with the first axis running across."""

from __future__ import annotations

import math

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from entropy_cli.core.calibration import make_pixel_size
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.placing import measure_slice_tilt
from entropy_cli.images.series import Series, picture_of, read_raw_rows


def read(source: Source) -> Picture:
    """Open a NIfTI-1 or NIfTI-2 file as a picture. Its fourth axis is time, and any further axes are channels."""
    image_class = nibabel.Nifti2Image if source.file.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
    source.file.seek(0)
    # nibabel's check would turn a voxel size of 0, which means unknown, into 1.
    raw_header = image_class.header_class(source.file.read(image_class.header_class.sizeof_hdr), check=False)
    source.file.seek(0)
    image = image_class.from_file_map({"image": nibabel.FileHolder(fileobj=source.file)}, mmap=False)
    header, voxels, stored_type = image.header, image.dataobj, image.get_data_dtype()
    width, height, depth, times, *components = map(int, (*image.shape, 1, 1, 1)[: max(4, image.ndim)])
    is_rgb = bool(stored_type.names)  # a voxel is a record of R, G, B and perhaps alpha
    is_scaled = (voxels.slope, voxels.inter) != (1, 0) and not is_rgb
    dtype = np.dtype(np.float64 if is_scaled else np.uint8 if is_rgb else stored_type)

    def read_rows(position: dict[str, int], first: int, end: int) -> Array:
        """Return rows `first` to `end` of a slice: (rows, width) in scaled values, or (rows, width, 3) for RGB."""
        number = (position["C"] * times + position["T"]) * depth + position["Z"]
        rows = read_raw_rows(source.file, voxels.offset, stored_type, width, number * height + first, end - first)
        if is_rgb:
            return structured_to_unstructured(rows)[..., :3]
        return rows.astype(dtype) * voxels.slope + voxels.inter if is_scaled else rows

    unit = {1: "m", 2: "mm", 3: "um"}.get(int(header["xyzt_units"]) & 7, "")
    affine = tuple(map(tuple, image.affine[:3].tolist())) if header["qform_code"] or header["sform_code"] else None
    tilt_cosine, tilt_warnings = measure_slice_tilt(*image.affine[:3, :3].T)
    lengths = np.abs(raw_header["pixdim"][1:4]).tolist()
    if tilt_warnings:  # writers differ in whether they state the step along the tilt or the distance between slices
        lengths[2] = tilt_cosine * np.linalg.norm(image.affine[:3, 2])
    size = make_pixel_size(*((float(f"{length:.7g}"), unit) for length in lengths))
    series = Series(
        {"C": math.prod(components), "T": times, "Z": depth},
        (height, width),
        dtype,
        read_rows,
        rgb=is_rgb,
        pixel_size=size,
        band_rows=1,
        native=header,
        affine=affine,
        step_doubts=tilt_warnings,
    )
    return picture_of([series], source)
