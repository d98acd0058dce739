"""Changing an output folder's images, tables and ledger together. No other code does so.

The steps are ordered so that a kill or a full disk may come anywhere, and yet no row is left that vouches for an image
which it does not describe. A run with `--skip-existing` then does the rest. To *prepare* a table is to return a
`CommitStep`: a function that changes the file when it is called.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from entropy_cli.batch.store.changes import Change
from entropy_cli.batch.store.ledger import Ledger, StoredResult
from entropy_cli.batch.store.objects import OBJECTS_CSV, PARENTS_CSV, prepare_object_rows
from entropy_cli.batch.store.placing import Installer
from entropy_cli.batch.store.table import Entries, Table, read_stamp
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import CommitStep
from entropy_cli.core.records import record

# A row in a table's file is taken for a row in the ledger if they agree in these columns.
_IDENTITY_COLUMNS = ("file", "frame", "channel", "method", "levels", "status", "output", "settings")


@record
class Commit:
    """Makes planned changes in an output folder. Hold the folder's lock while using it."""

    folder: str
    ledger: Ledger
    tables: dict[str, Table]  # by name: first the table of results, then any tables of objects
    columns: Sequence[str]  # that the run fills in the table of results
    installer: Installer
    staging_folder: str

    def apply(self, changes: list[Change]) -> dict[Change, str]:
        """Update the output folder's images, CSV tables and ledger as `changes` say, in an order that survives a kill.

        Return the error message for each change whose files could not be moved. Those changes are left half made, as a
        kill would leave them.
        """
        # 1. The new tables are written aside, so that a full disk most likely changes nothing.
        final_steps = self._prepare_tables(changes)
        # 2. The ledger and the rows of the images that are about to change say so.
        withdrawn = [old for change in changes for old in change.withdrawn]
        pending = [result for change in changes for result in change.pending]
        self._update_ledger(withdrawn, pending, are_tables_current=False)
        if any(old.rows for old in withdrawn):
            write_pending_rows = self._prepare_result_rows(withdrawn, pending)
            write_pending_rows()
        # 3. The images change.
        failures = {change: cause for change in changes if (cause := self._move_files(change))}
        if failures:
            changes = [change for change in changes if change not in failures]
            final_steps = self._prepare_tables(changes)
        # 4. The objects change, then the rows, which vouch for them, and last of all the ledger.
        for step in final_steps:
            step()
        self._update_ledger(*_list_final_replacements(changes), are_tables_current=True)
        return failures

    def _move_files(self, change: Change) -> str:
        """Delete a change's outdated files and move its new files into place. Return an error message, or else ""."""
        try:
            for name in change.files_to_remove:
                self.installer.remove(os.path.join(self.folder, name))
            for name, staged_path in change.files_to_install.items():
                self.installer.install(staged_path, os.path.join(self.folder, name))
        except OutputError as error:
            return str(error)
        return ""

    def _prepare_tables(self, changes: Sequence[Change]) -> list[CommitStep]:
        """Return functions that, called in order, write these changes to the CSV tables of objects and of results."""
        steps = []
        withdrawn = [old for change in changes for old in change.withdrawn]
        for name in filter(self.tables.get, (OBJECTS_CSV, PARENTS_CSV)):
            staged = {
                change.stored_result.output: change.input_result.objects[name]
                for change in changes
                if name in change.input_result.objects
            }
            outdated = {old.output for old in withdrawn if name in old.counts}
            if staged or outdated or name == OBJECTS_CSV:
                steps.append(prepare_object_rows(self.tables[name], name, staged, outdated, self.staging_folder))
        before, after = _list_final_replacements(changes)
        return [*steps, self._prepare_result_rows([*withdrawn, *before], after)]

    def _prepare_result_rows(self, before: Sequence[StoredResult], after: Sequence[StoredResult]) -> CommitStep:
        """Return a function that replaces the rows of `before` with those of `after`, in the CSV table of results.

        Rows that both have stay where they are in the file.
        """
        table = next(iter(self.tables.values()))
        old, new = ({id(row): row for result in results for row in result.rows} for results in (before, after))
        dropped = [old[key] for key in old if key not in new]
        added = [new[key] for key in new if key not in old]
        dropped_identities = set(map(_identify_row, dropped))
        outputs = set(map(table.get_output_name, dropped))
        return table.prepare_update(
            self.columns, [added], self.staging_folder, outputs, lambda row: _identify_row(row) in dropped_identities
        )

    def _update_ledger(self, old: list[StoredResult], new: list[StoredResult], are_tables_current: bool) -> None:
        """Replace the `old` results with the `new` in the ledger, the folder's hidden database of results, and save it.

        It also notes each CSV table's size and date. Unless `are_tables_current`, those are cleared, so that the next
        run reads the tables again after a kill.
        """
        self.ledger.replace_results(old, new)
        for name, table in self.tables.items():
            stamp = read_stamp(table.path) if are_tables_current else None
            self.ledger.tables[name] = replace(table.state, stamp=stamp)
        self.ledger.save()


def _list_final_replacements(changes: Sequence[Change]) -> tuple[list[StoredResult], list[StoredResult]]:
    """Return the stored results to drop once the changes' images are in place, and the results to store instead."""
    before = [old for change in changes for old in (*change.pending, *change.altered)]
    after = [new for change in changes for new in (*change.altered.values(), change.stored_result) if new.rows]
    return before, after


def _identify_row(row: Entries) -> tuple[str, ...]:
    """Return a result row's file, frame, method, output and the like, as a key for finding it in the CSV file."""
    return tuple(row.get(column, "") for column in _IDENTITY_COLUMNS)
