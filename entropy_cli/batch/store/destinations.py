"""Where images go: nowhere, to one named file, or to standard output. Folders have a module of their own."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.options import DEFAULT_OUTPUT, STDOUT, RunOptions
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import Row, error_rows
from entropy_cli.batch.store.intake import read_table
from entropy_cli.batch.store.names import companion_name
from entropy_cli.batch.store.objects import OBJECTS, PARENTS, list_columns, prepare_objects
from entropy_cli.batch.store.placing import Placer, miss_companion
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import check_closed, read_blocks, write_to_stdout
from entropy_cli.core.locks import locked, staging, uninterrupted
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import split_extension


class Destination:
    """No images at all."""

    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool]) -> None:
        self.settings, self.options, self.is_input = settings, options, is_input
        self.path, self.staging = options.output or DEFAULT_OUTPUT, ""
        self.placer = Placer(is_input, keeps_equal=options.skip_existing)
        self.notices: list[str] = []

    @property
    def tables(self) -> list[str]:
        """The paths of the CSV files that the run may change."""
        return []

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Make ready, and set `staging` if images are wanted."""

    def stored_rows(self, one: Input) -> list[Row] | None:
        """The rows of an earlier run, if its output is still there and is not known to have other settings."""
        return None

    def commit(self, batch: Sequence[InputResult]) -> None:
        """Put images in place and fill in their rows' `output`."""

    def finish(self) -> None:
        """After the last input, unless the run was stopped."""

    def remarks(self) -> Iterable[str]:
        """What the run did to earlier work."""
        return dict.fromkeys(self.notices)

    def _fail(self, done: InputResult, message: str) -> None:
        done.rows, done.staged, done.objects = error_rows(done.name, self.settings, message), "", {}


class OneFile(Destination):
    renewed = False

    @property
    def tables(self) -> list[str]:
        names = (OBJECTS, PARENTS) if self.settings.command == "measure" else ()
        return [f"{split_extension(self.path)[0]}.{name}" for name in names]

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        self.path = self.path.rstrip("/" + os.sep)
        folder = os.path.dirname(self.path) or "."
        os.makedirs(folder, exist_ok=True)
        with locked(folder):
            check_closed(self.path, *self.tables)
            self.staging = resources.enter_context(staging(folder))

    def stored_rows(self, one: Input) -> list[Row] | None:
        return [] if os.path.exists(self.path) else None

    def commit(self, batch: Sequence[InputResult]) -> None:
        (done,) = batch
        if not done.staged:
            return
        try:
            self.placer.check(self.path, done.staged)
            if self.tables:
                self._renew_tables(done)
            self.placer.place(done.staged, self.path)
        except OutputError as error:
            self._fail(done, str(error))
            return
        self.renewed, done.rows = True, [row | {"output": self.path} for row in done.rows]
        for ending, staged in done.companions.items():
            try:
                self.placer.check(path := companion_name(self.path, ending, self.settings), staged)
                self.placer.place(staged, path)
            except OutputError as error:
                miss_companion(done, ending, str(error))

    def _renew_tables(self, done: InputResult) -> None:
        """There are no rows here, so it is the image that vouches for its objects: it goes first, and comes last."""
        output, steps = os.path.basename(self.path), []
        with locked(os.path.dirname(self.path) or "."), uninterrupted():
            check_closed(self.path, *self.tables)
            for name, path in zip((OBJECTS, PARENTS), self.tables, strict=True):
                staged = {output: done.objects[name]} if name in done.objects else {}
                try:
                    table, counts = read_table(path, name)
                except OutputError:
                    if staged:
                        raise
                    continue  # a file of the user's that only has that name
                if staged or counts[output]:
                    self.notices += table.make_room(list_columns(name, staged.values()), self.staging)
                    steps.append(prepare_objects(table, name, staged, {output}, self.staging))
            if os.path.isfile(self.path) or os.path.isdir(self.path):  # and no pipe
                self.placer.remove(self.path)
            for step in steps:
                step()

    def remarks(self) -> Iterable[str]:
        yield from super().remarks()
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
                with closing(read_blocks(done.staged)) as blocks:
                    write_to_stdout(blocks)
                done.rows = [row | {"output": STDOUT} for row in done.rows]
