"""Installing staged images under their final names, and removing earlier images. An input is never touched."""

from __future__ import annotations

import filecmp
import os
from collections.abc import Callable

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import add_warnings
from entropy_cli.batch.store.names import OVERLAY_ENDINGS
from entropy_cli.core.errors import OutputError, RowWarning
from entropy_cli.core.files import check_files_are_closed, explain_write_errors, read_blocks, remove_tree, replace_file
from entropy_cli.core.records import record
from entropy_cli.images.formats import find_reader


@record
class Installer:
    """Moves staged outputs to their final paths, and removes outdated outputs. An output may be a Zarr folder."""

    is_input: Callable[[str], bool]  # whether a path leads to a file that the run reads
    keeps_identical: bool  # a file whose bytes would not change is left alone, and so keeps its date

    def check_target(self, target: str, staged_path: str) -> None:
        """Raise `OutputError` unless the temporary output at `staged_path` may be moved to `target`.

        It may not if `target` is an input, or is open in another program. A folder is replaced only if it is an image,
        as in Zarr, and the new output is a folder too.
        """
        if os.path.lexists(target) and self.is_input(target):
            raise OutputError(f"{target} is an input, and is never replaced")
        if os.path.isdir(target) and not (os.path.isdir(staged_path) and _is_image_folder(target)):
            raise OutputError(f"cannot write {target}: it is a folder")
        check_files_are_closed(target)

    def install(self, staged_path: str, target: str) -> None:
        """Move the temporary output at `staged_path` to its final path `target`, which has passed `check_target`.

        If that fails, raise `OutputError` and leave the target as it was.
        """
        with explain_write_errors(target):
            os.makedirs(os.path.dirname(target) or ".", exist_ok=True)
            if os.path.isdir(target):
                _replace_folder(staged_path, target)
            elif os.path.exists(target) and not os.path.isfile(target):  # a pipe or a device must not become a file
                with open(target, "wb") as file:
                    file.writelines(read_blocks(staged_path))
            elif not (
                self.keeps_identical and os.path.exists(target) and filecmp.cmp(staged_path, target, shallow=False)
            ):
                replace_file(staged_path, target)

    def remove(self, path: str) -> None:
        """Delete an earlier output, if it exists and is not an input of this run."""
        if os.path.lexists(path) and not self.is_input(path):
            check_files_are_closed(path)
            with explain_write_errors(path):
                if _is_image_folder(path) and not os.path.islink(path):
                    remove_tree(path)
                else:
                    os.unlink(path)


def warn_of_missing_companion(result: InputResult, ending: str, cause: str) -> None:
    """Add a warning to a result's rows that its overlay or its file of outlines was not written, and why.

    `ending` is the end of that file's name, such as overlay.png. The rest of the result still stands.
    """
    warning = RowWarning("overlay" if ending in OVERLAY_ENDINGS else "outlines", cause)
    result.rows = [add_warnings(row, warning) for row in result.rows]


def _is_image_folder(path: str) -> bool:
    """Return whether `path` is a folder that is itself an image, as in Zarr."""
    return os.path.isdir(path) and find_reader(path) is not None


def _replace_folder(staged_path: str, target: str) -> None:
    """Replace the folder `target` with that at `staged_path`, moving the old aside, and back again if this fails."""
    os.replace(target, f"{staged_path}.old")
    try:
        os.replace(staged_path, target)
    except OSError:
        os.replace(f"{staged_path}.old", target)
        raise
