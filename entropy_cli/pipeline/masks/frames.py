"""A mask file's frames, each handed out for the frame of the image that it belongs to."""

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
from entropy_cli.images.model import MAY_BE_PLANES, Frame, Layout, Picture
from entropy_cli.images.reading import naming, open_picture
from entropy_cli.pipeline.masks.meaning import MaskMeaning
from entropy_cli.pipeline.masks.pairing import Pairing, Turn, split_colours

PARENTS = "parent label image"  # the role of the file that `--within` names


class MaskFrames:
    """Its planes are true on the objects."""

    def __init__(self, picture: Picture, role: str = "mask", path: str = "", invert: bool = False) -> None:
        self.picture, self.role, self.path, self.invert = picture, role, path, invert
        self._pairing: Pairing | None = None
        self._turn, self._is_fitted = Turn(), False
        self._latest: tuple[int, Plane] | None = None

    @classmethod
    def open_slices(cls, paths: Sequence[str], role: str, max_pixels: int | None, invert: bool = False) -> Self:
        from entropy_cli.images.slices import read_slices

        with naming(f"the {role} {os.path.dirname(paths[0])}"):
            return cls(
                read_slices(paths, partial(open_picture, max_pixels=max_pixels)),
                role,
                os.path.dirname(paths[0]),
                invert,
            )

    @classmethod
    def open(
        cls,
        path: str,
        role: str,
        max_pixels: int | None,
        resources: ExitStack,
        invert: bool = False,
        content: bytes | None = None,
    ) -> Self:
        with naming(f"the {role} {path}"):
            return cls(resources.enter_context(open_picture(path, max_pixels, content=content)), role, path, invert)

    def fit_to(self, image: Layout) -> None:
        """tifffile saves a stack of three or four planes as RGB. They are frames again if the image has as many."""
        if self.picture.layout.format == "tiff" and not self._is_fitted:
            self._is_fitted = True
            with naming(f"the {self.role} {self.path}"):
                planes = split_colours(self.picture)
            if planes and _can_pair(image, planes.layout):
                self.picture = planes

    def plane_of(self, mask: Frame, image: Frame) -> Plane:
        plane = self.meaning.mask(mask)
        return (plane.map(lambda strip: ~strip.values, bool) if self.invert else plane).cached()

    def doubt(self) -> str:
        """About its values."""
        return self.meaning.doubt_as_mask()

    @lazy
    def meaning(self) -> MaskMeaning:
        return MaskMeaning(self._frames)

    @property
    def warnings(self) -> tuple[RowWarning, ...]:
        """Once a plane has been handed out."""
        assert self._pairing
        return (*self._value_warnings, *self._pairing.doubts, *self._turn.doubts)

    def pairing(self, layout: Layout) -> Pairing:
        if self._pairing is None or self._pairing.image is not layout:
            self._pairing = Pairing(layout, self.picture.layout, self.role)
        return self._pairing

    def plane_for(self, frame: Frame, ordinal: int, layout: Layout) -> Plane:
        wanted = self.pairing(layout).ordinal_for(frame, ordinal)
        with naming(f"the {self.role} {self.path}"):
            first = self._frames[0]
        if self._latest is None:
            sizes = frame.shape[1], frame.shape[0], dict(zip(layout.axes, layout.sizes, strict=True)).get("Z", 1)
            if frame.metadata.orientation != first.metadata.orientation:
                self._turn = Turn.by_tags(frame, first, self.role)
            else:
                self._turn = Turn.between(frame.metadata.affine, first.metadata.affine, sizes, self.role)
        if self._latest is None or self._latest[0] != wanted:
            with naming(f"the {self.role} {self.path}"):
                mask = self._frames[self._turn.ordinal(wanted, self.picture.layout)]
                self._latest = wanted, self.plane_of(self._turn.frame(mask), frame)
        plane = self._latest[1]
        if plane.shape != frame.shape:
            (height, width), name = plane.shape, os.path.basename(self.path)
            sizes_differ = f"is {width}x{height} pixels but the image's size is {frame.shape[1]}x{frame.shape[0]}"
            raise InputError(f"the {self.role} {name} {sizes_differ}")
        return plane

    @lazy
    def _value_warnings(self) -> tuple[RowWarning, ...]:
        doubt, first = self.doubt(), self._frames[0]
        if first.rgb and MAY_BE_PLANES in first.warnings:
            doubt = doubt or "is stored as red, green and blue planes, which were taken for colours and not for frames"
        return (RowWarning("mask", f"the {self.role} {doubt}"),) if doubt else ()

    @lazy
    def _frames(self) -> list[Frame]:
        """Decoded once. A stack waits on disk, from where any of its frames comes as fast as any other."""
        if self.picture.layout.frames > 1:
            return _spooled(self.picture)
        frame = next(self.picture.frames(0))
        if self.picture.pixels * frame.dtype.itemsize * frame.colours > planes.CACHE_BYTES:
            return [frame]
        blocks = list(frame.blocks(0))
        return [replace(frame, blocks=lambda top: iter(blocks), indices=frame.indices and cache(frame.indices))]


class LabelFrames(MaskFrames):
    """Its planes hold the objects' own numbers; or 0 and 1, if the file is a mask."""

    @lazy
    def meaning(self) -> MaskMeaning:
        meaning = MaskMeaning(self._frames)
        if meaning.is_lossy:
            raise InputError("JPEG and other lossy formats smear labels: save them as PNG or TIFF")
        meaning.check_whole_numbers()
        return meaning

    def plane_of(self, mask: Frame, image: Frame) -> Plane:
        if self.meaning.numbers_objects:
            return self.meaning.labels(mask).cached()
        return self.meaning.mask(mask).map(lambda strip: strip.values.view(np.uint8), np.uint8).cached()

    def doubt(self) -> str:
        return self.meaning.doubt_as_labels()


def _can_pair(image: Layout, mask: Layout) -> bool:
    with suppress(InputError):
        return bool(Pairing(image, mask, "mask"))
    return False


def _spooled(picture: Picture) -> list[Frame]:
    from entropy_cli.core.spool import Spool

    spool = Spool()

    def kept(frame: Frame) -> Frame:
        readers = list(map(spool.put, frame.blocks(0)))

        def blocks(top: int) -> Iterator[Array]:
            assert top == 0
            return (read() for read in readers)

        return replace(frame, blocks=blocks, coverage=None, indices=frame.indices and spool.put(frame.indices()))

    return list(map(kept, picture.frames(0)))
