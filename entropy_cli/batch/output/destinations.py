"""Where images go: nowhere, to one named file, or to standard output. Folders have a module of their own."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.output.files import staging
from entropy_cli.batch.output.rows import Row, error_rows
from entropy_cli.core.errors import cause_of


@dataclass(frozen=True)
class Writing:
    extension: str | None = None  # None: PNG or TIFF, as the image needs
    bilevel: bool = False
    overwrite: bool = False
    skip_existing: bool = False


@dataclass
class Finished:
    """An input whose work is done, and whose image, if it has one, waits in the staging folder."""

    input: Input
    rows: list[Row]
    staged: str = ""
    extension: str = ""
    details: list[Any] = field(default_factory=list)
    skipped: bool = False

    def fail(self, message: str) -> None:
        self.rows = error_rows(self.input.name, dict.fromkeys(row["method"] for row in self.rows), message)


class Destination:
    """No images at all."""

    def __init__(self, writing: Writing, is_input: Callable[[str], bool]) -> None:
        self.writing, self.is_input = writing, is_input
        self.staging = ""

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Make ready, and set `staging` if images are wanted."""

    def existing_rows(self, one: Input) -> list[Row] | None:
        """The rows of an earlier run, if its output is still there."""
        return None

    def commit(self, batch: Sequence[Finished]) -> None:
        """Put images in place and fill in their rows' `output`."""

    def place(self, done: Finished, target: str) -> bool:
        if os.path.lexists(target) and self.is_input(target):
            done.fail(f"{target} is an input, and is never replaced")
            return False
        try:
            os.makedirs(os.path.dirname(target) or ".", exist_ok=True)
            _move(done.staged, target)
        except OSError as error:
            done.fail(f"cannot write {target}: {cause_of(error)}")
            return False
        done.rows = [row | {"output": target} for row in done.rows]
        return True


def _move(staged: str, target: str) -> None:
    if os.path.exists(target) and not os.path.isfile(target):  # a pipe or a device must not be replaced by a file
        with open(target, "wb") as file:
            _copy(staged, file)
    else:
        os.replace(staged, target)


def _copy(staged: str, file: Any) -> None:
    with open(staged, "rb") as source:
        while block := source.read(1 << 20):
            file.write(block)
    file.flush()


class OneFile(Destination):
    def __init__(self, path: str, writing: Writing, is_input: Callable[[str], bool]) -> None:
        super().__init__(writing, is_input)
        self.path = path

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        folder = os.path.dirname(self.path) or "."
        os.makedirs(folder, exist_ok=True)
        self.staging = resources.enter_context(staging(folder))

    def existing_rows(self, one: Input) -> list[Row] | None:
        return [] if os.path.exists(self.path) else None

    def commit(self, batch: Sequence[Finished]) -> None:
        for done in batch:
            if done.extension:
                self.place(done, self.path)


class StandardOutput(Destination):
    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        import tempfile

        self.staging = resources.enter_context(staging(tempfile.gettempdir()))

    def commit(self, batch: Sequence[Finished]) -> None:
        for done in batch:
            if done.extension:
                _copy(done.staged, sys.stdout.buffer)
                done.rows = [row | {"output": "-"} for row in done.rows]
