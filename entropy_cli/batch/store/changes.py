"""Working out what an input's new result changes in an output folder. `commit.py` then makes those changes.

The rule throughout is that no old row or image may pass for this run's. So an earlier result is *withdrawn* if its
image is replaced or removed, and *altered* if it only loses some rows or is marked as stale. While images are being
moved, *pending* rows stand in for the withdrawn rows, and are what a killed run leaves behind.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.rows import (
    INTERRUPTED_WARNING,
    STALE_WARNING,
    add_warnings,
    format_entries,
    format_entry,
    parse_entries,
)
from entropy_cli.batch.store.ledger import StoredResult
from entropy_cli.batch.store.names import make_companion_name, make_output_suffix
from entropy_cli.batch.store.placing import Installer, warn_of_missing_companion
from entropy_cli.batch.store.table import Entries
from entropy_cli.core.errors import OutputError, RowWarning
from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import split_extension
from entropy_cli.methods.registry import choose_methods

# What the user is told of earlier results. The braces take an input's name, or the number of inputs.
REMARK_TEMPLATES = {
    "beside": "objects.csv also holds other results for {}; its columns method and output tell them apart",
    "replaced": "replaced the results of {} made with other settings; --suffix keeps both",
    "removed": "removed the earlier output of {} for which no threshold is found now",
    "stale": "kept the earlier output of {} that failed now; its rows have the warning stale",
}
_ROW_KEY_COLUMNS = ("frame", "channel", "method")  # an input's new row succeeds the old row that agrees in these


@dataclass(eq=False)
class Change:
    """Everything that an input's new result changes in a folder. Files go by their paths within the folder."""

    input_result: InputResult  # as it came from the worker
    stored_result: StoredResult  # the same, as the ledger will hold it
    withdrawn: list[StoredResult] = field(default_factory=list)  # earlier results whose images go or are replaced
    pending: list[StoredResult] = field(default_factory=list)  # what stands in for those while the images change
    altered: dict[StoredResult, StoredResult] = field(default_factory=dict)  # other earlier results: before, after
    files_to_remove: list[str] = field(default_factory=list)
    files_to_install: dict[str, str] = field(default_factory=dict)  # the staged file, by its final name
    remarks: list[str] = field(default_factory=list)  # keys of `REMARK_TEMPLATES`


@record
class ChangePlanner:
    """Works out the `Change` for each result of a run. It changes no file itself."""

    folder: str
    table_name: str  # of the table that gets the run's rows, such as thresholds.csv
    columns: tuple[str, ...]  # that the run fills
    settings: Settings
    extension: str | None  # of the outputs; None if each image gets the format that it needs
    may_overwrite: bool  # the outputs of other inputs
    installer: Installer
    normalise_name: Callable[[str], str]  # gives the same text for all names that the file system treats as equal

    @lazy
    def template_result(self) -> StoredResult:
        """Return a blank record of a result, without input or rows, that holds this run's settings and table name."""
        settings = self.settings
        arguments = [
            variant.arguments(method.text)
            for variant in settings.for_each_count()
            for method in choose_methods(variant)
        ]
        model = settings.model.digest if settings.model else ""
        return StoredResult(
            self.table_name, "", "", [], settings=sorted(arguments), suffix=settings.suffix, model=model
        )

    @lazy
    def suffix(self) -> str:
        """Return the text between the stem and the extension of this run's outputs, such as "otsu"."""
        return make_output_suffix(self.settings)

    def select_results(self, candidates: list[StoredResult], input_name: str) -> list[StoredResult]:
        """Return those stored results that were made from this input, and are in the CSV table that this run writes."""
        return [old for old in candidates if old.table == self.table_name and old.is_made_from(input_name, self.folder)]

    def has_same_suffix(self, old: StoredResult) -> bool:
        """Return whether an earlier result's image lies within the folder, and is named as this run names images."""
        ends_in_suffix = split_extension(old.output)[0].endswith(f".{self.suffix}")
        if self.settings.labels and not self.settings.suffix:  # its ".labels" also ends a method's ".otsu.labels"
            ends_in_suffix &= all(row["method"] == "labels" for row in old.rows)
        return ends_in_suffix and old.suffix == self.settings.suffix and _is_inside_folder(old.output)

    def has_same_format(self, old: StoredResult) -> bool:
        """Return whether an earlier result's image has this run's extension, or this run asks for none."""
        return self.extension is None or old.output.endswith(f".{self.extension}")

    def plan(self, result: InputResult, output: str, candidates: list[StoredResult], user_columns: list[str]) -> Change:
        """Return which files and CSV rows must change in the output folder to store an input's new `result`.

        `output` is its image's path in the folder, or "" if it has none. `candidates` are all the stored results that
        may concern the input or that image. The user's entries in `user_columns` pass from the old rows to the new.
        Raise `OutputError` if `output` may not be written.
        """
        new = replace(self.template_result, file=format_entry("file", result.name), output=output, companions=[])
        change = Change(result, new)
        earlier = self.select_results(candidates, result.name)
        if output:
            self._plan_new_files(change, candidates, earlier)
        elif self.settings.command != "compare":
            self._retire_earlier_images(change, earlier)

        outdated_rows = {
            old: old.rows if old in change.withdrawn else self._find_superseded_rows(old, result) for old in earlier
        }
        for old, rows in outdated_rows.items():
            if rows and old not in change.withdrawn:
                outdated_ids = set(map(id, rows))
                remaining_rows = [row for row in old.rows if id(row) not in outdated_ids]
                change.altered[old] = replace(old, rows=remaining_rows, state="edited")
        _warn_of_replaced_results(change, outdated_rows)
        user_entries = {
            _get_row_key(row): _select_entries(row, user_columns) for rows in outdated_rows.values() for row in rows
        }
        new_rows = (format_entries(row | {"output": output}, self.columns) for row in result.rows)
        new.rows = [user_entries.get(_get_row_key(row), {}) | row for row in new_rows]
        self._plan_pending_results(change, user_columns)
        return change

    def _plan_pending_results(self, change: Change, user_columns: list[str]) -> None:
        """Fill `change.pending` with placeholder results, marked as interrupted, to store while images are replaced.

        If the run is killed meanwhile, they show that. Their rows hold no figures, only the user's entries in
        `user_columns` and the run's settings. An image that replaces nothing gets a placeholder without rows, so that
        the folder's ledger knows whose it is before it appears.
        """
        new = change.stored_result
        blank_row = dict.fromkeys(self.columns, "") | _select_entries(new.rows[0], ["file", "settings", "version"])
        blank_row |= {"status": "error", "warning": INTERRUPTED_WARNING.word, "message": INTERRUPTED_WARNING.advice}
        predecessors = change.withdrawn
        if new.output and not predecessors:
            predecessors = [replace(new, rows=[], counts={})]
        for old in predecessors:
            rows = [blank_row | _select_entries(row, [*_ROW_KEY_COLUMNS, "output", *user_columns]) for row in old.rows]
            pending = replace(new if new.output else old, output=old.output, rows=rows, counts=old.counts)
            change.pending.append(replace(pending, companions=old.companions + new.companions, state="interrupted"))

    def _plan_new_files(self, change: Change, candidates: list[StoredResult], earlier: list[StoredResult]) -> None:
        """Add to `change` the new image, overlay and outlines to move into place, and the results that they replace.

        `candidates` are the stored results that may be affected, and `earlier` those made from the same input. Raise
        `OutputError` if the image's name belongs to another command or another input, or cannot be written.
        """
        result, new = change.input_result, change.stored_result
        path = os.path.join(self.folder, new.output)
        overwritten = [old for old in candidates if self.normalise_name(old.output) == self.normalise_name(new.output)]
        change.withdrawn = [old for old in overwritten if old.table == self.table_name]
        for old in change.withdrawn or overwritten:
            if not (old.file and os.path.lexists(path)):
                continue
            if old.table != self.table_name:
                raise OutputError(f"{path} is listed in {old.table}: use another --suffix or another -o")
            if not (self.may_overwrite or old in earlier):
                owner = old.find_sources(self.folder)[0] if old.file == new.file else old.file
                advice = "use --overwrite or another -o; --suffix keeps both"
                raise OutputError(f"{path} belongs to another input, {owner}: {advice}")
        self.installer.check_target(path, result.staged_path)
        new.set_source(result.name, self.folder)
        new.counts = {table: objects.count for table, objects in result.objects.items() if objects.count}
        change.files_to_install[new.output] = result.staged_path
        if result.objects and any(old.output and old not in change.withdrawn for old in earlier):
            change.remarks.append("beside")
        self._plan_companions(change, candidates, earlier)

    def _plan_companions(self, change: Change, candidates: list[StoredResult], earlier: list[StoredResult]) -> None:
        """Add to `change` the overlay and outline files to move into place, keep or remove.

        `candidates` are the stored results that may be affected, and `earlier` those made from the same input. A file
        whose name is not free is not written, and the result's rows get a warning.
        """
        result, new = change.input_result, change.stored_result
        # An overlay that shows other settings, or another input, must not pass for this result's.
        for old in change.withdrawn:
            if old in earlier and old.has_same_settings(new) and old.state != "interrupted":
                new.companions.extend(old.companions)
            else:
                change.files_to_remove.extend(old.companions)
        # The outputs of a.png and a.tif differ in their extension, but their overlays and outlines need not.
        others = [
            old for old in candidates if old not in change.withdrawn and not old.is_made_from(result.name, self.folder)
        ]
        taken_names = {self.normalise_name(name) for old in others for name in old.companions}
        for ending, staged_path in result.companions.items():
            name = make_companion_name(new.output, ending, self.settings)
            path = os.path.join(self.folder, name)
            try:
                if self.normalise_name(name) in taken_names and os.path.lexists(path) and not self.may_overwrite:
                    raise OutputError(f"{path} belongs to another input; --suffix keeps both")
                self.installer.check_target(path, staged_path)
                change.files_to_install[name] = staged_path
                new.companions = sorted({*new.companions, name})
            except OutputError as error:
                warn_of_missing_companion(result, ending, str(error))

    def _retire_earlier_images(self, change: Change, earlier: list[StoredResult]) -> None:
        """Add to `change` what becomes of the earlier images of an input that gave no image this time.

        If no threshold was found, they are removed. After an error, which may pass, they stay and are marked as stale.
        """
        with_images = [old for old in earlier if old.rows and self.has_same_suffix(old) and self.has_same_format(old)]
        has_no_threshold = any(row["status"] == "none" for row in change.input_result.rows)
        for old in with_images:
            if has_no_threshold and not self.installer.is_input(os.path.join(self.folder, old.output)):
                change.withdrawn.append(old)
                change.files_to_remove += [*old.companions, old.output]
            else:
                rows = [
                    row | format_entries(add_warnings(parse_entries(row), STALE_WARNING), ("warning", "message"))
                    for row in old.rows
                ]
                state = old.state if old.state == "interrupted" else "stale"
                change.altered[old] = replace(old, rows=rows, state=state)
            change.remarks.append("removed" if old in change.withdrawn else "stale")

    def _find_superseded_rows(self, old: StoredResult, result: InputResult) -> list[Entries]:
        """Return the rows of an earlier result that describe no image, and that the new result computes again.

        The rows of a comparison count as such even if it has a montage, since they are not about that.
        """
        is_comparison = self.settings.command == "compare"
        if old.suffix != self.settings.suffix or (old.output and not is_comparison):
            return []
        methods, levels = ({str(row.get(column)) for row in result.rows} for column in ("method", "levels"))
        rows = [row for row in old.rows if row["method"] in methods]
        return [row for row in rows if is_comparison or row["status"] != "ok" or row["levels"] in levels]


def _is_inside_folder(output: str) -> bool:
    """Return whether an output's path is relative and has no "..", so that it cannot lead out of the folder."""
    return not os.path.isabs(output) and ".." not in output.replace("\\", "/").split("/")


def _get_row_key(row: Entries) -> tuple[str, ...]:
    """Return a row's frame, channel and method, by which an input's new rows are paired with its old rows."""
    return tuple(row[column] for column in _ROW_KEY_COLUMNS)


def _select_entries(row: Entries, columns: list[str]) -> Entries:
    """Return a row with only these columns, with "" in those that it lacks."""
    return {column: row.get(column, "") for column in columns}


def _warn_of_replaced_results(change: Change, outdated_rows: dict[StoredResult, list[Entries]]) -> None:
    """Note in `change` what the user must be told of the earlier rows that its new result replaces.

    If those were made with other settings, or for a channel that now has no row, the run ends with a remark. A lost
    channel also puts a warning on the new rows.
    """
    result = change.input_result
    if not any(row["status"] == "ok" for row in result.rows):
        return
    replaced = [(old, row) for old, rows in outdated_rows.items() for row in rows]
    replaced = [(old, row) for old, row in replaced if row["status"] == "ok" or old.state == "interrupted"]
    if lost_channels := sorted({row["channel"] for _, row in replaced} - {row["channel"] for row in result.rows}):
        advice = f"replaced the result for channel {', '.join(lost_channels)}; --suffix keeps both"
        result.rows = [add_warnings(row, RowWarning("replaced", advice)) for row in result.rows]

    def has_other_settings(old: StoredResult) -> bool:
        """Return whether an earlier result has known settings, none of which the new result repeats."""
        # A comparison may repeat only some of its methods. The first release noted no settings.
        return all(arguments and arguments not in change.stored_result.settings for arguments in old.settings)

    if lost_channels or any(has_other_settings(old) for old, _ in replaced):
        change.remarks.append("replaced")
