"""The one place where an output folder's images, tables and ledger change together.

The steps are in an order in which a kill or a full disk may come anywhere, and no row is left that vouches for an image
which it does not describe. A run with `--skip-existing` then does the rest.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from entropy_cli.batch.store.changes import Change
from entropy_cli.batch.store.ledger import Ledger, StoredResult
from entropy_cli.batch.store.objects import OBJECTS, PARENTS, prepare_objects
from entropy_cli.batch.store.placing import Placer
from entropy_cli.batch.store.table import Entries, Table, read_stamp
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import Step
from entropy_cli.core.records import record

_ROW_KEY = ("file", "frame", "channel", "method", "levels", "status", "output", "settings")


@record
class Commit:
    folder: str
    ledger: Ledger
    tables: dict[str, Table]  # by name; first that of the results
    columns: Sequence[str]  # that the run fills in that one
    placer: Placer
    staging: str

    def run(self, changes: list[Change]) -> dict[Change, str]:
        """Returns those whose files could not be moved, with the cause. They are left as a kill would leave them."""
        # 1. The new tables are written aside, so that a full disk most likely changes nothing.
        last_steps = self._prepare_tables(changes)
        # 2. The ledger and the rows of the images that are about to change say so.
        withdrawn = [old for change in changes for old in change.withdrawn]
        pending = [result for change in changes for result in change.pending]
        self._save(withdrawn, pending, are_tables_current=False)
        if any(old.rows for old in withdrawn):
            self._prepare_rows(withdrawn, pending)()
        # 3. The images change.
        failures = {change: cause for change in changes if (cause := self._move_files(change))}
        if failures:
            last_steps = self._prepare_tables(changes := [change for change in changes if change not in failures])
        # 4. The objects change, then the rows, which vouch for them, and last of all the ledger.
        for step in last_steps:
            step()
        self._save(*_list_last_change(changes), are_tables_current=True)
        return failures

    def _move_files(self, change: Change) -> str:
        try:
            for name in change.removed:
                self.placer.remove(os.path.join(self.folder, name))
            for name, staged in change.placed.items():
                self.placer.place(staged, os.path.join(self.folder, name))
        except OutputError as error:
            return str(error)
        return ""

    def _prepare_tables(self, changes: Sequence[Change]) -> list[Step]:
        steps, withdrawn = [], [old for change in changes for old in change.withdrawn]
        for name in filter(self.tables.get, (OBJECTS, PARENTS)):
            staged = {one.result.output: one.done.objects[name] for one in changes if name in one.done.objects}
            outdated = {old.output for old in withdrawn if name in old.counts}
            if staged or outdated or name == OBJECTS:
                steps.append(prepare_objects(self.tables[name], name, staged, outdated, self.staging))
        before, after = _list_last_change(changes)
        return [*steps, self._prepare_rows([*withdrawn, *before], after)]

    def _prepare_rows(self, before: Sequence[StoredResult], after: Sequence[StoredResult]) -> Step:
        """Rows that are among both keep their places."""
        table = next(iter(self.tables.values()))
        old, new = ({id(row): row for result in results for row in result.rows} for results in (before, after))
        dropped, added = [old[key] for key in old if key not in new], [new[key] for key in new if key not in old]
        keys, outputs = set(map(_key_of, dropped)), set(map(table.output_of, dropped))
        return table.prepare(self.columns, [added], self.staging, outputs, lambda row: _key_of(row) in keys)

    def _save(self, old: list[StoredResult], new: list[StoredResult], are_tables_current: bool) -> None:
        self.ledger.replace_results(old, new)
        for name, table in self.tables.items():
            stamp = read_stamp(table.path) if are_tables_current else None
            self.ledger.tables[name] = replace(table.state, stamp=stamp)
        self.ledger.save()


def _list_last_change(changes: Sequence[Change]) -> tuple[list[StoredResult], list[StoredResult]]:
    """The results that go once the images are in place, and those that come."""
    before = [old for change in changes for old in (*change.pending, *change.altered)]
    return before, [new for change in changes for new in (*change.altered.values(), change.result) if new.rows]


def _key_of(row: Entries) -> tuple[str, ...]:
    return tuple(row.get(column, "") for column in _ROW_KEY)
