"""What files' names tell of each other: which are the channels of one image, and which is a thumbnail of which."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from entropy_cli.core.errors import InputError
from entropy_cli.core.text import quote
from entropy_cli.images.formats import split_extension

_ID = re.compile(r"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}$", re.IGNORECASE)  # as ImageXpress gives each file
_THUMBNAIL = re.compile(r"[-_. ]thumb(nail)?$", re.IGNORECASE)


class SplitName(NamedTuple):
    before: str  # with the folder
    piece: str  # as `--channel-files` spells it
    after: str


def split_at_piece(path: str, pieces: Sequence[str]) -> SplitName | None:
    """Around the last of the pieces in a file's name. _w1 is not found in _w10, and a * stands for any text."""
    name = os.path.basename(path)
    stem = name if any("." in piece for piece in pieces) else split_extension(name)[0]
    longest_first = sorted(pieces, key=len, reverse=True)
    patterns = (re.escape(piece).replace(r"\*", ".*") + "(?![0-9])" * piece[-1].isdigit() for piece in longest_first)
    # Looking ahead finds a later piece even within what the * of an earlier one would take.
    matches = list(re.finditer(f"(?={'|'.join(f'({pattern})' for pattern in patterns)})", stem))
    if not matches:
        return None
    last_end = max(match.end(match.lastindex or 0) for match in matches)
    ending_last = [match for match in matches if match.end(match.lastindex or 0) == last_end]
    match = ending_last[-1 if any("*" in piece for piece in pieces) else 0]
    piece = longest_first[(match.lastindex or 0) - 1]
    return SplitName(path[: len(path) - len(name) + match.start()], piece, name[last_end:])


def find_channel_files(path: str, pieces: Sequence[str]) -> list[str]:
    """The paths of all an image's channels, from that of any one. It raises if one is missing, or there are two."""
    split = split_at_piece(path, pieces)
    assert split
    paths = []
    for piece in pieces:
        wanted = f"{split.before}{piece}{split.after}"
        found = _matching_files(split._replace(piece=piece), pieces) if "*" in piece else [wanted]
        if not (found and os.path.exists(found[0])):
            raise InputError(advise_stars([path], pieces) or f"the channel file {os.path.basename(wanted)} is missing")
        if len(found) > 1:
            first, second, *_ = map(os.path.basename, found)
            raise InputError(f"several files could be its channel {piece}: {first} and {second}")
        paths.append(found[0])
    return paths


def advise_stars(paths: Iterable[str], pieces: Sequence[str]) -> str:
    """Advice, if the files of an image differ after their pieces too; else nothing."""
    if any("*" in piece for piece in pieces):
        return ""
    starred = [f"{piece}*" for piece in pieces]
    for path in paths:
        with suppress(InputError):
            if split_at_piece(path, starred) and find_channel_files(path, starred):
                advice = f"use --channel-files {quote(','.join(starred))}"
                return f"the channel files' names differ after the piece too: {advice}"
    return ""


def _matching_files(split: SplitName, pieces: Sequence[str]) -> list[str]:
    start = os.path.basename(split.before)
    folder = split.before.removesuffix(start)
    with suppress(OSError):
        by_split = _index_folder(os.path.abspath(folder), os.stat(folder or ".").st_mtime_ns, tuple(pieces))
        return [folder + name for name in by_split.get(split._replace(before=start), [])]
    return []


@lru_cache(maxsize=4)
def _index_folder(folder: str, changed: int, pieces: tuple[str, ...]) -> dict[SplitName, list[str]]:
    """The names of its files, but for thumbnails. A plate has thousands, so it is listed again only once `changed`."""
    names, by_split = sorted(os.listdir(folder)), defaultdict(list)
    thumbnails = find_thumbnails([os.path.join(folder, name) for name in names])
    for name in names:
        if os.path.join(folder, name) not in thumbnails and (split := split_at_piece(name, pieces)):
            by_split[split].append(name)
    return by_split


def find_thumbnails(paths: Sequence[str]) -> dict[str, str]:
    """Of those that are called as another is with _thumb added, and are smaller files: that other's path, by theirs."""
    if not any("thumb" in path.lower() for path in paths):
        return {}
    by_stem = {_ID.sub("", split_extension(path)[0]): path for path in paths}
    thumbnails = {}
    for path in paths:
        stem = _ID.sub("", split_extension(path)[0])
        original = by_stem.get(_THUMBNAIL.sub("", stem), path)
        with suppress(OSError):
            if _THUMBNAIL.search(stem) and os.path.getsize(path) < os.path.getsize(original) / 2:
                thumbnails[path] = original
    return thumbnails
