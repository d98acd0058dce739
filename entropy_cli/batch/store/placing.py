"""Moving staged images into place, and removing earlier ones. An input is never touched."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.files import remove_tree
from entropy_cli.batch.store.names import OVERLAY_ENDINGS
from entropy_cli.batch.store.rows import warned
from entropy_cli.core.errors import OutputError, RowWarning, cause_of
from entropy_cli.core.records import record
from entropy_cli.images.formats import reader_for


@record
class Placer:
    is_input: Callable[[str], bool]
    keeps_equal: bool  # an image that would not change keeps its date

    def check(self, target: str) -> None:
        if os.path.lexists(target) and self.is_input(target):
            raise OutputError(f"{target} is an input, and is never replaced")

    def place(self, staged: str, target: str) -> None:
        """It raises `OutputError`, and then the target is as it was."""
        self.check(target)
        try:
            os.makedirs(os.path.dirname(target) or ".", exist_ok=True)
            if os.path.isdir(staged) and _is_image_folder(target):
                _exchange_folders(staged, target)
            elif os.path.exists(target) and not os.path.isfile(target):  # a pipe or a device must not become a file
                with open(target, "wb") as file:
                    copy(staged, file)
            elif not (self.keeps_equal and _is_same(staged, target)):
                os.replace(staged, target)
        except OSError as error:
            raise OutputError(f"cannot write {target}: {cause_of(error)}") from error

    def place_companion(self, done: InputResult, ending: str, target: str) -> None:
        """If that fails, the rest of the result still stands."""
        try:
            self.place(done.companions[ending], target)
        except OutputError as error:
            miss_companion(done, ending, str(error))

    def remove(self, path: str) -> bool:
        """Whether it is gone."""
        with suppress(OSError):
            if os.path.lexists(path) and not self.is_input(path):
                (remove_tree if _is_image_folder(path) and not os.path.islink(path) else os.unlink)(path)
        return not os.path.lexists(path)


def miss_companion(done: InputResult, ending: str, cause: str) -> None:
    warning = RowWarning("overlay" if ending in OVERLAY_ENDINGS else "outlines", cause)
    done.rows = [warned(row, warning) for row in done.rows]


def copy(staged: str, file: IO[bytes]) -> None:
    with open(staged, "rb") as source:
        while block := source.read(1 << 20):
            file.write(block)
    file.flush()


def _is_image_folder(path: str) -> bool:
    return os.path.isdir(path) and reader_for(path) is not None


def _exchange_folders(staged: str, target: str) -> None:
    os.replace(target, f"{staged}.old")
    try:
        os.replace(staged, target)
    except OSError:
        os.replace(f"{staged}.old", target)
        raise


def _is_same(staged: str, target: str) -> bool:
    import filecmp

    return os.path.exists(target) and filecmp.cmp(staged, target, shallow=False)
