"""`--volume`: the files of one slice each that lie in one folder are one input.

`--channel-files`: the files whose names differ only in those pieces are one input.
"""

from __future__ import annotations

import os
import posixpath
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from entropy_cli.batch.inputs import SERIES, Input, is_image, reader_of
from entropy_cli.batch.pairing import MaskMatcher, Match
from entropy_cli.core.errors import InputError, UsageError
from entropy_cli.core.text import join_notes
from entropy_cli.images.file_names import advise_stars, find_channel_files, split_at_piece
from entropy_cli.images.model import Metadata
from entropy_cli.images.placing import in_order_of_position
from entropy_cli.images.reading import open_picture
from entropy_cli.images.slices import natural_order


def with_channel_files(inputs: list[Input], pieces: Sequence[str], unread: Counter[str]) -> list[Input]:
    """An image goes by its first channel's file, and its outputs by what the names share.

    One of its files is enough to name it. Files without any of the pieces are passed over, unless they were named.
    """
    if not pieces:
        return inputs
    images: dict[tuple[str, ...], Input] = {}
    without = f"without {' or '.join(pieces)} in the name"
    for one in inputs:
        if one.content is None and (split := split_at_piece(one.name, pieces)):
            if (split.before, split.after) not in images:
                images[split.before, split.after] = _join_channels(one, pieces)
        elif one.searched and not one.problem:
            unread[without] += 1
        else:
            problem = one.problem or advise_stars([one.name], pieces) or f"--channel-files cannot take a file {without}"
            images[one.name,] = replace(one, problem=problem)
    if not images:
        advice = advise_stars((one.name for one in inputs), pieces)
        raise UsageError(join_notes(f"--channel-files: all the files are {without}", advice))
    return list(images.values())


def _join_channels(one: Input, pieces: Sequence[str]) -> Input:
    split = split_at_piece(one.relative, pieces)
    shared = _shared_name(split.before, split.after, one.name) if split else one.relative
    try:
        paths = find_channel_files(one.name, pieces)
    except InputError as error:
        return Input(one.name, shared, None, str(error), one.searched, channels=(one,))
    folder = posixpath.dirname(one.relative)
    parts = tuple(Input(path, posixpath.join(folder, os.path.basename(path)), searched=one.searched) for path in paths)
    warnings = one.warnings if one.name in paths else ()  # a thumbnail may only have led to its image
    return Input(paths[0], shared, None, "", one.searched, channels=parts, warnings=warnings)


def _shared_name(before: str, after: str, path: str) -> str:
    if posixpath.basename(before) or not after.startswith("."):
        return before + after
    return before + os.path.basename(os.path.dirname(os.path.abspath(path))) + after  # as for A01/w1.tif


def as_volumes(inputs: Sequence[Input], max_pixels: int | None) -> list[Input]:
    groups: dict[tuple[bool, str], list[Input]] = {}
    places = {one.name: _as_slice(one.name, max_pixels) for one in inputs if one.content is None}
    for one in inputs:
        is_slice = places.get(one.name) is not None
        groups.setdefault((is_slice, os.path.dirname(one.name) if is_slice else one.name), []).append(one)
    return [_volume(group, places, max_pixels) if len(group) > 1 else group[0] for group in groups.values()]


def match_volumes(matcher: MaskMatcher, inputs: Sequence[Input]) -> dict[str, Match]:
    """A volume takes a stack of its own name, or else a file for each of its slices."""
    as_folders = [replace(one, name=_folder_of(one.slices[0])) if one.slices else one for one in inputs]
    by_folder = matcher.match(as_folders)
    matches = {one.name: by_folder[folder.name] for one, folder in zip(inputs, as_folders, strict=True)}
    of_slices = matcher.match([part for one in inputs if matches[one.name].missing for part in one.slices])
    for one in inputs:
        if own := [(part, of_slices[part.name]) for part in one.slices if part.name in of_slices]:
            problems = (
                f"the slice {os.path.basename(part.name)}: {match.problem}" for part, match in own if match.problem
            )
            matches[one.name] = Match(problem=next(problems, ""), slices=tuple(match.path for _, match in own))
    return matches


def _as_slice(path: str, max_pixels: int | None) -> Metadata | None:
    """Its place, or None if it is no slice. A file that cannot be read must fail its volume, and not drop out of it."""
    with suppress(OSError, ValueError), open_picture(path, max_pixels) as picture:
        if picture.layout.frames != picture.layout.channels:
            return None
        # No other format tells a position, and some would be decoded in vain.
        return next(picture.frames(0)).metadata if picture.layout.format == "dicom" else Metadata()
    reader = reader_of(path)
    return None if os.path.isdir(path) or (reader and not reader.module) else Metadata()


def _volume(group: list[Input], places: dict[str, Metadata | None], max_pixels: int | None) -> Input:
    """It is named after its folder, unless that holds other slices too, which may be another volume."""
    slices, folder = sorted(group, key=lambda one: natural_order(one.name)), _folder_of(group[0])
    relative = posixpath.dirname(group[0].relative) or os.path.basename(os.path.abspath(folder)) or "volume"
    name = folder
    if not group[0].searched and _has_other_slices(folder, slices, max_pixels):
        name = slices[0].name + SERIES + os.path.basename(slices[-1].name)
    order = in_order_of_position([places[one.name] or Metadata() for one in slices])
    # The ending keeps a dot in the folder's name from being taken for an extension.
    return Input(
        name,
        f"{relative}.slices",
        searched=bool(posixpath.dirname(group[0].relative)),
        slices=tuple(slices[at] for at in order),
        problem=next((one.problem for one in slices if one.channels and one.problem), ""),
    )


def _folder_of(one: Input) -> str:
    return os.path.dirname(one.name) or "."


def _has_other_slices(folder: str, slices: list[Input], max_pixels: int | None) -> bool:
    own = {os.path.basename(path) for one in slices for path in one.files}
    with suppress(OSError):
        others = (os.path.join(folder, name) for name in os.listdir(folder) if name not in own and name[0] != ".")
        return any(is_image(path) and _as_slice(path, max_pixels) for path in others)
    return False
