"""`objects.csv`: a row per object. It may hold millions, so it is streamed, and a new input's are appended.

`parents.csv`, with a row for each larger object of `--within`, is kept in the same way.
"""

from __future__ import annotations

import codecs
import io
import os
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from typing import IO

import numpy as np

from entropy_cli.batch.store.files import Step, prepare_appending, prepare_replacing
from entropy_cli.batch.store.results_csv import entries_of
from entropy_cli.batch.store.rows import PLACE_COLUMNS, Row, csv_line, entry
from entropy_cli.core.errors import OutputError
from entropy_cli.core.planes import Array
from entropy_cli.core.settings import SHAPE_PROPERTIES, VALUE_PROPERTIES
from entropy_cli.images.formats import names_an_image

_HEADER = "file,frame,channel,label,area,perimeter,diameter,circularity,x,y,border,unit"
FIRST_COLUMNS = tuple(_HEADER.split(","))
_LAST_COLUMNS = ("method", "output")  # which tell the runs in one folder apart
PARENT_COLUMNS = ("file", "frame", "channel", "parent", "objects", "area", "parent_area", "unit")
_OWN_BEGINNINGS, _OWN_NAMES = ("mean_", "sum_", "min_", "max_"), (*_LAST_COLUMNS, "z", "volume")
# These are ours only after the options that give them. Until then, a user may have columns of such names.
_ADDED_BEGINNINGS, _ADDED_NAMES = tuple(f"{name}_" for name in VALUE_PROPERTIES), (*SHAPE_PROPERTIES, "parent")
_BLOCK = 1 << 14
_AGREEMENT_NS = 1700  # no clock's tick, so that copying two files does not give it

Columns = dict[str, Array]
Notes = dict[object, dict[int, str]]  # by object, a user's own entries by their columns


def stage_objects(
    file: IO[bytes], row: Row, objects: Columns, added: Columns, first: tuple[str, ...] = FIRST_COLUMNS
) -> None:
    """One frame's objects under a header of their own, and then an empty line. Their output is not yet known."""
    columns = [*first, *(name for name in objects if name not in first), "method", *added]
    columns += PLACE_COLUMNS if first == FIRST_COLUMNS else ()
    objects = objects | added
    same = {
        name: csv_line([entry(name, row.get(name))])[:-1].decode("utf-8", "surrogateescape")
        for name in columns
        if name not in objects
    }
    file.write(csv_line(columns))
    for start in range(0, count := len(objects["area"]), _BLOCK):
        size = min(_BLOCK, count - start)
        texts = (
            [same[name]] * size if name in same else _texts(objects[name][start : start + size]) for name in columns
        )
        file.write(("\n".join(map(",".join, zip(*texts, strict=True))) + "\n").encode("utf-8", "surrogateescape"))
    file.write(b"\n")


def _texts(values: Array) -> list[str]:
    texts = list(map(repr, (values.view(np.uint8) if values.dtype.kind == "b" else values).tolist()))
    return [text.replace("nan", "") for text in texts] if np.isnan(values).any() else texts


class ObjectsCsv:
    """An object belongs to the label image in its `output`, and so to the input whose rows name that image."""

    def __init__(self, path: str, first: tuple[str, ...] = FIRST_COLUMNS) -> None:
        self.path, self.first = path, first
        self.renamed: dict[str, str] = {}  # the user's columns that have given way to ours

    def check(self) -> None:
        """It raises for a file in another layout."""
        with self._open() as file:
            self._header(file)

    def is_there(self) -> bool:
        """And is no file of the user's that only has its name."""
        with suppress(OutputError), self._open() as file:
            return bool(self._header(file)[1])
        return False

    def counts(self) -> Counter[str]:
        """By output."""
        with self._open() as file:
            columns = self._header(file)[1]
            return Counter(output for output, _ in _with_outputs(file, columns))

    def mark_agreement(self, table: str) -> None:
        """Note that it holds exactly the objects that the table's rows count, which spares the next run reading it.

        The note is the distance between the two files' times. Any edit, or a run that is killed, changes that.
        """
        now = time.time_ns() // 1000 * 1000
        with suppress(OSError):
            os.utime(table, ns=(now, now - _AGREEMENT_NS))
            os.utime(self.path, ns=(now, now))

    def is_marked(self, table: str) -> bool:
        with suppress(OSError):
            return os.stat(self.path).st_mtime_ns - os.stat(table).st_mtime_ns == _AGREEMENT_NS
        return False

    def prepare(
        self, staged: Mapping[str, str], outdated: Collection[str], staging: str, had_added_columns: bool = True
    ) -> Step:
        """The step that drops the objects of the `outdated` outputs, and adds those that are staged, by output."""
        with self._open() as old:
            mark, known = self._header(old)
            headers = [names for path in staged.values() for names, _ in _sections(path)]
            wanted = [name for names in headers for name in names[: names.index("method")]]
            wanted += [*_LAST_COLUMNS, *(name for names in headers for name in names)]
            columns, staying_last = _extend_header(known, [*self.first, *wanted])
            if not _has_places(known):
                self.renamed |= {old: new for old, new in zip(known, columns, strict=False) if old != new}
            notes: Notes = {}
            added = (line for output, path in staged.items() for line in _placed(path, output, columns, notes))
            if columns == known and not outdated and _ends_a_line(old):
                return prepare_appending(self.path, added)
            names = (*self.first, *_OWN_NAMES, *(_ADDED_NAMES if had_added_columns else ()))
            names += PLACE_COLUMNS if _has_places(known) else ()
            beginnings = _OWN_BEGINNINGS + (_ADDED_BEGINNINGS if had_added_columns else ())
            users = [at for at, name in enumerate(known) if name not in names and not name.startswith(beginnings)]
            kept = _kept_lines(old, known, users, len(columns), staying_last, outdated, notes)
            return prepare_replacing(self.path, chain([mark + csv_line(columns)], kept, added), staging)

    def _open(self) -> IO[bytes]:
        try:
            return open(self.path, "rb")
        except FileNotFoundError:
            return io.BytesIO()

    def _header(self, file: IO[bytes]) -> tuple[bytes, list[str]]:
        header = next(_records(file), b"").rstrip(b"\r\n")
        mark = codecs.BOM_UTF8 if header.startswith(codecs.BOM_UTF8) else b""
        columns = entries_of(header.removeprefix(mark)) if header else []
        if header and (tuple(columns[: len(self.first)]) != self.first or "output" not in columns):
            raise OutputError(
                f"{self.path} is not in entthresh's format: move it away, or choose another folder with -o"
            )
        return mark, columns


def _has_places(columns: list[str]) -> bool:
    """Whether scene, time and slice are ours, and not a user's columns in a table from before them."""
    return any(tuple(columns[at : at + len(PLACE_COLUMNS)]) == PLACE_COLUMNS for at in range(len(columns)))


def _extend_header(known: list[str], wanted: list[str]) -> tuple[list[str], int]:
    """The columns with those that are lacking, and how many of the known ones still come after those.

    Scene, time and slice stay last, so that every other column lies where it did before there were these three.
    """
    places = [name for name in PLACE_COLUMNS if name in wanted]
    fresh = [name for name in dict.fromkeys(wanted) if name not in (*known, *places)]
    if not _has_places(known):
        return [f"{name}_user" if name in places else name for name in known] + fresh + places, 0
    staying_last = len(PLACE_COLUMNS) if tuple(known[-len(PLACE_COLUMNS) :]) == PLACE_COLUMNS else 0
    at = len(known) - staying_last
    return known[:at] + fresh + known[at:], staying_last


def _ends_a_line(file: IO[bytes]) -> bool:
    position = file.tell()
    file.seek(-1, os.SEEK_END)
    last = file.read()
    file.seek(position)
    return last == b"\n"


def _kept_lines(
    file: IO[bytes],
    known: list[str],
    users: list[int],
    width: int,
    staying_last: int,
    outdated: Collection[str],
    notes: Notes,
) -> Iterator[bytes]:
    """On the other lines, the entries of the columns that are the `users` go to `notes`."""
    added, at = width - len(known), len(known) - staying_last
    for output, line in _with_outputs(file, known):
        if output not in outdated:
            yield _widen(line, at, added) if added and staying_last else line + b"," * added + b"\n"
        elif users:
            entries = entries_of(line) + [""] * len(known)
            if any(entries[at] for at in users):
                notes[_identity(output, known, entries)] = {at: entries[at] for at in users}


def _widen(line: bytes, at: int, added: int) -> bytes:
    """With its end, and that many empty entries after its first `at`."""
    entries = entries_of(line)
    return csv_line([*entries[:at], *[""] * added, *entries[at:]])


def _records(file: IO[bytes]) -> Iterator[bytes]:
    """With their line ends. A quoted name may hold one too."""
    for line in file:
        if line.count(b'"') % 2 and line.endswith(b"\n"):
            for more in islice(file, 256):
                line += more
                if more.count(b'"') % 2:
                    break
            else:
                raise OutputError(f"{file.name} has an unclosed quote: mend it, or choose another folder with -o")
        yield line


def _with_outputs(file: IO[bytes], columns: list[str]) -> Iterator[tuple[str, bytes]]:
    """Each object's output, and its line without the end."""
    at = columns.index("output") if columns else 0
    last = columns.index(PLACE_COLUMNS[-1]) if _has_places(columns) else at
    for record in _records(file):
        line = record.rstrip(b"\r\n")
        if b'"' in line:
            output = "".join(entries_of(line)[at : at + 1])
        else:
            output = b"".join(line.split(b",", at + 1)[at : at + 1]).decode("utf-8", "surrogateescape")
        # An editor may have dropped the last line's end; a kill may have cut that line short.
        is_whole = line != record or (names_an_image(output) and line.count(b'"') % 2 == 0 and entries_of(line)[last:])
        if line and is_whole:
            yield output.removeprefix("./"), line


def _sections(path: str) -> Iterator[tuple[list[str], Iterator[bytes]]]:
    with open(path, "rb") as file:
        records = (record[:-1] for record in _records(file))
        for header in records:
            lines = iter(records.__next__, b"")
            yield entries_of(header), lines
            for _ in lines:
                pass


def _placed(path: str, output: str, columns: list[str], notes: Notes) -> Iterator[bytes]:
    shown = entry("output", output)
    for names, lines in _sections(path):
        added = names[names.index("method") + 1 :]  # numbers, which hold no comma
        if columns[: len(names) + 1] == [*names[: len(names) - len(added)], "output", *added] and not notes:
            inserted, ending = csv_line([shown])[:-1], b"," * (len(columns) - len(names) - 1) + b"\n"
            for line in lines:
                before, *after = line.rsplit(b",", len(added))
                yield b",".join([before, inserted, *after]) + ending
            continue
        sources = [[*names, "output"].index(name) if name in (*names, "output") else -1 for name in columns]
        for line in lines:
            entries = [*entries_of(line), shown]
            own = notes.get(_identity(output, names, entries), {}) if notes else {}
            yield csv_line(entries[source] if source >= 0 else own.get(at, "") for at, source in enumerate(sources))


def _identity(output: str, columns: list[str], entries: list[str]) -> object:
    """A user's note stays with an object that is still the same. A spreadsheet may have rounded the figures."""
    with suppress(ValueError):
        figures = ("area", "x", "y") if columns[3] == "label" else ("parent_area",)
        return output, *entries[1:4], *(f"{float(entries[columns.index(name)]):.4g}" for name in figures)
    return None
