"""An output folder: whose each output is, and moving finished ones in together with their rows."""

from __future__ import annotations

import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache

from entropy_cli.batch.inputs import STDIN, Input, identity
from entropy_cli.batch.output.destinations import Destination, Finished, Writing
from entropy_cli.batch.output.files import locked, remove_abandoned_staging, staging, uninterrupted
from entropy_cli.batch.output.names import name_outputs
from entropy_cli.batch.output.results_csv import Entry, ResultsCsv
from entropy_cli.batch.output.rows import Row, cell, from_cells
from entropy_cli.core.errors import OutputError, cause_of

_SOURCE_ATTRIBUTE = "user.entthresh.source"


class Folder(Destination):
    def __init__(
        self,
        path: str,
        table: str,
        columns: Sequence[str],
        suffix: str,
        writing: Writing,
        is_input: Callable[[str], bool],
    ) -> None:
        super().__init__(writing, is_input)
        self.path, self.columns, self.suffix = path, columns, suffix
        self.table = os.path.join(path, table)
        self.names: dict[str, str] = {}
        self.earlier: dict[str, list[Entry]] = defaultdict(list)
        self._identity = cache(identity)

    def listed_outputs(self) -> set[str]:
        return {
            identity(os.path.join(self.path, entry.output)) for entry in ResultsCsv(self.table, self.columns).entries()
        }

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        if os.path.exists(self.path) and not os.path.isdir(self.path):
            raise OutputError(f"{self.path} is a file, not a folder")
        os.makedirs(self.path, exist_ok=True)
        if len(inputs) > 1 or self.writing.skip_existing:  # listing the folder would slow a shell loop down
            remove_abandoned_staging(self.path)
        self.staging = resources.enter_context(staging(self.path))
        by_identity = {self._identity(one.name): one for one in inputs}
        file_names = {os.path.basename(one.name) for one in inputs}
        for entry in ResultsCsv(self.table, self.columns).entries(file_names):
            ours = posixpath.splitext(entry.output)[0].endswith(f".{self.suffix}") and self._is_inside(entry.output)
            if (
                ours
                and os.path.basename(entry.cells["file"]) in file_names
                and (one := by_identity.get(self._owner(entry)))
            ):
                self.earlier[one.name].append(entry)
        kept = {name: posixpath.splitext(entries[-1].output)[0] for name, entries in self.earlier.items()}
        self.names = name_outputs([one for one in inputs if not one.problem], self.suffix, kept)

    @staticmethod
    def _is_inside(output: str) -> bool:
        return not os.path.isabs(output) and ".." not in output.replace("\\", "/").split("/")

    def existing_rows(self, one: Input) -> list[Row] | None:
        wanted, entries = self.writing.extension, self.earlier.get(one.name, [])
        outputs = [entry.output for entry in entries if wanted is None or entry.output.endswith(f".{wanted}")]
        if not outputs or not os.path.isfile(path := os.path.join(self.path, outputs[-1])):
            return None
        return [
            from_cells(entry.cells) | {"file": one.name, "output": path}
            for entry in entries
            if entry.output == outputs[-1]
        ]

    def commit(self, batch: Sequence[Finished]) -> None:
        outputs = {
            done.input.name: f"{self.names[done.input.name]}.{done.extension}" for done in batch if done.extension
        }
        file_names = {os.path.basename(done.input.name) for done in batch}
        with locked(os.path.join(self.path, ".entthresh.lock")), uninterrupted():
            table = ResultsCsv(self.table, self.columns)
            entries = list(table.entries(file_names | set(outputs.values())))
            owners = {entry.output: entry for entry in entries}
            written, rows = set(), list[Row]()
            for done in batch:
                if (output := outputs.get(done.input.name)) and self._move_in(done, output, owners.get(output)):
                    written.add(output)
                rows += (row | {"output": output if output in written else ""} for row in done.rows)
            renewed = defaultdict(set)
            for row in rows:
                renewed[self._identity(row["file"]), row["method"]].add(cell("levels", row.get("levels")))

            def is_outdated(entry: Entry) -> bool:
                cells = entry.cells
                if entry.output in written or os.path.basename(cells["file"]) not in file_names:
                    return entry.output in written
                levels = renewed.get((self._owner(entry), cells["method"]))
                if levels is None or "psnr" in cells:  # a comparison's rows describe the input, not its montage
                    return levels is not None
                return not entry.output and (cells["levels"] in levels or cells["status"] != "ok")

            try:
                table.update(list(filter(is_outdated, entries)), rows)
            except OSError as error:
                raise OutputError(f"cannot write {self.table}: {cause_of(error)}") from None

    def _move_in(self, done: Finished, output: str, listed: Entry | None) -> bool:
        target, source = os.path.join(self.path, output), self._identity(done.input.name)
        if listed and not self.writing.overwrite and os.path.lexists(target) and self._owner(listed) != source:
            done.fail(f"{target} belongs to another input, {listed.cells['file']}: use --overwrite or another -o")
            return False
        if hasattr(os, "setxattr") and source != STDIN:
            with suppress(OSError):
                os.setxattr(
                    done.staged, _SOURCE_ATTRIBUTE, os.fsencode(os.path.relpath(source, os.path.realpath(self.path)))
                )
        return self.place(done, target)

    def _owner(self, entry: Entry) -> str:
        """A row's input. A relative name depends on where its run started, so the output remembers it if it can."""
        name = entry.cells["file"]
        if entry.output and not os.path.isabs(name) and hasattr(os, "getxattr"):
            with suppress(OSError):
                noted = os.fsdecode(os.getxattr(os.path.join(self.path, entry.output), _SOURCE_ATTRIBUTE))
                if os.path.lexists(source := os.path.normpath(os.path.join(os.path.realpath(self.path), noted))):
                    return source
        return self._identity(name)
