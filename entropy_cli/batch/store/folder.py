"""An output folder: what earlier runs left in it, and how a run's results get into it."""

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
from entropy_cli.batch.rows import Row, columns_for, from_entries
from entropy_cli.batch.store.changes import REMARKS, Change, ChangePlanner
from entropy_cli.batch.store.commit import Commit
from entropy_cli.batch.store.destinations import Destination
from entropy_cli.batch.store.intake import COMPARISONS, FIRST_COLUMNS_OF, MEASUREMENTS, THRESHOLDS, take_in
from entropy_cli.batch.store.ledger import DamagedLedgerError, Ledger, StoredResult, open_ledger
from entropy_cli.batch.store.names import OUTLINE_ENDINGS, OVERLAY_ENDINGS, name_outputs, probe_spelling
from entropy_cli.batch.store.objects import OBJECTS, PARENTS, list_columns
from entropy_cli.batch.store.table import Table
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import check_closed
from entropy_cli.core.locks import locked, remove_abandoned_staging, staging, uninterrupted
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted
from entropy_cli.images.formats import split_extension

T = TypeVar("T")
_TABLES = {"compare": [COMPARISONS], "measure": [MEASUREMENTS, OBJECTS, PARENTS]}


class Folder(Destination):
    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool], extension: str | None):
        super().__init__(settings, options, is_input)
        self.extension, self.columns = extension, columns_for(settings, options)
        self.table_names = _TABLES.get(settings.command, [THRESHOLDS])
        self.names: dict[str, str] = {}  # of each input's output, without the extension
        self.earlier: dict[str, list[StoredResult]] = {}  # each input's results that have this run's suffix
        self.changed: dict[str, set[str]] = defaultdict(set)  # the inputs, by what became of their earlier results

    @property
    def tables(self) -> list[str]:
        return list(map(self._path_of, self.table_names))

    def list_outputs(self) -> list[str]:
        """The paths of all commands' images. If the folder cannot be used, `open` will say so."""
        with suppress(OutputError, OSError), locked(self.path):
            results = self._use_ledger(Ledger.list_results)
            return [self._path_of(name) for old in results for name in (old.output, *old.companions) if name]
        return []

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        if os.path.exists(self.path) and not os.path.isdir(self.path):
            raise OutputError(f"{self.path} is a file, not a folder")
        os.makedirs(self.path, exist_ok=True)
        with locked(self.path):
            check_closed(*self.tables)
            if len(inputs) > 1 or self.options.skip_existing:  # listing the folder would slow a shell loop down
                remove_abandoned_staging(self.path)
            self.staging = resources.enter_context(staging(self.path))
            found = self._use_ledger(lambda ledger: {one.name: ledger.find_results(one.name) for one in inputs})
        self.planner = planner = ChangePlanner(
            self.path, self.table_names[0], self.columns, self.settings, self.extension, self.options.overwrite,
            self.placer, probe_spelling(self.staging),
        )  # fmt: skip
        for name, results in found.items():
            self.earlier[name] = planner.select_results(list(filter(planner.has_our_name, results)), name)
        kept = {name: split_extension(results[-1].output)[0] for name, results in self.earlier.items() if results}
        self.names = name_outputs([one for one in inputs if not one.problem], planner.suffix, kept)

    def stored_rows(self, one: Input) -> list[Row] | None:
        old = next(filter(self.planner.has_our_format, reversed(self.earlier[one.name])), None)
        if not (old and old.state == "done" and old.is_made_as(self.planner.blank_result)):
            return None
        there = [name for name in (old.output, *old.companions) if os.path.exists(self._path_of(name))]
        overlay = OVERLAY_ENDINGS if self.options.overlay else ""
        wanted = (old.output, overlay, OUTLINE_ENDINGS.get(self.settings.outlines or "", ""))
        if not all(any(name.endswith(ending) for name in there) for ending in wanted):
            return None
        return [from_entries(row) | {"file": one.name, "output": self._path_of(old.output)} for row in old.rows]

    def commit(self, batch: Sequence[InputResult]) -> None:
        with locked(self.path), uninterrupted():
            while batch:  # again, with the errors of those whose files could not be moved
                changes, failures = self._use_ledger(partial(self._commit, batch))
                for change in changes:
                    self._finish_change(change, failures.get(change, ""))
                batch = [change.done for change in failures]

    def _finish_change(self, change: Change, failure: str) -> None:
        done, output = change.done, change.result.output
        for objects in done.objects.values():
            with suppress(OSError):
                os.unlink(objects.path)
        if failure:
            self._fail(done, failure)
            return
        done.rows = [row | {"output": self._path_of(output)} if output else row for row in done.rows]
        for remark in change.remarks:
            self.changed[remark].add(done.name)

    def remarks(self) -> Iterable[str]:
        for remark, names in self.changed.items():
            yield REMARKS[remark].format(next(iter(names)) if len(names) == 1 else counted(len(names), "input"))
        yield from super().remarks()

    def _use_ledger(self, action: Callable[[Ledger], T]) -> T:
        """Once it agrees with the tables. Hold the folder's lock."""

        def attempt() -> T:
            with open_ledger(self.path) as ledger:
                self.notices += take_in(ledger, self.path, self._list_filled_tables())
                return action(ledger)

        try:
            return attempt()
        except DamagedLedgerError:
            self.notices.append(f"the ledger of {self.path} was damaged, and has been made anew from the tables")
            return attempt()

    def _list_filled_tables(self) -> list[str]:
        """Only `--within` fills parents.csv. Other runs just take their earlier rows out of it."""
        return [name for name in self.table_names if name != PARENTS or self.settings.within]

    def _commit(self, batch: Sequence[InputResult], ledger: Ledger) -> tuple[list[Change], dict[Change, str]]:
        check_closed(*self.tables)
        states = {name: ledger.tables[name] for name in self.table_names if not ledger.tables[name].problem}
        tables = {name: Table(self._path_of(name), FIRST_COLUMNS_OF[name], state) for name, state in states.items()}
        for name in self._list_filled_tables():
            staged = [done.objects[name] for done in batch if name in done.objects]
            wanted = self.columns if name == self.planner.table else list_columns(name, staged)
            if renamed := tables[name].make_room(wanted, self.staging):
                self.notices += renamed + take_in(ledger, self.path, self._list_filled_tables())
                return self._commit(batch, ledger)
        users_columns = tables[self.planner.table].users_columns
        changes = [self._plan_change(done, ledger, users_columns) for done in batch]
        return changes, Commit(self.path, ledger, tables, self.columns, self.placer, self.staging).run(changes)

    def _plan_change(self, done: InputResult, ledger: Ledger, users_columns: list[str]) -> Change:
        output = f"{self.names[done.name]}.{done.extension}" if done.staged else ""
        found = ledger.find_results(done.name, output)
        try:
            return self.planner.plan(done, output, found, users_columns)
        except OutputError as error:
            self._fail(done, str(error))
            return self.planner.plan(done, "", found, users_columns)

    def _path_of(self, name: str) -> str:
        return os.path.join(self.path, name.replace("/", os.sep))
