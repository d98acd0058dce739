"""An output folder's CSV. Only the rows that concern a run are parsed, so a large file costs little."""

from __future__ import annotations

import codecs
import csv
import io
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile

from entropy_cli.batch.store.files import Step, prepare_appending, prepare_replacing
from entropy_cli.batch.store.rows import ADDITIONS, FIRST_COLUMNS, INTERRUPTED, OWN_COLUMNS, csv_line
from entropy_cli.core.errors import OutputError
from entropy_cli.core.records import record

_RECORD = re.compile(rb'(?:[^"\n]++|"[^"]*+")*+\n')
_FEW = 16  # names that are cheaper to search for than parsing every row is


@record
class StoredRow:
    start: int
    end: int
    entries: dict[str, str]

    @property
    def output(self) -> str:
        return self.entries["output"].removeprefix("./")

    @property
    def place(self) -> tuple[str, str, str]:
        return self.entries["frame"], self.entries["channel"], self.entries["method"]

    @property
    def suffix(self) -> str | None:
        """The `--suffix` that it was made with."""
        if "--suffix" in self.entries["settings"]:
            with suppress(ValueError, IndexError):
                words = shlex.split(self.entries["settings"])
                return words[words.index("--suffix") + 1]
        return None

    @property
    def is_interrupted(self) -> bool:
        return INTERRUPTED.word in self.entries.get("warning", "")

    @property
    def users_entries(self) -> dict[str, str]:
        return {column: text for column, text in self.entries.items() if column not in OWN_COLUMNS}


class ResultsCsv:
    """The file as it is now. To change it, hold the folder's lock from opening it to the last step."""

    def __init__(self, path: str, columns: Sequence[str]) -> None:
        self.path = path
        try:
            with open(path, "rb") as file:
                self.data = file.read()
        except FileNotFoundError:
            self.data = b""
        self.must_rewrite = not self.data
        self.data = self.data or csv_line(columns)
        self.mark = codecs.BOM_UTF8 if self.data.startswith(codecs.BOM_UTF8) else b""
        self.columns = entries_of(self.data[len(self.mark) : self._header_end])
        if tuple(self.columns[: len(FIRST_COLUMNS)]) != FIRST_COLUMNS:
            raise OutputError(f"{path} is not in entthresh's format: move it away, or choose another folder with -o")
        if not self.data.endswith(b"\n") or self.data.count(b'"') % 2:
            self._mend_last_row()
        self.renamed: dict[str, str] = {}
        if not set(columns) <= set(self.columns):
            self._add_columns(columns)
        # A user's columns may have the same name, or none.
        self.keys = [name if self.columns.index(name) == at else f"{name} {at}" for at, name in enumerate(self.columns)]

    @property
    def _header_end(self) -> int:
        header = _RECORD.match(self.data)
        return header.end() if header else len(self.data)

    def _add_columns(self, wanted: Sequence[str]) -> None:
        """After all that is there. A user's column of the same name as a new one gives way."""
        rows = [entries_of(match[0]) for match in _RECORD.finditer(self.data, self._header_end) if match[0].strip()]
        lacking = dropwhile(set(self.columns).issuperset, ADDITIONS)
        taken = [name for names in lacking for name in names]
        if "version" in taken:  # then the table is older than these too, but for a comparison's own PSNR
            taken += ["ssim"] if "uniformity" in self.columns else ["ssim", "psnr"]
        self.renamed = {name: f"{name}_user" for name in taken if name in self.columns}
        names = [self.renamed.get(name, name) for name in self.columns]
        names += [""] * (max(map(len, rows), default=0) - len(names))  # entries that were typed beyond the header
        self.columns = names + [column for column in wanted if column not in names]
        padded = (entries + [""] * (len(self.columns) - len(entries)) for entries in rows)
        self.data, self.must_rewrite = self.mark + b"".join(map(csv_line, [self.columns, *padded])), True

    def _mend_last_row(self) -> None:
        """An editor may have dropped the last newline; a crash may have cut the last row short."""
        end = 0
        while match := _RECORD.match(self.data, end):
            end = match.end()
        rest = self.data[end:]
        if rest.count(b"\n") > 8:
            raise OutputError(f"{self.path} has an unclosed quote: mend it, or choose another folder with -o")
        own_width = 1 + max(at for at, name in enumerate(self.columns) if name in OWN_COLUMNS)
        complete = rest.count(b'"') % 2 == 0 and len(entries_of(rest)) >= own_width
        self.data, self.must_rewrite = self.data[:end] + (rest + b"\n" if complete else b""), True

    def rows(self, mentioning: Collection[str] | None = None) -> Iterator[StoredRow]:
        """The rows, in order: at least those that hold one of the given texts."""
        first = self._header_end
        if mentioning is None or len(mentioning) > _FEW:
            spans = [match.span() for match in _RECORD.finditer(self.data, first)]
        else:
            spans = sorted({span for text in mentioning for span in self._spans_with(text, first)})
        for start, end in spans:
            entries = entries_of(self.data[start:end])
            yield StoredRow(start, end, dict(zip(self.keys, entries + [""] * len(self.keys), strict=False)))

    def _spans_with(self, text: str, start: int) -> Iterator[tuple[int, int]]:
        data, needle = self.data, text.replace('"', '""').encode("utf-8", "surrogateescape")
        while needle and (hit := data.find(needle, start)) >= 0:
            begin = max(start, data.rfind(b"\n", start, hit) + 1)
            while data.count(b'"', start, begin) % 2:  # that newline was inside a quoted name
                begin = max(start, data.rfind(b"\n", start, begin - 1) + 1)
            match = _RECORD.match(data, begin)
            assert match
            start = match.end()
            yield begin, start

    def prepare(
        self, dropped: Iterable[StoredRow], added: Sequence[dict[str, str]], staging: str, may_append: bool = False
    ) -> Step:
        """The step that makes the file what it was when opened, with these changes."""
        gaps = sorted({(row.start, row.end) for row in dropped})
        lines = [csv_line(entries.get(key, "") for key in self.keys) for entries in added]
        if may_append and not (gaps or self.must_rewrite):
            return prepare_appending(self.path, lines)
        view, start, kept = memoryview(self.data), 0, []
        for gap_start, gap_end in gaps:
            kept.append(view[start:gap_start])
            start = gap_end
        return prepare_replacing(self.path, [*kept, view[start:], *lines], staging)


def entries_of(record: bytes) -> list[str]:
    text = record.decode("utf-8", "surrogateescape").rstrip("\r\n")
    if '"' not in text:
        return text.split(",")
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    return next(csv.reader(io.StringIO(text, newline="")))
