"""Moving staged images into place, and removing earlier ones. An input is never touched."""

from __future__ import annotations

import filecmp
import os
from collections.abc import Callable

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import warned
from entropy_cli.batch.store.names import OVERLAY_ENDINGS
from entropy_cli.core.errors import OutputError, RowWarning
from entropy_cli.core.files import check_closed, naming_output, read_blocks, remove_tree, replace_file
from entropy_cli.core.records import record
from entropy_cli.images.formats import reader_for


@record
class Placer:
    is_input: Callable[[str], bool]
    keeps_equal: bool  # an image that would not change keeps its date

    def check(self, target: str, staged: str) -> None:
        """Raise what can be foreseen of `place`."""
        if os.path.lexists(target) and self.is_input(target):
            raise OutputError(f"{target} is an input, and is never replaced")
        if os.path.isdir(target) and not (os.path.isdir(staged) and _is_image_folder(target)):
            raise OutputError(f"cannot write {target}: it is a folder")
        check_closed(target)

    def place(self, staged: str, target: str) -> None:
        """For a target that has been checked. It raises `OutputError`, and then the target is as it was."""
        with naming_output(target):
            os.makedirs(os.path.dirname(target) or ".", exist_ok=True)
            if os.path.isdir(target):
                _exchange_folders(staged, target)
            elif os.path.exists(target) and not os.path.isfile(target):  # a pipe or a device must not become a file
                with open(target, "wb") as file:
                    file.writelines(read_blocks(staged))
            elif not (self.keeps_equal and os.path.exists(target) and filecmp.cmp(staged, target, shallow=False)):
                replace_file(staged, target)

    def remove(self, path: str) -> None:
        if os.path.lexists(path) and not self.is_input(path):
            check_closed(path)
            with naming_output(path):
                (remove_tree if _is_image_folder(path) and not os.path.islink(path) else os.unlink)(path)


def miss_companion(done: InputResult, ending: str, cause: str) -> None:
    """Without its overlay or outlines, the rest of a result still stands."""
    warning = RowWarning("overlay" if ending in OVERLAY_ENDINGS else "outlines", cause)
    done.rows = [warned(row, warning) for row in done.rows]


def _is_image_folder(path: str) -> bool:
    return os.path.isdir(path) and reader_for(path) is not None


def _exchange_folders(staged: str, target: str) -> None:
    os.replace(target, f"{staged}.old")
    try:
        os.replace(staged, target)
    except OSError:
        os.replace(f"{staged}.old", target)
        raise
