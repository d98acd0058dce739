"""Joining several files into a single input.

With `--channel-files`, files whose names differ only in the given *pieces*, such as _w1 and _w2, are the channels of an
image. With `--volume`, the files in a folder that hold a single slice each are a volume.
"""

from __future__ import annotations

import os
import posixpath
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from entropy_cli.batch.inputs import SLICE_RANGE_SEPARATOR, Input, detect_reader, is_image
from entropy_cli.batch.pairing import MaskMatch, MaskMatcher
from entropy_cli.core.errors import InputError, UsageError
from entropy_cli.core.text import join_notes
from entropy_cli.images.file_names import advise_wildcards, find_channel_files, split_at_piece
from entropy_cli.images.model import Metadata
from entropy_cli.images.placing import argsort_slices_by_location
from entropy_cli.images.reading import open_picture
from entropy_cli.images.slices import make_natural_sort_key


def group_channel_files(inputs: list[Input], pieces: Sequence[str], unread: Counter[str]) -> list[Input]:
    """Return the inputs with the files that hold the channels of the same image joined into a single input.

    `pieces` are the parts of the files' names that tell the channels apart, such as _w1 and _w2. Any of an image's
    files is enough to bring in the others. A file with no such part is passed over and counted in `unread`; if the user
    named it, it stays, with an error in its `problem`.
    """
    if not pieces:
        return inputs
    images: dict[tuple[str, ...], Input] = {}
    without_pieces = f"without {' or '.join(pieces)} in the name"
    for file in inputs:
        if file.content is None and (split := split_at_piece(file.name, pieces)):
            if (split.before, split.after) not in images:
                images[split.before, split.after] = _join_channels(file, pieces)
        elif file.is_from_search and not file.problem:
            unread[without_pieces] += 1
        else:
            problem = (
                file.problem
                or advise_wildcards([file.name], pieces)
                or f"--channel-files cannot take a file {without_pieces}"
            )
            images[file.name,] = replace(file, problem=problem)
    if not images:
        advice = advise_wildcards((file.name for file in inputs), pieces)
        raise UsageError(join_notes(f"--channel-files: all the files are {without_pieces}", advice))
    return list(images.values())


def _join_channels(file: Input, pieces: Sequence[str]) -> Input:
    """Return the multi-channel input made of `file` and the files whose names differ from it only in `pieces`.

    `pieces` mark the channels in the names, as _w1 and _w2 do. If a channel's file is missing or ambiguous, the input's
    `problem` says so. Its rows name the first channel's file, and its outputs are named after what the files' names
    have in common.
    """
    split = split_at_piece(file.relative_path, pieces)
    common_name = _make_common_name(split.before, split.after, file.name) if split else file.relative_path
    try:
        paths = find_channel_files(file.name, pieces)
    except InputError as error:
        return Input(file.name, common_name, None, str(error), file.is_from_search, channels=(file,))
    folder = posixpath.dirname(file.relative_path)
    channels = tuple(
        Input(path, posixpath.join(folder, os.path.basename(path)), is_from_search=file.is_from_search)
        for path in paths
    )
    warnings = file.warnings if file.name in paths else ()  # a thumbnail may only have led to its image
    return Input(paths[0], common_name, None, "", file.is_from_search, channels=channels, warnings=warnings)


def _make_common_name(before: str, after: str, path: str) -> str:
    """Return a file's name without the part that marks its channel, such as _w1, from the text `before` and `after`.

    If that leaves only an extension, as for A01/w1.tif, the name of the folder of `path` serves as the stem.
    """
    if posixpath.basename(before) or not after.startswith("."):
        return before + after
    return before + os.path.basename(os.path.dirname(os.path.abspath(path))) + after


def group_into_volumes(inputs: Sequence[Input], max_pixels: int | None) -> list[Input]:
    """Return the inputs with the single-slice files of each folder joined into a volume. Stacks stay as they are."""
    groups: dict[tuple[bool, str], list[Input]] = {}
    metadata = {file.name: _read_slice_metadata(file.name, max_pixels) for file in inputs if file.content is None}
    for file in inputs:
        is_slice = metadata.get(file.name) is not None
        groups.setdefault((is_slice, os.path.dirname(file.name) if is_slice else file.name), []).append(file)
    return [_join_slices(group, metadata, max_pixels) if len(group) > 1 else group[0] for group in groups.values()]


def match_volumes(matcher: MaskMatcher, inputs: Sequence[Input]) -> dict[str, MaskMatch]:
    """Return the mask files that `matcher` finds for each input, by the input's name, where some inputs are volumes.

    A volume takes a stack that is named after it, or else a mask file for each of its slices.
    """
    as_folders = [replace(image, name=_get_folder(image.slices[0])) if image.slices else image for image in inputs]
    by_folder = matcher.match(as_folders)
    matches = {image.name: by_folder[folder.name] for image, folder in zip(inputs, as_folders, strict=True)}
    by_slice = matcher.match([file for image in inputs if matches[image.name].is_missing for file in image.slices])
    for image in inputs:
        if pairs := [(file, by_slice[file.name]) for file in image.slices if file.name in by_slice]:
            problems = (
                f"the slice {os.path.basename(file.name)}: {match.problem}" for file, match in pairs if match.problem
            )
            matches[image.name] = MaskMatch(problem=next(problems, ""), slices=tuple(match.path for _, match in pairs))
    return matches


def _read_slice_metadata(path: str, max_pixels: int | None) -> Metadata | None:
    """Return the metadata that locate a single-slice file in space (empty except for DICOM), or None for other files.

    A file that cannot be read counts as a slice: it must make its volume fail, and not silently drop out of it.
    """
    with suppress(OSError, ValueError), open_picture(path, max_pixels) as picture:
        if picture.layout.frames != picture.layout.channels:
            return None
        # No other format tells a location, and some would be decoded in vain.
        return next(picture.frames(0)).metadata if picture.layout.format == "dicom" else Metadata()
    reader = detect_reader(path)
    return None if os.path.isdir(path) or (reader and not reader.module) else Metadata()


def _join_slices(files: list[Input], metadata: dict[str, Metadata | None], max_pixels: int | None) -> Input:
    """Return an input that stacks single-slice files into a volume, ordered by location in space, or else by name.

    `metadata` holds the locations, by file name. The volume is named after its folder, unless that holds other slices
    too, which may be another volume. Then it is named after its first and last files.
    """
    slices = sorted(files, key=lambda file: make_natural_sort_key(file.name))
    folder = _get_folder(files[0])
    stem = posixpath.dirname(files[0].relative_path) or os.path.basename(os.path.abspath(folder)) or "volume"
    name = folder
    if not files[0].is_from_search and _has_other_slices(folder, slices, max_pixels):
        name = slices[0].name + SLICE_RANGE_SEPARATOR + os.path.basename(slices[-1].name)
    order = argsort_slices_by_location([metadata[file.name] or Metadata() for file in slices])
    return Input(
        name,
        f"{stem}.slices",  # the ending keeps a dot in the folder's name from being taken for an extension
        is_from_search=bool(posixpath.dirname(files[0].relative_path)),
        slices=tuple(slices[index] for index in order),
        problem=next((file.problem for file in slices if file.channels and file.problem), ""),
    )


def _get_folder(file: Input) -> str:
    """Return the path of the folder that holds a file, which is "." for a bare name."""
    return os.path.dirname(file.name) or "."


def _has_other_slices(folder: str, slices: list[Input], max_pixels: int | None) -> bool:
    """Return whether `folder` holds a single-slice image that is not among `slices`."""
    used = {os.path.basename(path) for file in slices for path in file.files}
    with suppress(OSError):
        others = (os.path.join(folder, name) for name in os.listdir(folder) if name not in used and name[0] != ".")
        return any(is_image(path) and _read_slice_metadata(path, max_pixels) for path in others)
    return False
