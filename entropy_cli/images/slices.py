"""Reading of several files, each of a single slice, as a stack."""

from __future__ import annotations

import os
import re
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Blocks, Frame, Picture
from entropy_cli.images.placing import compute_stack_affine
from entropy_cli.images.reading import prefix_input_errors


def make_natural_sort_key(path: str) -> list[str | int]:
    """Return a sort key that puts slice2 before slice10: the path's runs of text and its numbers, alternately."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path.casefold()))]


def read_slices(paths: Sequence[str], open_slice: Callable[[str], AbstractContextManager[Picture]]) -> Picture:
    """Return a picture with the axes Z or ZC, whose slices are the files at `paths`, in that order.

    Each file is opened with `open_slice`, and stays open only for as long as any of its frames is in use.
    """
    with _name_slice_in_errors(paths[0]), open_slice(paths[0]) as first_slice:
        first_frame, channels = next(first_slice.frames(0)), first_slice.layout.frames
    shape, affine = first_frame.shape, None
    if first_frame.metadata.position:
        with _name_slice_in_errors(paths[-1]), open_slice(paths[-1]) as last_slice:
            affine = compute_stack_affine(first_frame.metadata, next(last_slice.frames(0)).metadata, len(paths))
    warnings = () if affine else _warn_of_gap_in_names(paths)  # locations reveal a gap better than names do
    del first_frame

    def read_whole_slices(start: int) -> Iterator[Frame]:
        """Open each slice's file and yield a frame for each channel, from the slice that holds frame `start`."""
        for index in range(start // channels, len(paths)):
            with _name_slice_in_errors(paths[index]):
                resources = ExitStack()
                # Only the frames refer to this copy of the picture, so the file closes when the last is dropped.
                picture = replace(resources.enter_context(open_slice(paths[index])))
                weakref.finalize(picture, resources.close)
                for frame in picture.frames(0):
                    if (frame.shape, picture.layout.frames) != (shape, channels):
                        raise InputError(f"its size or channels differ from those of {os.path.basename(paths[0])}")
                    blocks = partial(_read_slice_blocks, picture, paths[index], frame.blocks)
                    frame = replace(frame, metadata=replace(frame.metadata, affine=affine)) if affine else frame
                    coverage = frame.coverage and partial(_read_slice_blocks, picture, paths[index], frame.coverage)
                    frame = replace(frame, index=index, place={"slice": index}, blocks=blocks, coverage=coverage)
                    yield replace(frame, warnings=frame.warnings + warnings)

    axes, sizes = ("ZC", (len(paths), channels)) if channels > 1 else ("Z", (len(paths),))
    layout = replace(first_slice.layout, format="tiff", frames=len(paths) * channels, axes=axes, sizes=sizes, series=())
    return Picture(
        layout,
        lambda start: islice(read_whole_slices(start), start % channels, None),
        first_slice.pixels * len(paths),
        first_slice.memory,
    )


def _read_slice_blocks(keep_open: Picture, path: str, blocks: Blocks, top: int) -> Iterator[Array]:
    """Yield a slice's pixels in blocks of rows from `top` on, as `blocks` gives them, naming its file in any error.

    `keep_open` is not used: the reference to it is what keeps the file open.
    """
    with _name_slice_in_errors(path):
        yield from blocks(top)


def _name_slice_in_errors(path: str) -> AbstractContextManager[None]:
    """Return a context manager that puts the name of this slice's file in front of any error in reading it."""
    return prefix_input_errors(f"the slice {os.path.basename(path)}")


def _warn_of_gap_in_names(paths: Sequence[str]) -> tuple[RowWarning, ...]:
    """Return a tuple with a warning, unless the names differ only in a number that rises in equal steps."""
    keys, steps = [make_natural_sort_key(os.path.basename(path)) for path in paths], []
    for key, next_key in pairwise(keys):
        changes = [(old, new) for old, new in zip(key, next_key, strict=False) if old != new]
        is_numbered = len(changes) == 1 and isinstance(changes[0][0], int)
        steps.append(changes[0][1] - changes[0][0] if is_numbered else None)  # type: ignore[operator]
    usual_step = max(set(steps), key=steps.count, default=1)
    gap = next((index for index, step in enumerate(steps) if step is None or step != usual_step), None)
    if gap is None:
        return ()
    names = " is followed by ".join(map(os.path.basename, paths[gap : gap + 2]))
    return (RowWarning("slices", f"{names}: check that no slice is missing, and that all the files are slices"),)
