"""When two paths are one. On Windows and macOS, names that differ in letter case or Unicode form usually are."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Hashable
from contextlib import suppress


def fold_name(name: str) -> str:
    """What all the spellings share that some file system takes for one name."""
    return unicodedata.normalize("NFC", name).casefold()


def resolve_folders(path: str) -> str:
    """The absolute path, without links among its folders. A link to a file is a name of its own."""
    if path == "-" or "\0" in path:
        return path
    folder, name = os.path.split(path.rstrip("/" + os.sep))
    if name in ("", ".", ".."):
        return os.path.realpath(path)
    return os.path.join(os.path.realpath(folder), name)


def identify_name(path: str) -> Hashable:
    """A key that is equal for all paths to one entry of a folder."""
    resolved = resolve_folders(path)
    with suppress(OSError, ValueError):
        if number := os.lstat(resolved).st_ino:
            return fold_name(resolved), number
    return os.path.normcase(resolved)


def identify_file(path: str) -> Hashable:
    """A key that is equal for all paths to one file, through links too. Some network drives number no files."""
    with suppress(OSError, ValueError):
        status = os.stat(path)
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))
    return path if "\0" in path else os.path.normcase(os.path.realpath(path))
