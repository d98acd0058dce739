"""`--volume`: the files of one slice each that lie in one folder are one input."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Sequence
from contextlib import suppress

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.pairing import MaskMatcher, Match
from entropy_cli.images.reading import open_picture
from entropy_cli.images.slices import natural_order


def as_volumes(inputs: Sequence[Input], max_pixels: int | None) -> list[Input]:
    groups: dict[tuple[bool, str], list[Input]] = {}
    for one in inputs:
        is_slice = one.content is None and _may_be_slice(one, max_pixels)
        groups.setdefault((is_slice, os.path.dirname(one.name) if is_slice else one.name), []).append(one)
    return [_volume(group) if len(group) > 1 else group[0] for group in groups.values()]


def match_volumes(matcher: MaskMatcher, inputs: Sequence[Input]) -> dict[str, Match]:
    """A volume takes a stack of its own name, or else a file for each of its slices."""
    matches = matcher.match(inputs)
    of_slices = matcher.match([part for one in inputs if matches[one.name].missing for part in one.slices])
    for one in inputs:
        if own := [(part, of_slices[part.name]) for part in one.slices if part.name in of_slices]:
            problems = (
                f"the slice {os.path.basename(part.name)}: {match.problem}" for part, match in own if match.problem
            )
            matches[one.name] = Match(problem=next(problems, ""), slices=tuple(match.path for _, match in own))
    return matches


def _may_be_slice(one: Input, max_pixels: int | None) -> bool:
    """A file that cannot be read must fail its volume, and not drop out of it."""
    with suppress(OSError, ValueError), open_picture(one.name, max_pixels) as picture:
        return picture.layout.frames == picture.layout.channels
    return not os.path.isdir(one.name)


def _volume(group: list[Input]) -> Input:
    slices, folder = sorted(group, key=lambda one: natural_order(one.name)), os.path.dirname(group[0].name) or "."
    relative = posixpath.dirname(group[0].relative) or os.path.basename(os.path.abspath(folder)) or "volume"
    # The ending keeps a dot in the folder's name from being taken for an extension.
    return Input(
        folder, f"{relative}.slices", searched=bool(posixpath.dirname(group[0].relative)), slices=tuple(slices)
    )
