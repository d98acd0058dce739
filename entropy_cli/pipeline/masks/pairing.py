"""Match the frames of a mask file to those of an image, and orient each like its image.

A frame's *ordinal* is its number among all the frames of its file, channels included. A *series* is one of the stacks
in a file that holds several, such as the scenes of a microscope.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.images.model import (
    RGB_MAY_BE_PLANES_WARNING,
    TRANSPOSING_ORIENTATIONS,
    Affine,
    Frame,
    Layout,
    Picture,
    SeriesStarts,
)

_MAX_MISALIGNMENT_PIXELS = 0.1  # how far from the image, at any point, a reoriented mask may lie


class FramePairing:
    """The rule that gives each frame of an image its frame of the mask.

    Frames are paired by the names of the axes (T, Z, C) where both files have them. Otherwise the mask must have one
    frame for all, one for each position, or one for each frame.
    """

    def __init__(self, image: Layout, mask: Layout, role: str) -> None:
        """Choose the rule from the layouts, or raise `InputError` if none fits. `role` names the mask in messages."""
        self.image, self.mask = image, mask
        self._image_series, self._mask_series = image.series or (image,), mask.series or (mask,)
        self._image_starts, self._mask_starts = SeriesStarts(self._image_series), SeriesStarts(self._mask_series)
        image_axes = list(map(_get_named_axes, self._image_series))
        mask_axes = list(map(_get_named_axes, self._mask_series))
        names_fit = len(image_axes) == len(mask_axes) and all(
            in_image is not None and in_mask is not None and in_mask.items() <= in_image.items()
            for in_image, in_mask in zip(image_axes, mask_axes, strict=True)
        )
        counts_fit = mask.frames in (1, image.position_count, image.frames)
        # Programs give a lone axis any name, so for such a mask the number of frames is the better guide.
        has_several_axes = any(len(axes or ()) > 1 for axes in mask_axes)
        self.is_by_axis_names = names_fit and (has_several_axes or not counts_fit)
        if not (self.is_by_axis_names or counts_fit):
            raise InputError(f"the {role} has {mask.frames} frames but the image has {image.frames}")
        self.warnings: tuple[RowWarning, ...] = ()
        if has_several_axes and not self.is_by_axis_names and any(len(axes or ()) > 1 for axes in image_axes):
            mask_text, image_text = _format_axes(self._mask_series[0]), _format_axes(self._image_series[0])
            mismatch = f"the {role} has the axes {mask_text} and the image {image_text}"
            self.warnings = (RowWarning("axes", f"{mismatch}, so their frames were paired in the order of the files"),)

    @property
    def is_shared_by_channels(self) -> bool:
        """Whether all the image's channels at the same scene, time and slice get the same frame of the mask."""
        return not self.mask.has_channels if self.is_by_axis_names else self.mask.frames < self.image.frames

    def find_mask_ordinal(self, frame: Frame, ordinal: int) -> int:
        """Return the number of the mask's frame that goes with `frame`, number `ordinal` in the image's file."""
        if self.mask.frames == 1:
            return 0
        if not self.is_by_axis_names:
            return frame.index if self.mask.frames == self.image.position_count else ordinal
        series_index, ordinal_in_series = self._image_starts.locate(ordinal)
        position = next(self._image_series[series_index].positions(ordinal_in_series))
        series = self._mask_series[series_index]
        indices = [
            position.get(axis, 0) if size > 1 else 0 for axis, size in zip(series.axes, series.sizes, strict=True)
        ]
        offset = int(np.ravel_multi_index(indices, series.sizes) if indices else 0)
        return self._mask_starts.first_ordinals[series_index] + offset


def split_colours_into_frames(picture: Picture) -> Picture | None:
    """Return an RGB picture with each colour as a gray frame, if its colours may really be slices or channels.

    Return None if they cannot be, or if the file has several series.
    """
    first, layout = next(picture.frames(0)), picture.layout
    if RGB_MAY_BE_PLANES_WARNING not in first.warnings or layout.series:
        return None
    sample_count = first.colours + first.alpha + first.extras

    def read_sample(frame: Frame, sample: int, top: int) -> Iterator[Array]:
        """Yield blocks of rows of a single colour, from row `top` down, shaped (rows, width, 1)."""
        return (block[..., sample : sample + 1] for block in frame.blocks(top))

    def read_frames(start: int) -> Iterator[Frame]:
        """Yield each colour of each RGB frame as a separate gray frame, from the gray frame number `start` on."""
        gray_frames = (
            replace(frame, blocks=partial(read_sample, frame, sample), rgb=False, alpha=False, extras=0)
            for frame in picture.frames(start // sample_count)
            for sample in range(sample_count)
        )
        return (
            replace(gray_frame, index=index)
            for index, gray_frame in enumerate(islice(gray_frames, start % sample_count, None), start)
        )

    sizes = (*layout.leading_shape, sample_count)
    layout = replace(layout, frames=layout.frames * sample_count, axes="Q" * len(sizes), sizes=sizes)
    return Picture(layout, read_frames, picture.pixels * sample_count, picture.memory)


def _get_named_axes(series: Layout) -> dict[str, int] | None:
    """Return the size of each axis longer than 1, by name; or None unless T, Z and C account for all the frames."""
    axes = {axis: size for axis, size in zip(series.axes, series.sizes, strict=True) if size > 1}
    return axes if set(axes) <= set("TZC") and (axes or series.frames == 1) else None


def _format_axes(series: Layout) -> str:
    """Format the axes of a series with their sizes, such as "T=5 Z=12"."""
    return " ".join(f"{axis}={size}" for axis, size in zip(series.axes, series.sizes, strict=True))


@record
class Reorientation:
    """The transposition and flips that bring a mask onto its image, where the files state how they are oriented."""

    is_transposed: bool = False  # whether to swap rows and columns, before any flip
    flips: tuple[bool, ...] = (False, False, False)  # whether to reverse the image's x, y and z axes
    warnings: tuple[RowWarning, ...] = ()

    @staticmethod
    def from_affines(
        image: Affine | None, mask: Affine | None, sizes: tuple[int, int, int], role: str
    ) -> Reorientation:
        """Work out the reorientation from the two files' affine matrices, which map voxels to locations in space.

        `sizes` are the image's numbers of columns, rows and slices. Scripts often save a mask with a made-up location,
        so it is reoriented only if it then covers the image exactly; otherwise it is left as it is, with a warning.
        Raise `InputError` if it is sliced along another axis.
        """
        if not (image and mask) or image == mask:
            return Reorientation()
        advice = f"the {role} states a different position or orientation from the image, but was paired pixel by pixel"
        only_warning = Reorientation(warnings=(RowWarning("orientation", advice),))
        image_matrix, mask_matrix = (np.array([*affine, (0, 0, 0, 1)], float) for affine in (image, mask))
        if not (np.isfinite([image_matrix, mask_matrix]).all() and np.linalg.det(mask_matrix)):
            return only_warning
        # From the image's voxels to the mask's. It must only swap and reverse axes, and shift each reversed axis by its
        # length. The misalignment bounds the error of assuming so, in pixels along each axis.
        image_to_mask = np.linalg.solve(mask_matrix, image_matrix)[:3]
        permutation, last_voxel = np.rint(image_to_mask[:, :3]), np.array(sizes) - 1
        drift = np.abs(image_to_mask[:, :3] - permutation) @ last_voxel
        offset = np.abs(image_to_mask[:, 3] - np.maximum(-permutation, 0) @ last_voxel)
        misalignment = drift + offset
        if not np.array_equal(permutation @ permutation.T, np.eye(3)) or misalignment.max() > _MAX_MISALIGNMENT_PIXELS:
            return only_warning
        if not permutation[2, 2]:
            raise InputError(f"the {role} is sliced in another orientation than the image: reslice it to match")
        return Reorientation(not permutation[0, 0], tuple((permutation.sum(axis=0) < 0).tolist()))

    @staticmethod
    def from_exif_tags(image: Frame, mask: Frame, role: str) -> Reorientation:
        """Work out the reorientation for an image and a mask whose EXIF orientations differ.

        Both were turned upright by their tags on reading. But Fiji ignores the tag and other programs obey it, so the
        mask may have been made on either view. Only the shape of an untagged, oblong mask tells which. Any other mask
        is left as it is, with a warning.
        """
        orientation = image.metadata.orientation
        if (
            mask.metadata.orientation == 1
            and orientation in TRANSPOSING_ORIENTATIONS
            and image.shape[0] != image.shape[1]
        ):
            if mask.shape == image.shape:
                return Reorientation()
            return Reorientation(True, (orientation in (6, 7), orientation in (7, 8), False))
        advice = (
            f"the image has the EXIF orientation {orientation} and the {role} {mask.metadata.orientation}; each was"
            f" rotated as its tag says, which is wrong if the {role} was drawn in a program that ignores the tag,"
            " such as Fiji; in that case, remove the tag"
        )
        return Reorientation(warnings=(RowWarning("orientation", advice),))

    def reorient_ordinal(self, ordinal: int, layout: Layout) -> int:
        """Return which frame of the mask to read for number `ordinal`: the mirrored slice if z is reversed."""
        if not (self.flips[2] and "Z" in layout.axes):
            return ordinal
        position = next(layout.positions(ordinal))
        position["Z"] = layout.sizes[layout.axes.index("Z")] - 1 - position["Z"]
        return int(np.ravel_multi_index([position[axis] for axis in layout.axes], layout.sizes))

    def reorient_frame(self, mask: Frame) -> Frame:
        """Return a frame of the mask, transposed and flipped to lie on the image. If it changes, it is read whole."""
        if not (self.is_transposed or any(self.flips[:2])):
            return mask

        def reorient(pixels: Array) -> Array:
            """Return a mask's pixels with rows and columns swapped and reversed as is needed to lie on the image."""
            pixels = pixels.swapaxes(0, 1) if self.is_transposed else pixels
            return np.ascontiguousarray(pixels[:: -1 if self.flips[1] else 1, :: -1 if self.flips[0] else 1])

        pixels, indices = reorient(np.concatenate(list(mask.blocks(0)))), mask.indices
        return replace(
            mask,
            shape=(pixels.shape[0], pixels.shape[1]),
            blocks=lambda top: iter([pixels[top:]]),
            indices=indices and (lambda: reorient(indices())),
        )
