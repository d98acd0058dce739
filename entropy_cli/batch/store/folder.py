"""An output folder as a run's destination: finding what earlier runs left in it, and committing new results to it."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import TypeVar

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import Row, list_run_columns, parse_entries
from entropy_cli.batch.store.changes import REMARK_TEMPLATES, Change, ChangePlanner
from entropy_cli.batch.store.commit import Commit
from entropy_cli.batch.store.destinations import Destination
from entropy_cli.batch.store.intake import (
    COMPARE_CSV,
    FIRST_COLUMNS_BY_TABLE,
    MEASURE_CSV,
    THRESHOLDS_CSV,
    synchronise_ledger,
)
from entropy_cli.batch.store.ledger import DamagedLedgerError, Ledger, StoredResult, open_ledger
from entropy_cli.batch.store.names import OUTLINE_ENDINGS, OVERLAY_ENDINGS, name_outputs, probe_spelling
from entropy_cli.batch.store.objects import OBJECTS_CSV, PARENTS_CSV, list_object_columns
from entropy_cli.batch.store.table import Table
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import check_files_are_closed
from entropy_cli.core.locks import defer_interrupts, lock_folder, make_staging_folder, remove_abandoned_staging
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import format_count
from entropy_cli.images.formats import split_extension

T = TypeVar("T")
# The tables that a command changes, with its table of results first. The other commands write thresholds.csv.
_TABLES_BY_COMMAND = {"compare": [COMPARE_CSV], "measure": [MEASURE_CSV, OBJECTS_CSV, PARENTS_CSV]}


class OutputFolder(Destination):
    """An output folder with images, CSV tables and a ledger. Runs may use it at once, and take turns to commit."""

    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool], extension: str | None):
        super().__init__(settings, options, is_input)
        self.extension, self.columns = extension, list_run_columns(settings, options)
        self.table_names = _TABLES_BY_COMMAND.get(settings.command, [THRESHOLDS_CSV])
        self.output_names: dict[str, str] = {}  # by input: its image's path in the folder, without the extension
        self.earlier_results: dict[str, list[StoredResult]] = {}  # by input: those that have this run's suffix
        self.inputs_by_remark: dict[str, set[str]] = defaultdict(set)  # by what became of their earlier results

    @property
    def table_paths(self) -> list[str]:
        """Return the paths of the folder's CSV files that the run may change, with the table of results first."""
        return list(map(self._join_path, self.table_names))

    def list_outputs(self) -> list[str]:
        """Return the paths of the images, overlays and outlines that any command has stored in the folder.

        If the folder cannot be used, the list is empty, and it is left to `open` to say why.
        """
        with suppress(OutputError, OSError), lock_folder(self.path):
            results = self._call_with_ledger(Ledger.list_results)
            return [self._join_path(name) for old in results for name in (old.output, *old.companions) if name]
        return []

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Make the output folder and a temporary folder in it, look up the inputs' earlier results, and name outputs.

        The temporary folder, where workers write their images, lasts until `resources` is closed.
        """
        if os.path.exists(self.path) and not os.path.isdir(self.path):
            raise OutputError(f"{self.path} is a file, not a folder")
        os.makedirs(self.path, exist_ok=True)
        with lock_folder(self.path):
            check_files_are_closed(*self.table_paths)
            if len(inputs) > 1 or self.options.skip_existing:  # listing the folder would slow a shell loop down
                remove_abandoned_staging(self.path)
            self.staging_folder = resources.enter_context(make_staging_folder(self.path))
            candidates = self._call_with_ledger(
                lambda ledger: {image.name: ledger.find_results(image.name) for image in inputs}
            )
        self.planner = planner = ChangePlanner(
            self.path,
            self.table_names[0],
            self.columns,
            self.settings,
            self.extension,
            self.options.overwrite,
            self.installer,
            probe_spelling(self.staging_folder),
        )
        for name, results in candidates.items():
            self.earlier_results[name] = planner.select_results(list(filter(planner.has_same_suffix, results)), name)
        earlier_names = {
            name: split_extension(results[-1].output)[0] for name, results in self.earlier_results.items() if results
        }
        usable_inputs = [image for image in inputs if not image.problem]
        self.output_names = name_outputs(usable_inputs, planner.suffix, earlier_names)

    def find_stored_rows(self, image: Input) -> list[Row] | None:
        """Return the rows of an input's latest result, or None if the input must be processed again.

        That result must be intact, have this run's settings, and still have every file that this run would write.
        """
        old = next(filter(self.planner.has_same_format, reversed(self.earlier_results[image.name])), None)
        if not (old and old.state == "done" and old.has_same_settings(self.planner.template_result)):
            return None
        existing = [name for name in (old.output, *old.companions) if os.path.exists(self._join_path(name))]
        overlay_endings = OVERLAY_ENDINGS if self.options.overlay else ""  # any name ends with ""
        wanted_endings = (old.output, overlay_endings, OUTLINE_ENDINGS.get(self.settings.outlines or "", ""))
        if not all(any(name.endswith(ending) for name in existing) for ending in wanted_endings):
            return None
        return [parse_entries(row) | {"file": image.name, "output": self._join_path(old.output)} for row in old.rows]

    def commit(self, results: Sequence[InputResult]) -> None:
        """Move the results' images into the folder, and update its CSV tables and its ledger (a hidden database).

        Ctrl-C waits until this is done.
        """
        with lock_folder(self.path), defer_interrupts():
            while results:  # again, to store the errors of those whose files could not be moved
                changes, failures = self._call_with_ledger(partial(self._plan_and_apply, results))
                for change in changes:
                    self._finish_change(change, failures.get(change, ""))
                results = [change.input_result for change in failures]

    def _finish_change(self, change: Change, failure: str) -> None:
        """Tidy up after storing a result: delete its temporary object rows, and put its image's path into its rows.

        If `failure` is not empty, the image could not be moved into place, and the rows become errors with that
        message.
        """
        result, output = change.input_result, change.stored_result.output
        for objects in result.objects.values():
            with suppress(OSError):
                os.unlink(objects.path)
        if failure:
            self._mark_as_failed(result, failure)
            return
        result.rows = [row | {"output": self._join_path(output)} if output else row for row in result.rows]
        for remark in change.remarks:
            self.inputs_by_remark[remark].add(result.name)

    def list_remarks(self) -> Iterable[str]:
        """Yield the closing lines for the user, such as how many inputs' earlier results were replaced or removed."""
        for remark, names in self.inputs_by_remark.items():
            subject = next(iter(names)) if len(names) == 1 else format_count(len(names), "input")
            yield REMARK_TEMPLATES[remark].format(subject)
        yield from super().list_remarks()

    def _call_with_ledger(self, action: Callable[[Ledger], T]) -> T:
        """Open the ledger, the folder's hidden database of results, and return `action(ledger)`.

        The ledger is first made to agree with the CSV tables. If it proves to be damaged, it is rebuilt from them and
        the action is tried once more. The caller must hold the folder's lock.
        """

        def attempt() -> T:
            """Open the folder's database of results, make it agree with the CSV tables, and return `action(ledger)`."""
            with open_ledger(self.path) as ledger:
                self.remarks += synchronise_ledger(ledger, self.path, self._list_filled_tables())
                return action(ledger)

        try:
            return attempt()
        except DamagedLedgerError:
            self.remarks.append(f"the ledger of {self.path} was damaged, and has been made anew from the tables")
            return attempt()

    def _list_filled_tables(self) -> list[str]:
        """Return the names of the tables to which this run adds rows.

        Only `--within` fills parents.csv. Other runs just take their earlier rows out of it.
        """
        return [name for name in self.table_names if name != PARENTS_CSV or self.settings.within]

    def _plan_and_apply(self, results: Sequence[InputResult], ledger: Ledger) -> tuple[list[Change], dict[Change, str]]:
        """Store the results' images and rows in the output folder, and record them in `ledger`.

        Return the `Change` that was planned for each result, and the error message for each change that failed.
        """
        check_files_are_closed(*self.table_paths)
        states = {name: ledger.tables[name] for name in self.table_names if not ledger.tables[name].problem}
        tables = {
            name: Table(self._join_path(name), FIRST_COLUMNS_BY_TABLE[name], state) for name, state in states.items()
        }
        for name in self._list_filled_tables():
            staged = [result.objects[name] for result in results if name in result.objects]
            columns = self.columns if name == self.planner.table_name else list_object_columns(name, staged)
            if remarks := tables[name].claim_columns(columns, self.staging_folder):
                # Columns of the user's were renamed, so the ledger's rows are out of date: start again.
                self.remarks += remarks + synchronise_ledger(ledger, self.path, self._list_filled_tables())
                return self._plan_and_apply(results, ledger)
        user_columns = tables[self.planner.table_name].user_columns
        changes = [self._plan_change(result, ledger, user_columns) for result in results]
        commit = Commit(self.path, ledger, tables, self.columns, self.installer, self.staging_folder)
        return changes, commit.apply(changes)

    def _plan_change(self, result: InputResult, ledger: Ledger, user_columns: list[str]) -> Change:
        """Return which files and rows must change to store a result, or the error if its image may not be written.

        `user_columns` are the CSV columns that the user has added, whose entries pass to the new rows.
        """
        output = f"{self.output_names[result.name]}.{result.extension}" if result.staged_path else ""
        candidates = ledger.find_results(result.name, output)
        try:
            return self.planner.plan(result, output, candidates, user_columns)
        except OutputError as error:
            self._mark_as_failed(result, str(error))
            return self.planner.plan(result, "", candidates, user_columns)

    def _join_path(self, name: str) -> str:
        """Return the path of a file in the folder, from its name as tables give it, with forward slashes."""
        return os.path.join(self.path, name.replace("/", os.sep))
