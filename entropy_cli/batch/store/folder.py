"""An output folder: whose each output is, and moving finished ones in together with their rows."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import cache

from entropy_cli.batch.inputs import Input, identity
from entropy_cli.batch.options import STDIN, RunOptions
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.destinations import Destination
from entropy_cli.batch.store.files import locked, remove_abandoned_staging, remove_tree, staging, uninterrupted
from entropy_cli.batch.store.names import name_outputs, output_suffix, overlay_name
from entropy_cli.batch.store.results_csv import ResultsCsv, StoredRow
from entropy_cli.batch.store.rows import STALE, Row, columns_for, from_entries, to_entries, warned
from entropy_cli.core.errors import OutputError, RowWarning, cause_of
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted
from entropy_cli.images.formats import reader_for, split_extension

_SOURCE_ATTRIBUTE = "user.entthresh.source"
_TABLES = {"compare": "compare.csv", "measure": "measure.csv"}
_CHANGES = {
    "beside": "objects.csv also holds other results for {}; its columns method and output tell them apart",
    "replaced": "replaced the results of {} made with other settings; --suffix keeps both",
    "removed": "removed the earlier output of {} for which no threshold is found now",
    "stale": "kept the earlier output of {} that failed now; its rows have the warning stale",
}


class Folder(Destination):
    def __init__(self, settings: Settings, options: RunOptions, is_input: Callable[[str], bool], extension: str | None):
        super().__init__(settings, options, is_input)
        self.extension, self.suffix = extension, output_suffix(settings)
        self.compares, self.columns = settings.command == "compare", columns_for(settings, options)
        self.table = os.path.join(self.path, _TABLES.get(settings.command, "thresholds.csv"))
        self.object_counts: Counter[str] = Counter()  # by output, for `--skip-existing`
        self._removed: list[str] = []
        self.names: dict[str, str] = {}
        self.earlier: dict[str, list[StoredRow]] = {}
        self.changed: dict[str, set[str]] = defaultdict(set)  # the inputs, by what became of their earlier results
        self.renamed_columns: dict[str, str] = {}
        self._identity = cache(identity)

    @property
    def objects_table(self) -> str | None:
        return os.path.join(self.path, "objects.csv") if self.settings.command == "measure" else None

    def listed_outputs(self) -> set[str]:
        """Of every command, with the overlays that they may have."""
        tables = {os.path.join(self.path, name) for name in ("thresholds.csv", *_TABLES.values())}
        outputs: set[str] = set()
        for table in tables:
            with suppress(OutputError):  # this run's own table is refused later, and the others are not its concern
                outputs |= {row.output for row in ResultsCsv(table, self.columns).rows()}
        stems = {stem for output in outputs for stem in (split_extension(output)[0], output.rpartition(".labels.")[0])}
        outputs |= {f"{stem}.overlay.{extension}" for stem in stems for extension in ("png", "tif")}
        return {identity(os.path.join(self.path, output)) for output in outputs}

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        if os.path.exists(self.path) and not os.path.isdir(self.path):
            raise OutputError(f"{self.path} is a file, not a folder")
        os.makedirs(self.path, exist_ok=True)
        if len(inputs) > 1 or self.options.skip_existing:  # listing the folder would slow a shell loop down
            remove_abandoned_staging(self.path)
        self.staging = resources.enter_context(staging(self.path))
        if self.objects_table:
            from entropy_cli.batch.store.objects_csv import ObjectsCsv

            ObjectsCsv(self.objects_table).check()
            self.object_counts = ObjectsCsv(self.objects_table).counts() if self.options.skip_existing else Counter()
        names = [one.name for one in inputs]
        stored = self._by_input(ResultsCsv(self.table, self.columns).rows(set(map(os.path.basename, names))), names)
        self.earlier = {name: own for name, rows in stored.items() if (own := list(filter(self._has_our_name, rows)))}
        kept = {name: split_extension(rows[-1].output)[0] for name, rows in self.earlier.items()}
        self.names = name_outputs([one for one in inputs if not one.problem], self.suffix, kept)

    def stored_rows(self, one: Input) -> list[Row] | None:
        rows = list(filter(self._has_our_format, self.earlier.get(one.name, [])))
        if not rows or not os.path.exists(path := os.path.join(self.path, rows[-1].output)):
            return None
        own: list[Row] = [
            from_entries(r.entries) | {"file": one.name, "output": path} for r in rows if r.output == rows[-1].output
        ]
        has_objects = (
            not self.objects_table or sum(row["objects"] or 0 for row in own) == self.object_counts[rows[-1].output]
        )
        has_overlay = not self.options.overlay or any(map(os.path.isfile, self._overlays_of(path)))
        return own if has_objects and has_overlay else None

    def commit(self, batch: Sequence[InputResult]) -> None:
        outputs = {done.name: f"{self.names[done.name]}.{done.extension}" for done in batch if done.staged}
        names = [done.name for done in batch]
        with locked(os.path.join(self.path, ".entthresh.lock")), uninterrupted():
            table = ResultsCsv(self.table, self.columns)
            stored = list(table.rows({*map(os.path.basename, names), *outputs.values()}))
            by_input, by_output = self._by_input(stored, names), defaultdict(list)
            for row in stored:
                by_output[row.output].append(row)
            objects, self._removed = {}, []
            for done in batch:
                output = outputs.get(done.name, "")
                if output and not self._move_in(done, output, by_output[output]):
                    output = ""
                if output:
                    self._renew_overlay(done, output, by_output[output])
                if output and done.objects:
                    objects[output] = done.objects
                    if any(row.output not in ("", output) for row in by_input[done.name]):
                        self.changed["beside"].add(done.name)
                self._replace_rows(table, done, output, by_input[done.name], by_output[output] if output else [])
            self.renamed_columns |= table.renamed
            if self.objects_table:
                self._update_objects(objects, self._removed)
            try:
                table.save()
            except OSError as error:
                raise OutputError(f"cannot write {self.table}: {cause_of(error)}") from error

    def remarks(self) -> Iterable[str]:
        for change, names in self.changed.items():
            yield _CHANGES[change].format(next(iter(names)) if len(names) == 1 else counted(len(names), "input"))
        for old, new in self.renamed_columns.items():
            yield f"{self.table}: your column {old} is now called {new}, since entthresh has one of that name"

    def _replace_rows(
        self, table: ResultsCsv, done: InputResult, output: str, own: list[StoredRow], overwritten: list[StoredRow]
    ) -> None:
        """Put an input's rows in place of those that they outdate. No old row or image may pass for this run's."""
        methods, levels = ({str(row.get(column)) for row in done.rows} for column in ("method", "levels"))
        outdated = [row for row in own if row.entries["method"] in methods and self._is_repeated(row, levels)]
        images = [] if output else [row for row in own if self._has_our_name(row) and self._has_our_format(row)]
        for row in () if self.compares else images:
            if any(new["status"] == "none" for new in done.rows) and self._remove(row.output):
                outdated.append(row)
                self._removed.append(row.output)
                self._remove_overlays(row.output)
                self.changed["removed"].add(done.name)
            else:  # a failure may pass, so the earlier work stays
                table.drop(row)
                table.add(row.entries | to_entries(warned(from_entries(row.entries), STALE), ("warning", "message")))
                self.changed["stale"].add(done.name)
        outdated += (row for row in own if output and row.output == output)
        self._tell_of_replacing(done, outdated)
        notes = {row.place: row.users_entries for row in outdated}
        for row in (*outdated, *overwritten):
            table.drop(row)
        for new in done.rows:
            columns = (*self.columns, "volume") if self.objects_table else self.columns
            entries = to_entries(new | {"output": output}, columns)
            table.add(notes.get((entries["frame"], entries["channel"], entries["method"]), {}) | entries)

    def _is_repeated(self, old: StoredRow, levels: set[str]) -> bool:
        """Whether a row without an image answers this run's question. A comparison's rows are not about its montage."""
        same_classes = old.entries["status"] != "ok" or old.entries["levels"] in levels
        return old.suffix == self.settings.suffix and (self.compares or (not old.output and same_classes))

    def _tell_of_replacing(self, done: InputResult, replaced: list[StoredRow]) -> None:
        results = [from_entries(row.entries) for row in replaced if row.entries["status"] == "ok"]
        if not any(row["status"] == "ok" for row in done.rows):
            return
        lost = sorted({row["channel"] for row in results} - {row["channel"] for row in done.rows})
        if lost:
            advice = f"replaced the result for channel {', '.join(lost)}; --suffix keeps both"
            done.rows = [warned(row, RowWarning("replaced", advice)) for row in done.rows]
        if lost or {row["settings"] for row in results} - {"", *(row["settings"] for row in done.rows)}:
            self.changed["replaced"].add(done.name)

    def _has_our_name(self, row: StoredRow) -> bool:
        inside = not os.path.isabs(row.output) and ".." not in row.output.replace("\\", "/").split("/")
        named = split_extension(row.output)[0].endswith(f".{self.suffix}")
        return inside and named and row.suffix == self.settings.suffix

    def _has_our_format(self, row: StoredRow) -> bool:
        return self.extension is None or row.output.endswith(f".{self.extension}")

    def _remove(self, output: str) -> bool:
        path = os.path.join(self.path, output)
        with suppress(OSError):
            if not self.is_input(path):
                is_image_folder = os.path.isdir(path) and not os.path.islink(path) and reader_for(path)
                (remove_tree if is_image_folder else os.unlink)(path)
        return not os.path.lexists(path)

    def _overlays_of(self, output: str) -> list[str]:
        return [overlay_name(output, extension, self.settings) for extension in ("png", "tif")]

    def _remove_overlays(self, output: str) -> None:
        for overlay in self._overlays_of(output):
            if os.path.lexists(os.path.join(self.path, overlay)):
                self._remove(overlay)

    def _renew_overlay(self, done: InputResult, output: str, listed: list[StoredRow]) -> None:
        """One that shows other settings must not pass for this result's."""
        if any(row.entries["settings"].strip() != done.rows[0]["settings"] for row in listed):
            self._remove_overlays(output)
        self._place_overlay(done, os.path.join(self.path, output))

    def _move_in(self, done: InputResult, output: str, listed: list[StoredRow]) -> bool:
        target, source = os.path.join(self.path, output), self._identity(done.name)
        if listed and not self.options.overwrite and os.path.lexists(target) and self._owner(listed[-1]) != source:
            owner = listed[-1].entries["file"]
            self._fail(done, f"{target} belongs to another input, {owner}: use --overwrite or another -o")
            return False
        if hasattr(os, "setxattr") and source != STDIN:
            with suppress(OSError):
                noted = os.fsencode(os.path.relpath(source, os.path.realpath(self.path)))
                os.setxattr(done.staged, _SOURCE_ATTRIBUTE, noted)
        return self._place(done, target)

    def _by_input(self, rows: Iterable[StoredRow], names: Sequence[str]) -> dict[str, list[StoredRow]]:
        by_identity, file_names = {self._identity(name): name for name in names}, set(map(os.path.basename, names))
        found = defaultdict(list)
        for row in rows:
            if os.path.basename(row.entries["file"]) in file_names and (name := by_identity.get(self._owner(row))):
                found[name].append(row)
        return found

    def _owner(self, row: StoredRow) -> str:
        """A row's input. A relative name depends on where its run started, so the output remembers it if it can."""
        name = row.entries["file"]
        if row.output and not os.path.isabs(name) and hasattr(os, "getxattr"):
            with suppress(OSError):
                noted = os.fsdecode(os.getxattr(os.path.join(self.path, row.output), _SOURCE_ATTRIBUTE))
                if os.path.lexists(source := os.path.normpath(os.path.join(os.path.realpath(self.path), noted))):
                    return source
        return self._identity(name)
