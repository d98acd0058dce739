"""`--channel-files`: the files whose names differ only in those pieces are one input."""

from __future__ import annotations

import os
import posixpath
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from entropy_cli.batch.inputs import Input
from entropy_cli.core.options import require


def with_channel_files(inputs: list[Input], pieces: Sequence[str], unread: Counter[str]) -> list[Input]:
    """An image goes by its first channel's file, and its outputs by what the names share.

    One of its files is enough to name it. Files without any of the pieces are passed over, unless they were named.
    """
    if not pieces:
        return inputs
    from entropy_cli.images.channel_files import around_piece, channel_paths

    images: dict[str, Input] = {}
    without = f"without {' or '.join(pieces)} in the name"
    for one in inputs:
        if one.content is None and (around := around_piece(one.relative, pieces)):
            paths, relatives = channel_paths(one.name, pieces), channel_paths(one.relative, pieces)
            parts = tuple(Input(*names, searched=one.searched) for names in zip(paths, relatives, strict=True))
            missing = [os.path.basename(path) for path in paths if not os.path.exists(path)]
            problem = f"the channel file {missing[0]} is missing" if missing else ""
            name = one.name if missing else paths[0]
            shared = _shared_name(*around, one.name)
            images.setdefault(paths[0], Input(name, shared, None, problem, one.searched, channels=parts))
        elif one.searched and not one.problem:
            unread[without] += 1
        else:
            images[one.name] = replace(one, problem=one.problem or f"--channel-files cannot take a file {without}")
    require(images, f"--channel-files: all the files are {without}")
    return list(images.values())


def _shared_name(before: str, after: str, path: str) -> str:
    if posixpath.basename(before) or not after.startswith("."):
        return before + after
    return before + os.path.basename(os.path.dirname(os.path.abspath(path))) + after  # as for A01/w1.tif
