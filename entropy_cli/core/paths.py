"""Tell whether two paths name the same thing.

On Windows and macOS, names that differ only in letter case or in Unicode form usually do.
"""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Hashable
from contextlib import suppress


def fold_name(name: str) -> str:
    """Return a name in lower case and Unicode form NFC, so that spellings that a file system may confuse are equal."""
    return unicodedata.normalize("NFC", name).casefold()


def resolve_folders(path: str) -> str:
    """Return the absolute path, with the symbolic links among its folders resolved.

    The last part is not resolved, because a link to a file counts as a separate name. "-", which stands for a standard
    stream, and a path with a null character are returned as they are.
    """
    if path == "-" or "\0" in path:
        return path
    folder, name = os.path.split(path.rstrip("/" + os.sep))
    if name in ("", ".", ".."):
        return os.path.realpath(path)
    return os.path.join(os.path.realpath(folder), name)


def identify_name(path: str) -> Hashable:
    """Return a key that is equal for all paths to the same entry of a folder. A link and its target differ."""
    resolved = resolve_folders(path)
    with suppress(OSError, ValueError):
        if inode := os.lstat(resolved).st_ino:
            return fold_name(resolved), inode
    return os.path.normcase(resolved)


def identify_file(path: str) -> Hashable:
    """Return a key that is equal for all paths to the same file, through links too.

    That is its device and inode; or its real path, if it does not exist or lies on a network drive without inodes.
    """
    with suppress(OSError, ValueError):
        status = os.stat(path)
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(os.path.realpath(path))
    return path if "\0" in path else os.path.normcase(os.path.realpath(path))
