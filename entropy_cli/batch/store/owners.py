"""Whose each row and image in an output folder is."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache

from entropy_cli.batch.inputs import SERIES, identity
from entropy_cli.batch.options import STDIN
from entropy_cli.batch.store.results_csv import StoredRow

_SOURCE_ATTRIBUTE = "user.entthresh.source"


def last_name(path: str) -> str:
    """What all spellings of an input's path share, and so what its rows can be searched for by."""
    return os.path.basename(path.rstrip(os.sep))


class Owners:
    """An owner is an input's `identity`.

    A relative name depends on where its run started, so an image remembers its input if the file system lets it.
    """

    def __init__(self, folder: str) -> None:
        self.folder, self.identity = folder, cache(identity)

    def remember(self, staged: str, name: str) -> None:
        if hasattr(os, "setxattr") and name != STDIN:
            with suppress(OSError):
                noted = os.path.relpath(self.identity(name), os.path.realpath(self.folder))
                os.setxattr(staged, _SOURCE_ATTRIBUTE, os.fsencode(noted))

    def of_image(self, output: str) -> str | None:
        """If it remembers one that is still there."""
        with suppress(OSError, AttributeError):
            noted = os.fsdecode(os.getxattr(os.path.join(self.folder, output), _SOURCE_ATTRIBUTE))
            source = os.path.normpath(os.path.join(os.path.realpath(self.folder), noted))
            if os.path.lexists(source) or os.path.lexists(source.rpartition(SERIES)[0]):
                return source
        return None

    def of_row(self, row: StoredRow) -> str:
        name = row.entries["file"]
        remembered = self.of_image(row.output) if row.output and not os.path.isabs(name) else None
        # After a kill, the image may still be that of the input which was being overwritten.
        if remembered and not (row.is_interrupted and last_name(remembered) != last_name(name)):
            return remembered
        return self.identity(name)

    def rows_by_input(self, rows: Iterable[StoredRow], names: Sequence[str]) -> dict[str, list[StoredRow]]:
        by_identity, last_names = {self.identity(name): name for name in names}, set(map(last_name, names))
        found = defaultdict(list)
        for row in rows:
            if last_name(row.entries["file"]) in last_names and (name := by_identity.get(self.of_row(row))):
                found[name].append(row)
        return found
