"""Leica LIF, through liffile. Each image, and each tile of a mosaic, is a scene."""

from __future__ import annotations

from typing import Any

import liffile

from entropy_cli.core.calibration import pixel_size
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import Series, picture_of

_SPACE = ("X", "Y", "Z")


def read(source: Source) -> Picture:
    file = source.resources.enter_context(liffile.LifFile(source.path or source.file))
    return picture_of(list(map(_series, file.images)), source)


def _series(image: Any) -> Series:
    if image.is_flim or image.ndim < 2:
        raise InputError(f"its part {image.name} is FLIM data or a single line, which is not read")
    in_plane = dict(image.frames.frame_sizes)
    colours = in_plane.pop("S", 1)
    (down, height), (across, width) = in_plane.items()
    sizes = {axis: size for axis, size in image.sizes.items() if axis not in image.frames.frame_sizes}
    # An XZ scan is stacked along Y, and a sweep of wavelengths stands for channels.
    roles = {axis: "Z" if axis in _SPACE else axis for axis in sizes}
    sweeps = [axis for axis in roles if axis in ("λ", "Λ")]
    roles |= {sweeps[0]: "C"} if sweeps and "C" not in roles else {}
    slices = next((axis for axis, role in roles.items() if role == "Z"), "")

    def rows(position: dict[str, int], first: int, end: int) -> Array:
        return image.frame(**{axis: position[role] for axis, role in roles.items()})

    def step(axis: str) -> float | None:
        places = image.coords.get(axis, ())
        return float(places[-1] - places[0]) / (len(places) - 1) if len(places) > 1 else None

    in_metres = {one.get("Unit") for one in image.xml_element.iter("DimensionDescription") if one.get("DimID") == "1"}
    in_space = _SPACE if in_metres == {"m"} else ()
    lengths = ((step(axis) or 0) * 1e6 if axis in in_space else 0 for axis in (across, down, slices))
    names = [one.get("LUTName", "") for one in image.xml_element.iter("ChannelDescription")]
    return Series(
        {roles[axis]: size for axis, size in sizes.items()},
        (height, width),
        image.dtype,
        rows,
        rgb=colours == 3,
        pixel_size=pixel_size(*((length, "um") for length in lengths)),
        channel_names=names,
        time_step=step("T"),
    )
