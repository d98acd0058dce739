"""What an input's new result does to an output folder. No old row or image may pass for this run's."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import INTERRUPTED, STALE, entry, from_entries, to_entries, warned
from entropy_cli.batch.store.ledger import StoredResult
from entropy_cli.batch.store.names import companion_name, output_suffix
from entropy_cli.batch.store.placing import Placer, miss_companion
from entropy_cli.batch.store.table import Entries
from entropy_cli.core.errors import OutputError, RowWarning
from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import split_extension
from entropy_cli.methods.registry import chosen_methods

REMARKS = {
    "beside": "objects.csv also holds other results for {}; its columns method and output tell them apart",
    "replaced": "replaced the results of {} made with other settings; --suffix keeps both",
    "removed": "removed the earlier output of {} for which no threshold is found now",
    "stale": "kept the earlier output of {} that failed now; its rows have the warning stale",
}
_PLACE = ("frame", "channel", "method")


@dataclass(eq=False)
class Change:
    """All that one input changes. Files go by their paths in the folder."""

    done: InputResult
    result: StoredResult  # the new one
    withdrawn: list[StoredResult] = field(default_factory=list)  # the earlier ones whose images go or are replaced
    pending: list[StoredResult] = field(default_factory=list)  # what stands for those while the images change
    altered: dict[StoredResult, StoredResult] = field(default_factory=dict)  # others, and what is left of each
    removed: list[str] = field(default_factory=list)
    placed: dict[str, str] = field(default_factory=dict)  # with the staged file for each
    remarks: list[str] = field(default_factory=list)  # keys of `REMARKS`


@record
class ChangePlanner:
    """For one run. It changes no file."""

    folder: str
    table: str  # the name of the one that has the run's results
    columns: tuple[str, ...]  # that the run fills
    settings: Settings
    extension: str | None
    may_overwrite: bool
    placer: Placer
    spell: Callable[[str], str]  # the same for all names that the file system takes for one

    @lazy
    def blank_result(self) -> StoredResult:
        """What all the run's results share."""
        settings = self.settings
        arguments = [one.arguments(method.text) for one in settings.for_each_count() for method in chosen_methods(one)]
        model = settings.model.digest if settings.model else ""
        return StoredResult(self.table, "", "", [], settings=sorted(arguments), suffix=settings.suffix, model=model)

    @lazy
    def suffix(self) -> str:
        return output_suffix(self.settings)

    def select_results(self, found: list[StoredResult], name: str) -> list[StoredResult]:
        """Those of that input, in this run's table."""
        return [old for old in found if old.table == self.table and old.is_made_from(name, self.folder)]

    def has_our_name(self, old: StoredResult) -> bool:
        named = split_extension(old.output)[0].endswith(f".{self.suffix}")
        return named and old.suffix == self.settings.suffix and _is_inside(old.output)

    def has_our_format(self, old: StoredResult) -> bool:
        return self.extension is None or old.output.endswith(f".{self.extension}")

    def plan(self, done: InputResult, output: str, found: list[StoredResult], users_columns: list[str]) -> Change:
        """`found` has all the results that the input or its output may concern. It raises if that name is not free."""
        new = replace(self.blank_result, file=entry("file", done.name), output=output, companions=[])
        change, earlier = Change(done, new), self.select_results(found, done.name)
        if output:
            self._claim_files(change, found, earlier)
        elif self.settings.command != "compare":
            self._give_up_images(change, earlier)

        outdated = {old: old.rows if old in change.withdrawn else self._find_repeated(old, done) for old in earlier}
        for old, rows in outdated.items():
            if rows and old not in change.withdrawn:
                gone = set(map(id, rows))
                change.altered[old] = replace(
                    old, rows=[row for row in old.rows if id(row) not in gone], state="edited"
                )
        _tell_of_replacing(change, outdated)
        notes = {_place(row): _pick(row, users_columns) for rows in outdated.values() for row in rows}
        new_rows = (to_entries(row | {"output": output}, self.columns) for row in done.rows)
        new.rows = [notes.get(_place(row), {}) | row for row in new_rows]

        # A pending row holds no result, but the user's entries and a sign of the run.
        sign = dict.fromkeys(self.columns, "") | _pick(new.rows[0], ["file", "settings", "version"])
        sign |= {"status": "error", "warning": INTERRUPTED.word, "message": INTERRUPTED.advice}
        for old in change.withdrawn or [replace(new, rows=[], counts={})] * bool(output):
            rows = [sign | _pick(row, [*_PLACE, "output", *users_columns]) for row in old.rows]
            pending = replace(new if output else old, output=old.output, rows=rows, counts=old.counts)
            change.pending.append(replace(pending, companions=old.companions + new.companions, state="interrupted"))
        return change

    def _claim_files(self, change: Change, found: list[StoredResult], earlier: list[StoredResult]) -> None:
        done, new, path = change.done, change.result, os.path.join(self.folder, change.result.output)
        overwritten = [old for old in found if self.spell(old.output) == self.spell(new.output)]
        change.withdrawn = [old for old in overwritten if old.table == self.table]
        for old in (old for old in change.withdrawn or overwritten if old.file and os.path.lexists(path)):
            if old.table != self.table:
                raise OutputError(f"{path} is listed in {old.table}: use another --suffix or another -o")
            if not (self.may_overwrite or old in earlier):
                owner = old.find_sources(self.folder)[0] if old.file == new.file else old.file
                advice = "use --overwrite or another -o; --suffix keeps both"
                raise OutputError(f"{path} belongs to another input, {owner}: {advice}")
        self.placer.check(path, done.staged)
        new.note_source(done.name, self.folder)
        new.counts = {table: objects.count for table, objects in done.objects.items() if objects.count}
        change.placed[new.output] = done.staged
        if done.objects and any(old.output and old not in change.withdrawn for old in earlier):
            change.remarks.append("beside")

        # An overlay that shows other settings, or another input, must not pass for this result's.
        for old in change.withdrawn:
            is_repeated = old in earlier and old.is_made_as(new) and old.state != "interrupted"
            (new.companions if is_repeated else change.removed).extend(old.companions)
        # The outputs of a.png and a.tif differ in their extension, but their overlays and outlines need not.
        others = [old for old in found if old not in change.withdrawn and not old.is_made_from(done.name, self.folder)]
        taken = {self.spell(name) for old in others for name in old.companions}
        for ending, staged in done.companions.items():
            path = os.path.join(self.folder, name := companion_name(new.output, ending, self.settings))
            try:
                if self.spell(name) in taken and os.path.lexists(path) and not self.may_overwrite:
                    raise OutputError(f"{path} belongs to another input; --suffix keeps both")
                self.placer.check(path, staged)
                change.placed[name], new.companions = staged, sorted({*new.companions, name})
            except OutputError as error:
                miss_companion(done, ending, str(error))

    def _give_up_images(self, change: Change, earlier: list[StoredResult]) -> None:
        """For an input that has none now."""
        images = [old for old in earlier if old.rows and self.has_our_name(old) and self.has_our_format(old)]
        is_final = any(row["status"] == "none" for row in change.done.rows)  # where a failure may pass
        for old in images:
            if is_final and not self.placer.is_input(os.path.join(self.folder, old.output)):
                change.withdrawn.append(old)
                change.removed += [*old.companions, old.output]
            else:
                rows = [row | to_entries(warned(from_entries(row), STALE), ("warning", "message")) for row in old.rows]
                change.altered[old] = replace(
                    old, rows=rows, state=old.state if old.state == "interrupted" else "stale"
                )
            change.remarks.append("removed" if old in change.withdrawn else "stale")

    def _find_repeated(self, old: StoredResult, done: InputResult) -> list[Entries]:
        """Its rows without an image that answer this run's question. A comparison's rows are not about its montage."""
        compares = self.settings.command == "compare"
        if old.suffix != self.settings.suffix or (old.output and not compares):
            return []
        methods, levels = ({str(row.get(column)) for row in done.rows} for column in ("method", "levels"))
        rows = [row for row in old.rows if row["method"] in methods]
        return [row for row in rows if compares or row["status"] != "ok" or row["levels"] in levels]


def _is_inside(output: str) -> bool:
    return not os.path.isabs(output) and ".." not in output.replace("\\", "/").split("/")


def _place(row: Entries) -> tuple[str, ...]:
    return tuple(row[column] for column in _PLACE)


def _pick(row: Entries, columns: list[str]) -> Entries:
    return {column: row.get(column, "") for column in columns}


def _tell_of_replacing(change: Change, outdated: dict[StoredResult, list[Entries]]) -> None:
    done = change.done
    if not any(row["status"] == "ok" for row in done.rows):
        return
    replaced = [(old, row) for old, rows in outdated.items() for row in rows]
    replaced = [(old, row) for old, row in replaced if row["status"] == "ok" or old.state == "interrupted"]
    if lost := sorted({row["channel"] for _, row in replaced} - {row["channel"] for row in done.rows}):
        advice = f"replaced the result for channel {', '.join(lost)}; --suffix keeps both"
        done.rows = [warned(row, RowWarning("replaced", advice)) for row in done.rows]
    # A comparison may repeat only some of its methods. The first release noted no settings.
    if lost or any(all(words and words not in change.result.settings for words in old.settings) for old, _ in replaced):
        change.remarks.append("replaced")
