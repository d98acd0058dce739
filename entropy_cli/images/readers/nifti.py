"""NIfTI, through nibabel. A frame is a slice along the third axis, with the first axis running across."""

from __future__ import annotations

import math

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from entropy_cli.core.calibration import pixel_size
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import Series, picture_of


def read(source: Source) -> Picture:
    kind = nibabel.Nifti2Image if source.file.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
    source.file.seek(0)
    image = kind.from_file_map({"image": nibabel.FileHolder(fileobj=source.file)}, mmap=False)
    header, voxels, stored = image.header, image.dataobj, image.get_data_dtype()
    width, height, depth, times, *components = (*image.shape, 1, 1, 1)[: max(4, image.ndim)]
    is_scaled = (voxels.slope, voxels.inter) != (1, 0) and not stored.names
    dtype = np.dtype(np.float64 if is_scaled else np.uint8 if stored.names else stored)

    def rows(position: dict[str, int], first: int, end: int) -> Array:
        component = np.unravel_index(position["C"], components, order="F") if components else ()
        place = (slice(None), slice(None), position["Z"], position["T"], *map(int, component))
        plane = voxels[place[: image.ndim]].reshape(width, height).T
        return structured_to_unstructured(plane)[..., :3] if stored.names else plane.astype(dtype)

    unit = {1: "m", 2: "mm", 3: "um"}.get(int(header["xyzt_units"]) & 7, "")
    size = pixel_size(*((float(f"{length:.7g}"), unit) for length in header["pixdim"][1:4]))
    sizes = {"C": math.prod(components), "T": times, "Z": depth}
    affine = tuple(map(tuple, image.affine[:3].tolist())) if header["qform_code"] or header["sform_code"] else None
    series = Series(sizes, (height, width), dtype, rows, bool(stored.names), size, native=header, affine=affine)
    return picture_of([series], source)
