"""Which of a mask's frames goes with which of an image's, and which way round."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.images.model import MAY_BE_PLANES, TRANSPOSING, Affine, Frame, Layout, Picture, SeriesStarts

_TOLERANCE = 0.1  # of a pixel, anywhere in the image


class Pairing:
    """By the names of the axes where both files have them. Else there is one frame for all, or one for each."""

    def __init__(self, image: Layout, mask: Layout, role: str) -> None:
        self.image, self.mask = image, mask
        self._ours, self._theirs = image.series or (image,), mask.series or (mask,)
        self._our_starts, self._their_starts = SeriesStarts(self._ours), SeriesStarts(self._theirs)
        ours, theirs = list(map(_named_axes, self._ours)), list(map(_named_axes, self._theirs))
        names_fit = len(ours) == len(theirs) and all(
            own is not None and other is not None and other.items() <= own.items()
            for own, other in zip(ours, theirs, strict=True)
        )
        counts_fit = mask.frames in (1, image.position_count, image.frames)
        # Programs give a lone axis any name, so the number of frames comes first for that.
        has_several_axes = any(len(axes or ()) > 1 for axes in theirs)
        self.by_name = names_fit and (has_several_axes or not counts_fit)
        if not (self.by_name or counts_fit):
            raise InputError(f"the {role} has {mask.frames} frames but the image has {image.frames}")
        self.doubts: tuple[RowWarning, ...] = ()
        if has_several_axes and not self.by_name and any(len(axes or ()) > 1 for axes in ours):
            axes = f"the {role} has the axes {_described(self._theirs[0])} and the image {_described(self._ours[0])}"
            self.doubts = (RowWarning("axes", f"{axes}, so their frames were paired in the order of the files"),)

    @property
    def serves_all_channels(self) -> bool:
        return not self.mask.has_channels if self.by_name else self.mask.frames < self.image.frames

    def ordinal_for(self, frame: Frame, ordinal: int) -> int:
        if self.mask.frames == 1:
            return 0
        if not self.by_name:
            return frame.index if self.mask.frames == self.image.position_count else ordinal
        number, within = self._our_starts.locate(ordinal)
        position, theirs = next(self._ours[number].positions(within)), self._theirs[number]
        place = [position.get(axis, 0) if size > 1 else 0 for axis, size in zip(theirs.axes, theirs.sizes, strict=True)]
        return self._their_starts.frames[number] + int(np.ravel_multi_index(place, theirs.sizes) if place else 0)


def split_colours(picture: Picture) -> Picture | None:
    """With a gray frame for each sample, if the file's colours may really be planes."""
    first, layout = next(picture.frames(0)), picture.layout
    if MAY_BE_PLANES not in first.warnings or layout.series:
        return None
    count = first.colours + first.alpha + first.extras

    def take(frame: Frame, sample: int, top: int) -> Iterator[Array]:
        return (block[..., sample : sample + 1] for block in frame.blocks(top))

    def frames(start: int) -> Iterator[Frame]:
        planes = (
            replace(frame, blocks=partial(take, frame, sample), rgb=False, alpha=False, extras=0)
            for frame in picture.frames(start // count)
            for sample in range(count)
        )
        return (replace(plane, index=at) for at, plane in enumerate(islice(planes, start % count, None), start))

    sizes = (*layout.leading_shape, count)
    layout = replace(layout, frames=layout.frames * count, axes="Q" * len(sizes), sizes=sizes)
    return Picture(layout, frames, picture.pixels * count, picture.memory)


def _named_axes(series: Layout) -> dict[str, int] | None:
    axes = {axis: size for axis, size in zip(series.axes, series.sizes, strict=True) if size > 1}
    return axes if set(axes) <= set("TZC") and (axes or series.frames == 1) else None


def _described(series: Layout) -> str:
    return " ".join(f"{axis}={size}" for axis, size in zip(series.axes, series.sizes, strict=True))


@record
class Turn:
    """What brings a mask onto its image, where both say how they lie in space."""

    swaps: bool = False  # rows and columns
    flips: tuple[bool, ...] = (False, False, False)  # the image's columns, rows and slices
    doubts: tuple[RowWarning, ...] = ()

    @staticmethod
    def between(image: Affine | None, mask: Affine | None, sizes: tuple[int, int, int], role: str) -> Turn:
        """`sizes` are the image's columns, rows and slices.

        Scripts often save a mask with a made-up place, so it is turned only if it then covers the image exactly.
        """
        if not (image and mask) or image == mask:
            return Turn()
        advice = f"the {role} states another place or orientation than the image, and was paired pixel by pixel"
        elsewhere = Turn(doubts=(RowWarning("orientation", advice),))
        ours, theirs = (np.array([*affine, (0, 0, 0, 1)], float) for affine in (image, mask))
        if not (np.isfinite([ours, theirs]).all() and np.linalg.det(theirs)):
            return elsewhere
        to_mask = np.linalg.solve(theirs, ours)[:3]
        steps, last = np.rint(to_mask[:, :3]), np.array(sizes) - 1
        misfit = np.abs(to_mask[:, :3] - steps) @ last + np.abs(to_mask[:, 3] - np.maximum(-steps, 0) @ last)
        if not np.array_equal(steps @ steps.T, np.eye(3)) or misfit.max() > _TOLERANCE:
            return elsewhere
        if not steps[2, 2]:
            raise InputError(f"the {role} is sliced in another orientation than the image: reslice it to match")
        return Turn(not steps[0, 0], tuple((steps.sum(axis=0) < 0).tolist()))

    @staticmethod
    def by_tags(image: Frame, mask: Frame, role: str) -> Turn:
        """Where only one of them was turned upright by a tag, or each by another.

        Fiji ignores that tag, and other programs obey it. Only an oblong mask's shape tells on which it was drawn.
        """
        code = image.metadata.orientation
        if mask.metadata.orientation == 1 and code in TRANSPOSING and image.shape[0] != image.shape[1]:
            return Turn() if mask.shape == image.shape else Turn(True, (code in (6, 7), code in (7, 8), False))
        advice = (
            f"the image has the EXIF orientation {code} and the {role} {mask.metadata.orientation}; each was turned as"
            f" it asks, which is wrong if the {role} was drawn in a program that ignores it, such as Fiji:"
            " then remove the tag"
        )
        return Turn(doubts=(RowWarning("orientation", advice),))

    def ordinal(self, ordinal: int, layout: Layout) -> int:
        """In the mask, for the one that it would be if the slices ran the same way."""
        if not (self.flips[2] and "Z" in layout.axes):
            return ordinal
        position = next(layout.positions(ordinal))
        position["Z"] = layout.sizes[layout.axes.index("Z")] - 1 - position["Z"]
        return int(np.ravel_multi_index([position[axis] for axis in layout.axes], layout.sizes))

    def frame(self, mask: Frame) -> Frame:
        if not (self.swaps or any(self.flips[:2])):
            return mask

        def turned(pixels: Array) -> Array:
            pixels = pixels.swapaxes(0, 1) if self.swaps else pixels
            return np.ascontiguousarray(pixels[:: -1 if self.flips[1] else 1, :: -1 if self.flips[0] else 1])

        pixels, indices = turned(np.concatenate(list(mask.blocks(0)))), mask.indices
        return replace(
            mask,
            shape=(pixels.shape[0], pixels.shape[1]),
            blocks=lambda top: iter([pixels[top:]]),
            indices=indices and (lambda: turned(indices())),
        )
