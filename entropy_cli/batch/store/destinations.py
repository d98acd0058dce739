"""Where images go: nowhere, to one named file, or to standard output. Folders have a module of their own."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import IO

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.options import DEFAULT_OUTPUT, STDOUT, RunOptions
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.files import staging
from entropy_cli.batch.store.names import overlay_name
from entropy_cli.batch.store.rows import Row, error_rows, warned
from entropy_cli.core.errors import OutputError, RowWarning, cause_of
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import reader_for, split_extension


class Destination:
    """No images at all."""

    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool]) -> None:
        self.settings, self.options, self.is_input = settings, options, is_input
        self.path, self.staging = options.output or DEFAULT_OUTPUT, ""

    @property
    def objects_table(self) -> str | None:
        """Where the objects go, if there are any."""
        return None

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Make ready, and set `staging` if images are wanted."""

    def stored_rows(self, one: Input) -> list[Row] | None:
        """The rows of an earlier run, if its output is still there."""
        return None

    def commit(self, batch: Sequence[InputResult]) -> None:
        """Put images in place and fill in their rows' `output`."""

    def finish(self) -> None:
        """After the last input, unless the run was stopped."""

    def remarks(self) -> Iterable[str]:
        """What the run did to earlier work."""
        return ()

    def _update_objects(self, staged: Mapping[str, str], removed: Collection[str]) -> None:
        from entropy_cli.batch.store.objects_csv import ObjectsCsv

        assert self.objects_table
        try:
            ObjectsCsv(self.objects_table).update(staged, removed, os.path.join(self.staging, "objects"))
        except OSError as error:
            raise OutputError(f"cannot write {self.objects_table}: {cause_of(error)}") from error
        for path in staged.values():
            os.unlink(path)

    def _fail(self, done: InputResult, message: str) -> None:
        done.rows = error_rows(done.name, self.settings, message)

    def _place(self, done: InputResult, target: str) -> bool:
        if os.path.lexists(target) and self.is_input(target):
            self._fail(done, f"{target} is an input, and is never replaced")
            return False
        try:
            os.makedirs(os.path.dirname(target) or ".", exist_ok=True)
            if os.path.isdir(done.staged):  # an image that is a folder
                if os.path.isdir(target) and reader_for(target):
                    os.replace(target, f"{done.staged}.old")
                os.replace(done.staged, target)
            elif os.path.exists(target) and not os.path.isfile(target):  # a pipe or a device must not become a file
                with open(target, "wb") as file:
                    _copy(done.staged, file)
            elif not (self.options.skip_existing and _is_same(done.staged, target)):
                os.replace(done.staged, target)
        except OSError as error:
            self._fail(done, f"cannot write {target}: {cause_of(error)}")
            return False
        done.rows = [row | {"output": target} for row in done.rows]
        return True

    def _place_overlay(self, done: InputResult, target: str) -> None:
        """Beside the image. If that fails, the rest of the result still stands."""
        if done.overlay:
            path = overlay_name(target, done.overlay[1], self.settings)
            try:
                if os.path.lexists(path) and self.is_input(path):
                    raise OutputError("it is an input, and is never replaced")
                os.replace(done.overlay[0], path)
            except (OSError, OutputError) as error:
                failure = RowWarning("overlay", f"cannot write {path}: {cause_of(error)}")
                done.rows = [warned(row, failure) for row in done.rows]


def _is_same(staged: str, target: str) -> bool:
    import filecmp

    return os.path.exists(target) and filecmp.cmp(staged, target, shallow=False)


def _copy(staged: str, file: IO[bytes]) -> None:
    with open(staged, "rb") as source:
        while block := source.read(1 << 20):
            file.write(block)
    file.flush()


class OneFile(Destination):
    renewed = False

    @property
    def objects_table(self) -> str | None:
        return f"{split_extension(self.path)[0]}.objects.csv" if self.settings.command == "measure" else None

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        self.path = self.path.rstrip("/")
        folder = os.path.dirname(self.path) or "."
        os.makedirs(folder, exist_ok=True)
        self.staging = resources.enter_context(staging(folder))

    def stored_rows(self, one: Input) -> list[Row] | None:
        return [] if os.path.exists(self.path) else None

    def commit(self, batch: Sequence[InputResult]) -> None:
        self.renewed = all(done.staged and self._place(done, self.path) for done in batch)
        for done in batch if self.renewed else ():
            self._place_overlay(done, self.path)
            if self.objects_table:
                self._update_objects({os.path.basename(self.path): done.objects}, ())

    def remarks(self) -> Iterable[str]:
        is_there = os.path.isfile(self.path) or os.path.isdir(self.path)
        if is_there and not (self.renewed or self.is_input(self.path)):
            yield f"{self.path} is from an earlier run, whose settings are not known, and was left as it is"


class StandardOutput(Destination):
    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        import tempfile

        self.staging = resources.enter_context(staging(tempfile.gettempdir()))

    def commit(self, batch: Sequence[InputResult]) -> None:
        for done in batch:
            if done.staged:
                _copy(done.staged, sys.stdout.buffer)
                done.rows = [row | {"output": STDOUT} for row in done.rows]
