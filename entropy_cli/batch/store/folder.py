"""An output folder: what earlier runs left in it, and which of its files a run may replace."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress

from entropy_cli.batch.inputs import Input, identity
from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.commit import Commit
from entropy_cli.batch.store.destinations import Destination
from entropy_cli.batch.store.files import locked, remove_abandoned_staging, staging, uninterrupted
from entropy_cli.batch.store.names import OUTLINE_ENDINGS, OVERLAY_ENDINGS, companion_name, name_outputs, output_suffix
from entropy_cli.batch.store.objects_csv import PARENT_COLUMNS, ObjectsCsv
from entropy_cli.batch.store.owners import Owners, last_name
from entropy_cli.batch.store.placing import miss_companion
from entropy_cli.batch.store.reruns import REMARKS, Change, Reruns
from entropy_cli.batch.store.results_csv import ResultsCsv, StoredRow
from entropy_cli.batch.store.rows import FIRST_COLUMNS, Row, columns_for, from_entries
from entropy_cli.core.errors import OutputError
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted
from entropy_cli.images.formats import split_extension

_TABLES = {"threshold": "thresholds.csv", "compare": "compare.csv", "measure": "measure.csv"}


class Folder(Destination):
    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool], extension: str | None):
        super().__init__(settings, options, is_input)
        self.columns, self.owners = columns_for(settings, options), Owners(self.path)
        self.table = os.path.join(self.path, _TABLES.get(settings.command, _TABLES["threshold"]))
        self.objects = ObjectsCsv(self.objects_table) if self.objects_table else None
        self.parents = ObjectsCsv(self.parents_table, PARENT_COLUMNS) if self.parents_table else None
        filled = (*self.columns, "volume") if self.objects else self.columns  # so that an earlier volume's size goes
        self.reruns = Reruns(settings, filled, output_suffix(settings), extension)
        self.names: dict[str, str] = {}  # of each input's output, without the extension
        self.earlier: dict[str, list[StoredRow]] = {}
        self.object_counts: Counter[str] | None = None  # by output, if the rows cannot be trusted for them
        self.changed: dict[str, set[str]] = defaultdict(set)  # the inputs, by what became of their earlier results
        self.renamed_columns: dict[tuple[str, str], str] = {}  # by table and old name

    @property
    def objects_table(self) -> str | None:
        return os.path.join(self.path, "objects.csv") if self.settings.command == "measure" else None

    def listed_outputs(self) -> set[str]:
        """Of every command, with the overlays that they may have."""
        outputs = {row.output for name in _TABLES.values() for row in self._rows_in(name)}
        stems = {stem for output in outputs for stem in (split_extension(output)[0], output.rpartition(".labels.")[0])}
        outputs |= {f"{stem}.overlay.{extension}" for stem in stems for extension in ("png", "tif")}
        return {identity(os.path.join(self.path, output)) for output in outputs}

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        if os.path.exists(self.path) and not os.path.isdir(self.path):
            raise OutputError(f"{self.path} is a file, not a folder")
        os.makedirs(self.path, exist_ok=True)
        names = [one.name for one in inputs]
        with locked(self.path):
            if len(inputs) > 1 or self.options.skip_existing:  # listing the folder would slow a shell loop down
                remove_abandoned_staging(self.path)
            self.staging = resources.enter_context(staging(self.path))
            table = ResultsCsv(self.table, self.columns)
            if self.objects:
                self.objects.check()
                if self.parents and self.settings.within:
                    self.parents.check()
                if self.options.skip_existing and not self.objects.is_marked(self.table):
                    self.object_counts = self.objects.counts()
        for name, rows in self.owners.rows_by_input(table.rows(set(map(last_name, names))), names).items():
            if own := list(filter(self.reruns.has_our_name, rows)):
                self.earlier[name] = own
        kept = {name: split_extension(rows[-1].output)[0] for name, rows in self.earlier.items()}
        self.names = name_outputs([one for one in inputs if not one.problem], self.reruns.suffix, kept)

    def stored_rows(self, one: Input) -> list[Row] | None:
        rows = list(filter(self.reruns.has_our_format, self.earlier.get(one.name, [])))
        if not rows or not os.path.exists(path := os.path.join(self.path, rows[-1].output)):
            return None
        output = rows[-1].output
        own: list[Row] = [
            from_entries(row.entries) | {"file": one.name, "output": path} for row in rows if row.output == output
        ]
        if self.object_counts is not None and sum(row["objects"] or 0 for row in own) != self.object_counts[output]:
            return None
        if self.options.overlay and not self._own_companions(one.name, output, OVERLAY_ENDINGS):
            return None
        outlines = self.settings.outlines
        if outlines and not self._own_companions(one.name, output, [OUTLINE_ENDINGS[outlines]]):
            return None
        if self.settings.within and not os.path.exists(self.parents_table or ""):
            return None
        return own

    def commit(self, batch: Sequence[InputResult]) -> None:
        names = [done.name for done in batch]
        with locked(self.path), uninterrupted():
            table = ResultsCsv(self.table, self.columns)
            stored = list(table.rows({*map(last_name, names), *filter(None, map(self._output_of, batch))}))
            by_input, by_output = self.owners.rows_by_input(stored, names), defaultdict(list)
            for row in stored:
                by_output[row.output].append(row)

            def change_for(done: InputResult, may_remove: bool = True) -> Change:
                output = self._output_of(done)
                return self.reruns.change(
                    done, output, by_input[done.name], by_output[output] if output else [], may_remove
                )

            def move_images(change: Change) -> Change:
                return change if self._move_images(change) else change_for(change.done, may_remove=False)

            for done in batch:
                self._claim(done, by_output[self._output_of(done)])
            changes = list(map(change_for, batch))
            for change in changes:
                self._remove_outdated_companions(change)
            changes = Commit(table, self.objects, self.parents, self.reruns, self.staging).run(changes, move_images)
        self.renamed_columns |= {(table.path, old): new for old, new in table.renamed.items()}
        if self.objects:
            self.renamed_columns |= {(self.objects.path, old): new for old, new in self.objects.renamed.items()}
        for change in changes:
            for remark in change.remarks:
                self.changed[remark].add(change.done.name)
            for staged in filter(None, (change.done.objects, change.done.parents)):
                with suppress(OSError):
                    os.unlink(staged)

    def remarks(self) -> Iterable[str]:
        for remark, names in self.changed.items():
            yield REMARKS[remark].format(next(iter(names)) if len(names) == 1 else counted(len(names), "input"))
        for (path, old), new in self.renamed_columns.items():
            yield f"{path}: your column {old} is now called {new}, since entthresh has one of that name"

    def _output_of(self, done: InputResult) -> str:
        return f"{self.names[done.name]}.{done.extension}" if done.staged else ""

    def _rows_in(self, table: str, mentioning: set[str] | None = None) -> list[StoredRow]:
        try:
            return list(ResultsCsv(os.path.join(self.path, table), FIRST_COLUMNS).rows(mentioning))
        except OutputError:  # this run's own table is refused elsewhere, and the others are not its concern
            return []

    def _claim(self, done: InputResult, listed: list[StoredRow]) -> None:
        """Fail an input whose output would take the place of something else."""
        output = self._output_of(done)
        target = os.path.join(self.path, output)
        if not (output and os.path.lexists(target)):
            return
        if not listed:
            for table in _TABLES.values():
                if os.path.join(self.path, table) != self.table and any(
                    row.output == output for row in self._rows_in(table, {output})
                ):
                    self._fail(done, f"{target} is listed in {table}: use another --suffix or another -o")
        elif not self.options.overwrite and self.owners.of_row(listed[-1]) != self.owners.identity(done.name):
            owner = listed[-1].entries["file"]
            self._fail(
                done, f"{target} belongs to another input, {owner}: use --overwrite or another -o; --suffix keeps both"
            )

    def _move_images(self, change: Change) -> bool:
        """Whether it went as planned."""
        done, target = change.done, os.path.join(self.path, change.output)
        if not change.output:
            return all(self.placer.remove(os.path.join(self.path, output)) for output in change.removed)
        self.owners.remember(done.staged, done.name)
        try:
            self.placer.place(done.staged, target)
        except OutputError as error:
            self._fail(done, str(error))
            return False
        done.rows = rows = [row | {"output": target} for row in done.rows]
        for ending in done.companions:
            self._place_companion(done, ending, companion_name(change.output, ending, self.settings))
        return done.rows == rows

    def _place_companion(self, done: InputResult, ending: str, companion: str) -> None:
        target = os.path.join(self.path, companion)
        if self.options.overwrite or self._may_replace(done.name, companion):
            self.owners.remember(done.companions[ending], done.name)
            self.placer.place_companion(done, ending, target)
        else:
            miss_companion(done, ending, f"{target} belongs to another input; --suffix keeps both")

    def _may_replace(self, name: str, companion: str) -> bool:
        """The outputs of a.png and a.tif differ in their extension, but their overlays and outlines need not."""
        return self.owners.of_image(companion) in (None, self.owners.identity(name))

    def _own_companions(self, name: str, output: str, endings: Iterable[str]) -> list[str]:
        names = (companion_name(output, ending, self.settings) for ending in endings)
        return [one for one in names if os.path.isfile(os.path.join(self.path, one)) and self._may_replace(name, one)]

    def _remove_outdated_companions(self, change: Change) -> None:
        """One that shows other settings, or another input, must not pass for this result's."""
        new = change.done.rows[0]
        for output, row in {row.output: row for row in change.withdrawn}.items():
            owner, settings = self.owners.of_row(row), row.entries["settings"].strip()
            is_same = owner == self.owners.identity(new["file"]) and settings == new["settings"]
            # A file of such a name that no row asked for is the user's own export.
            outlines = [ending for kind, ending in OUTLINE_ENDINGS.items() if f"--outlines {kind}" in settings]
            if output in change.removed or not is_same:
                for companion in self._own_companions(owner, output, [*OVERLAY_ENDINGS, *outlines]):
                    self.placer.remove(os.path.join(self.path, companion))
