"""`objects.csv`: a row per object. It may hold millions, so it is streamed, and always replaced whole."""

from __future__ import annotations

import codecs
import io
import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import IO

import numpy as np

from entropy_cli.batch.store.results_csv import entries_of
from entropy_cli.batch.store.rows import Row, csv_line, entry
from entropy_cli.core.errors import OutputError
from entropy_cli.core.planes import Array
from entropy_cli.images.formats import split_extension

_HEADER = "file,frame,channel,label,area,perimeter,diameter,circularity,x,y,border,unit"
FIRST_COLUMNS = tuple(_HEADER.split(","))
_LAST_COLUMNS = ("method", "output")  # which tell the runs in one folder apart
_OWN_BEGINNINGS, _OWN_NAMES = ("mean_", "sum_", "min_", "max_"), {*FIRST_COLUMNS, *_LAST_COLUMNS, "z", "volume"}
_BLOCK = 1 << 14


def stage_objects(file: IO[bytes], row: Row, objects: Mapping[str, Array]) -> None:
    """One frame's objects under a header of their own, and then an empty line. Their output is not yet known."""
    columns = [*FIRST_COLUMNS, *(name for name in objects if name not in FIRST_COLUMNS), "method"]
    same = {
        name: csv_line([entry(name, row[name])])[:-1].decode("utf-8", "surrogateescape")
        for name in columns
        if name not in objects
    }
    file.write(csv_line(columns))
    for start in range(0, count := len(objects["label"]), _BLOCK):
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
    """An object belongs to the label image in its `output`, whatever that image's format."""

    def __init__(self, path: str) -> None:
        self.path = path

    def counts(self) -> Counter[str]:
        """By output. It raises for a file in another layout."""
        with self._open() as file:
            columns = self._header(file)[1]
            return Counter(output for output, _ in _with_outputs(file, columns))

    def check(self) -> None:
        with self._open() as file:
            self._header(file)

    def update(self, staged: Mapping[str, str], removed: Collection[str], temporary: str) -> None:
        """Put the staged objects of each output in place of its earlier ones. Hold the folder's lock."""
        outdated = {split_extension(output)[0] for output in (*staged, *removed)}
        with self._open() as old, open(temporary, "wb") as new:
            mark, known = self._header(old)
            wanted = dict.fromkeys(name for path in staged.values() for names, _ in _sections(path) for name in names)
            fresh = sorted(
                (name for name in (*wanted, *_LAST_COLUMNS) if name not in known), key=_LAST_COLUMNS.__contains__
            )
            columns = list(dict.fromkeys([*FIRST_COLUMNS, *fresh])) if not known else known + list(dict.fromkeys(fresh))
            new.write(mark + csv_line(columns))
            users = [
                at for at, name in enumerate(known) if name not in _OWN_NAMES and not name.startswith(_OWN_BEGINNINGS)
            ]
            notes, padding, last, is_outdated = {}, b"," * (len(columns) - len(known)) + b"\n", None, False
            for output, line in _with_outputs(old, known):
                if output != last:
                    last, is_outdated = output, split_extension(output)[0] in outdated
                if not is_outdated:
                    new.write(line + padding)
                elif users:
                    entries = entries_of(line) + [""] * len(known)
                    if any(entries[at] for at in users):
                        notes[_identity(output, entries)] = {at: entries[at] for at in users}
            for output, path in staged.items():
                new.writelines(_placed(path, output, columns, notes))
        os.replace(temporary, self.path)

    def _open(self) -> IO[bytes]:
        try:
            return open(self.path, "rb")
        except FileNotFoundError:
            return io.BytesIO()

    def _header(self, file: IO[bytes]) -> tuple[bytes, list[str]]:
        header = next(_records(file), b"")
        mark = codecs.BOM_UTF8 if header.startswith(codecs.BOM_UTF8) else b""
        columns = entries_of(header.removeprefix(mark)) if header else []
        if header and (tuple(columns[: len(FIRST_COLUMNS)]) != FIRST_COLUMNS or "output" not in columns):
            raise OutputError(
                f"{self.path} is not in entthresh's format: move it away, or choose another folder with -o"
            )
        return mark, columns


def _records(file: IO[bytes]) -> Iterator[bytes]:
    """Without their line ends. A quoted name may hold one."""
    for line in file:
        if line.count(b'"') % 2:
            for more in islice(file, 256):
                line += more
                if more.count(b'"') % 2:
                    break
            else:
                raise OutputError(f"{file.name} has an unclosed quote: mend it, or choose another folder with -o")
        yield line.rstrip(b"\r\n")


def _with_outputs(file: IO[bytes], columns: list[str]) -> Iterator[tuple[str, bytes]]:
    at = columns.index("output") if columns else 0
    for line in filter(None, _records(file)):
        if b'"' in line:
            output = "".join(entries_of(line)[at : at + 1])
        else:
            output = b"".join(line.split(b",", at + 1)[at : at + 1]).decode("utf-8", "surrogateescape")
        yield output.removeprefix("./"), line


def _sections(path: str) -> Iterator[tuple[list[str], Iterator[bytes]]]:
    with open(path, "rb") as file:
        records = _records(file)
        for header in records:
            lines = iter(records.__next__, b"")
            yield entries_of(header), lines
            for _ in lines:
                pass


def _placed(path: str, output: str, columns: list[str], notes: Mapping[object, dict[int, str]]) -> Iterator[bytes]:
    shown = entry("output", output)
    for names, lines in _sections(path):
        if columns[: len(names) + 1] == [*names, "output"] and not notes:
            ending = csv_line(["", shown, *[""] * (len(columns) - len(names) - 1)])
            yield from (line + ending for line in lines)
            continue
        sources = [[*names, "output"].index(name) if name in (*names, "output") else -1 for name in columns]
        for line in lines:
            entries = [*entries_of(line), shown, ""]
            own = notes.get(_identity(output, entries), {}) if notes else {}
            yield csv_line(own.get(at, entries[source]) for at, source in enumerate(sources))


def _identity(output: str, entries: list[str]) -> object:
    """A user's note stays with an object that is still the same. A spreadsheet may have rounded the figures."""
    with suppress(ValueError):
        area, x, y = (f"{float(entries[FIRST_COLUMNS.index(name)]):.4g}" for name in ("area", "x", "y"))
        return split_extension(output)[0], *entries[1:4], area, x, y
    return None
