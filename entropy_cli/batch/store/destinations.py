"""Where images go: nowhere, to one named file, or to standard output. Folders have a module of their own."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.options import DEFAULT_OUTPUT, STDOUT, RunOptions
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.commit import commit_to_file
from entropy_cli.batch.store.files import locked, staging
from entropy_cli.batch.store.names import companion_name
from entropy_cli.batch.store.placing import Placer, copy
from entropy_cli.batch.store.rows import Row, error_rows
from entropy_cli.core.errors import OutputError
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import split_extension


class Destination:
    """No images at all."""

    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool]) -> None:
        self.settings, self.options, self.is_input = settings, options, is_input
        self.path, self.staging = options.output or DEFAULT_OUTPUT, ""
        self.placer = Placer(is_input, keeps_equal=options.skip_existing)

    @property
    def objects_table(self) -> str | None:
        """Where the objects go, if there are any."""
        return None

    @property
    def parents_table(self) -> str | None:
        """Where the counts of `--within` go."""
        return self.objects_table and self.objects_table.removesuffix("objects.csv") + "parents.csv"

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

    def _fail(self, done: InputResult, message: str) -> None:
        done.rows, done.staged = error_rows(done.name, self.settings, message), ""


class OneFile(Destination):
    renewed = False

    @property
    def objects_table(self) -> str | None:
        return f"{split_extension(self.path)[0]}.objects.csv" if self.settings.command == "measure" else None

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        self.path = self.path.rstrip("/")
        folder = os.path.dirname(self.path) or "."
        os.makedirs(folder, exist_ok=True)
        with locked(folder):
            self.staging = resources.enter_context(staging(folder))

    def stored_rows(self, one: Input) -> list[Row] | None:
        return [] if os.path.exists(self.path) else None

    def commit(self, batch: Sequence[InputResult]) -> None:
        (done,) = batch
        if not done.staged:
            return
        try:
            commit_to_file(done, self.path, self.objects_table, self.parents_table, self.placer, self.staging)
        except OutputError as error:
            self._fail(done, str(error))
            return
        self.renewed, done.rows = True, [row | {"output": self.path} for row in done.rows]
        for ending in done.companions:
            self.placer.place_companion(done, ending, companion_name(self.path, ending, self.settings))

    def remarks(self) -> Iterable[str]:
        is_there = os.path.isfile(self.path) or os.path.isdir(self.path)
        if is_there and not (self.renewed or self.is_input(self.path)):
            yield f"{self.path} is from an earlier run, whose settings are not known, and was left as it is"


class StandardOutput(Destination):
    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        import tempfile

        self.staging = resources.enter_context(tempfile.TemporaryDirectory(prefix="entthresh-"))

    def commit(self, batch: Sequence[InputResult]) -> None:
        for done in batch:
            if done.staged:
                copy(done.staged, sys.stdout.buffer)
                done.rows = [row | {"output": STDOUT} for row in done.rows]
