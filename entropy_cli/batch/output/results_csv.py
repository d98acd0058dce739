"""An output folder's CSV. Only the rows that concern a run are parsed, so a large file costs little."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from entropy_cli.batch.output.files import whole_file
from entropy_cli.batch.output.rows import COLUMNS, Row, as_csv, csv_line
from entropy_cli.core.errors import OutputError

_RECORD = re.compile(rb'(?:[^"\n]++|"[^"]*+")*+\n')
_FEW = 16  # names that are cheaper to search for than parsing every row is


@dataclass(frozen=True)
class Entry:
    start: int
    end: int
    cells: dict[str, str]

    @property
    def output(self) -> str:
        return self.cells["output"].removeprefix("./")


class ResultsCsv:
    """The file as it is now. To change it, hold the folder's lock from opening to `update`."""

    def __init__(self, path: str, columns: Sequence[str]) -> None:
        self.path = path
        try:
            with open(path, "rb") as file:
                self.data = file.read()
        except FileNotFoundError:
            self.data = b""
        self.must_rewrite = not self.data
        self.data = self.data or csv_line(columns)
        header = self.data[:4096].partition(b"\n")[0]
        self.columns = _cells(header.removeprefix(b"\xef\xbb\xbf"))
        if tuple(self.columns[: len(COLUMNS)]) != COLUMNS:
            raise OutputError(f"{path} is not in entthresh's format: move it away, or choose another folder with -o")
        if not self.data.endswith(b"\n") or self.data.count(b'"') % 2:
            self._mend_last_row()
        if missing := [column for column in columns if column not in self.columns]:
            self.columns += missing
            rows = (csv_line(entry.cells.values()) for entry in self.entries())
            self.data, self.must_rewrite = csv_line(self.columns) + b"".join(rows), True

    def _mend_last_row(self) -> None:
        """An editor may have dropped the last newline; a crash may have cut the last row short."""
        end = 0
        while match := _RECORD.match(self.data, end):
            end = match.end()
        rest = self.data[end:]
        if rest.count(b"\n") > 8:
            raise OutputError(f"{self.path} has an unclosed quote: mend it, or choose another folder with -o")
        complete = rest.count(b'"') % 2 == 0 and len(_cells(rest)) == len(self.columns)
        self.data, self.must_rewrite = self.data[:end] + (rest + b"\n" if complete else b""), True

    def entries(self, mentioning: Collection[str] | None = None) -> Iterator[Entry]:
        """The rows, in order: at least those that hold one of the given texts."""
        first = self.data.index(b"\n") + 1
        if mentioning is None or len(mentioning) > _FEW:
            spans = [match.span() for match in _RECORD.finditer(self.data, first)]
        else:
            spans = sorted({span for text in mentioning for span in self._spans_with(text, first)})
        for start, end in spans:
            cells = _cells(self.data[start:end])
            yield Entry(start, end, dict(zip(self.columns, cells + [""] * len(self.columns), strict=False)))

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

    def update(self, dropped: Sequence[Entry], rows: Iterable[Row]) -> None:
        added = b"".join(as_csv(row, self.columns) for row in rows)
        if dropped or self.must_rewrite:
            with whole_file(self.path) as file:
                view, start = memoryview(self.data), 0
                for entry in dropped:
                    file.write(view[start : entry.start])
                    start = entry.end
                file.write(view[start:])
                file.write(added)
            return
        try:
            with open(self.path, "ab") as file:
                file.write(added)
        except OSError:
            os.truncate(self.path, len(self.data))  # a full disk must not leave half a row
            raise


def _cells(record: bytes) -> list[str]:
    text = record.decode("utf-8", "surrogateescape").rstrip("\r\n")
    if '"' not in text:
        return text.split(",")
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    return next(csv.reader(io.StringIO(text, newline="")))
