"""Matching of files by their names: which are the channels of an image, and which are thumbnails of others.

A *piece* is the part of a name that tells a file's channel, such as _w1 in A01_w1.tif. `--channel-files` lists them.
"""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from entropy_cli.core.errors import InputError
from entropy_cli.core.text import quote_for_shell
from entropy_cli.images.formats import split_extension

# ImageXpress ends each file's name with a different UUID.
_UUID_ENDING = re.compile(r"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}$", re.IGNORECASE)
_THUMBNAIL_ENDING = re.compile(r"[-_. ]thumb(nail)?$", re.IGNORECASE)


class SplitName(NamedTuple):
    """A file's path, cut around the piece that tells its channel."""

    before: str  # with the folder
    piece: str  # as `--channel-files` spells it
    after: str  # with the extension


def split_at_piece(path: str, pieces: Sequence[str]) -> SplitName | None:
    """Split a path into what comes before, at and after the part of the file's name that tells its channel.

    `pieces` are the possible parts, such as _w1 and _w2. The last that occurs is used, and None is returned if none
    does. _w1 is not found in _w10, and a * in a piece stands for any text.
    """
    name = os.path.basename(path)
    stem = name if any("." in piece for piece in pieces) else split_extension(name)[0]
    longest_first = sorted(pieces, key=len, reverse=True)
    patterns = (re.escape(piece).replace(r"\*", ".*") + "(?![0-9])" * piece[-1].isdigit() for piece in longest_first)
    # Looking ahead finds a later piece even within what the * of an earlier piece would take.
    matches = list(re.finditer(f"(?={'|'.join(f'({pattern})' for pattern in patterns)})", stem))
    if not matches:
        return None
    last_end = max(match.end(match.lastindex or 0) for match in matches)
    ending_last = [match for match in matches if match.end(match.lastindex or 0) == last_end]
    match = ending_last[-1 if any("*" in piece for piece in pieces) else 0]
    piece = longest_first[(match.lastindex or 0) - 1]
    return SplitName(path[: len(path) - len(name) + match.start()], piece, name[last_end:])


def find_channel_files(path: str, pieces: Sequence[str]) -> list[str]:
    """Return the paths of the files that each hold a channel of an image, given the path of any of them.

    `pieces` are the parts in which their names differ, such as _w1 and _w2, and set the order. Raises an `InputError`
    if a channel has no file, or several.
    """
    split = split_at_piece(path, pieces)
    assert split
    paths = []
    for piece in pieces:
        wanted = f"{split.before}{piece}{split.after}"
        candidates = _find_matching_files(split._replace(piece=piece), pieces) if "*" in piece else [wanted]
        if not (candidates and os.path.exists(candidates[0])):
            raise InputError(
                advise_wildcards([path], pieces) or f"the channel file {os.path.basename(wanted)} is missing"
            )
        if len(candidates) > 1:
            first, second, *_ = map(os.path.basename, candidates)
            raise InputError(f"several files could be its channel {piece}: {first} and {second}")
        paths.append(candidates[0])
    return paths


def advise_wildcards(paths: Iterable[str], pieces: Sequence[str]) -> str:
    """Return a message that advises adding a * to each of the `--channel-files` patterns, `pieces`, or else "".

    It is given if _w1* and _w2*, say, in place of _w1 and _w2, would find a file for every channel of any of `paths`.
    """
    if any("*" in piece for piece in pieces):
        return ""
    starred = [f"{piece}*" for piece in pieces]
    for path in paths:
        with suppress(InputError):
            if split_at_piece(path, starred) and find_channel_files(path, starred):
                advice = f"use --channel-files {quote_for_shell(','.join(starred))}"
                return f"the channel files' names also differ after the piece that names the channel: {advice}"
    return ""


def _find_matching_files(split: SplitName, pieces: Sequence[str]) -> list[str]:
    """Return the paths of the files whose names match `split`: the same start, channel pattern and ending.

    The pattern, `split.piece`, may hold a *. `pieces` are the patterns of all channels, such as _w1* and _w2*.
    """
    name_start = os.path.basename(split.before)
    folder = split.before.removesuffix(name_start)
    with suppress(OSError):
        by_split = _index_folder(os.path.abspath(folder), os.stat(folder or ".").st_mtime_ns, tuple(pieces))
        return [folder + name for name in by_split.get(split._replace(before=name_start), [])]
    return []


@lru_cache(maxsize=4)
def _index_folder(folder: str, modified_ns: int, pieces: tuple[str, ...]) -> dict[SplitName, list[str]]:
    """Return the names of a folder's files, other than thumbnails, by their (start, channel pattern, ending).

    `pieces` are the patterns, such as _w1*, and names without any are omitted. A plate has thousands of files, so the
    result is cached. `modified_ns` serves only to renew it when the folder changes.
    """
    names, by_split = sorted(os.listdir(folder)), defaultdict(list)
    thumbnails = find_thumbnails([os.path.join(folder, name) for name in names])
    for name in names:
        if os.path.join(folder, name) not in thumbnails and (split := split_at_piece(name, pieces)):
            by_split[split].append(name)
    return by_split


def find_thumbnails(paths: Sequence[str]) -> dict[str, str]:
    """Return a mapping from the path of each thumbnail among `paths` to the path of its original.

    A thumbnail has its original's name with an ending such as _thumb added, and less than half its bytes.
    """
    if not any("thumb" in path.lower() for path in paths):
        return {}
    by_stem = {_UUID_ENDING.sub("", split_extension(path)[0]): path for path in paths}
    thumbnails = {}
    for path in paths:
        stem = _UUID_ENDING.sub("", split_extension(path)[0])
        original = by_stem.get(_THUMBNAIL_ENDING.sub("", stem), path)
        with suppress(OSError):
            if _THUMBNAIL_ENDING.search(stem) and os.path.getsize(path) < os.path.getsize(original) / 2:
                thumbnails[path] = original
    return thumbnails
