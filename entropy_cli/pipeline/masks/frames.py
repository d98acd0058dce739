"""Read a mask or label file as planes, one for each frame of the image that it belongs to.

`meaning.py` decides what the file's values mean, and `pairing.py` which of its frames to take, and which way round.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Self

import numpy as np

from entropy_cli.core import planes
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array, Plane
from entropy_cli.core.records import lazy
from entropy_cli.images.model import RGB_MAY_BE_PLANES_WARNING, Frame, Layout, Picture
from entropy_cli.images.reading import open_picture, prefix_input_errors
from entropy_cli.pipeline.masks.meaning import MaskMeaning
from entropy_cli.pipeline.masks.pairing import FramePairing, Reorientation, split_colours_into_frames

PARENT_LABELS_ROLE = "parent label image"  # what messages call the file of `--within`
SEEDS_ROLE = "seed image"  # and that of `--seeds`


class MaskFrames:
    """An open mask file, which gives each frame of an image a boolean plane that is true on the objects.

    `role` is what messages call the file, such as "truth mask". `invert` swaps the objects and the background.
    """

    def __init__(self, picture: Picture, role: str = "mask", path: str = "", invert: bool = False) -> None:
        self.picture, self.role, self.path, self.invert = picture, role, path, invert
        self._pairing: FramePairing | None = None
        self._reorientation, self._has_checked_colours = Reorientation(), False
        self._latest: tuple[int, Plane] | None = None  # the ordinal and the plane of the frame last read

    @classmethod
    def from_slices(cls, paths: Sequence[str], role: str, max_pixels: int | None, invert: bool = False) -> Self:
        """Open a mask whose slices are separate files."""
        from entropy_cli.images.slices import read_slices

        with prefix_input_errors(f"the {role} {os.path.dirname(paths[0])}"):
            return cls(
                read_slices(paths, partial(open_picture, max_pixels=max_pixels)),
                role,
                os.path.dirname(paths[0]),
                invert,
            )

    @classmethod
    def from_file(
        cls,
        path: str,
        role: str,
        max_pixels: int | None,
        resources: ExitStack,
        invert: bool = False,
    ) -> Self:
        """Open a mask file, which `resources` will close."""
        with prefix_input_errors(f"the {role} {path}"):
            return cls(resources.enter_context(open_picture(path, max_pixels)), role, path, invert)

    def split_colours_to_match(self, image: Layout) -> None:
        """Take the colours of an RGB TIFF for separate frames, if those can be paired with the image's.

        tifffile saves a stack of three or four planes as RGB. Only the first call has any effect.
        """
        if self.picture.layout.format == "tiff" and not self._has_checked_colours:
            self._has_checked_colours = True
            with prefix_input_errors(f"the {self.role} {self.path}"):
                as_frames = split_colours_into_frames(self.picture)
            if as_frames and _can_pair(image, as_frames.layout):
                self.picture = as_frames

    def make_plane(self, mask: Frame, image: Frame) -> Plane:
        """Return a frame of the mask file as a boolean image, true on the objects, or with `invert` on the rest.

        `image` is the frame that the mask belongs to, which only subclasses use.
        """
        plane = self.meaning.make_mask(mask)
        return (plane.map(lambda strip: ~strip.values, bool) if self.invert else plane).cached()

    def describe_value_warning(self) -> str:
        """Return a warning about the file's values that continues "the mask ...", or "" if there is none."""
        return self.meaning.describe_mask_warning()

    @lazy
    def meaning(self) -> MaskMeaning:
        """What the file's values stand for (a plain or soft mask, labels or classes), judged from all its frames."""
        return MaskMeaning(self._frames)

    @property
    def warnings(self) -> tuple[RowWarning, ...]:
        """Return the warnings about the file's values, pairing and orientation. A plane must have been read first."""
        assert self._pairing
        return (*self._value_warnings, *self._pairing.warnings, *self._reorientation.warnings)

    def pair_with(self, layout: Layout) -> FramePairing:
        """Return the pairing of the mask's frames with those of an image that has this layout."""
        if self._pairing is None or self._pairing.image is not layout:
            self._pairing = FramePairing(layout, self.picture.layout, self.role)
        return self._pairing

    def read_plane_for(self, frame: Frame, ordinal: int, layout: Layout) -> Plane:
        """Return the mask's plane for a frame of the image, oriented like that frame.

        `ordinal` is the frame's number in the image's file, and `layout` is that file's. Raise `InputError` if the mask
        has another size.
        """
        mask_ordinal = self.pair_with(layout).find_mask_ordinal(frame, ordinal)
        with prefix_input_errors(f"the {self.role} {self.path}"):
            first = self._frames[0]
        if self._latest is None:
            sizes = frame.shape[1], frame.shape[0], dict(zip(layout.axes, layout.sizes, strict=True)).get("Z", 1)
            if frame.metadata.orientation != first.metadata.orientation:
                self._reorientation = Reorientation.from_exif_tags(frame, first, self.role)
            else:
                self._reorientation = Reorientation.from_affines(
                    frame.metadata.affine, first.metadata.affine, sizes, self.role
                )
        if self._latest is None or self._latest[0] != mask_ordinal:
            with prefix_input_errors(f"the {self.role} {self.path}"):
                mask = self._frames[self._reorientation.reorient_ordinal(mask_ordinal, self.picture.layout)]
                self._latest = mask_ordinal, self.make_plane(self._reorientation.reorient_frame(mask), frame)
        plane = self._latest[1]
        if plane.shape != frame.shape:
            (height, width), name = plane.shape, os.path.basename(self.path)
            sizes_differ = f"is {width}x{height} pixels but the image's size is {frame.shape[1]}x{frame.shape[0]}"
            raise InputError(f"the {self.role} {name} {sizes_differ}")
        return plane

    @lazy
    def _value_warnings(self) -> tuple[RowWarning, ...]:
        """Return the warning about how the file's values were interpreted, as a tuple that may be empty."""
        text, first = self.describe_value_warning(), self._frames[0]
        if first.rgb and RGB_MAY_BE_PLANES_WARNING in first.warnings:
            text = text or "is stored as red, green and blue planes, which were taken for colours and not for frames"
        return (RowWarning("mask", f"the {self.role} {text}"),) if text else ()

    @lazy
    def _frames(self) -> list[Frame]:
        """Return all the frames of the file, which are decoded only once unless it is a single large frame.

        A stack is kept in a temporary file, from which its frames can be read equally fast in any order.
        """
        if self.picture.layout.frames > 1:
            return _spool_frames(self.picture)
        frame = next(self.picture.frames(0))
        if self.picture.pixels * frame.dtype.itemsize * frame.colours > planes.CACHE_BYTES:
            return [frame]
        blocks = list(frame.blocks(0))
        return [replace(frame, blocks=lambda top: iter(blocks), indices=frame.indices and cache(frame.indices))]


class LabelFrames(MaskFrames):
    """An open label file, whose planes hold each object's label; or 0 and 1, if the file is only a mask."""

    @lazy
    def meaning(self) -> MaskMeaning:
        """What the file's values stand for. Raise `InputError` unless they are whole numbers in a lossless format."""
        meaning = MaskMeaning(self._frames)
        if meaning.is_lossy:
            raise InputError("JPEG and other lossy formats smear labels: save them as PNG or TIFF")
        meaning.check_whole_numbers()
        return meaning

    def make_plane(self, mask: Frame, image: Frame) -> Plane:
        """Convert a frame of the file to a plane of unsigned integers, with 0 for the background."""
        if self.meaning.has_labels:
            return self.meaning.make_labels(mask).cached()
        return self.meaning.make_mask(mask).map(lambda strip: strip.values.view(np.uint8), np.uint8).cached()

    def describe_value_warning(self) -> str:
        """Return a warning about the labels that continues "the label image ...", or "" if there is none."""
        return self.meaning.describe_labels_warning()


def _can_pair(image: Layout, mask: Layout) -> bool:
    """Return whether the mask's frames can be paired with the image's."""
    with suppress(InputError):
        return bool(FramePairing(image, mask, "mask"))
    return False


def _spool_frames(picture: Picture) -> list[Frame]:
    """Decode all the frames of a picture into a temporary file, and return frames that read from there."""
    from entropy_cli.core.spool import Spool

    spool = Spool()

    def spool_frame(frame: Frame) -> Frame:
        """Store a frame's pixels and palette indices, and return a frame that reads them back."""
        readers = list(map(spool.store_array, frame.blocks(0)))

        def read_blocks(top: int) -> Iterator[Array]:
            """Yield the stored blocks of rows. They can be read only from the top."""
            assert top == 0
            return (read() for read in readers)

        return replace(
            frame, blocks=read_blocks, coverage=None, indices=frame.indices and spool.store_array(frame.indices())
        )

    return list(map(spool_frame, picture.frames(0)))
