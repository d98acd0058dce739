"""Applying `--pixel-size` to a picture, in the form in which its outputs are to carry that calibration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from entropy_cli.core.calibration import PixelSize
from entropy_cli.images.model import Frame, Layout, Metadata, Picture

# Values of a TIFF's ResolutionUnit tag.
_NO_UNIT = 1
_CENTIMETRE = 3

# The keys of OME's and ImageJ's calibrations that are about time, and so outlast a new pixel size.
_TIME_KEYS = ("TimeIncrement", "TimeIncrementUnit", "finterval", "fps", "tunit")


def apply_pixel_size(picture: Picture, user_size: PixelSize, is_volume: bool) -> Picture:
    """Return the picture with the user's pixel size in its layout and in every frame's metadata.

    The distance between slices stays the file's, unless `user_size` has a z. With `is_volume`, plain pages become a Z
    axis.
    """
    picture = picture.decoded_once()
    first_metadata = next(picture.frames(0)).metadata
    layout = picture.layout
    if is_volume and not (layout.sizes or layout.series or layout.has_channels) and layout.frames > 1:
        layout = replace(layout, axes="Z", sizes=(layout.frames,))
    layout = _calibrate_layout(layout, _fill_in_z(user_size, first_metadata), is_map=bool(first_metadata.geotags))

    def calibrate_metadata(metadata: Metadata) -> Metadata:
        """Return a frame's metadata with the user's pixel size, and with a resolution and a location to match."""
        size, file_size = _fill_in_z(user_size, metadata), metadata.pixel_size
        # The slices' locations are scaled to the new step, so that they still reveal a missing slice.
        scale = file_size and user_size.converted(1, file_size.unit)
        if user_size.z:
            step = math.hypot(*(row[2] for row in metadata.affine or ()))
            scale, metadata = step and user_size.z / step, replace(metadata, directions=None, step_doubts=())
        location = tuple(scale * along for along in metadata.position) if scale and metadata.position else None
        # ImageJ takes the unit from an ImageJ description, and in any other TIFF understands centimetres.
        length, unit = (1.0, _NO_UNIT) if layout.flavour == "imagej" else (size.converted(1, "cm") or 1, _CENTIMETRE)
        resolution = (length / size.x, length / size.y, unit) if size.dpi else None
        return replace(metadata, dpi=size.dpi, tiff_resolution=resolution, pixel_size=size, position=location)

    def read_calibrated_frames(first: int) -> Iterator[Frame]:
        """Return the image's frames from number `first` on, each with the user's pixel size in its metadata."""
        return (replace(frame, metadata=calibrate_metadata(frame.metadata)) for frame in picture.frames(first))

    return replace(picture, layout=layout, frames=read_calibrated_frames)


def _fill_in_z(user_size: PixelSize, metadata: Metadata) -> PixelSize:
    """Return the user's pixel size, with the file's distance between slices if the user gave none."""
    file_size = metadata.pixel_size
    if file_size and not user_size.z:
        return user_size._replace(z=user_size.converted(file_size.z, file_size.unit))
    return user_size


def _calibrate_layout(layout: Layout, size: PixelSize, is_map: bool) -> Layout:
    """Return a layout whose calibration states the pixel size: in OME's terms if it was OME, else ImageJ's if possible.

    NIfTI and Zarr would repeat the input's pixel size, so their outputs become TIFF. With `is_map`, for a georeferenced
    raster, the layout stays as it is.
    """
    if is_map:
        return layout
    if layout.format in ("nifti", "zarr"):
        layout = replace(layout, format="tiff", native=None)
    # To Fiji, pages on an unnamed axis are slices.
    if len(stack_axes := layout.axes.replace("C", "")) == 1 and stack_axes != "T":
        layout = replace(layout, axes=layout.axes.replace(stack_axes, "Z"))
    imagej_axes = "".join(axis for axis in "TZC" if axis in layout.axes)
    is_hyperstack = layout.axes == imagej_axes and bool(layout.sizes or layout.frames == 1) and not layout.series
    if layout.flavour == "ome":
        flavour, calibration = "ome", size.as_ome()
    elif is_hyperstack and size.dpi:
        flavour, calibration = "imagej", {"unit": size.unit.replace("Å", "\\u00C5")}
        if size.z:
            calibration["spacing"] = size.z
    else:
        flavour, calibration = "", {}
    times = {key: value for key, value in layout.calibration.items() if key in _TIME_KEYS and flavour == layout.flavour}
    series = tuple(
        _calibrate_layout(part, size, is_map) if flavour else replace(part, flavour="", calibration={})
        for part in layout.series
    )
    return replace(layout, flavour=flavour, calibration=times | calibration, series=series)
