"""Where a run's images go: nowhere, to a single file, or to standard output.

The other destinations are a folder, in `folder.py`, and a file that joins the pages of many inputs, in `book.py`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.options import DEFAULT_OUTPUT, STDOUT, RunOptions
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import Row, make_error_rows
from entropy_cli.batch.store.intake import read_table
from entropy_cli.batch.store.names import make_companion_name
from entropy_cli.batch.store.objects import OBJECTS_CSV, PARENTS_CSV, list_object_columns, prepare_object_rows
from entropy_cli.batch.store.placing import Installer, warn_of_missing_companion
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import check_files_are_closed, read_blocks, write_to_stdout
from entropy_cli.core.locks import defer_interrupts, lock_folder, make_staging_folder
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import split_extension


class Destination:
    """Where a run's results are stored. This base class stores nothing, and serves for `--no-images`.

    A run calls `open`, then `commit` for each group of results, and then `finish`. `is_input` tells whether a path
    leads to a file that the run reads, which must never be replaced.
    """

    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool]) -> None:
        self.settings, self.options, self.is_input = settings, options, is_input
        self.path = options.output or DEFAULT_OUTPUT
        self.staging_folder = ""  # where workers write their images; `open` makes it
        self.installer = Installer(is_input, keeps_identical=options.skip_existing)
        self.remarks: list[str] = []  # for the end of the run

    @property
    def table_paths(self) -> list[str]:
        """Return the paths of the CSV files that the run may change."""
        return []

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Get ready to store these inputs' results. This base class does nothing.

        Subclasses make a temporary folder for the workers' images, which lasts until `resources` is closed.
        """

    def find_stored_rows(self, image: Input) -> list[Row] | None:
        """Return an earlier run's result rows for an input, or None if the input must be processed again.

        Rows come back only if its output is still there and is not known to have other settings. This base class always
        returns None.
        """
        return None

    def commit(self, results: Sequence[InputResult]) -> None:
        """Move the results' temporary images into place, and fill in their rows' `output`. The base does nothing."""

    def finish(self) -> None:
        """Complete the output after the last input. This is not called if the run was stopped."""

    def list_remarks(self) -> Iterable[str]:
        """Return the lines that tell the user what the run did to earlier work, each of them once."""
        return dict.fromkeys(self.remarks)

    def _mark_as_failed(self, result: InputResult, message: str) -> None:
        """Replace a result's rows with errors that give `message`, and forget its temporary image and object rows."""
        result.rows, result.staged_path, result.objects = make_error_rows(result.name, self.settings, message), "", {}


class SingleFile(Destination):
    """The image file that `-o` names for a single input. It has no ledger, and `measure` puts tables beside it."""

    is_written = False  # whether this run has written the file

    @property
    def table_paths(self) -> list[str]:
        """Return the paths of STEM.objects.csv and STEM.parents.csv for `measure`, and no paths otherwise."""
        names = (OBJECTS_CSV, PARENTS_CSV) if self.settings.command == "measure" else ()
        return [f"{split_extension(self.path)[0]}.{name}" for name in names]

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Make the output file's folder if need be, and within it a temporary folder for the worker's image."""
        self.path = self.path.rstrip("/" + os.sep)
        folder = os.path.dirname(self.path) or "."
        os.makedirs(folder, exist_ok=True)
        with lock_folder(folder):
            check_files_are_closed(self.path, *self.table_paths)
            self.staging_folder = resources.enter_context(make_staging_folder(folder))

    def find_stored_rows(self, image: Input) -> list[Row] | None:
        """Tell `--skip-existing` whether the output file exists: [] if so, as it keeps no rows, and else None."""
        return [] if os.path.exists(self.path) else None

    def commit(self, results: Sequence[InputResult]) -> None:
        """Move the only result's image to the output path, and put its object tables, overlay and outlines beside it.

        If the image cannot be written, the result's rows become errors.
        """
        (result,) = results
        if not result.staged_path:
            return
        try:
            self.installer.check_target(self.path, result.staged_path)
            if self.table_paths:
                self._replace_object_rows(result)
            self.installer.install(result.staged_path, self.path)
        except OutputError as error:
            self._mark_as_failed(result, str(error))
            return
        self.is_written = True
        result.rows = [row | {"output": self.path} for row in result.rows]
        for ending, staged_path in result.companions.items():
            try:
                path = make_companion_name(self.path, ending, self.settings)
                self.installer.check_target(path, staged_path)
                self.installer.install(staged_path, path)
            except OutputError as error:
                warn_of_missing_companion(result, ending, str(error))

    def _replace_object_rows(self, result: InputResult) -> None:
        """Remove the earlier label image, and replace its objects in the tables beside it with the result's.

        There is no table of results here, so it is the image that vouches for its objects. Hence the old image goes
        first, and the caller installs the new image last.
        """
        output = os.path.basename(self.path)
        steps = []
        with lock_folder(os.path.dirname(self.path) or "."), defer_interrupts():
            check_files_are_closed(self.path, *self.table_paths)
            for name, path in zip((OBJECTS_CSV, PARENTS_CSV), self.table_paths, strict=True):
                staged = {output: result.objects[name]} if name in result.objects else {}
                try:
                    table, row_counts = read_table(path, name)
                except OutputError:
                    if staged:
                        raise
                    continue  # a file of the user's that only has that name
                if staged or row_counts[output]:
                    self.remarks += table.claim_columns(list_object_columns(name, staged.values()), self.staging_folder)
                    steps.append(prepare_object_rows(table, name, staged, {output}, self.staging_folder))
            if os.path.isfile(self.path) or os.path.isdir(self.path):  # a pipe must stay
                self.installer.remove(self.path)
            for step in steps:
                step()

    def list_remarks(self) -> Iterable[str]:
        """Yield the closing lines for the user, including a notice if the output file is left from an earlier run."""
        yield from super().list_remarks()
        exists = os.path.isfile(self.path) or os.path.isdir(self.path)
        if exists and not (self.is_written or self.is_input(self.path)):
            yield f"{self.path} is from an earlier run, whose settings are not known, and was left as it is"


class StandardOutput(Destination):
    """Standard output, for `-o -`. The image is staged in a temporary folder first."""

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Make a temporary folder, in which the worker writes the image before it is copied to standard output."""
        import tempfile

        self.staging_folder = resources.enter_context(tempfile.TemporaryDirectory(prefix="entthresh-"))

    def commit(self, results: Sequence[InputResult]) -> None:
        """Copy the bytes of each result's temporary image file to standard output."""
        for result in results:
            if result.staged_path:
                with closing(read_blocks(result.staged_path)) as blocks:
                    write_to_stdout(blocks)
                result.rows = [row | {"output": STDOUT} for row in result.rows]
