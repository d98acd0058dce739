"""`--channel-files`: the files whose names differ only in those pieces are one input."""

from __future__ import annotations

import os
import posixpath
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from entropy_cli.batch.inputs import Input
from entropy_cli.core.errors import InputError, UsageError
from entropy_cli.core.text import join_notes
from entropy_cli.images.file_names import advise_stars, find_channel_files, split_at_piece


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
