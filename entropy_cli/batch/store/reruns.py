"""What an input's new result does to its earlier ones. No old row or image may pass for this run's."""

from __future__ import annotations

from dataclasses import dataclass, field
from os.path import isabs

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.results_csv import StoredRow
from entropy_cli.batch.store.rows import INTERRUPTED, STALE, entry, from_entries, to_entries, warned
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import split_extension

REMARKS = {
    "beside": "objects.csv also holds other results for {}; its columns method and output tell them apart",
    "replaced": "replaced the results of {} made with other settings; --suffix keeps both",
    "removed": "removed the earlier output of {} for which no threshold is found now",
    "stale": "kept the earlier output of {} that failed now; its rows have the warning stale",
}
_PLACE_COLUMNS = ("frame", "channel", "method", "output")


@dataclass
class Change:
    """All that one input changes in the folder."""

    done: InputResult
    output: str  # its new image, if it has one
    removed: list[str] = field(default_factory=list)  # earlier images that go
    withdrawn: list[StoredRow] = field(default_factory=list)  # the rows of all images that go or are replaced
    dropped: list[StoredRow] = field(default_factory=list)  # those, and all other rows that go
    added: list[dict[str, str]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # keys of `REMARKS`


@record
class Reruns:
    settings: Settings
    columns: tuple[str, ...]  # that this run fills
    suffix: str  # of its outputs
    extension: str | None

    def has_our_name(self, row: StoredRow) -> bool:
        inside = not isabs(row.output) and ".." not in row.output.replace("\\", "/").split("/")
        named = split_extension(row.output)[0].endswith(f".{self.suffix}")
        return inside and named and row.suffix == self.settings.suffix

    def has_our_format(self, row: StoredRow) -> bool:
        return self.extension is None or row.output.endswith(f".{self.extension}")

    def change(
        self, done: InputResult, output: str, own: list[StoredRow], overwritten: list[StoredRow], may_remove: bool
    ) -> Change:
        """`own` are the input's stored rows, and `overwritten` are those of `output`, whosever they are."""
        change = Change(done, output, withdrawn=list(overwritten))
        methods, levels = ({str(row.get(column)) for row in done.rows} for column in ("method", "levels"))
        outdated = [row for row in own if row.entries["method"] in methods and self._is_repeated(row, levels)]
        if output:
            outdated += (row for row in own if row.output == output)
            if done.objects and any(row.output not in ("", output) for row in own):
                change.remarks.append("beside")
        elif self.settings.command != "compare":
            images = [row for row in own if self.has_our_name(row) and self.has_our_format(row)]
            if may_remove and any(row["status"] == "none" for row in done.rows):
                outdated += images
                self._remove(change, images)
            else:  # a failure may pass, so the earlier work stays
                self._mark_stale(change, images)
        self._tell_of_replacing(change, outdated)
        change.dropped += (*outdated, *overwritten)
        notes = {row.place: row.users_entries for row in outdated}
        for new in done.rows:
            entries = to_entries(new | {"output": output}, self.columns)
            change.added.append(notes.get((entries["frame"], entries["channel"], entries["method"]), {}) | entries)
        return change

    def interrupted(self, row: StoredRow, done: InputResult) -> dict[str, str]:
        """What stands for a row while its image changes: no result, but the user's entries and a sign of the run."""
        entries = row.entries | {column: "" for column in self.columns if column not in _PLACE_COLUMNS}
        entries |= {column: entry(column, done.rows[0][column]) for column in ("file", "settings", "version")}
        return entries | {"status": "error", "warning": INTERRUPTED.word, "message": INTERRUPTED.advice}

    def _is_repeated(self, old: StoredRow, levels: set[str]) -> bool:
        """Whether a row without an image answers this run's question. A comparison's rows are not about its montage."""
        same_classes = old.entries["status"] != "ok" or old.entries["levels"] in levels
        compares = self.settings.command == "compare"
        return old.suffix == self.settings.suffix and (compares or (not old.output and same_classes))

    def _remove(self, change: Change, images: list[StoredRow]) -> None:
        change.withdrawn += images
        change.removed += dict.fromkeys(row.output for row in images)
        if images:
            change.remarks.append("removed")

    def _mark_stale(self, change: Change, images: list[StoredRow]) -> None:
        change.dropped += images
        for row in images:
            change.added.append(
                row.entries | to_entries(warned(from_entries(row.entries), STALE), ("warning", "message"))
            )
        if images:
            change.remarks.append("stale")

    def _tell_of_replacing(self, change: Change, replaced: list[StoredRow]) -> None:
        done = change.done
        if not any(row["status"] == "ok" for row in done.rows):
            return
        results = [from_entries(row.entries) for row in replaced if row.entries["status"] == "ok" or row.is_interrupted]
        lost = sorted({row["channel"] for row in results} - {row["channel"] for row in done.rows})
        if lost:
            advice = f"replaced the result for channel {', '.join(lost)}; --suffix keeps both"
            done.rows = [warned(row, RowWarning("replaced", advice)) for row in done.rows]
        if lost or {row["settings"] for row in results} - {"", *(row["settings"] for row in done.rows)}:
            change.remarks.append("replaced")
